"""One forecast for fitting, search and verdict: a model, a start and times give an ensemble."""

from collections.abc import Generator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from hydrodask.errors import InputError, RunError
from hydrodask.estimates.frames import Frames
from hydrodask.model.law import Law
from hydrodask.model.model import Model
from hydrodask.simulation.checks import checked_field, checked_times
from hydrodask.simulation.choice import DEDALUS, SPECTRAL, VOLUMES, choose_solver
from hydrodask.simulation.drivers import Drivers, filled
from hydrodask.simulation.spectral import solver as spectral
from hydrodask.simulation.trajectory import FINISHED, Ending, FrameStream, Grid, State

# Far more than a sound model needs between two frames, or over a whole recording.
_MOST_STEPS, _MOST_STEPS_PER_STOP = 40_000, 20
# A forecast is compared with data, so it needs fewer digits than `simulate` gives. With this error
# per step, the chiral model drifts by 0.03% in every four turns.
_DEDALUS_TOLERANCE = 1e-5


@dataclass(frozen=True)
class Forecast:
    """`values` has each evolved field, rate and input, (members, times, *components, *grid).

    They are NaN outside an arena and after a `failure`, which is a sentence. `overdrawn` is the
    share of a density's mass that finite volumes had to move to keep it from going negative.
    """

    values: dict[str, np.ndarray]
    failure: str | None
    solver: str
    warnings: tuple[str, ...] = ()
    overdrawn: float = 0.0


def forecast(
    model: Model,
    start: Mapping[str, np.ndarray],
    frames: Frames,
    times: Sequence[float] | np.ndarray,
    *,
    seed: int | None = None,
    members: int = 1,
    solver: str = "auto",
    ranks: int = 1,
    tolerance: float | None = None,
    max_steps: int | None = None,
) -> Forecast:
    """Run a model from `start`, its state at `times[0]` on the nodes of `frames`.

    `frames` gives the domain, the inputs and the values at open sides. Without a `seed` only the
    drift runs. `solver` is auto (or builtin), spectral, volumes or dedalus.
    """
    times = checked_times(times)
    law = Law.of(model, model.diffusivity)
    grid = Grid(frames.domain, tuple(frames.nodes), tuple(frames.densities))
    state, drivers = prepare(law, start, grid, frames, times)
    solver, notes = choose_solver(solver, law, state, grid), []
    if solver == DEDALUS and seed is not None and law.noise:
        from hydrodask.simulation.dedalus import takes_noise

        if not takes_noise(law, grid):
            solver = choose_solver("auto", law, state, grid)
            notes.append(
                "Dedalus takes noise only in plain boxes, so the built-in solver ran this."
            )
    if max_steps is None:
        bends = np.count_nonzero((frames.time > times[0]) & (frames.time < times[-1]))
        max_steps = _MOST_STEPS + _MOST_STEPS_PER_STOP * (len(times) + int(bends))
    options: dict[str, Any] = {"max_steps": max_steps}
    stochastic = seed is not None and bool(law.noise)
    if tolerance is None and solver == DEDALUS and not stochastic:
        tolerance = _DEDALUS_TOLERANCE
    if tolerance is not None:
        options["tolerance"] = tolerance
    if solver not in (SPECTRAL, VOLUMES):
        options["ranks"] = ranks
    values = {n: np.full((members, len(times), *each.shape), np.nan) for n, each in state.items()}
    endings, failure = [], None
    for member in range(members if stochastic else 1):
        random = np.random.default_rng([seed or 0, member]) if stochastic else None
        rows = member if stochastic else slice(None)
        try:
            run = start_run(solver, model, law, state, grid, drivers, times, random, options)
            for index, (_, frame) in enumerate(run):
                for name, each in values.items():
                    each[rows, index] = frame[name]
        except (InputError, RunError) as error:
            failure = str(error)
            break
        assert run.ending is not None
        endings.append(run.ending)
        if run.ending.outcome != FINISHED:
            failure = f"The simulation {run.ending.reason}."
            break
    warnings = (*notes, *dict.fromkeys(warning for each in endings for warning in each.warnings))
    overdrawn = max((each.overdrawn for each in endings), default=0.0)
    return Forecast(values, failure, solver, warnings, overdrawn)


def prepare(
    law: Law, start: Mapping[str, np.ndarray], grid: Grid, frames: Frames | None, times: np.ndarray
) -> tuple[State, Drivers]:
    """The whole state at the first time, with no gaps, and what drives it from then on."""
    dimensions = grid.domain.dimensions
    if dimensions != law.space.dimensions:
        raise InputError(
            f"The model is {law.space.dimensions}D but the box is {dimensions}D. Give a box and an "
            "initial state of the model's dimension."
        )
    names = law.state_fields
    state = {name: filled(start[name], dimensions) for name in names if name in start}
    drivers = Drivers(law, frames, state, times, dimensions)
    for name in law.inputs:
        state[name] = drivers.at(name, times[:1], grid.shape)[0]
    shapes = {name: (dimensions,) * law.space[name].rank + grid.shape for name in names}
    return {name: checked_field(state, name, shape) for name, shape in shapes.items()}, drivers


def start_run(
    solver: str,
    model: Model,
    law: Law,
    state: State,
    grid: Grid,
    drivers: Drivers,
    times: np.ndarray,
    random: np.random.Generator | None,
    options: Mapping[str, Any],
) -> FrameStream:
    """Frames at `times` from the named solver, computed as they are asked for."""
    if solver == VOLUMES:
        from hydrodask.simulation.volumes import solver as volumes

        return volumes.start(law, state, grid, drivers, times, random=random, **options)

    def supplied(time: float) -> State:
        return {name: drivers.at(name, np.array([time]), grid.shape)[0] for name in law.inputs}

    options = {**options, "diffusivity": law.diffusivity, "supplied": supplied}
    stops = drivers.stops(law.inputs)
    if solver == SPECTRAL:
        run = spectral.start(
            model, state, grid.domain, stops, nodes=grid.nodes, random=random, **options
        )
    else:
        from hydrodask.simulation import dedalus

        def recording(name: str, time: float) -> np.ndarray:
            return drivers.at(name, np.array([time]), grid.shape)[0]

        stops = drivers.stops(law.state_fields) if grid.domain.has_open_side else stops
        options |= {"nodes": grid.nodes, "random": random, "recording": recording}
        run = dedalus.start(model, state, grid.domain, stops, **options)
    return run if len(stops) == len(times) else FrameStream(_only_at(times, run))


def _only_at(times: np.ndarray, run: FrameStream) -> Generator[tuple[float, State], None, Ending]:
    wanted = set(times.tolist())
    try:
        yield from ((time, state) for time, state in run if time in wanted)
    finally:
        run.close()
    assert run.ending is not None
    return run.ending
