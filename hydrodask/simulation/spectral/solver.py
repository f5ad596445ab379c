"""The spectral solver: pseudo-spectral in space, exponential and error-controlled in time.

It uses neither Dask nor stores, so it can run inside a task.
"""

import functools
import math
from collections.abc import Callable, Generator, Mapping, Sequence
from typing import Any

import numpy as np

from hydrodask.arguments import check_positive
from hydrodask.domain import Domain
from hydrodask.model.model import Model
from hydrodask.simulation.pace import Pace
from hydrodask.simulation.spectral.constraints import Computed, Projection
from hydrodask.simulation.spectral.exponential import (
    BEND,
    ERROR,
    MATRICES,
    NEXT_SLOPE,
    NEXT_STATE,
    SLOPE,
    STATE,
    WORKSPACE_ROWS,
    Nonlinearity,
    Propagator,
)
from hydrodask.simulation.spectral.forcing import Forcing
from hydrodask.simulation.spectral.operators import Products, Reality, linear_matrices
from hydrodask.simulation.spectral.setup import Setup, check_size, pose
from hydrodask.simulation.spectral.transforms import kernel
from hydrodask.simulation.trajectory import (
    BLEW_UP,
    FINISHED,
    MAX_STEPS,
    STALLED,
    Ending,
    FrameStream,
    State,
    Supply,
    Trajectory,
)

TOLERANCE = 1e-5
# No single path of a noisy run matters, and its statistics are not known to a part in a thousand.
NOISY_TOLERANCE = 1e-3

# Steps come from a ladder with this many rungs to a doubling, so that propagators are reused.
_RUNGS = 4
_SAFETY = 0.85
# Within this many steps of an output, the rest of the way is divided evenly.
_APPROACH = 24
_CACHE_BYTES = 32 << 20
# A step this small beside the time elapsed means that the solution is going singular.
_COLLAPSE = 1e-9
_STEPS_BETWEEN_LOOKS = 256


def start(
    model: Model,
    state: Mapping[str, np.ndarray],
    domain: Domain,
    times: Sequence[float] | np.ndarray,
    *,
    tolerance: float | None = None,
    step: float | None = None,
    diffusivity: float = 0.0,
    max_steps: int = MAX_STEPS,
    supplied: Supply | None = None,
    hopeless: Callable[[State], bool] | None = None,
    nodes: Sequence[np.ndarray] | None = None,
    random: np.random.Generator | None = None,
) -> FrameStream:
    """Frames at `times`, from `state` on the domain's nodes at `times[0]`, computed lazily.

    `tolerance` bounds each step's error, relative to the rms of each field (of a scalar, less its
    initial mean). A `step` turns error control off and is then the longest step taken. Fields
    with no equation keep their initial values, or follow `supplied`, which is read at `times` and
    taken as linear in between. `max_steps` counts rejected steps too. `hopeless` is asked
    now and then between frames, and can end the run as blown up. The model's noise is drawn from
    `random`, and left out without it. `nodes` says where a formula of position is taken.
    """
    check_positive("The tolerance", tolerance)
    check_positive("The step", step)
    check_positive("The step budget", max_steps)
    setup = pose(model, state, domain, times, diffusivity=diffusivity, supplied=supplied)
    check_size(setup.system, setup.basis)
    random = random if setup.law.noise else None
    tolerance = tolerance or (NOISY_TOLERANCE if random else TOLERANCE)
    nodes = nodes or [domain.nodes(axis, size) for axis, size in enumerate(setup.basis.shape)]
    stepper = _Stepper(setup, tolerance, step, max_steps, hopeless, nodes, random)
    return FrameStream(_frames(setup, stepper))


def integrate(
    model: Model,
    state: Mapping[str, np.ndarray],
    domain: Domain,
    times: Sequence[float] | np.ndarray,
    **options: Any,
) -> Trajectory:
    """All the frames of `start`, in memory."""
    return start(model, state, domain, times, **options).collect()


def _frames(setup: Setup, stepper: "_Stepper") -> Generator[tuple[float, State], None, Ending]:
    tail, outcome = 0.0, FINISHED
    yield stepper.time, stepper.fields()
    for time in setup.times[1:].tolist():
        if setup.supply is not None:
            stepper.steer(setup.with_supplied(setup.supply(time)), time)
        outcome = stepper.reach(time)
        if outcome != FINISHED:
            break
        tail = max(tail, setup.tail(stepper.state))
        yield time, stepper.fields()
    return setup.ending(outcome, stepper.time, stepper.steps, stepper.last, tail)


class _Stepper:
    def __init__(
        self,
        setup: Setup,
        tolerance: float,
        step: float | None,
        max_steps: int,
        hopeless: Callable[[State], bool] | None,
        nodes: Sequence[np.ndarray],
        random: np.random.Generator | None,
    ) -> None:
        system, basis = setup.system, setup.basis
        self._setup, self._tolerance, self._fixed = setup, tolerance, step is not None
        self._max_steps, self._hopeless = max_steps, hopeless
        self._products, self._make_real = Products(system, basis), Reality(system, basis)
        linear = linear_matrices(system, basis)
        self._project = Projection(system, basis, setup.law.incompressible)
        self._project(linear)
        self._computed = Computed(setup, nodes) if system.computed else None
        self._forcing = Forcing(setup, linear, random) if random else None
        kept = min(64, max(2, _CACHE_BYTES // (MATRICES * linear.nbytes)))
        self._propagator = functools.lru_cache(kept)(functools.partial(Propagator.build, linear))
        self._work = np.zeros((WORKSPACE_ROWS, *setup.initial.shape), dtype=complex)
        self.state = self._work[STATE]
        self.state[...] = setup.initial
        self._project(self.state)
        self._nonlinearity(float(setup.times[0]))(self.state, self._work[SLOPE])
        self._weights = np.repeat(basis.multiplicity, 2)
        self._means = np.bincount(setup.field_of_row, np.abs(system.reference))
        self._longest = step or math.inf
        self._pace = Pace(float(setup.times[0]), float(setup.times[-1]), max_steps)
        self.time, self.steps, self.last = float(setup.times[0]), 0, 0.0

    def fields(self) -> State:
        state = self._setup.converter.to_state(self.state)
        return {name: each for name, each in state.items() if name not in self._setup.law.derived}

    def _nonlinearity(self, *times: float) -> Nonlinearity:
        """N, for one call at each of these times in turn."""
        if not (self._computed or self._setup.law.incompressible):
            return self._products
        clock = iter(times)

        def nonlinearity(amplitudes: np.ndarray, out: np.ndarray) -> None:
            if self._computed:
                self._computed(amplitudes, next(clock))
            self._products(amplitudes, out)
            self._project(out)

        return nonlinearity

    def steer(self, target: np.ndarray, time: float) -> None:
        """Make the supplied rows arrive at these values at this time."""
        rows = list(self._setup.system.supplied)
        drift = (target[rows] - self.state[rows]) / (time - self.time)
        self._products.drift[rows] = self._work[SLOPE, rows] = drift

    def reach(self, end: float) -> str:
        """Step to `end`, and say whether that worked."""
        if self._forcing is None:
            return self._drift_to(end)
        rows = [*self._setup.system.supplied]
        drift, outcome = self._products.drift, FINISHED
        while self.time < end and outcome == FINISHED:
            longest = min(self._forcing.longest_span, self._longest)
            count = math.ceil((end - self.time) / longest * (1 - 1e-9)) or 1
            span = (end - self.time) / count
            # Equal spans share a propagator. They hold until error control asks for shorter ones.
            for left in reversed(range(count)):
                force = self._forcing.draw(self.state, span)
                self._make_real(force)
                self._project(force)
                force[rows] = drift[rows]
                self._work[SLOPE] += force - drift
                drift[...] = force
                outcome = self._drift_to(end - left * span)
                if outcome != FINISHED or self._longest < span / 2:
                    break
        return outcome

    def _drift_to(self, end: float) -> str:
        setup, work = self._setup, self._work
        while self.time < end:
            if self.steps >= self._max_steps:
                return STALLED
            due = self.steps % _STEPS_BETWEEN_LOOKS == _STEPS_BETWEEN_LOOKS - 1
            if due and self._pace.is_hopeless(self.steps, self.time):
                return STALLED
            if due and self._hopeless and self._hopeless(setup.converter.to_state(self.state)):
                return BLEW_UP
            count = math.ceil((end - self.time) / self._longest * (1 - 1e-9)) or 1
            near = count <= _APPROACH or self._fixed
            step = self.last = (end - self.time) / count if near else self._longest
            # Steps that differ by round-off share a propagator.
            stages = [self.time + share * step for share in (0.5, 0.5, 1, 1)]
            self._propagator(float(f"{step:.9e}")).advance(work, self._nonlinearity(*stages))
            self.steps += 1
            error, size, growth = _measure(
                work, self._weights, setup.field_of_row, self._means, step
            )
            if self._fixed:
                if not size < setup.ceiling:
                    return BLEW_UP
            else:
                # A leap past the ceiling is retaken in smaller steps, to find when it happens.
                leapt = not size < setup.ceiling and not growth < 2
                ratio = math.inf if leapt or math.isnan(error) else error / self._tolerance
                self._adapt(step, ratio)
                if ratio > 1:
                    elapsed = self.time - setup.times[0] or _COLLAPSE * (end - self.time)
                    if step < max(_COLLAPSE * elapsed, 16 * math.ulp(self.time)):
                        return BLEW_UP
                    continue
            self._make_real(work[NEXT_STATE])
            work[STATE], work[SLOPE] = work[NEXT_STATE], work[NEXT_SLOPE]
            self.time = end if count == 1 else self.time + step
            collapsed = count > 1 and step < _COLLAPSE * (self.time - setup.times[0])
            if collapsed or size > setup.ceiling:
                return BLEW_UP
        return FINISHED

    def _adapt(self, step: float, ratio: float) -> None:
        factor = min(max(_SAFETY * max(ratio, 1e-12) ** -0.25, 0.1), 4)
        rung = 2 ** (math.floor(_RUNGS * math.log2(step * factor)) / _RUNGS)
        if ratio > 0.8:
            self._longest = rung
        elif factor > 1.1:
            self._longest = max(rung, self._longest)
        if self._longest == math.inf:
            self._longest = max(rung, step)


@kernel
def _measure(
    work: np.ndarray, weights: np.ndarray, field_of_row: np.ndarray, means: np.ndarray, step: float
) -> tuple[float, float, float]:
    """The step's worst relative error, the rms of the largest field, and the factor it grew by."""
    squares = np.zeros((WORKSPACE_ROWS, means.size))
    for quantity in (STATE, NEXT_STATE, SLOPE, NEXT_SLOPE, ERROR, BEND):
        for row in range(field_of_row.size):
            values, total = work[quantity, row].view(np.float64), 0.0
            for i in range(values.size):
                total += weights[i] * values[i] * values[i]
            squares[quantity, field_of_row[row]] += total
    if not math.isfinite(squares.sum()):
        return math.nan, math.nan, math.nan
    rms = np.sqrt(squares)
    largest, worst = rms[NEXT_STATE].max(), 0.0
    for field in range(means.size):
        # A field that holds only round-off must not set the step.
        floor = 1e-9 * means[field] + 1e-12 * largest + 1e-300
        scale = max(rms[STATE, field], rms[NEXT_STATE, field], floor)
        # The embedded estimate is blind to a weak N that oscillates, which is integrated as by
        # Simpson's rule. That error goes with N's fourth difference, about BEND² / N.
        slope = max(rms[SLOPE, field], rms[NEXT_SLOPE, field], rms[BEND, field], 1e-300)
        quadrature = step * squares[BEND, field] / slope / 60
        worst = max(worst, (rms[ERROR, field] + quadrature) / scale)
    return worst, largest, largest / rms[STATE].max()
