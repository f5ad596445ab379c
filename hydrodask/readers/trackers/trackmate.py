"""TrackMate's two XML forms: the whole model, and the tracks-only export."""

from array import array
from collections.abc import Iterator
from itertools import islice
from pathlib import Path

import numpy as np
from defusedxml import DefusedXmlException
from defusedxml.ElementTree import iterparse
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from hydrodask.errors import InputError
from hydrodask.readers.columns import choose_columns, tidy_unit
from hydrodask.readers.options import ReadOptions
from hydrodask.readers.recording import Recording, Rows
from hydrodask.readers.text import open_bytes

MAX_DEPTH = 64
_SPOTS_AT_ONCE = 4096
_POSITIONS = {axis: (f"{axis} position{axis}",) for axis in "xyz"}
_SPOT_NAMES = {"frame": ("frame",), "time": ("positiont",), "id": ("branch",), **_POSITIONS}
_DETECTION_NAMES = {"frame": ("t",), "id": ("particle",), **_POSITIONS}
Attributes = dict[str, str]


def read_trackmate(recording: Recording, path: Path, options: ReadOptions) -> Iterator[Rows]:
    recording.from_images = True
    root, _ = next(_elements(path))
    if root == "TrackMate":
        recording.format = "a TrackMate model"
        yield from _rows(recording, _spots(recording, path), options, _SPOT_NAMES)
    elif root in ("Tracks", "root"):
        recording.format = "TrackMate tracks"
        yield from _rows(recording, _detections(recording, path), options, _DETECTION_NAMES)
    else:
        raise InputError(
            f"{path}: expected TrackMate's XML, which starts with <TrackMate> or <Tracks>, but "
            f"got <{root[:40]}>. Export the tracks as CSV with the columns frame, id, x and y."
        )


def _elements(path: Path) -> Iterator[tuple[str, Attributes]]:
    """The tag and attributes of each element, in order, with none kept in memory."""
    with open_bytes(path) as file:
        parents = []
        try:
            for event, element in iterparse(file, ("start", "end")):
                if event == "start":
                    parents.append(element)
                    if len(parents) > MAX_DEPTH:
                        raise InputError(
                            f"{path}: its elements nest deeper than the limit of {MAX_DEPTH}. "
                            "Save it again from TrackMate."
                        )
                    yield element.tag, element.attrib
                elif parents.pop() is not None and parents:
                    parents[-1].remove(element)
        except DefusedXmlException:
            raise InputError(
                f"{path}: it declares XML entities, which are never expanded. "
                "Delete its <!DOCTYPE> block, or save it again from TrackMate."
            ) from None


def _rows(
    recording: Recording,
    spots: Iterator[Attributes],
    options: ReadOptions,
    aliases: dict[str, tuple[str]],
) -> Iterator[Rows]:
    sources = None
    while batch := list(islice(spots, _SPOTS_AT_ONCE)):
        if sources is None:
            names = list(dict.fromkeys(name for spot in batch for name in spot))
            selection = choose_columns(
                names, options.columns, place=recording.place, aliases=aliases
            )
            recording.adopt(selection)
            sources = {role: names[index] for role, index in selection.indices.items()}
        yield {
            role: np.array(
                [spot.get(name, "nan") for spot in batch],
                object if role in ("id", "species") else float,
            )
            for role, name in sources.items()
        }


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
                f"{path}: {count:,} {kind} that TrackMate's filters hide are read too. "
                "To leave them out, export the spots table as CSV and read that."
            )
    ids, links = np.array(spots), np.array(ends).reshape(-1, 2)
    if not np.isin(links, ids).all():
        raise InputError(
            f"{path}: a link names the spot {np.setdiff1d(links, ids)[0]}, which is not in the "
            "file. Save it again from TrackMate."
        )
    order = np.argsort(ids)
    links = order[np.searchsorted(ids, links, sorter=order)]
    return _label_branches(recording, np.array(frames), links)


def _label_branches(recording: Recording, frames: np.ndarray, links: np.ndarray) -> np.ndarray:
    """Cut the tracks at every division and merger. A spot with no link has no id."""
    size = len(frames)
    if not len(links):
        return np.full(size, -1)
    # A link drawn by hand may point back in time.
    backward = frames[links[:, 0]] > frames[links[:, 1]]
    earlier, later = np.where(backward[:, None], links[:, ::-1], links).T
    successors, predecessors = (np.bincount(end, minlength=size) for end in (earlier, later))
    plain = (successors[earlier] == 1) & (predecessors[later] == 1)
    plain &= frames[earlier] != frames[later]
    graph = coo_array((np.ones(plain.sum()), (earlier[plain], later[plain])), (size, size))
    labels = connected_components(graph, directed=False)[1]
    if forks := int((successors > 1).sum() + (predecessors > 1).sum()):
        recording.note(f"Tracks divide or merge {forks} times; each branch has an id of its own.")
    return np.where(successors + predecessors > 0, labels, -1)
