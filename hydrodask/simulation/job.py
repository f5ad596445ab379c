"""One simulation as a task, from its start to its store."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from hydrodask.model.checking import definition_order
from hydrodask.model.derived import with_derived
from hydrodask.model.law import Law
from hydrodask.model.model import Model
from hydrodask.model.reduction import stored_name
from hydrodask.parallel import report_progress
from hydrodask.simulation.choice import choose_solver
from hydrodask.simulation.forecast import prepare, start_run
from hydrodask.simulation.initial import MovedFrames, noisy_state, unit_noise
from hydrodask.simulation.trajectory import FINISHED, FrameStream, Grid, State
from hydrodask.storage.fields import append_fields
from hydrodask.storage.fingerprint import fingerprint
from hydrodask.storage.layout import field_dataset
from hydrodask.terms.expansion import expand

STAGE = "simulate"

# Frames are handed to the store together, up to so many values or this share of the run.
_VALUES_PER_PIECE, _PIECES = 1 << 18, 100


@dataclass(frozen=True)
class SimulationJob:
    """It starts from `frames`, which a worker reads itself, or from `means` and `whole` fields.

    `noise` is the size of the starting noise. The model's own is drawn if the run is `stochastic`.
    """

    model: Model
    diffusivity: float
    grid: Grid
    times: np.ndarray
    frames: MovedFrames | None
    means: Mapping[str, np.ndarray]
    whole: State
    noise: float
    seed: int
    stochastic: bool
    solver: str
    options: Mapping[str, Any]
    attrs: Mapping[str, Any]
    units: Mapping[str, str | None]


def write(job: SimulationJob, path: str) -> None:
    law = Law.of(job.model, job.diffusivity)
    state, drivers = prepare(law, _start(job), job.grid, job.frames, job.times)
    inside = job.grid.domain.inside(job.grid.nodes)
    within = {name: np.where(inside, values, np.nan) for name, values in state.items()}
    with_derived(law.derived, within, job.grid.nodes, job.times[0])
    method = choose_solver(job.solver, law, state, job.grid)
    random = np.random.default_rng([job.seed, 1]) if job.stochastic else None
    options = {name: value for name, value in job.options.items() if value is not None}
    run = start_run(method, job.model, law, state, job.grid, drivers, job.times, random, options)
    try:
        pieces = _pieces(job, law, run, method)
        append_fields(path, pieces, fingerprint=fingerprint(job.attrs, job.times))
    finally:
        run.close()


def _start(job: SimulationJob) -> State:
    model, domain, shape = job.model, job.grid.domain, job.grid.shape
    if job.frames is None:
        state = noisy_state(model, domain, shape, seed=job.seed, noise=job.noise, means=job.means)
        return state | job.whole
    state = job.frames.first_state(model)
    if job.noise:
        ripples = unit_noise(model, domain, shape, job.seed)
        for name in model.equations:
            state[name] = state[name] + job.noise * np.nanstd(state[name]) * ripples[name]
    return state


def _pieces(job: SimulationJob, law: Law, run: FrameStream, method: str) -> Iterator[xr.Dataset]:
    count = min(_VALUES_PER_PIECE // math.prod(job.grid.shape), len(job.times) // _PIECES)
    done, negative, held = 0, {}, []
    for time, state in run:
        for name in job.grid.densities:
            if name in job.model.equations and name not in negative and (state[name] < 0).any():
                negative[name] = f"The density {name} went below zero, first at t = {time:.4g}."
        held.append(_stored(job, law, state, time))
        done += 1
        if len(held) >= count:
            yield (piece := _piece(job, held, done))
            held = []
            report_progress(STAGE, done, len(job.times))
    if held:
        yield (piece := _piece(job, held, done))
    assert run.ending is not None
    ending = vars(run.ending)
    warnings = [*job.attrs["warnings"], *ending["warnings"], *negative.values()]
    if ending["outcome"] != FINISHED:
        warnings.append(f"The simulation {ending['reason']}.")
    attrs = {**job.attrs, **ending, "warnings": warnings, "method": method}
    yield piece.isel(time=slice(0, 0)).assign_attrs(attrs)


def _stored(job: SimulationJob, law: Law, state: State, time: float) -> State:
    """The state less its signals, with the fields that a pointwise relation gives."""
    model = job.model
    related = [name for name in definition_order(model) if name in model.substituted]
    known = with_derived(law.derived if related else {}, state, job.grid.nodes, time, check=False)
    for name in related:
        entries = model.relations[name].entries
        if any(each.term.derivative_order or each.term.fields - set(known) for each in entries):
            continue
        known[name] = np.zeros((model.space.dimensions,) * model.space[name].rank + job.grid.shape)
        for entry in entries:
            for index, polynomial in expand(entry.term, model.space).items():
                for monomial, weight in polynomial.items():
                    factors = (known[jet.field][jet.component] for jet in monomial)
                    known[name][index] += entry.coefficient * weight * math.prod(factors)
    return {name: values for name, values in known.items() if name not in model.derived}


def _piece(job: SimulationJob, states: list[State], done: int) -> xr.Dataset:
    arrays = {stored_name(name): np.stack([each[name] for each in states]) for name in states[0]}
    time, grid = job.times[done - len(states) : done], job.grid
    piece = field_dataset(arrays, time=time, nodes=grid.nodes, domain=grid.domain)
    for name in arrays:
        piece[name].attrs["units"] = job.units.get(name) or ""
        if name in grid.densities:
            piece[name].attrs["density"] = 1
    return piece
