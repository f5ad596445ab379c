"""PeTrack's text files, as the Jülich pedestrian archive publishes them."""

import re
from collections.abc import Sequence
from contextlib import nullcontext, suppress
from dataclasses import replace

import numpy as np

from hydrodask.errors import InputError
from hydrodask.readers.columns import plain_name
from hydrodask.readers.recording import Recording
from hydrodask.readers.tables.table import Table

BODY_HEIGHT = "z is body height (--columns z=z keeps it)"
_COLUMNS = ["id", "frame", "x", "y", "z"]
_NUMBER = r"(\d+(?:[.,]\d+)?(?:e[-+]?\d{1,2})?)"
# A labelled rate comes before a bare "50 fps", which may be part of a video's name.
_LABEL = r"(?:frame[ _]?rate|(?<!\d)(?<!\d )fps)\s*(?:[(\[]\w+[)\]])?[\s:=,;]+"
_RATES = (rf"(?i){_LABEL}{_NUMBER}(?![\d/])", rf"(?i)(?<![\w./]){_NUMBER}\s*fps\b")
_LENGTH = re.compile(r"\bx(?:/|\s*\[in )(c?m)\b|coordinates \(?in (c?m)(?:\b|et)")


def adopt_frame_rate(recording: Recording, comments: Sequence[str]) -> None:
    """Take the rate from a line such as "# framerate: 25 fps", if there is just one."""
    labelled, bare = ([re.search(rate, line[:1000]) for line in comments] for rate in _RATES)
    rates = {float(m[1].replace(",", ".")) for m in (labelled if any(labelled) else bare) if m}
    if len(rates) == 1 and (rate := rates.pop()) > 0:
        recording.interval = 1 / rate
        recording.note("Time", f"The lines above the table give {rate:g} frames per second.")


def as_petrack(recording: Recording, table: Table) -> Table:
    """The table with PeTrack's names and conventions if it is PeTrack's; else unchanged."""
    comments = " ".join(table.comments).lower()
    signed = "petrack" in comments
    if table.headed:
        plain = [plain_name(name) for name in table.names[:4]]
        marked = signed or "framerate" in comments or "x/m " in comments or "x/cm" in comments
        usual = marked and plain in (_COLUMNS[:4], ["id", "fr", "x", "y"])
        if not (usual or plain == ["persid", "frame", "x", "y"]):
            return table
        recording.flat_because = BODY_HEIGHT
    else:
        if len(table.names) < 4 or recording.options.columns.get("x"):
            return table
        columns = _first_rows(table, signed)
        if columns is None or not (signed or _follows_people(*columns[:4])):
            return table
        if len(columns) == 5 and (signed or _is_height(columns[4])):
            recording.flat_because = BODY_HEIGHT
        names = [*_COLUMNS[: len(columns)], *table.names[5:]]
        table = replace(table, names=names, headed=True)
        recording.note(
            "Columns",
            f"The columns have no names and are taken in PeTrack's order, {' '.join(names[:5])}, "
            "in which the tracks are continuous. --columns changes that.",
        )
    recording.format = "PeTrack text"
    if unit := _LENGTH.search(comments):
        recording.length_unit = unit[1] or unit[2]
    if {"fr", "angle", "color"} <= set(map(plain_name, table.names)):  # JuPedSim's ellipses
        recording.angle_unit = "degrees"
    return table


def _first_rows(table: Table, signed: bool) -> list[np.ndarray] | None:
    """A table that cannot be parsed so is none of PeTrack's, unless it is `signed` as such."""
    with nullcontext() if signed else suppress(InputError):
        for chunk in table.read(dict.fromkeys(range(min(len(table.names), 5)), "x")):
            values = np.array(list(chunk.values()), float)
            return list(values[:, np.isfinite(values[:4]).all(axis=0)])
    return None


def _follows_people(ids: np.ndarray, frames: np.ndarray, x: np.ndarray, y: np.ndarray) -> bool:
    """Whether "id frame" gives much shorter steps than "frame id" would."""
    if ids.size < 4 or (ids % 1).any() or (frames % 1).any():
        return False

    def step(track: np.ndarray, clock: np.ndarray) -> float:
        order = np.lexsort([clock, track])
        same = np.diff(track[order]) == 0
        lengths = np.hypot(np.diff(x[order]), np.diff(y[order]))[same]
        return float(np.median(lengths)) if lengths.size else np.inf

    extent = float(np.hypot(np.ptp(x), np.ptp(y)))
    swapped = step(frames, ids)
    return step(ids, frames) < (swapped / 3 if np.isfinite(swapped) else extent / 20)


def _is_height(z: np.ndarray) -> bool:
    """People's heights, in metres or in centimetres."""
    return any(((z >= 0.5 * unit) & (z <= 2.5 * unit)).all() for unit in (1, 100))
