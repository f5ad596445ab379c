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

MAX_STEPS = 200_000
# Growth by this factor counts as blow-up. It leaves room for patterns that grow out of faint noise.
RUNAWAY = 1e9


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


class FrameStream:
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
