"""Many polynomials at many points, in one compiled kernel that takes them as data."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hydrodask.compiling import njit
from hydrodask.terms.expansion import Jet, Monomial, Polynomial

# Points per tile: few enough for the rows in use to stay in cache, enough to stream from memory.
_TILE = 256


class Code(NamedTuple):
    """Instructions on rows. Row 0 holds ones, the jets follow, then the shared products.

    `products[k]` names the two rows whose product is the k-th shared row. Polynomial i is the sum
    over m in starts[i]:starts[i + 1] of coefficients[m] * row[pairs[m, 0]] * row[pairs[m, 1]].
    """

    products: np.ndarray
    pairs: np.ndarray
    coefficients: np.ndarray
    starts: np.ndarray


@dataclass(frozen=True, eq=False)
class Program:
    """Other Numba code may call `evaluate` itself, with the four arrays of `code`."""

    jets: tuple[Jet, ...]
    code: Code

    @classmethod
    def compile(cls, polynomials: Iterable[Polynomial]) -> "Program":
        polynomials = list(polynomials)
        jets = sorted({jet for each in polynomials for monomial in each for jet in monomial})
        rows: dict[Monomial, int] = {(): 0} | {(jet,): 1 + i for i, jet in enumerate(jets)}
        products: list[tuple[int, int]] = []

        def pair(monomial: Monomial) -> tuple[int, int]:
            # Undifferentiated factors come first, since their products are the most shared.
            ordered = sorted(monomial, key=lambda jet: sum(jet.orders))
            splits: list[tuple[Monomial, Monomial]] = [
                (tuple(sorted(ordered[:i] + ordered[i + 1 :])), (ordered[i],))
                for i in reversed(range(len(ordered)))
            ] or [((), ())]
            head, tail = next((split for split in splits if split[0] in rows), splits[0])
            if head not in rows:
                products.append(pair(head))
                rows[head] = len(rows)
            return rows[head], rows[tail]

        pairs = [pair(monomial) for each in polynomials for monomial in each]
        # Unsigned indices spare the kernel the test for negative ones.
        code = Code(
            np.array(products, dtype=np.uint32).reshape(-1, 2),
            np.array(pairs, dtype=np.uint32).reshape(-1, 2),
            np.array([value for each in polynomials for value in each.values()], dtype=float),
            np.cumsum([0, *map(len, polynomials)], dtype=np.int64),
        )
        return cls(tuple(jets), code)

    def run(self, values: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        """Map values shaped (jets, points) to (polynomials, points)."""
        if values.ndim != 2 or len(values) != len(self.jets):
            raise ValueError(f"Expected values of {len(self.jets)} jets, got {values.shape}.")
        shape = (len(self.code.starts) - 1, values.shape[1])
        if out is None:
            out = np.empty(shape)
        elif out.shape != shape:
            raise ValueError(f"Expected an output of shape {shape}, got {out.shape}.")
        evaluate(*self.code, values, out)
        return out


# Only contraction to fused multiply-adds is allowed: masked points must stay NaN.
@njit(cache=True, nogil=True, fastmath={"contract"})
def evaluate(
    products: np.ndarray,
    pairs: np.ndarray,
    coefficients: np.ndarray,
    starts: np.ndarray,
    values: np.ndarray,
    out: np.ndarray,
) -> None:
    jets, points = values.shape
    rows = np.empty((1 + jets + len(products), _TILE))
    rows[0] = 1.0
    total = np.empty(_TILE)
    for begin in range(0, points, _TILE):
        width = min(_TILE, points - begin)
        offset = np.uint64(begin)
        for j in range(jets):
            for n in range(width):
                rows[1 + j, n] = values[j, offset + np.uint64(n)]
        for k in range(len(products)):
            a, b = products[k, 0], products[k, 1]
            for n in range(width):
                rows[1 + jets + k, n] = rows[a, n] * rows[b, n]
        for i in range(len(starts) - 1):
            total[:] = 0.0
            m, stop = starts[i], starts[i + 1]
            # Four monomials a pass, to load and store the running total less often.
            while m + 3 < stop:
                a, b, t = pairs[m, 0], pairs[m, 1], coefficients[m]
                c, d, u = pairs[m + 1, 0], pairs[m + 1, 1], coefficients[m + 1]
                e, f, v = pairs[m + 2, 0], pairs[m + 2, 1], coefficients[m + 2]
                g, h, w = pairs[m + 3, 0], pairs[m + 3, 1], coefficients[m + 3]
                for n in range(width):
                    first = t * rows[a, n] * rows[b, n] + u * rows[c, n] * rows[d, n]
                    total[n] += first + v * rows[e, n] * rows[f, n] + w * rows[g, n] * rows[h, n]
                m += 4
            while m < stop:
                a, b, t = pairs[m, 0], pairs[m, 1], coefficients[m]
                for n in range(width):
                    total[n] += t * rows[a, n] * rows[b, n]
                m += 1
            for n in range(width):
                out[i, offset + np.uint64(n)] = total[n]
