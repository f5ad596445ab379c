"""Checks of sense on particles as they are read, whatever their format."""

from dataclasses import dataclass, field

import numpy as np

from hydrodask.particles.steps import Steps
from hydrodask.storage.layout import FrameBatch

# A jump is this many times the top speed, which all but a thousandth of sustained motion is below.
JUMP_FACTOR = 10
SUSTAINED_QUANTILE = 0.999


@dataclass
class Fault:
    count: int = 0
    first: str = ""

    def add(self, frames: FrameBatch, rows: np.ndarray) -> None:
        if rows.size and not self.count:
            self.first = describe_row(frames, int(rows[0]))
        self.count += rows.size


def describe_row(frames: FrameBatch, row: int) -> str:
    frame = frames.frame[np.searchsorted(frames.offsets, row, side="right") - 1]
    place = ", ".join(f"{frames.columns[a][row]:g}" for a in "xyz" if a in frames.columns)
    who = f"id {frames.columns['id'][row]} " if "id" in frames.columns else ""
    return f"{who}at ({place}) in frame {frame}"


@dataclass
class SenseChecks:
    """Gathers what is doubtful in the batches of one record."""

    axes: tuple[str, ...]
    jumps: Fault = field(default_factory=Fault)
    twins: Fault = field(default_factory=Fault)
    # The longest step that is no jump, set by the first batch in which anything moves.
    limit: float = np.inf
    tracked: bool = False
    frames: int = 0
    steps: int = 0
    moved: bool = False

    def see(self, batch: FrameBatch, steps: Steps) -> None:
        self.frames += len(batch.count)
        self.steps += len(steps.shift[0])
        self.tracked = "id" in batch.columns
        self.moved = self.moved or self._moves(steps.frames)
        if not self.tracked:
            self._find_twins(batch)
            return
        with np.errstate(over="ignore"):
            squares = sum(shift * shift for shift in steps.shift)
        if self.limit == np.inf and np.any(squares):
            self.limit = JUMP_FACTOR * _top_step(steps, np.sqrt(squares))
        if (long := np.flatnonzero(squares > self.limit**2)).size:
            rows, gaps = steps.ends()[long], np.diff(steps.frames.frame)
            skipped = gaps[steps.frame_index(rows) - 1] / gaps.min()
            self.jumps.add(steps.frames, rows[np.sqrt(squares)[long] > self.limit * skipped])

    def warnings(self) -> list[str]:
        found = []
        if self.jumps.count:
            found.append(
                f"{self.jumps.count:,} of {self.steps:,} steps are jumps of over {self.limit:.3g}, "
                f"far beyond the usual step; the first is to {self.jumps.first}. If such a place "
                "marks a lost particle, give it to --missing. If the box wraps around, give "
                "--boundary periodic with --box. Otherwise the tracks are cut there."
            )
        if self.twins.count:
            found.append(
                f"{self.twins.count:,} rows repeat the position of another in their frame; the "
                f"first is {self.twins.first}. They count twice, so delete any repeated rows."
            )
        if self.frames > 1 and self.tracked and not self.steps:
            found.append(
                "no id occurs in two successive frames, so the ids number detections and not "
                "tracks. Name the column of the tracks with --columns id=NAME, or give id=none."
            )
        if self.frames > 1 and not self.moved:
            found.append(
                "the positions are the same in every frame, as those of a fixed lattice are. If "
                "these are fields on a grid, save a file for each frame, or arrays as NetCDF."
            )
        return found

    def _moves(self, frames: FrameBatch) -> bool:
        size = frames.count[0]
        columns = (frames.columns[axis] for axis in self.axes)
        return bool(
            (frames.count != size).any() or any((c[size:] != c[:-size]).any() for c in columns)
        )

    def _find_twins(self, batch: FrameBatch) -> None:
        """Rows without ids come in order of position."""
        same = np.logical_and.reduce([np.diff(batch.columns[axis]) == 0 for axis in self.axes])
        same[batch.offsets[1:-1] - 1] = False
        self.twins.add(batch, np.flatnonzero(same))


def _top_step(steps: Steps, lengths: np.ndarray) -> float:
    """A swap makes one long step and a stray point two, so the least of three in a row is real."""
    least, ending_at = lengths, np.full(steps.frames.offsets[-1], np.nan)
    for _ in range(2):
        ending_at[steps.later] = least
        least = np.minimum(lengths, ending_at[steps.earlier])
    if (sustained := least[least > 0]).size:
        return float(np.quantile(sustained, SUSTAINED_QUANTILE))
    return float(np.median(lengths[lengths > 0]))
