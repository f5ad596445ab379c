"""The Graph Exchange File Format of cell trackers: spots and their links, in a zarr group."""

from collections.abc import Iterator
from typing import Any

import zarr

from hydrodask.readers.gridded.labelled import is_zarr
from hydrodask.readers.recording import Format, Recording, Rows
from hydrodask.readers.trackers.lineages import branch_ids


def _group(recording: Recording) -> Any:
    return zarr.open_group(recording.path, mode="r")


def _read(recording: Recording) -> Iterator[Rows]:
    group, recording.from_images = _group(recording), True
    axes = group.attrs["geff"].get("axes") or ()
    units = {axis["name"]: f" ({axis['unit']})" for axis in axes if axis.get("unit")}
    names = {name + units.get(name, ""): name for name in sorted(group["nodes/props"].group_keys())}
    chosen = recording.pick(names, timed=True)
    rows = {role: group[f"nodes/props/{name}/values"][...] for role, name in chosen.items()}
    if not recording.time_unit and "frame" not in rows and not (rows["time"] % 1).any():
        rows["frame"] = rows.pop("time")
    if "id" not in recording.options.columns:
        spots, links = group["nodes/ids"][...], group["edges/ids"][...]
        rows["id"] = branch_ids(recording, spots, rows.get("frame", rows.get("time", spots)), links)
    yield rows


GEFF = Format("GEFF", lambda found: is_zarr(found.path) and "geff" in _group(found).attrs, _read)
