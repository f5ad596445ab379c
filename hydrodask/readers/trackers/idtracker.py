"""idtracker.ai: its session folders, and the CSV whose frame rate stands in a file beside it."""

import json
import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from hydrodask.readers.damage import damage_reported
from hydrodask.readers.recording import Format, Recording, Rows
from hydrodask.readers.tables.delimited import text_table
from hydrodask.readers.tables.interpreting import table_rows

_MAX_ATTRIBUTES_BYTES = 2**26
# Best first: validated tracks, then those whose gaps are closed. Older versions use the last names.
_STEMS = ("validated", "trajectories", "without_gaps", "trajectories_wo_gaps", "with_gaps")
_FOLDERS = ("trajectories_wo_gaps", "trajectories")
_TABLES = ("{}_csv/trajectories.csv", "{}/trajectories.csv", "{}.trajectories.csv", "{}_tidy.csv")
_FORMS = ("{}.h5", *_TABLES, "{}.parquet")
_TABLE = re.compile(r"(.+\.)?trajectories\.csv")


def find_trajectories(folder: Path) -> Path | None:
    """The trajectories of a session folder, or of a folder inside it."""
    inside = [form.format(stem) for stem in _STEMS for form in _FORMS]
    # The pickled form comes last, for its refusal to say how to export the tracks.
    groups = (inside, [f"{stem}.npy" for stem in _STEMS])
    parts = [*_FOLDERS, "."] if folder.name in _FOLDERS else _FOLDERS
    names = [f"{part}/{name}" for group in groups for part in parts for name in group]
    if attributes_file(folder / "trajectories.csv"):
        names.append("trajectories.csv")
    return next((folder / name for name in names if (folder / name).is_file()), None)


def attributes_file(path: Path) -> Path | None:
    if match := _TABLE.fullmatch(path.name):
        beside = path.with_name(f"{match[1] or ''}attributes.json")
    elif path.name.endswith("_tidy.csv"):
        beside = path.with_name("attributes_tidy.json")
    else:
        return None
    return beside if beside.is_file() else None


def _read(recording: Recording) -> Iterator[Rows]:
    recording.from_images = True
    beside = attributes_file(recording.path)
    assert beside is not None
    with damage_reported(beside), beside.open("rb") as file:
        attributes = json.loads(file.read(_MAX_ATTRIBUTES_BYTES))
    rate = attributes.get("frames_per_second") if isinstance(attributes, dict) else None
    if isinstance(rate, int | float) and rate > 0:
        recording.interval = 1 / rate
        recording.note("Time", f"{beside.name} gives {rate:g} frames per second.")
        # The table's own times are rounded to milliseconds.
        columns = {"time": None, **recording.options.columns}
        recording.options = replace(recording.options, columns=columns)
    yield from table_rows(recording, text_table(recording, recording.path))
    recording.length_unit = recording.length_unit or "px"


IDTRACKER = Format("idtracker.ai trajectories", lambda found: attributes_file(found.path), _read)
