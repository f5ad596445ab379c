"""Which frames are fitted and which are held out, tied to the identity of each run."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from hydrodask.estimates.frames import Frames

# A shorter stretch holds no step together with the frames around it, and no forecast worth making.
SHORTEST_STRETCH = 10
# Nine stretches put a held-out one in the early, the middle and the late part of a record.
_STRETCHES = 9


@dataclass(frozen=True)
class Stretch:
    """Frames start:stop of the run at that place in the list of runs."""

    run: int
    start: int
    stop: int

    def __len__(self) -> int:
        return self.stop - self.start


@dataclass(frozen=True)
class Split:
    """Terms and coefficients may depend on `fit` alone. The verdict rests on `test`.

    A forecast may start from any frame, since its start is given and not predicted. It is scored
    on frames of `test` only. `runs` holds the identity of each run.
    """

    fit: tuple[Stretch, ...]
    test: tuple[Stretch, ...]
    runs: tuple[str, ...]
    by: str

    @classmethod
    def choose(cls, runs: Sequence["Frames"], window: Sequence[float] | None = None) -> "Split":
        """Hold out about a third: stretches of long runs, and whole runs if they are short.

        `window` bounds the times that are used at all.
        """
        whole = [_within(index, run.time, window) for index, run in enumerate(runs)]
        if min(map(len, whole)) >= 3 * SHORTEST_STRETCH:
            return cls.by_stretch(runs, window)
        if len(set(_identities(runs))) > 1:
            return cls.by_run(runs, window)
        return cls.by_time(runs, window)

    @classmethod
    def by_stretch(cls, runs: Sequence["Frames"], window: Sequence[float] | None = None) -> "Split":
        """The middle one of every three stretches is held out."""
        fit: list[Stretch] = []
        test: list[Stretch] = []
        for index, run in enumerate(runs):
            whole = _within(index, run.time, window)
            count = min(_STRETCHES, 3 * max(len(whole) // (3 * SHORTEST_STRETCH), 1))
            edges = np.linspace(whole.start, whole.stop, count + 1).round().astype(int).tolist()
            for place, (start, stop) in enumerate(pairwise(edges)):
                if place % 3 == 1:
                    test.append(Stretch(index, start, stop))
                elif place % 3 == 0 and place:
                    fit[-1] = Stretch(index, fit[-1].start, stop)
                else:
                    fit.append(Stretch(index, start, stop))
        return cls(tuple(fit), tuple(test), _identities(runs), "stretch")

    @classmethod
    def by_run(cls, runs: Sequence["Frames"], window: Sequence[float] | None = None) -> "Split":
        """The second of every three runs is held out."""
        whole = [_within(index, run.time, window) for index, run in enumerate(runs)]
        # A run that is given twice must not be held out from itself.
        distinct = list(dict.fromkeys(_identities(runs)))
        places = [distinct.index(run.identity) for run in runs]
        fit = tuple(each for each in whole if places[each.run] % 3 != 1)
        test = tuple(each for each in whole if places[each.run] % 3 == 1)
        return cls(fit, test, _identities(runs), "run")

    @classmethod
    def by_time(cls, runs: Sequence["Frames"], window: Sequence[float] | None = None) -> "Split":
        """The last third of each run is held out."""
        fit, test = [], []
        for index, run in enumerate(runs):
            whole = _within(index, run.time, window)
            edge = whole.stop - len(whole) // 3
            fit.append(Stretch(index, whole.start, edge))
            test.append(Stretch(index, edge, whole.stop))
        return cls(tuple(fit), tuple(filter(len, test)), _identities(runs), "time")

    @classmethod
    def unfitted(cls, runs: Sequence["Frames"]) -> "Split":
        """Everything is held out, as for a model that comes from elsewhere."""
        test = tuple(Stretch(index, 0, len(run.time)) for index, run in enumerate(runs))
        return cls((), test, _identities(runs), "run")

    def describe(self) -> str:
        held, fitted = (sum(map(len, part)) for part in (self.test, self.fit))
        how = {
            "stretch": f"in {len(self.test)} stretches" if len(self.test) > 1 else "in the middle",
            "run": "as whole runs",
            "time": "at the end",
        }[self.by]
        return f"{held:,} of {held + fitted:,} frames were held out, {how}."

    def to_json(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def from_json(cls, saved: dict[str, Any]) -> "Split":
        fit, test = (tuple(Stretch(**each) for each in saved[part]) for part in ("fit", "test"))
        return cls(fit, test, tuple(saved["runs"]), saved["by"])


def _identities(runs: Sequence["Frames"]) -> tuple[str, ...]:
    return tuple(run.identity for run in runs)


def _within(run: int, time: np.ndarray, window: Sequence[float] | None) -> Stretch:
    if window is None:
        return Stretch(run, 0, len(time))
    start, stop = np.searchsorted(time, window[0]), np.searchsorted(time, window[1], "right")
    return Stretch(run, int(start), int(stop))
