"""Linear algebra on sparse vectors, which are dicts from any key to a number."""

from collections.abc import Hashable, Iterable, Mapping
from typing import Any, TypeVar

Key = TypeVar("Key", bound=Hashable)

# A sum this far below its largest part is rounding error of an exact cancellation.
_CANCELLED = 1e-12
# Terms expand with small rational coefficients, so a true remainder is far above this.
_NEGLIGIBLE = 1e-9


def collect(parts: Iterable[tuple[Key, float]]) -> dict[Key, float]:
    """Sum the values that share a key, and drop what cancels."""
    total: dict[Key, float] = {}
    for key, value in parts:
        updated = total.get(key, 0) + value
        if abs(updated) > _CANCELLED * abs(value):
            total[key] = updated
        else:
            total.pop(key, None)
    return total


class Span:
    """The span of labelled vectors, grown one at a time by Gaussian elimination."""

    def __init__(self) -> None:
        self._rows: list[tuple[Any, dict[Any, float], dict[Any, float]]] = []

    def __len__(self) -> int:
        return len(self._rows)

    def add(self, label: Hashable, vector: Mapping[Any, float]) -> bool:
        """Take the vector in if it is independent of those before, and say whether it was."""
        remainder, weights = self._reduce(vector)
        if remainder:
            pivot = max(remainder, key=lambda key: abs(remainder[key]))
            recipe = {label: 1.0, **{key: -weight for key, weight in weights.items()}}
            self._rows.append((pivot, remainder, recipe))
        return bool(remainder)

    def express(self, vector: Mapping[Any, float]) -> dict[Any, float] | None:
        """The weight of each label in the vector, or None if it lies outside the span."""
        remainder, weights = self._reduce(vector)
        return None if remainder else weights

    def _reduce(self, vector: Mapping[Any, float]) -> tuple[dict[Any, float], dict[Any, float]]:
        remainder = dict(vector)
        weights: dict[Any, float] = {}
        for pivot, row, recipe in self._rows:
            factor = remainder.get(pivot, 0.0) / row[pivot]
            if factor:
                for key, value in row.items():
                    remainder[key] = remainder.get(key, 0.0) - factor * value
                for key, value in recipe.items():
                    weights[key] = weights.get(key, 0.0) + factor * value
        return _significant(remainder), _significant(weights)


def _significant(vector: dict[Any, float]) -> dict[Any, float]:
    return {key: value for key, value in vector.items() if abs(value) > _NEGLIGIBLE}
