"""A table of any origin: named columns whose values arrive in chunks."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from hydrodask.errors import InputError
from hydrodask.readers.arrays import check_size, row_slices
from hydrodask.readers.columns import USUAL_NAMES, Aliases
from hydrodask.readers.recording import Rows

# The role of each column wanted, by position; and a chunk of those columns.
Wanted = Mapping[int, str]
Chunk = dict[int, np.ndarray]


class NoRows(InputError):
    """A table holds no data, which among several files is no reason to stop."""


@dataclass(frozen=True)
class Table:
    """`names` carry their units, as in "x (µm)". Without a header they are "1", "2", ..."""

    place: str
    names: Sequence[str]
    read: Callable[[Wanted], Iterable[Chunk]]
    headed: bool = True
    comments: Sequence[str] = ()
    # The names of each role in the program that wrote it.
    aliases: Aliases = field(default_factory=lambda: USUAL_NAMES)

    def chunks(self, indices: Mapping[str, int]) -> Iterator[Rows]:
        """The columns at these positions, by role."""
        for chunk in self.read({index: role for role, index in indices.items()}):
            yield {role: chunk[index] for role, index in indices.items()}


def position_names(count: int) -> list[str]:
    return [str(position) for position in range(1, count + 1)]


def array_table(place: str, array: Any, names: Sequence[str] | None = None) -> Table:
    """A table from a record array or a (rows, columns) matrix, which may stay on disk."""
    check_size(place, array.shape)
    fields = array.dtype.names

    def read(wanted: Wanted) -> Iterator[Chunk]:
        for rows in row_slices(array.shape):
            block = np.asarray(array[rows])
            yield {i: block[fields[i]].ravel() if fields else block[:, i] for i in wanted}

    names = names or fields
    return Table(place, names or position_names(array.shape[1]), read, headed=bool(names))
