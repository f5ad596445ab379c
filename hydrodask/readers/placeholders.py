"""Numbers such as -999 that programs write where they have no value."""

from collections import Counter
from dataclasses import dataclass, field

import numpy as np

from hydrodask.readers.recording import Recording

_NINES = [10.0**digits - last for digits in range(3, 10) for last in (1, 0.1, 0.01)]
# Runs of nines, the ends of 16- and 32-bit integers, and -1 for what cannot be negative.
_MARKS = np.array(
    [*_NINES, *np.negative(_NINES), -99, -1, -(2**15), 2**15 - 1, 2**16 - 1, -(2**31)]
)
# Fill values such as NetCDF's 9.97e36 and 1e20 start here.
_HUGE = 1e20


def is_mark(values: np.ndarray) -> np.ndarray:
    with np.errstate(over="ignore"):
        marks = np.isin(values.astype(np.float32), _MARKS.astype(np.float32))
    return marks | (np.isfinite(values) & (np.abs(values) >= _HUGE))


@dataclass
class Placeholders:
    """Finds the marks of one quantity: `given` ones, and usual ones outside `lower` to `upper`."""

    lower: float = -np.inf
    upper: float = np.inf
    given: tuple[float, ...] = ()
    signed: bool = False
    counts: Counter[float] = field(default_factory=Counter)
    # Where the first was found, as the end of a sentence.
    first: str = ""

    @classmethod
    def judge(cls, sample: np.ndarray, given: tuple[float, ...] | None) -> "Placeholders":
        """A mark must lie farther from the sample's values than any of them from its neighbour.

        For -1 it is enough that no value is negative, unless they are counts that lead down to it.
        """
        if given is not None:
            return cls(given=given)
        sample = sample[np.isfinite(sample)]
        # A quantity may itself be huge, as a number per cubic metre is.
        huge = np.unique(sample[np.abs(sample) >= _HUGE]).size > 2
        real = np.unique(sample if huge else sample[~is_mark(sample)])
        if huge or real.size < 3:
            return cls()
        # By half as much again, since the end of an even ramp is no mark.
        gaps = 1.5 * np.diff(real)
        lower = real[0] - gaps.max()
        if real[0] >= max(0, np.median(gaps) - 1):
            lower = max(lower, -0.5)
        return cls(lower, real[-1] + gaps.max(), signed=bool(real[0] < 0))

    def find(self, values: np.ndarray) -> np.ndarray:
        found = (values < self.lower) | (values > self.upper)
        outside = values[found]
        found[found] = is_mark(outside) & ~(self.signed & (outside == -1))
        if self.given:
            found |= np.isin(values.astype(np.float32), np.array(self.given, np.float32))
        return found

    def blank(self, values: np.ndarray) -> np.ndarray:
        """The values with NaN for each mark, which is counted."""
        found = self.find(values)
        if not found.any():
            return values
        marks, counts = np.unique(values[found], return_counts=True)
        self.counts.update(dict(zip(marks.tolist(), counts.tolist(), strict=True)))
        return np.where(found, np.nan, values)

    def report(self, recording: Recording, name: str) -> None:
        for value, count in self.counts.most_common(3):
            found = f"{count:,} values of {name!r} are exactly {value:g}{self.first}"
            if self.given:
                recording.note("Left out", f"{found}, and so missing.")
            else:
                recording.warn(
                    f"{found}. That is far from all others, and so taken as missing. If it is "
                    "real, give --missing none."
                )
