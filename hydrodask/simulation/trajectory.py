"""What either solver hands back."""

from collections.abc import Callable, Generator, Iterator, Mapping
from dataclasses import dataclass

import numpy as np

# Each field on the domain's nodes, shaped (*components, *grid).
State = dict[str, np.ndarray]
# The fields that a model uses but does not evolve, at a given time.
Supply = Callable[[float], Mapping[str, np.ndarray]]

FINISHED = "finished"
BLEW_UP = "blew up"
STALLED = "stalled"


@dataclass(frozen=True, kw_only=True)
class Ending:
    """How a run ended. `reason` is a phrase such as "blew up at t = 82", empty if it finished.

    `tail` is the largest share of a field's rms variation that lay in the outer fifth of the modes.
    """

    outcome: str
    reason: str
    end_time: float
    steps: int
    tail: float
    warnings: tuple[str, ...]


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
