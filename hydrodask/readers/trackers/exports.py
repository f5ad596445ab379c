"""Programs whose tables use the usual column names in a sense of their own, or use others."""

import re
from dataclasses import replace

from hydrodask.domain import AXES
from hydrodask.errors import InputError
from hydrodask.readers.columns import USUAL_NAMES, Aliases, listed, plain_name
from hydrodask.readers.labels import natural_key
from hydrodask.readers.recording import Recording
from hydrodask.readers.tables.table import Table
from hydrodask.readers.units import split_unit, tidy_unit


def as_export(recording: Recording, table: Table) -> Table:
    """The table with the names of the program that wrote it, which is known by its columns."""
    plain = set(map(plain_name, table.names))
    changes: Aliases
    if {"positionx", "positiony", "positiont", "id"} <= plain:
        # ID numbers the spots, not the tracks.
        recording.format, changes = "a TrackMate spots table", {"id": ("trackid",)}
        recording.branching = True
    elif plain & {"spotsourceid", "sourcespotid", "trackxlocation"} and "trackid" in plain:
        raise InputError(
            f"{table.place}: it is TrackMate's table of links or of whole tracks, which does not "
            "hold the spots. Name the spots table, or the XML file."
        )
    elif {"mass", "size", "ecc", "frame"} <= plain:
        recording.format, changes = "a trackpy table", {}
    elif {"tid", "pid", "x"} <= plain:
        # PID counts the points along each track.
        recording.format, changes = "an MTrackJ table", {"id": ("tid",)}
    elif {"positionx", "collection"} <= plain and plain & {"unit", "category"}:
        recording.format, changes = "an Imaris table", _imaris_names(recording, table)
    elif "imagenumber" in plain and plain & {"locationcenterx", "areashapecenterx"}:
        recording.format = "a CellProfiler table"
        # Daughters inherit their mother's label.
        recording.branching = True
        labels = " ".join(name for name in plain if re.fullmatch(r"trackobjectslabel\d*", name))
        changes = {
            "id": (labels, *USUAL_NAMES["id"]),
            **{axis: (f"locationcenter{axis}", f"areashapecenter{axis}") for axis in AXES},
        }
    elif {"imagenumber", "objectnumber"} <= plain and not recording.options.columns.get("x"):
        raise InputError(
            f"{table.place}: this CellProfiler table lacks Location_Center_X and "
            "Location_Center_Y; its Trajectory columns are displacements. Export it again with "
            "the Location measurements."
        )
    elif {"major", "minor", "angle"} <= plain:
        recording.format, changes = "an ImageJ results table", {"theta": ("theta heading",)}
        recording.note("Columns", "ImageJ's Angle is the axis of an ellipse, and so no heading.")
    else:
        return table
    recording.from_images = True
    return replace(table, aliases={**USUAL_NAMES, **changes})


def _imaris_names(recording: Recording, table: Table) -> Aliases:
    """ID numbers the spots, Time counts frames unless it has a unit, and Unit is a column."""
    wanted = {i: "species" for i, name in enumerate(table.names) if plain_name(name) == "unit"}
    for units in next(iter(table.read(wanted)), {}).values() if wanted else ():
        recording.length_unit = tidy_unit(str(units[0])) if units.size else ""
    timed = any(plain_name(name) == "time" and split_unit(name)[1] for name in table.names)
    return {
        "frame": ("timeindex",) if timed else ("timeindex", "time"),
        "time": ("time", "birth"),
        "id": ("trackid", "parent"),
    }


def as_deeplabcut(recording: Recording, table: Table) -> Table:
    """DeepLabCut's header of several rows as the names of a wide table; any other as it is."""
    levels = {}
    for line in table.comments:
        level, *cells = (cell.strip('" ') for cell in re.split(r"[,;\t]", line))
        if len(cells) == len(table.names) - 1:
            levels[level] = cells
    if not {"bodyparts", "coords"} <= levels.keys() or recording.options.columns.get("x"):
        return table
    recording.format, recording.from_images = "a DeepLabCut table", True
    parts, animals = levels["bodyparts"], levels.get("individuals")
    # Landmarks that belong to no animal are listed under the individual "single".
    columns = list(zip(animals or parts, parts, levels["coords"], strict=True))
    found = list(dict.fromkeys(p for a, p, axis in columns if a != "single" and axis == "x"))
    if animals is None and recording.options.table is None:
        recording.warn(
            "it names no individuals, so each body part counts as one particle. "
            f"For one animal, choose among {listed(found)} with --table."
        )
    else:
        found = [choose_body_part(recording, found)]
    # Numbered, since a name such as "centre_x" would pass for the table's only x.
    owners = sorted({animal for animal, part, _ in columns if part in found}, key=natural_key)
    numbers = {name: number for number, name in enumerate(owners)}
    names = [f"{axis}{numbers[a]}" if p in found and axis in AXES else "" for a, p, axis in columns]
    return replace(table, names=["frame", *names], headed=True)


def choose_body_part(recording: Recording, parts: list[str]) -> str:
    chosen = [part for part in parts if recording.options.table in (None, part)]
    if len(chosen) != 1:
        raise recording.error(
            f"each animal has the body parts {listed(parts)}. Choose the one "
            f"that stands for its position, as in --table {''.join(parts[:1]) or 'NAME'}."
        )
    recording.note("Columns", f"An animal is at its {chosen[0]!r} (--table), at any likelihood.")
    return chosen[0]
