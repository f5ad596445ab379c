"""Simulate a model into a field store."""

import math
import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from hydrodask.arguments import check_positive, whole_number
from hydrodask.domain import BoundaryLike, BoxLike, Domain, parse_boundary, parse_box
from hydrodask.errors import InputError
from hydrodask.model.equation import finite_number
from hydrodask.model.model import Model
from hydrodask.parallel import active_client, map_tasks, report_progress
from hydrodask.simulation import builtin, dedalus
from hydrodask.simulation.basis import Basis
from hydrodask.simulation.initial import (
    NOISE,
    GridLike,
    StoredFrames,
    closed,
    noisy_state,
    parse_grid,
)
from hydrodask.simulation.opening import open_initial
from hydrodask.simulation.problem import check_domain, check_size
from hydrodask.simulation.system import build_system
from hydrodask.simulation.trajectory import FINISHED, Run, State
from hydrodask.storage import files
from hydrodask.storage.fields import append_fields, as_field_store
from hydrodask.storage.fingerprint import fingerprint
from hydrodask.storage.layout import field_dataset, field_ranks
from hydrodask.storage.scratch import scratch_path
from hydrodask.storage.stores import check_output, open_store
from hydrodask.terms.space import FieldSpec, Space, is_density

_SOLVERS = {"builtin": builtin, "dedalus": dedalus}
_STAGE = "simulate"
_INTERVALS = 100
_MOST_FRAMES = 10_000_000
# For a model that says nothing of its box, duration or grid.
_SIDE, _DURATION, _NODES = 100.0, 100.0, {1: 256, 2: 64, 3: 24}


def simulate(
    model: Model | files.PathLike,
    initial: xr.Dataset | files.PathLike | None = None,
    *,
    duration: float | None = None,
    out: files.PathLike | None = None,
    solver: str = "builtin",
    ranks: int = 1,
    interval: float | None = None,
    grid: GridLike | None = None,
    box: BoxLike | None = None,
    boundary: BoundaryLike | None = None,
    diffusivity: float | None = None,
    seed: int = 0,
    noise: float = NOISE,
    tolerance: float | None = None,
    step: float | None = None,
    max_steps: int = builtin.MAX_STEPS,
    launcher: str | Sequence[str] | None = None,
    timeout: float = dedalus.TIMEOUT,
) -> xr.Dataset:
    """Run a model, a model file or a named example, and return its fields, lazily from `out`.

    It starts from the first frame of `initial`, or from seeded noise about the model's mean state.
    What is left out comes from `initial`, then from the model's `info`. A run that blows up keeps
    the frames it reached: see the attributes `outcome`, `reason` and `warnings`.
    """
    model = model if isinstance(model, Model) else load_model(model)
    if solver not in _SOLVERS:
        raise InputError(f"There is no solver {solver!r}. Choose builtin or dedalus.")
    tolerance = _SOLVERS[solver].TOLERANCE if tolerance is None else tolerance
    options: dict[str, Any] = {"tolerance": tolerance, "step": step, "max_steps": max_steps}
    if solver == "dedalus":
        options |= {"ranks": ranks, "launcher": launcher, "timeout": timeout}
    elif ranks != 1 or launcher:
        raise InputError("Ranks and a launcher are for Dedalus. Add --solver dedalus.")
    whole_number("the seed", seed, least=0)
    check_positive("The noise", noise)
    if out is not None:
        check_output(out, "fields")
    notes: list[str] = []
    data = None if initial is None else open_initial(initial, out, box, boundary, notes)
    if data is None:
        domain, shape = _place_from_model(model, box, boundary, grid, notes)
    else:
        model = model.in_space(_space_of(data, model))
        domain, shape = _place_from_data(data, box, boundary, grid, notes)
    check_domain(model, domain)
    times = _output_times(model, data, duration, interval, notes)
    if diffusivity is None and (diffusivity := _setting(model, "diffusivity")):
        notes.append(
            f"A diffusivity of {diffusivity:g} was added to every equation, as the model asks."
        )
    options["diffusivity"] = diffusivity or 0.0
    basis = Basis(domain, shape)
    system = build_system(model, basis.walls, dict.fromkeys(model.space.ranks, 1.0))
    check_size(system, basis, ranks=max(ranks, 1) if solver == "dedalus" else None)

    frames = _stored_frames(model, data, basis, times, notes)
    settings = {"solver": solver, **options, "grid": shape}
    settings |= {"initial": frames.store.token} if frames else {"seed": seed, "noise": noise}
    attrs = _units(model, data) | {"notes": notes, "solver": solver}
    attrs["provenance"] = files.plain({"model": model.to_json(), **settings})
    units = {str(n): v.attrs.get("units") for n, v in data.items()} if data is not None else {}
    path = files.locate(scratch_path("simulation.zarr") if out is None else out)
    job = _Job(model, frames, basis, times, solver, options, int(seed), noise, attrs, units)
    if active_client():
        map_tasks(_STAGE, _write, [job], path)
    else:
        _write(job, path)
    return open_store(path)


def load_model(source: files.PathLike) -> Model:
    """A model file, or else the example of that name."""
    if source is None:
        raise InputError(
            "The model is None, as `best` is when no model passes validation: its verdict says "
            "why. To run one anyway, pass its `closest`, or `candidates.model()`."
        )
    if not isinstance(source, str | os.PathLike):
        raise InputError(
            f"Expected a Model, a model file or an example's name, not {type(source).__name__}. "
            "A validation has one as `best`, and candidates make one with `model()`."
        )
    text = os.fspath(source)
    if files.exists(text) or not text.replace("-", "_").isidentifier():
        return Model.load(source)
    return Model.example(text)


@dataclass(frozen=True)
class _Job:
    """Small enough to send to a worker, which reads the initial state itself."""

    model: Model
    frames: StoredFrames | None
    basis: Basis
    times: np.ndarray
    solver: str
    options: Mapping[str, Any]
    seed: int
    noise: float
    attrs: Mapping[str, Any]
    units: Mapping[str, str | None]

    def start(self) -> Run:
        domain, times, options = self.basis.domain, self.times, dict(self.options)
        if self.frames is None:
            state = noisy_state(
                self.model, domain, self.basis.shape, seed=self.seed, noise=self.noise
            )
        else:
            state = self.frames.state(0)
            if len(known := self.frames.store.time) > 1:
                # Supplied fields bend at the data's frames, so the solver stops there too.
                nearest = np.abs(np.interp(known, times, np.arange(len(times))) % 1 - 0.5)
                times = np.union1d(times, known[(nearest < 0.5 - 1e-9) & (known < times[-1])])
                options["supplied"] = self.frames.at
        return _SOLVERS[self.solver].start(self.model, state, domain, times, **options)

    def piece(self, time: float, state: State) -> xr.Dataset:
        domain = self.basis.domain
        nodes = [domain.nodes(axis, size) for axis, size in enumerate(self.basis.shape)]
        arrays = {name: values[None] for name, values in state.items()}
        piece = field_dataset(arrays, time=np.array([time]), nodes=nodes, domain=domain)
        for name in state:
            piece[name].attrs["units"] = self.units.get(name) or ""
            if is_density(name):
                piece[name].attrs["density"] = 1
        return piece


def _write(job: _Job, path: str) -> None:
    run = job.start()
    try:
        append_fields(path, _pieces(job, run), fingerprint=fingerprint(job.attrs, job.times))
    finally:
        run.close()


def _pieces(job: _Job, run: Run) -> Iterator[xr.Dataset]:
    done, negative = 0, {}
    for time, state in run:
        if time != job.times[done]:
            continue
        for name in filter(is_density, job.model.equations):
            if name not in negative and state[name].min() < 0:
                negative[name] = f"The density {name} went below zero, first at t = {time:.4g}."
        yield (piece := job.piece(time, state))
        done += 1
        report_progress(_STAGE, done, len(job.times))
    assert run.ending is not None
    ending = vars(run.ending)
    warnings = [*job.attrs["warnings"], *ending["warnings"], *negative.values()]
    if ending["outcome"] != FINISHED:
        warnings.append(f"The simulation {ending['reason']}.")
    yield piece.isel(time=slice(0, 0)).assign_attrs({**job.attrs, **ending, "warnings": warnings})


def _space_of(data: xr.Dataset, model: Model) -> Space:
    pseudo = {spec.name for spec in model.space.fields if spec.pseudo}
    specs = (FieldSpec(name, rank, name in pseudo) for name, rank in field_ranks(data).items())
    return Space(Domain.from_attrs(data.attrs).dimensions, tuple(specs))


def _place_from_model(
    model: Model, box: BoxLike | None, boundary: BoundaryLike | None, grid: GridLike | None,
    notes: list[str],
) -> tuple[Domain, tuple[int, ...]]:  # fmt: skip
    dimensions = model.space.dimensions
    if (box := model.info.get("box") if box is None else box) is None:
        box = [0, _SIDE] * dimensions
        notes.append(f"The model names no box, so each side is {_SIDE:g} long. Set it with --box.")
    bounds = parse_box(box, dimensions)
    own = Domain(bounds, parse_boundary(model.info.get("boundary") or "periodic", len(bounds)))
    grid = model.info.get("grid", _NODES[dimensions]) if grid is None else grid
    return _bounded(own, boundary, notes), parse_grid(grid, len(bounds))


def _place_from_data(
    data: xr.Dataset, box: BoxLike | None, boundary: BoundaryLike | None, grid: GridLike | None,
    notes: list[str],
) -> tuple[Domain, tuple[int, ...]]:  # fmt: skip
    own = Domain.from_attrs(data.attrs)
    if box is not None and parse_box(box) != own.bounds:
        raise InputError("The initial state has a box of its own. Leave out --box.")
    grid = [data.sizes[axis] for axis in own.axes] if grid is None else grid
    return _bounded(own, boundary, notes), parse_grid(grid, own.dimensions)


def _bounded(own: Domain, boundary: BoundaryLike | None, notes: list[str]) -> Domain:
    if boundary is not None:
        return Domain(own.bounds, parse_boundary(boundary, own.dimensions))
    if "open" in own.boundaries:
        notes.append("Open edges cannot be simulated, so they were made periodic.")
    return closed(own)


def _setting(model: Model, key: str) -> float | None:
    value = model.info.get(key)
    return None if value is None else finite_number(value, f"The model's {key}")


def _output_times(
    model: Model, data: xr.Dataset | None, duration: float | None, interval: float | None,
    notes: list[str],
) -> np.ndarray:  # fmt: skip
    known = np.zeros(1) if data is None else data["time"].to_numpy()
    if duration is None:
        duration = float(np.ptp(known)) or _setting(model, "duration") or _DURATION
        notes.append(f"The duration is {duration:g}. Set it with --duration.")
    check_positive("The duration", duration)
    check_positive("The interval", interval)
    interval = interval or duration / _INTERVALS
    if duration / interval > _MOST_FRAMES:
        raise InputError(f"That makes {duration / interval:.3g} frames. Give a longer --interval.")
    count = math.ceil(duration / interval * (1 - 1e-9))
    return known[0] + np.append(interval * np.arange(count), duration)


def _stored_frames(
    model: Model, data: xr.Dataset | None, basis: Basis, times: np.ndarray, notes: list[str]
) -> StoredFrames | None:
    supplied = ", ".join(model.supplied)
    if data is None:
        if supplied:
            raise InputError(f"The model has no equation for {supplied}. Supply it with --initial.")
        return None
    known = data["time"].to_numpy()
    if not supplied or len(known) == 1:
        data = data[list(model.space.ranks)].isel(time=slice(0, 1))
        notes += [f"With no equation, {supplied} kept its initial values."] * bool(supplied)
    elif times[-1] > known[-1] + 1e-9 * np.ptp(known):
        raise InputError(
            f"The model has no equation for {supplied}, and the data supply it only until "
            f"t = {known[-1]:g}. Use --duration {np.ptp(known):g} or less."
        )
    else:
        notes.append(f"With no equation, {supplied} followed the data, linearly between frames.")
    return StoredFrames(as_field_store(data), tuple(model.space.ranks), basis)


def _units(model: Model, data: xr.Dataset | None) -> dict[str, Any]:
    attrs: dict[str, Any] = {"warnings": []}
    for key in ("length_unit", "time_unit"):
        ours, theirs = model.info.get(key), None if data is None else data.attrs.get(key)
        attrs[key] = theirs or ours or ""
        if ours and theirs and ours != theirs:
            attrs["warnings"].append(
                f"The model is in {ours} but the initial state in {theirs}. Nothing was converted."
            )
    return attrs
