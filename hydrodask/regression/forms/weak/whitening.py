"""The covariance of the residuals of neighbouring test functions, which whitening divides out.

Test functions overlap, so their rows repeat each other, and derivatives make narrow features of
them noisier than broad ones. Generalised least squares needs that covariance only roughly: any
weights leave the fit unbiased, and better ones make it more precise.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import product

import numpy as np
from scipy.ndimage import uniform_filter

from hydrodask.regression.forms.weak.integrands import Orders
from hydrodask.regression.forms.weak.rows import Segment
from hydrodask.regression.forms.weak.splines import Splines
from hydrodask.regression.forms.weak.supports import PATCH
from hydrodask.terms.program import Program

# The response to noise is taken as constant over cells, this many to an interval between knots.
_CELLS = {1: 2, 2: 1, 3: 1}

Patch = tuple[np.ndarray, ...]
Pairs = dict[tuple[Orders, Orders], np.ndarray]


@dataclass(frozen=True, eq=False)
class Residual:
    """A rough equation, and what its residuals are made of.

    Their covariance is `noise` times that which the measured noise gives them, and `forcing` times
    that of white noise in the rate of change, which stands for all that the equation leaves out.
    """

    coefficients: np.ndarray
    noise: float
    forcing: float


def patches(splines: Sequence[Splines]) -> Iterator[Patch]:
    """Boxes of test functions, as indices along each axis, that are few enough to factorise."""
    most = PATCH[len(splines) - 1][1]
    pieces = [
        np.array_split(np.arange(len(each)), math.ceil(len(each) / most)) for each in splines[1:]
    ]
    return product([np.arange(len(splines[0]))], *pieces)


class Covariance:
    """That of one component's residuals on one segment."""

    def __init__(self, segment: Segment, field: str, place: int, residual: Residual) -> None:
        self._splines, self._forcing = segment.splines, residual.forcing
        self._edges = [_cell_edges(each, _CELLS[len(self._splines) - 1]) for each in self._splines]
        self._pairs: Pairs = {}
        if residual.noise and segment.integrator.supports.noise:
            self._pairs = self._responses(segment, field, place, residual)

    def of(self, patch: Patch) -> np.ndarray:
        masses = [
            each.mass[np.ix_(own, own)] for each, own in zip(self._splines, patch, strict=True)
        ]
        total = self._forcing * reduce(np.kron, masses)
        if not self._pairs:
            return total
        pairs, cells = self._pairs, []
        for splines, own, edges in zip(self._splines, patch, self._edges, strict=True):
            reach = np.add.reduceat(np.abs(splines.weights[0, own]).sum(axis=0), edges[:-1])
            cells.append(np.flatnonzero(reach > 1e-9 * reach.max()))
        pairs = {key: value[np.ix_(*cells)] for key, value in pairs.items()}
        # Each turn sums over the cells of the first axis, and appends its pairs of test functions.
        for splines, own, edges, near in zip(self._splines, patch, self._edges, cells, strict=True):
            weights = [splines.weights[:, own, edges[cell] : edges[cell + 1]] for cell in near]
            overlaps = {
                (a, b): np.array([each[a] @ each[b].T for each in weights])
                for a, b in dict.fromkeys((first[0], second[0]) for first, second in pairs)
            }
            groups: dict[tuple[Orders, Orders], list[tuple[np.ndarray, np.ndarray]]] = {}
            for (first, second), value in pairs.items():
                groups.setdefault((first[1:], second[1:]), []).append(
                    (value, overlaps[first[0], second[0]])
                )
            pairs = {
                key: np.tensordot(
                    np.concatenate([value for value, _ in each]),
                    np.concatenate([overlap for _, overlap in each]),
                    axes=(0, 0),
                )
                for key, each in groups.items()
            }
        half = pairs[(), ()].transpose(*range(0, 2 * len(patch), 2), *range(1, 2 * len(patch), 2))
        half = half.reshape(total.shape)
        return total + half + half.T

    def _responses(self, segment: Segment, field: str, place: int, residual: Residual) -> Pairs:
        """Per cell, one triangle of the covariance of what stands under two derivatives."""
        integrator = segment.integrator
        responses = integrator.integrands.response(field, place, residual.coefficients)
        program = Program.compile(responses.values())
        times, *places = [(edges[:-1] + edges[1:]) // 2 for edges in self._edges]
        jets = segment.smoothed.jets(program.jets, times)[(..., *np.ix_(*places))]
        shape = jets.shape[1:]
        values = program.run(np.ascontiguousarray(jets.reshape(len(jets), math.prod(shape))))
        pairs: Pairs = {}
        for ((key, first), f), ((other, second), g) in product(
            zip(responses, values, strict=True), repeat=2
        ):
            if key == other and first <= second and key in integrator.supports.noise:
                weight = (
                    residual.noise * integrator.supports.noise[key] ** 2 / (1 + (first == second))
                )
                pairs[first, second] = pairs.get((first, second), 0) + weight * (f * g).reshape(
                    shape
                )
        # Weights that followed the noise which is left in a cell would bias the fit.
        width = 2 * _CELLS[len(places)] + 1
        return {key: uniform_filter(value, width) for key, value in pairs.items()}


def _cell_edges(splines: Splines, cells: int) -> np.ndarray:
    """Node indices that cut an axis into cells."""
    places = np.arange(1, cells * (len(splines.knots) - 1)) / cells
    inner = np.interp(places, np.arange(len(splines.knots)), splines.knots)
    return np.unique([0, *np.searchsorted(splines.nodes, inner), len(splines.nodes)])
