"""A run of the finite-volume solver. It uses neither Dask nor stores, so it can run in a task."""

import math
from collections.abc import Generator
from dataclasses import replace

import numpy as np

from hydrodask.arguments import check_positive
from hydrodask.errors import InputError
from hydrodask.model.derived import formula_of
from hydrodask.model.law import Law
from hydrodask.simulation.drivers import Drivers
from hydrodask.simulation.pace import Pace
from hydrodask.simulation.trajectory import (
    BLEW_UP,
    FINISHED,
    MAX_STEPS,
    RUNAWAY,
    STALLED,
    Ending,
    FrameStream,
    Grid,
    State,
    reason_for,
)
from hydrodask.simulation.volumes import stepping
from hydrodask.simulation.volumes.machine import ORIGIN
from hydrodask.simulation.volumes.mesh import Mesh
from hydrodask.simulation.volumes.pressure import constrained_cells, pressure_on, project
from hydrodask.simulation.volumes.scheme import scheme_for
from hydrodask.simulation.volumes.stepping import NOW, OVERDRAWN, STEP, STOP, WORK
from hydrodask.simulation.volumes.structure import Structure
from hydrodask.terms.formula import Formula

TOLERANCE = 1e-5

# A field with more negative mass than this share of its positive mass is no density with some
# noise on it, but a departure from one.
_MOSTLY_POSITIVE = 0.05
_OVERDRAWN_WARNING = 0.01
_VALUES_PER_CALL = 1 << 21
# A step this small beside the whole run means that the solution is going singular.
_COLLAPSE = 1e-13
_UNUSED_RANDOM = np.random.default_rng(0)


def start(
    law: Law,
    state: State,
    grid: Grid,
    drivers: Drivers,
    times: np.ndarray,
    *,
    random: np.random.Generator | None = None,
    tolerance: float | None = None,
    step: float | None = None,
    max_steps: int = MAX_STEPS,
) -> FrameStream:
    """Frames at `times`, computed lazily. The noise is drawn from `random`, if that is given.

    `tolerance` bounds each step's error, relative to the rms variation of each field. `step` is
    the longest step taken.
    """
    check_positive("The tolerance", tolerance)
    check_positive("The step", step)
    check_positive("The step budget", max_steps)
    if law.form.solved:
        raise InputError(
            f"The relation for {next(iter(law.form.solved))} must be solved at every step, which "
            "only the spectral solver does. Use a box that is periodic or has walls."
        )
    stepper = _Stepper(law if random else replace(law, noise={}), state, grid, drivers)
    limits = [tolerance or TOLERANCE, step or math.inf, _COLLAPSE * (times[-1] - times[0]), 0, 0]
    return FrameStream(stepper.frames(times, np.array(limits), max_steps, random or _UNUSED_RANDOM))


class _Stepper:
    def __init__(self, law: Law, start: State, grid: Grid, drivers: Drivers) -> None:
        form, order = law.form, law.form.derivative_order
        # A pressure needs the divergence in the last pinned layer, and so one layer more.
        pins = max((order + 1) // 2, 2 * bool(law.incompressible))
        self._mesh = mesh = Mesh.of(grid, max(2 + bool(law.noise), (order + 3) // 2), pins)
        self._law, self._drivers, self._start = law, drivers, start
        self._positive = tuple(
            name for name in grid.densities if name in start and _is_positive(start[name])
        )
        numbers = list(law.coefficients)
        derived = tuple(
            (n, _numbered(formula_of(each), numbers)) for n, each in law.derived.items()
        )
        noise = []
        for name, each in law.noise.items():
            noise.append((name, len(numbers), each.conserved, each.density))
            numbers.append(each.amplitude)
        structure = Structure(form, mesh, law.inputs, derived, tuple(noise), self._positive)
        self._scheme = scheme = scheme_for(structure)
        names = [name for name, _ in scheme.unknowns]
        self._state = mesh.to_cells(np.array([start[n][index] for n, index in scheme.unknowns]))
        pinned, everywhere = np.flatnonzero(mesh.inside & ~mesh.free), np.flatnonzero(mesh.inside)
        cells = [pinned if name in form.rates else everywhere for name in names]
        self._driven = {row: each for row, each in enumerate(cells) if each.size}
        driven = np.concatenate([row * mesh.size + each for row, each in enumerate(cells)])
        registers = np.zeros((scheme.registers, mesh.size))
        registers[scheme.position] = mesh.positions
        fields = list(form.rates)
        self._bound = stepping.BoundScheme(
            scheme.rates, scheme.forces, scheme.ghosts,
            pressure_on(mesh, [names.index(name) for name in law.incompressible]),
            scheme.constants(np.array(numbers)), registers, mesh.free, mesh.inside,
            np.array(mesh.strides), np.array([fields.index(n) for n in names[: scheme.evolved]]),
            np.array([names.index(n) for n in self._positive if n in fields], dtype=np.int64),
            driven, np.zeros(len(driven)), scheme.white.start, scheme.white.stop,
        )  # fmt: skip
        self._constrain()

    def frames(
        self, times: np.ndarray, limits: np.ndarray, max_steps: int, random: np.random.Generator
    ) -> Generator[tuple[float, State], None, Ending]:
        state, unknowns = self._state.reshape(-1), self._scheme.unknowns
        yield float(times[0]), {n: each[0] for n, each in self._fields(state[None]).items()}
        stops = self._drivers.stops([unknowns[row][0] for row in self._driven])[1:]
        work, progress = (
            np.zeros((stepping.WORK_ROWS, state.size)),
            np.zeros(stepping.PROGRESS_SIZE),
        )
        progress[[NOW, STEP, stepping.AGE]] = 0, math.inf, math.inf
        # Time is counted from the start, so that no short step is lost beside a large date.
        origin = self._bound.constants[ORIGIN] = float(times[0])
        pace, outcome = Pace(0.0, times[-1] - origin, max_steps), FINISHED
        size, wanted = np.abs(self._bound.ghosts.offsets).max(), set(times.tolist())
        count = max(1, _VALUES_PER_CALL // state.size)
        for first in range(0, len(stops), count):
            stretch = stops[first : first + count]
            targets, frames = self._targets(stretch), np.empty((len(stretch), state.size))
            if not first:
                size = max(size, np.abs(state).max())
            size = max(size, np.abs(targets).max(initial=0))
            progress[STOP], status = 0, stepping.RUNNING
            while status == stepping.RUNNING and outcome == FINISHED:
                limits[3:] = (
                    RUNAWAY * size or math.inf,
                    min(progress[WORK] + Pace.STEPS_MEASURED, max_steps),
                )
                status = stepping.advance(
                    self._bound,
                    state,
                    work,
                    progress,
                    stretch - origin,
                    targets,
                    frames,
                    limits,
                    random,
                )
                spent = int(progress[WORK])
                if status == stepping.DIVERGED:
                    outcome = BLEW_UP
                elif status == stepping.RUNNING and (
                    spent >= max_steps or pace.is_hopeless(spent, progress[NOW])
                ):
                    outcome = STALLED
            reached = int(progress[STOP])
            fields = self._fields(frames[:reached])
            for index, time in enumerate(stretch[:reached].tolist()):
                if time in wanted:
                    yield time, {name: values[index] for name, values in fields.items()}
            if outcome != FINISHED:
                break
        progress[NOW] = times[-1] if outcome == FINISHED else origin + progress[NOW]
        return _ending(outcome, progress)

    def _constrain(self) -> None:
        """Make the start non-negative and incompressible, where it is not quite."""
        mesh, bound, state = self._mesh, self._bound, self._state.reshape(-1)
        stepping.restore(state, bound.positive_rows, mesh.free, bound.strides)
        for offset in bound.pressure.offsets:
            outflow = np.zeros(mesh.size)
            for axis, (stride, spacing) in enumerate(zip(mesh.strides, mesh.spacings, strict=True)):
                for end in (0, 1):
                    row = offset // mesh.size + axis
                    faces, values = self._scheme.conditions.held_faces(row, axis, end)
                    outflow[faces + (1 - end) * stride] += (2 * end - 1) * values / spacing
            project(bound.pressure, state[offset:], outflow[constrained_cells(mesh)])

    def _targets(self, stops: np.ndarray) -> np.ndarray:
        """The driven entries at each stop."""
        mesh, unknowns, columns = self._mesh, self._scheme.unknowns, [np.empty((len(stops), 0))]
        names = {unknowns[row][0] for row in self._driven}
        known = {name: self._drivers.at(name, stops, mesh.shape) for name in names}
        for row, cells in self._driven.items():
            name, index = unknowns[row]
            values = mesh.to_cells(np.moveaxis(known[name], 0, len(index))[index])[:, cells]
            columns.append(np.maximum(values, 0) if name in self._positive else values)
        return np.ascontiguousarray(np.concatenate(columns, axis=1))

    def _fields(self, frames: np.ndarray) -> State:
        """Whole fields on the nodes, shaped (time, *components, *grid)."""
        mesh, unknowns = self._mesh, self._scheme.unknowns
        rows = mesh.to_nodes(frames.reshape(len(frames), len(unknowns), mesh.size))
        fields = {name: np.zeros((len(frames), *each.shape)) for name, each in self._start.items()}
        for row, (name, index) in enumerate(unknowns):
            values = np.maximum(rows[:, row], 0) if name in self._positive else rows[:, row]
            components = np.moveaxis(fields[name], 0, len(index))
            components[index] = components[index[::-1]] = values
            if len(index) == 2 and index[0] == index[1]:
                components[-1, -1] -= values
        return fields


def _is_positive(values: np.ndarray) -> bool:
    return bool(-np.minimum(values, 0).sum() <= _MOSTLY_POSITIVE * np.maximum(values, 0).sum())


def _numbered(formula: Formula | None, numbers: list[float]) -> Formula | None:
    """The formula with each of its numbers moved to the list, and its place left behind."""
    if formula is None or formula.operator == "name":
        return formula
    if formula.operator == "number":
        numbers.append(formula.value)
        return Formula("number", value=len(numbers) - 1)
    operands = tuple(_numbered(each, numbers) or each for each in formula.operands)
    return Formula(formula.operator, operands)


def _ending(outcome: str, progress: np.ndarray) -> Ending:
    time, steps, overdrawn = float(progress[NOW]), int(progress[WORK]), float(progress[OVERDRAWN])
    warnings = []
    if overdrawn > _OVERDRAWN_WARNING:
        warnings.append(
            f"The equations drew on empty cells: {overdrawn:.0%} of a density's mass had to be "
            "moved to keep it from going negative."
        )
    return Ending(
        outcome=outcome, reason=reason_for(outcome, time, steps, progress[STEP]), end_time=time,
        steps=steps, tail=0.0, warnings=tuple(warnings), overdrawn=overdrawn,
    )  # fmt: skip
