"""Terms that the data cannot separate: exactly, or within their noise."""

from collections.abc import Sequence
from itertools import combinations

import numpy as np

from hydrodask.regression.moments import least_squares, residual_power
from hydrodask.regression.stlsq import DEPENDENT
from hydrodask.regression.uncertainty import SIGNIFICANT

# Coefficients that correlate by more than this are known only in combination.
_ALIKE = 0.98
# A stand-in may leave this share of the part of a term that the other terms do not explain.
_UNLIKE = 0.25
# Wider than the limit of STLSQ, so that no column which is kept here is switched off there.
_NEARLY_DEPENDENT = 10 * DEPENDENT
# A column is named as part of a combination if it supplies this share of its size.
_INVOLVED = 1e-4


def dependent_columns(gram: np.ndarray, noise: np.ndarray) -> dict[int, list[int]]:
    """For each column that earlier ones reproduce, those earlier ones; none if it vanishes.

    A column vanishes if its power is below `noise`, the rounding error of evaluating it.
    """
    kept: list[int] = []
    dependent: dict[int, list[int]] = {}
    for column in range(len(gram) - 1):
        if gram[column, column] <= noise[column]:
            dependent[column] = []
            continue
        block = gram[np.ix_([*kept, column], [*kept, column])]
        weights = least_squares(block)
        if residual_power(block, weights) > _NEARLY_DEPENDENT * gram[column, column]:
            kept.append(column)
            continue
        shares = np.abs(weights) * np.sqrt(np.diag(block)[:-1] / gram[column, column])
        dependent[column] = [
            other for other, share in zip(kept, shares, strict=True) if share > _INVOLVED
        ]
    return dependent


def confusable_pairs(
    gram: np.ndarray, support: Sequence[int], covariance: np.ndarray, effective_rows: float
) -> list[tuple[int, int]]:
    """Pairs of columns that the data cannot tell apart, the first of each being in `support`.

    Either the second can take the first's place with no significant loss, although the place is
    needed; or both are in, and only one combination of their coefficients is well determined.
    """

    def loss(columns: Sequence[int], target: int = -1) -> float:
        block = gram[np.ix_([*columns, target], [*columns, target])]
        return float(residual_power(block, least_squares(block)))

    own = loss(support)
    significant = own * (1 + SIGNIFICANT**2 / effective_rows)
    others = [column for column in range(len(gram) - 1) if column not in support]
    pairs, loose = [], set()
    for column in support:
        rest = [other for other in support if other != column]
        if loss(rest) <= significant:
            loose.add(column)
            continue
        unlike = _UNLIKE * loss(rest, column)
        pairs += [
            (column, other)
            for other in others
            if loss([*rest, other]) <= significant and loss([*rest, other], column) <= unlike
        ]
    errors = np.sqrt(np.diag(covariance))
    for (i, first), (j, second) in combinations(enumerate(support), 2):
        if loose & {first, second} and abs(covariance[i, j]) > _ALIKE * errors[i] * errors[j]:
            pairs.append((first, second))
    return pairs
