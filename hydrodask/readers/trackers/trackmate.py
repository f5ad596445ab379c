"""TrackMate's two XML forms: the whole model, and the tracks-only export."""

from array import array
from collections.abc import Iterator
from itertools import islice
from pathlib import Path

import numpy as np
from defusedxml import DefusedXmlException
from defusedxml.ElementTree import iterparse

from hydrodask.errors import InputError
from hydrodask.readers.columns import LABEL_ROLES, Aliases
from hydrodask.readers.damage import check_limit
from hydrodask.readers.recording import Format, Recording, Rows
from hydrodask.readers.text import open_bytes
from hydrodask.readers.trackers.lineages import branch_ids
from hydrodask.readers.units import tidy_unit

MAX_DEPTH = 64
_SAVE_AGAIN = "Save it again from TrackMate."
_SPOTS_AT_ONCE = 4096
_POSITIONS = {axis: (f"{axis} position{axis}",) for axis in "xyz"}
_SPOT_NAMES = {"frame": ("frame",), "time": ("positiont",), "id": ("branch",), **_POSITIONS}
_DETECTION_NAMES = {"frame": ("t",), "id": ("particle",), **_POSITIONS}
Attributes = dict[str, str]


def _read(recording: Recording) -> Iterator[Rows]:
    recording.from_images, path = True, recording.path
    root, _ = next(_elements(path))
    if root == "TrackMate":
        recording.format = "a TrackMate model"
        yield from _rows(recording, _spots(recording, path), _SPOT_NAMES)
    elif root in ("Tracks", "root"):
        recording.format = "TrackMate tracks"
        yield from _rows(recording, _detections(recording, path), _DETECTION_NAMES)
    else:
        raise InputError(
            f"{path}: expected TrackMate's XML, which starts with <TrackMate> or <Tracks>, but "
            f"got <{root[:40]}>. Export the tracks as CSV with the columns frame, id, x and y."
        )


TRACKMATE = Format("TrackMate XML", lambda found: found.top.lstrip().startswith("<"), _read)


def _elements(path: Path) -> Iterator[tuple[str, Attributes]]:
    """The tag and attributes of each element, in order, with none kept in memory."""
    with open_bytes(path) as file:
        parents = []
        try:
            for event, element in iterparse(file, ("start", "end")):
                if event == "start":
                    parents.append(element)
                    check_limit(path, len(parents), MAX_DEPTH, "levels of nesting", _SAVE_AGAIN)
                    yield element.tag, element.attrib
                elif parents.pop() is not None and parents:
                    parents[-1].remove(element)
        except DefusedXmlException:
            raise InputError(
                f"{path}: it declares XML entities, which are never expanded. "
                "Delete its <!DOCTYPE> block, or save it again from TrackMate."
            ) from None


def _rows(recording: Recording, spots: Iterator[Attributes], aliases: Aliases) -> Iterator[Rows]:
    sources: dict[str, str] = {}
    while batch := list(islice(spots, _SPOTS_AT_ONCE)):
        if not sources:
            names = {name: name for spot in batch for name in spot}
            sources = recording.pick(names, aliases=aliases, timed=True)
        kinds = {role: object if role in LABEL_ROLES else float for role in sources}
        yield {r: np.array([s.get(n, "nan") for s in batch], kinds[r]) for r, n in sources.items()}


def _detections(recording: Recording, path: Path) -> Iterator[Attributes]:
    particle = -1
    for tag, attributes in _elements(path):
        if tag == "Tracks":
            recording.length_unit = tidy_unit(attributes.get("spaceUnits", ""))
            recording.interval_unit = tidy_unit(attributes.get("timeUnits", ""))
            interval = float(attributes.get("frameInterval", "0"))
            if interval > 0 and recording.interval_unit != "frame":
                recording.interval = interval
        elif tag == "particle":
            particle += 1
        elif tag == "detection":
            yield {**attributes, "particle": str(particle)}


def _spots(recording: Recording, path: Path) -> Iterator[Attributes]:
    """The links come after the spots, so the file is read twice."""
    branches = iter(_branch_of_each_spot(recording, path))
    for tag, attributes in _elements(path):
        if tag == "Spot":
            yield {**attributes, "branch": str(next(branches))}
        elif tag == "AllTracks":
            return


def _branch_of_each_spot(recording: Recording, path: Path) -> np.ndarray:
    spots, frames, ends = array("q"), array("q"), array("q")
    hidden, tracks, shown = 0, 0, None
    for tag, attributes in _elements(path):
        if tag == "Spot":
            spots.append(int(attributes["ID"]))
            frames.append(int(float(attributes["FRAME"])))
            hidden += float(attributes.get("VISIBILITY", "1")) == 0
        elif tag == "Edge":
            ends.extend(int(float(attributes[f"SPOT_{end}_ID"])) for end in ("SOURCE", "TARGET"))
        elif tag == "Track":
            tracks += 1
        elif tag in ("FilteredTracks", "TrackID"):
            shown = (shown or 0) + (tag == "TrackID")
        elif tag == "Model":
            recording.length_unit = tidy_unit(attributes.get("spatialunits", ""))
            recording.time_unit = tidy_unit(attributes.get("timeunits", ""))
    for count, kind in ((hidden, "spots"), (0 if shown is None else tracks - shown, "tracks")):
        if count > 0:
            recording.warn(
                f"{count:,} {kind} that TrackMate's filters hide are read too. "
                "To leave them out, export the spots table as CSV and read that."
            )
    return branch_ids(recording, np.array(spots), np.array(frames), np.array(ends).reshape(-1, 2))
