"""What either solver hands back."""

from collections.abc import Callable, Generator, Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from hydrodask.domain import Domain

# Each field on the domain's nodes, shaped (*components, *grid).
State = dict[str, np.ndarray]
# The fields that a model uses but does not evolve, at a given time.
Supply = Callable[[float], Mapping[str, np.ndarray]]

FINISHED = "finished"
BLEW_UP = "blew up"
STALLED = "stalled"


@dataclass(frozen=True)
class Grid:
    """The nodes on which a run takes and gives its fields, and the fields that count something."""

    domain: Domain
    nodes: tuple[np.ndarray, ...]
    densities: tuple[str, ...] = ()

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.nodes))


@dataclass(frozen=True, kw_only=True)
class Ending:
    """How a run ended. `reason` is a phrase such as "blew up at t = 82", empty if it finished.

    `tail` is the largest share of a field's rms variation that lay in the outer fifth of the modes.
    `overdrawn` is the share of a density's mass that was moved to keep it from going negative.
    """

    outcome: str
    reason: str
    end_time: float
    steps: int
    tail: float
    warnings: tuple[str, ...]
    overdrawn: float = 0.0


class Pace:
    """Tells early that a run cannot end within its steps, so that it does not spend them all."""

    # Steps may lengthen again after a sharp start, so the estimate must be over by this factor.
    _MARGIN = 30
    _STEPS_MEASURED = 2000

    def __init__(self, start: float, end: float, max_steps: int) -> None:
        self._end, self._max_steps, self._steps, self._time = end, max_steps, 0, start

    def is_hopeless(self, steps: int, time: float) -> bool:
        if steps - self._steps < self._STEPS_MEASURED:
            return False
        reach = (time - self._time) / (steps - self._steps) * self._max_steps * self._MARGIN
        self._steps, self._time = steps, time
        return time + reach < self._end


def reason_for(outcome: str, time: float, steps: int, step: float) -> str:
    if outcome == FINISHED:
        return ""
    reason = f"{outcome} at t = {time:.4g}"
    if outcome == STALLED:
        reason += f": {steps:,} steps were spent, the last {step:.2g} long"
    return reason


@dataclass(frozen=True, kw_only=True)
class Trajectory(Ending):
    """The frames that a run reached, each field shaped (time, *components, *grid)."""

    time: np.ndarray
    fields: dict[str, np.ndarray]


class Run:
    """Frames (time, state) that are computed as they are asked for. Iterate it once.

    `ending` is None until the last frame has been taken. Call `close` to abandon a run.
    """

    def __init__(self, frames: Generator[tuple[float, State], None, Ending]) -> None:
        self._frames = frames
        self.ending: Ending | None = None

    def __iter__(self) -> Iterator[tuple[float, State]]:
        self.ending = yield from self._frames

    def close(self) -> None:
        self._frames.close()

    def collect(self) -> Trajectory:
        times, states = zip(*self, strict=True)
        fields = {name: np.stack([state[name] for state in states]) for name in states[0]}
        return Trajectory(time=np.array(times), fields=fields, **vars(self.ending))
