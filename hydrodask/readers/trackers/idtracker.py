"""idtracker.ai: its session folders, and the CSV whose frame rate stands in a file beside it."""

import json
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from hydrodask.readers.damage import damage_reported
from hydrodask.readers.options import ReadOptions
from hydrodask.readers.recording import Recording, Rows
from hydrodask.readers.tables.delimited import text_table
from hydrodask.readers.tables.interpreting import table_rows

_MAX_ATTRIBUTES_BYTES = 2**26
# Best first: validated tracks, then those whose gaps are closed. Older versions use the last names.
_STEMS = ("validated", "trajectories", "without_gaps", "trajectories_wo_gaps", "with_gaps")


def find_trajectories(folder: Path) -> Path | None:
    """The trajectories of a session folder, or of a folder inside it."""
    forms = ("{}.h5", "{}_csv/trajectories.csv", "{}/trajectories.csv")
    inside = [form.format(stem) for stem in _STEMS for form in forms]
    names = [f"trajectories/{name}" for name in inside]
    if folder.name == "trajectories":
        names += inside
    if attributes_file(folder / "trajectories.csv"):
        names.append("trajectories.csv")
    return next((folder / name for name in names if (folder / name).is_file()), None)


def attributes_file(path: Path) -> Path | None:
    beside = path.with_name("attributes.json")
    return beside if path.name == "trajectories.csv" and beside.is_file() else None


def read_idtracker_csv(recording: Recording, path: Path, options: ReadOptions) -> Iterator[Rows]:
    recording.from_images = True
    beside = path.with_name("attributes.json")
    with damage_reported(beside), beside.open("rb") as file:
        attributes = json.loads(file.read(_MAX_ATTRIBUTES_BYTES))
    rate = attributes.get("frames_per_second") if isinstance(attributes, dict) else None
    if isinstance(rate, int | float) and rate > 0:
        recording.interval = 1 / rate
        recording.note(f"{beside.name} gives {rate:g} frames per second.")
        # The table's own times are rounded to milliseconds.
        options = replace(options, columns={"time": None, **options.columns})
    yield from table_rows(recording, text_table(recording, path, options), options)
    recording.length_unit = recording.length_unit or "px"
