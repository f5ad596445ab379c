"""Partial sums over blocks of rows, in the form in which tasks add them up."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass(frozen=True, eq=False)
class BlockSums:
    """Named arrays whose first axis runs over the blocks from `first` on. The others are zero."""

    first: int
    arrays: Mapping[Any, np.ndarray]

    @property
    def stop(self) -> int:
        return self.first + len(next(iter(self.arrays.values())))

    def __add__(self, other: "BlockSums") -> "BlockSums":
        total = self.spanning(min(self.first, other.first), max(self.stop, other.stop))
        for name, part in other.arrays.items():
            total.arrays[name][other.first - total.first : other.stop - total.first] += part
        return total

    def spanning(self, first: int, stop: int) -> "BlockSums":
        """A copy that holds all these blocks."""
        arrays = {}
        for name, part in self.arrays.items():
            arrays[name] = np.zeros((stop - first, *part.shape[1:]))
            arrays[name][self.first - first : self.stop - first] = part
        return BlockSums(first, arrays)
