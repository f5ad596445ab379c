"""What simulation formats share: whole frames, each with a step number and a box."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import chain, compress, islice
from pathlib import Path
from typing import Any

import numpy as np

from hydrodask.domain import Bounds
from hydrodask.errors import InputError
from hydrodask.geometry.sides import WALL, is_bounded
from hydrodask.readers.damage import damage_reported
from hydrodask.readers.recording import Format, Matcher, Recording, Rows, vector_columns
from hydrodask.readers.tables.cells import Dialect, parse_block
from hydrodask.readers.tables.numbers import ends_mid_number
from hydrodask.readers.text import read_blocks

MAX_PARTICLES = 2 * 10**8
BODY_AXIS_NOTE = "The orientation is the body's x axis, turned by the quaternion."
# By step, the first frame of a file and an id in it. A run may write a file for each processor.
_Openings = dict[float, tuple[int, np.ndarray]]
_QUATERNION = ("quaternion w", "quaternion i", "quaternion j", "quaternion k")


@dataclass(frozen=True)
class Snapshot:
    place: str
    rows: Rows
    step: float | None = None
    time: float | None = None
    bounds: Bounds | None = None
    boundaries: tuple[str, ...] | None = None


ReadFile = Callable[[Recording, Path], Iterator[Snapshot]]


def snapshot_format(name: str, matches: Matcher, read_file: ReadFile, *, ordered: bool) -> Format:
    """Frames are numbered in the file's order. With `ordered`, a row's place is its id."""
    return Format(name, matches, partial(_rows, read_file, ordered), several=True)


def _rows(read_file: ReadFile, ordered: bool, recording: Recording) -> Iterator[Rows]:
    def snapshots() -> Iterator[tuple[int, Snapshot]]:
        for path in recording.paths:
            with damage_reported(path):
                yield from enumerate(read_file(recording, path))

    first = previous = None
    frame = end = 0
    openings: _Openings = {}
    for index, snapshot in snapshots():
        if index == 0 and (frame := _opening_frame(openings, snapshot, end)) < end:
            recording.note(
                "Columns", "Files that hold other particles at the same steps are joined."
            )
        elif previous is not None and _repeats(snapshot, previous):
            recording.note("Time", "A frame that exactly repeats the one before it is read once.")
            continue
        first, previous = first or snapshot, snapshot
        _widen_box(recording, snapshot)
        rows, size = dict(snapshot.rows), len(snapshot.rows["x"])
        # --dt is the integration step, so it goes with the step numbers.
        timed = first.time is not None
        stepped = first.step is not None and (not timed or recording.options.dt is not None)
        clock = snapshot.step if stepped else snapshot.time
        if rows.keys() != first.rows.keys() or (clock is None and (stepped or timed)):
            raise InputError(
                f"{snapshot.place}: this frame does not have the columns and the time that the "
                "first has, so they are not one trajectory. Keep each run in a file of its own."
            )
        if stepped:
            recording.time_unit = "step"
        if clock is not None:
            rows.setdefault("time", np.full(size, clock))
        rows.setdefault("frame", np.full(size, frame))
        if ordered and "id" not in rows and "id" not in recording.options.columns:
            rows["id"] = np.arange(size)
            if size != len(first.rows["x"]):
                recording.ids_hold = False
                recording.note(
                    "Ids", "The number of particles changes, so their order gives no ids."
                )
        frame += 1
        end = max(end, frame)
        yield rows


def _opening_frame(openings: _Openings, snapshot: Snapshot, fresh: int) -> int:
    """The frame that an earlier file opened at this step with other ids; else `fresh`."""
    if snapshot.step is None or "id" not in snapshot.rows:
        return fresh
    ids = snapshot.rows["id"]
    # One id tells a restart from another processor; any overlap is refused later.
    frame, witness = openings.get(snapshot.step, (fresh, ids[:0]))
    if np.isin(witness, ids).any():
        frame = fresh
    openings[snapshot.step] = (frame, ids[:1].copy() if ids.size else witness)
    return frame


def _repeats(snapshot: Snapshot, previous: Snapshot) -> bool:
    """A restarted run writes its first frame again."""
    stamp = (snapshot.step, snapshot.time)
    same = stamp != (None, None) and stamp == (previous.step, previous.time)
    return same and np.array_equal(np.sort(snapshot.rows["x"]), np.sort(previous.rows["x"]))


def _widen_box(recording: Recording, snapshot: Snapshot) -> None:
    recording.boundaries = recording.boundaries or snapshot.boundaries
    if snapshot.bounds is None or recording.bounds is None:
        recording.bounds = recording.bounds or snapshot.bounds
        return
    pairs = list(zip(recording.bounds, snapshot.bounds, strict=False))
    changed = [abs(a - c) + abs(b - d) > 1e-6 * (b - a) for (a, b), (c, d) in pairs]
    if any(map(is_bounded, compress(recording.boundaries or (WALL,) * 3, changed))):
        recording.warn(
            "the box changes from frame to frame, and the store takes one that "
            "holds them all. Densities and velocities near its edges are then not reliable: "
            "prefer a run at constant volume."
        )
    recording.bounds = tuple((min(a, c), max(b, d)) for (a, b), (c, d) in pairs)


def cell_bounds(cell: np.ndarray, origin: Sequence[float], place: str) -> Bounds:
    """The box spanned by the rows of `cell`, up to its first axis of no length."""
    lengths = np.diag(cell)
    if not np.isfinite(cell).all() or abs(cell - np.diag(lengths)).max() > 1e-9 * abs(cell).max():
        raise InputError(
            f"{place}: the box is triclinic (tilted), but only rectangular boxes are supported. "
            "Simulate in a rectangular box, or export a rectangular part of it as a table."
        )
    size = next((axis for axis, length in enumerate(lengths) if length <= 0), len(lengths))
    return tuple((float(origin[a]), float(origin[a] + lengths[a])) for a in range(size))


def body_axis(w: np.ndarray, i: np.ndarray, j: np.ndarray, k: np.ndarray) -> Rows:
    """The direction of the body's x axis, from the quaternion w + i i + j j + k k."""
    w, i, j, k = (part.astype(float) for part in (w, i, j, k))
    axis = [w * w + i * i - j * j - k * k, 2 * (i * j + w * k), 2 * (i * k - w * j)]
    return vector_columns("n", np.column_stack(axis))


class TextFrames:
    """The lines of a text trajectory, counted, with whole frames parsed at once."""

    def __init__(self, recording: Recording, path: Path) -> None:
        blocks = read_blocks(path, recording.options.encoding)
        self._lines = chain.from_iterable(block.splitlines(keepends=True) for block in blocks)
        self._recording, self._path, self._number = recording, path, 0
        self._ahead: bytes | None = None
        self.names: list[str] = []

    @property
    def place(self) -> str:
        return f"{self._path}, line {self._number}"

    def next_line(self) -> str | None:
        line, self._ahead = self.peek(), None
        self._number += line is not None
        return line

    def peek(self) -> str | None:
        """The next line, which stays to be read."""
        line = self._ahead = self._ahead or next(self._lines, None)
        return None if line is None else line.decode().strip()

    def next_filled_line(self) -> str | None:
        while (line := self.next_line()) == "":
            pass
        return line

    def truncated(self, what: str = "it ends inside its header") -> InputError:
        return InputError(
            f"{self.place}: the last frame is truncated: {what}. Copy the file again, wait for "
            "the simulation to finish, or delete the incomplete frame."
        )

    def count(self, text: str) -> int:
        if not text.isdecimal() or len(text) > 18 or int(text) > MAX_PARTICLES:
            raise InputError(
                f"{self.place}: expected the number of particles, at most {MAX_PARTICLES:,}, but "
                f"got {text[:40]!r}. Check that each frame has as many rows as it says."
            )
        return int(text)

    def select(self, names: list[str], quaternion: Sequence[str], **how: Any) -> bool:
        """Choose the columns of the frames to come, and say whether they have an orientation.

        Failing another, it comes from the columns `quaternion`, real part first.
        """
        recording, self.names = self._recording, names
        self.selection = recording.select(names, place=self.place, **how)
        if {"nx", "theta"} & {*self.selection, *recording.options.columns}:
            return True
        if set(quaternion) <= set(names):
            recording.note("Columns", BODY_AXIS_NOTE)
            self.selection |= zip(_QUATERNION, map(names.index, quaternion), strict=True)
        return _QUATERNION[0] in self.selection

    def particles(self, count: int) -> Rows:
        names, selection, first, lines = self.names, self.selection, self._number + 1, []
        if count and self._ahead:
            lines, self._ahead = [self._ahead], None
        lines += islice(self._lines, count - len(lines))
        self._number += len(lines)
        cut = lines and not lines[-1].endswith(b"\n") and len(lines[-1].split()) < len(names)
        if len(lines) < count or cut:
            raise self.truncated(f"it has {len(lines) - bool(cut)} of its {count} particles")
        block = b"".join(lines)
        if ends_mid_number(block):
            raise self.truncated("its last number is cut short")
        if lines and not lines[-1].endswith(b"\n"):
            self._recording.warn(
                "the file has no final line end, so its last number may be "
                "truncated. If so, copy it again or delete the last frame.",
                self.place,
            )
        whole = frozenset(i for role, i in selection.items() if role == "id")
        wanted = {index: role for role, index in selection.items()}
        chunk = parse_block(block, Dialect(str(self._path), names, whole=whole), wanted, first)
        if len(chunk[selection["x"]]) != count:
            raise InputError(
                f"{self._path}, line {first}: the frame that starts here has empty lines among "
                f"its {count} particles. Delete them."
            )
        rows = {role: chunk[index] for role, index in selection.items()}
        if _QUATERNION[0] in rows:
            rows |= body_axis(*map(rows.pop, _QUATERNION))
        return rows
