"""Data frames that pandas stored in HDF5, read with h5py because PyTables unpickles attributes."""

import pickletools
import re
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from itertools import pairwise
from typing import Any

import h5py
import numpy as np

from hydrodask.errors import InputError
from hydrodask.readers.arrays import check_size, row_slices
from hydrodask.readers.containers import PICKLE_ADVICE, members, text_attribute
from hydrodask.readers.recording import Recording, Rows
from hydrodask.readers.tables.interpreting import table_rows
from hydrodask.readers.tables.table import Chunk, Table, Wanted

# A column's name, its dataset, and how to pick the column from a slice of that dataset.
_Column = tuple[str, h5py.Dataset, Callable[[np.ndarray], np.ndarray]]
_TICKS_PER_SECOND = {"s": 1, "ms": 1e3, "us": 1e6, "ns": 1e9}


def pandas_rows(recording: Recording, group: h5py.Group) -> Iterator[Rows]:
    columns, inside, place = [], members(group), f"{recording.place}, {group.name}"
    if "table" in inside:
        columns = list(_table_columns(inside["table"]))
    elif "axis0" in inside:
        if "shape" in inside.get("axis1", group).attrs:  # pandas' mark of an empty array
            return
        columns = list(_fixed_columns(inside, place))
    # Columns named on several levels, as DeepLabCut's are, leave nothing but the index.
    if [name for name, _, _ in columns] in ([], ["index"]):
        raise InputError(
            f"{place}: it is a pandas table whose columns have several levels, as in DeepLabCut's "
            "HDF5 file. Read the CSV that DeepLabCut writes (save_as_csv=True), or load the table "
            "yourself and save it with to_csv."
        )
    shape = max((dataset.shape for _, dataset, _ in columns), key=lambda shape: shape[0])
    check_size(place, shape)

    def read(wanted: Wanted) -> Iterator[Chunk]:
        datasets = {columns[index][1]: columns[index][0] for index in wanted}
        for dataset, name in datasets.items():
            _check_readable(dataset, f"{place}: the column {name!r}")
        for rows in row_slices(shape):
            blocks = {dataset: dataset[rows] for dataset in datasets}
            yield {index: columns[index][2](blocks[columns[index][1]]) for index in wanted}

    yield from table_rows(recording, Table(place, [name for name, _, _ in columns], read))


def _check_readable(dataset: h5py.Dataset, place: str) -> None:
    if dataset.dtype.hasobject:
        raise InputError(f"{place} {PICKLE_ADVICE}.")
    plist = dataset.id.get_create_plist()
    if not all(h5py.h5z.filter_avail(plist.get_filter(i)[0]) for i in range(plist.get_nfilters())):
        raise InputError(
            f"{place} is compressed with a method that only PyTables has. "
            "Save it again with complib='zlib', or with to_parquet."
        )


def _column(name: str, dataset: h5py.Dataset, kind: str, field: str | None, index: int) -> _Column:
    """Dates and durations are stored as counts of ticks, and come out as seconds."""
    timed = re.match(r"(?:datetime|timedelta)64(?:\[(\w+))?", kind)
    ticks = _TICKS_PER_SECOND[timed[1] or "ns"] if timed else 1

    def pick(block: np.ndarray) -> np.ndarray:
        values = (block[field] if field else block).reshape(len(block), -1)[:, index]
        return values / ticks if timed else values

    return f"{name} (s)" if timed else name, dataset, pick


def _fixed_columns(inside: Mapping[str, Any], place: str) -> Iterator[_Column]:
    named = set()
    for key, items in inside.items():
        if key.startswith("block") and key.endswith("_items"):
            _check_readable(items, f"{place}: the list of columns")
            values = inside[key.removesuffix("items") + "values"]
            for index, item in enumerate(items[:]):
                named.add(name := item.decode() if isinstance(item, bytes) else str(item))
                yield _column(name, values, text_attribute(values, "value_type"), None, index)
    for key, level in inside.items():
        name = text_attribute(level, "name")
        if not key.startswith("axis1") or name in named or name in ("", "N."):  # N. is None.
            continue
        if key == "axis1":
            yield _column(name, level, text_attribute(level, "kind"), None, 0)
        elif "level" in key and not level.dtype.hasobject:
            labels = _column(name, level, text_attribute(level, "kind"), None, 0)
            codes = inside[key.replace("level", "label")]
            yield labels[0], codes, partial(np.take, labels[2](level[:]))


def _pickled_strings(node: h5py.HLObject, name: str) -> list[str]:
    """The strings in a pickled attribute. Its opcodes are listed here, never run."""
    opcodes = pickletools.genops(bytes(node.attrs[name])) if name in node.attrs else ()
    return [argument for _, argument, _ in opcodes if isinstance(argument, str)]


def _table_columns(table: h5py.Dataset) -> Iterator[_Column]:
    for field in table.dtype.names:
        kind = text_attribute(table, f"{field}_dtype") or text_attribute(table, f"{field}_kind")
        names = [field]
        if field == "index":
            info = _pickled_strings(table.parent, "info")
            named = [name for key, name in pairwise(info) if key == "index_name"]
            # trackpy keeps its frame index as a column too.
            if named and named[0] not in _pickled_strings(table.parent, "non_index_axes"):
                names = named[:1]
        if field.startswith("values_block_"):
            names = _pickled_strings(table, f"{field}_kind")
            if len(names) != table.dtype[field].shape[0]:
                continue
        for index, name in enumerate(names):
            yield _column(name, table, kind, field, index)
