"""Simulate one model against one record, and reduce each frame as it comes."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

import numpy as np

from hydrodask.comparison.statistics import (
    Frame,
    Summary,
    pool,
    probe,
    squared_gap,
    summarise_frame,
)
from hydrodask.model.model import Model
from hydrodask.simulation import builtin
from hydrodask.simulation.basis import Basis
from hydrodask.simulation.initial import StoredFrames
from hydrodask.simulation.trajectory import FINISHED, Supply
from hydrodask.validation.record import Reference, temporal_spectra

# The error per step that statistics can bear. Five times this can bias an amplitude by 8%.
_LOOSE_TOLERANCE = 4e-4
# The density is looked at this often in each length of the record.
_WATCHES, _GLANCES = 128, 48
_MAX_STEPS = 60_000
# A field this many times larger than the data ever are will not come back.
_RUNAWAY = 20.0


@dataclass(frozen=True)
class Forecast:
    """Rms errors of the model and of assuming that nothing changes."""

    model: float
    persistence: float


@dataclass
class Measurement:
    """The model's side of every comparison. With a `failure`, only what came before it is there.

    `minimum` is each density's lowest value and when it occurred. `lasting` summarises the end of
    a run of twice the record's length.
    """

    end_time: float
    failure: str = ""
    summary: Mapping[str, Summary] = field(default_factory=dict)
    lasting: Mapping[str, Summary] = field(default_factory=dict)
    temporal: Mapping[str, np.ndarray] = field(default_factory=dict)
    minimum: dict[str, tuple[float, float]] = field(default_factory=dict)
    forecast: Mapping[str, Forecast] = field(default_factory=dict)
    trajectory: Mapping[str, Forecast] = field(default_factory=dict)
    film: list[Frame] = field(default_factory=list)
    warnings: tuple[str, ...] = ()
    steps: int = 0


def measure(model: Model, reference: Reference, *, final: bool = False) -> Measurement:
    """Run from the record's first frame to its last. A `final` run is filmed, and twice as long."""
    plan, lattice = reference.plan, reference.lattice
    time, span = plan.store.time, float(np.ptp(plan.store.time))
    late, burst = set(time[plan.late]), set(time[plan.burst])
    checkpoints = dict(zip(time[plan.checkpoints], reference.checkpoints, strict=True))
    filmed = set(time[plan.film]) if final else set()
    watched = set(time[: plan.late[0] : max(1, len(time) // _WATCHES)])
    times = np.array(sorted({time[0], *watched, *late, *burst, *checkpoints, *filmed}))
    # Supplied fields are not known beyond the record.
    if final and not model.supplied:
        times = np.append(times, time[-1] + span * np.arange(1, _WATCHES + 1) / _WATCHES)
    lasting_from = time[plan.late[0]] + span

    result = Measurement(float(time[0]))
    summaries: list[dict[str, Summary]] = []
    lasting: list[dict[str, Summary]] = []
    probes, gaps = [], []
    tolerance = builtin.TOLERANCE if final else _tolerance(reference)
    for now, state in evolve(model, reference, reference.initial, times, result, tolerance):
        # A density this far below zero is beyond hope, and the rest of its run would be slow.
        if sunk := [name for name, (low, _) in result.minimum.items() if low < -plan.sizes[name]]:
            result.failure = f"ran away at t = {now:.4g}, with density {sunk[0]} far below zero"
            break
        if now in late or now >= lasting_from:
            summary = summarise_frame(state, lattice, densities_of(state, reference))
            (summaries if now in late else lasting).append(summary)
        if now in burst:
            probes.append({name: probe(values, lattice) for name, values in state.items()})
        if now in checkpoints:
            gaps.append(_gaps(state, reference.initial, checkpoints[now]))
        if now in filmed:
            result.film.append({name: values.astype(np.float32) for name, values in state.items()})
    if len(gaps) < len(checkpoints):
        return result
    result.summary, result.lasting = pool(summaries), pool(lasting)
    result.temporal, result.trajectory = temporal_spectra(plan, probes), _pooled(gaps)
    _forecast(model, reference, result, builtin.TOLERANCE)
    return result


def sketch(model: Model, reference: Reference) -> Measurement:
    """Only what calibration fits, from a run of twice the record with evenly spaced frames."""
    plan, time = reference.plan, reference.plan.store.time
    lengths = 1 if model.supplied else 2
    steps = np.arange(lengths * _GLANCES + 1)
    # Rounding must not carry the last frame past the supplied fields.
    times = np.interp(steps, [0, steps[-1]], [time[0], time[-1] + (lengths - 1) * np.ptp(time)])
    first_late = min(np.searchsorted(times, time[plan.late[0]]), _GLANCES)
    result = Measurement(float(time[0]))
    stretches: tuple[list, list] = [], []
    frames = evolve(model, reference, reference.initial, times, result, _tolerance(reference))
    for step, (_, state) in enumerate(frames):
        length, place = divmod(step - 1, _GLANCES)
        if step and place + 1 >= first_late:
            stretches[length].append(summarise_frame(state, reference.lattice, ()))
    result.summary, result.lasting = map(pool, stretches)
    if not result.failure:
        _forecast(model, reference, result, _tolerance(reference))
    return result


def evolve(
    model: Model,
    reference: Reference,
    initial: Frame,
    times: np.ndarray,
    result: Measurement,
    tolerance: float,
) -> Iterator[tuple[float, Frame]]:
    """Masked frames of the model's own fields. `result` learns how far they got, and how low."""
    sizes = reference.plan.sizes

    def has_run_away(state: Frame) -> bool:
        return any(
            np.sqrt(np.mean(values**2)) > _RUNAWAY * (sizes[name] or math.inf)
            for name, values in state.items()
        )

    run = builtin.start(
        model,
        {name: initial[name] for name in model.space.ranks},
        reference.lattice.domain,
        times,
        tolerance=tolerance,
        diffusivity=model.info.get("diffusivity", 0.0),
        max_steps=_MAX_STEPS,
        supplied=supply(model, reference),
        # Such a field is stiff, and could spend every step before the next frame.
        hopeless=has_run_away,
    )
    for now, state in run:
        if has_run_away(state):
            result.failure = f"blew up at t = {now:.4g}"
            run.close()
            return
        frame = {
            name: np.where(reference.hidden[name], np.nan, values)
            if name in reference.hidden
            else values
            for name, values in state.items()
        }
        result.end_time = now
        for name in densities_of(frame, reference):
            lowest = (float(np.nanmin(frame[name])), now)
            result.minimum[name] = min(result.minimum.get(name, lowest), lowest)
        yield now, frame
    assert run.ending is not None
    result.steps = run.ending.steps
    if run.ending.warnings:
        result.warnings = (
            f"The model forms structure finer than the data's grid: up to {run.ending.tail:.0%} of "
            "a field's variation lay in the outer fifth of its modes. If these are shocks, "
            "validate with a diffusivity.",
        )
    if run.ending.outcome != FINISHED:
        result.failure = run.ending.reason


def supply(model: Model, reference: Reference) -> Supply | None:
    if not model.supplied:
        return None
    basis = Basis(reference.lattice.domain, reference.lattice.shape)
    return StoredFrames(reference.plan.store, tuple(model.space.ranks), basis).at


def densities_of(frame: Frame, reference: Reference) -> list[str]:
    return [name for name in reference.plan.densities if name in frame]


def _tolerance(reference: Reference) -> float:
    """Runs in one dimension are cheap, and often have a whole record to follow."""
    return builtin.TOLERANCE if len(reference.lattice.shape) == 1 else _LOOSE_TOLERANCE


def _forecast(model: Model, reference: Reference, result: Measurement, tolerance: float) -> None:
    plan, gaps = reference.plan, []
    for index, (start, target) in zip(plan.forecasts, reference.forecasts, strict=True):
        stride = max(1, plan.lag // 8) if model.supplied else plan.lag
        times = plan.store.time[index : index + plan.lag + 1 : stride]
        attempt = Measurement(float(times[0]))
        *_, (_, state) = evolve(model, reference, start, times, attempt, tolerance)
        if attempt.failure:
            restarted = f"{attempt.failure}, started from the data at t = {times[0]:.4g}"
            result.failure = result.failure or restarted
            return
        gaps.append(_gaps(state, start, target))
    result.forecast = _pooled(gaps)


def _gaps(state: Frame, start: Frame, target: Frame) -> dict[str, tuple[float, float]]:
    return {
        name: (squared_gap(values, target[name]), squared_gap(start[name], target[name]))
        for name, values in state.items()
    }


def _pooled(gaps: list[dict[str, tuple[float, float]]]) -> dict[str, Forecast]:
    return {
        name: Forecast(*np.sqrt(np.mean([each[name] for each in gaps], axis=0)).tolist())
        for name in gaps[0]
    }
