"""HDF5 files: Jülich's pedestrian data, idtracker.ai, pandas and trackpy, and plain arrays."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import TypeAlias

import h5py
import numpy as np

from hydrodask.errors import InputError
from hydrodask.readers.arrays import VECTOR_NAMES, read_arrays, read_constants
from hydrodask.readers.columns import listed, usual_role
from hydrodask.readers.labels import natural_key
from hydrodask.readers.options import ReadOptions
from hydrodask.readers.recording import Recording, Rows
from hydrodask.readers.tables.interpreting import table_rows
from hydrodask.readers.tables.pandas_hdf5 import pandas_table, text_attribute
from hydrodask.readers.tables.table import array_table
from hydrodask.readers.trackers.pedestrians import BODY_HEIGHT

MAX_DEPTH = 16
Node: TypeAlias = h5py.Group | h5py.Dataset


def read_hdf5(recording: Recording, path: Path, options: ReadOptions) -> Iterator[Rows]:
    with h5py.File(path, "r") as file:
        if options.table is not None:
            nodes = [_named(file, options.table, path)]
        else:
            nodes = list(dict.fromkeys(_holders(file, options, str(path))))
        per_frame = all(re.fullmatch(r"/Frame_\d+", node.name) for node in nodes)
        if len(nodes) != 1 and not (nodes and per_frame):
            raise InputError(
                f"{path}: expected one table of tracks, or arrays named x and y, but found "
                f"{len(nodes)} among {listed([node.name for node in nodes] or list(file))}. "
                "Choose one with --table NAME, or name the arrays with --columns x=NAME,y=NAME."
            )
        for node in sorted(nodes, key=lambda node: natural_key(node.name)):
            yield from _read_node(recording, node, options, f"{path}, {node.name}")


def members(group: h5py.Group, place: str) -> dict[str, Node]:
    """What a group itself holds. Nothing that points into other files is followed."""
    if group.name.count("/") > MAX_DEPTH:
        raise InputError(
            f"{place}: its groups nest deeper than the limit of {MAX_DEPTH}. "
            "Save the tracks at the top of a file."
        )
    nodes = {n: group[n] for n in group if isinstance(group.get(n, getlink=True), h5py.HardLink)}
    return {
        name: node
        for name, node in nodes.items()
        if isinstance(node, h5py.Group) or (isinstance(node, h5py.Dataset) and is_local(node))
    }


def is_local(dataset: h5py.Dataset) -> bool:
    return dataset.shape is not None and not (dataset.external or dataset.is_virtual)


def _named(file: h5py.File, key: str, path: Path) -> Node:
    node: Node = file
    for name in filter(None, key.split("/")):
        inside = members(node, str(path)) if isinstance(node, h5py.Group) else {}
        if name not in inside:
            raise InputError(
                f"{path}: there is no {name!r} in {node.name}, which holds "
                f"{listed(list(inside))}. Give one of those to --table."
            )
        node = inside[name]
    return node


def _holders(
    group: h5py.Group, options: ReadOptions, place: str, seen: set[Node] | None = None
) -> Iterator[Node]:
    """The tables that have an x, and the groups that have an array of positions."""
    seen = set() if seen is None else seen

    def is_x(name: str) -> bool:
        return name == options.columns.get("x") or usual_role(name) == "x"

    for name, node in members(group, place).items():
        if node in seen or name == "_Frames_Cache":
            continue
        seen.add(node)
        if isinstance(node, h5py.Group):
            pandas = "pandas_type" in node.attrs
            yield from [node] if pandas else _holders(node, options, place, seen)
        elif node.dtype.names:
            if any(map(is_x, node.dtype.names)):
                yield node
        elif is_x(name) or (node.ndim == 3 and name.lower() in VECTOR_NAMES[""]):
            yield group


def _read_node(
    recording: Recording, node: Node, options: ReadOptions, place: str
) -> Iterator[Rows]:
    attributes = {**_numbers(node.file), **_numbers(node)}
    if isinstance(node, h5py.Group) and "pandas_type" in node.attrs:
        if (table := pandas_table(node, members(node, place), place)) is not None:
            yield from table_rows(recording, table, options)
    elif isinstance(node, h5py.Dataset) and (node.dtype.names or node.ndim == 2):
        read_constants(recording, attributes)
        if node.name == "/trajectory" and "fps" in node.attrs:
            recording.format, recording.flat_because = "Jülich pedestrian HDF5", BODY_HEIGHT
            unit = re.search(r"\[(c?m)\]", text_attribute(node, "x"))
            recording.length_unit = unit[1] if unit else "m"
        yield from table_rows(recording, array_table(place, node), options)
    else:
        inside = members(node, place) if isinstance(node, h5py.Group) else {"positions": node}
        arrays = {name: item for name, item in inside.items() if isinstance(item, h5py.Dataset)}
        if "trajectories" in arrays and "frames_per_second" in attributes:
            recording.format, recording.length_unit = "idtracker.ai trajectories", "px"
            recording.from_images = True
        yield from read_arrays(recording, attributes | arrays, options)


def _numbers(node: Node) -> dict[str, np.ndarray]:
    """The attributes that are single numbers, such as a frame rate."""
    return {
        name: np.asarray(node.attrs[name]).reshape(())
        for name in node.attrs
        if (stored := node.attrs.get_id(name)).shape in ((), (1,)) and stored.dtype.kind in "fiu"
    }
