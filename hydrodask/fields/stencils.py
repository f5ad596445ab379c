"""Derivatives along one axis from nearby nodes alone, for fields that have gaps.

A spectral basis needs a value at every node, and whatever is put into a gap spreads its error over
the whole axis. Here a point knows which nodes it rests on, and is not used if one is missing.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.polynomial import legendre

from hydrodask.fields.bases import Basis

# With six nodes to a wavelength, a fourth derivative is then right to 1%.
_NODES = 10
# Noise is cut by a moving fit of this degree, over a reach of (degree + 1) / cut-off.
_DEGREE = 6


@dataclass(frozen=True, eq=False)
class Stencils:
    """Like a `Basis`, but its coefficients are the values at the nodes, less their noise."""

    basis: Basis
    width: int = _NODES

    def analyse(self, parity: int) -> np.ndarray:
        """The matrix (node, node) that cuts off short waves."""
        if self._filter_nodes <= _DEGREE + 1:
            return np.eye(len(self.basis.nodes))
        return self._fitted(self.basis.nodes, self._filter_nodes, _DEGREE, 0, parity)

    def synthesis(self, points: np.ndarray, order: int = 0, parity: int = 1) -> np.ndarray:
        """The matrix (point, node) that gives a derivative of this order."""
        return self._fitted(points, self.width, self.width - 1, order, parity)

    def footprint(self, points: np.ndarray) -> np.ndarray:
        """The matrix (point, node) that is positive where a point rests on a node."""
        used = np.zeros((len(points), len(self.basis.nodes)))
        np.put_along_axis(used, self._line[1][self._nearest(points, self.width)], 1.0, axis=1)
        return used @ np.abs(self.analyse(1))

    @property
    def _filter_nodes(self) -> int:
        nodes = self.basis.nodes
        reach = (_DEGREE + 1) / self.basis.cutoff / np.median(np.diff(nodes))
        return min(2 * round(reach) + 1, len(nodes) // 4 * 2 + 1)

    @cached_property
    def _line(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The nodes with their copies or images: place, own node, and whether it is mirrored."""
        nodes, (lower, upper) = self.basis.nodes, self.basis.domain.bounds[self.basis.axis]
        index, plain = np.arange(len(nodes)), np.zeros(len(nodes), bool)
        parts = [(nodes, index, plain)]
        if self.basis.periodic:
            parts += [(nodes + shift, index, plain) for shift in (lower - upper, upper - lower)]
        for end, edge in enumerate((lower, upper)):
            if self.basis.domain.side(self.basis.axis, end).is_wall:
                # A node on the edge coincides with its own image.
                off = np.abs(nodes - edge) > 1e-6 * (upper - lower) / len(nodes)
                parts.append((2 * edge - nodes[off], index[off], ~plain[off]))
        places, own, mirrored = map(np.concatenate, zip(*parts, strict=True))
        order = np.argsort(places)
        return places[order], own[order], mirrored[order]

    def _nearest(self, points: np.ndarray, count: int) -> np.ndarray:
        places = self._line[0]
        count = min(count, len(places))
        first = np.clip(np.searchsorted(places, points) - count // 2, 0, len(places) - count)
        return first[:, None] + np.arange(count)

    def _fitted(
        self, points: np.ndarray, count: int, degree: int, order: int, parity: int
    ) -> np.ndarray:
        """A derivative of the polynomial that best fits the nodes around each point."""
        places, own, mirrored = self._line
        near = self._nearest(points, count)
        degree = min(degree, near.shape[1] - 1)
        middle, half = (
            (places[near[:, [-1]]] + places[near[:, [0]]]) / 2,
            np.ptp(places[near], 1) / 2,
        )
        scaled = (places[near] - middle) / half[:, None]
        # Tapered, or the fit would let a good part of the short waves through.
        taper = np.cos(scaled * math.pi / 2 * (count - 1) / (count + 1))
        inverse = np.linalg.pinv(legendre.legvander(scaled, degree) * taper[..., None])
        series = legendre.legder(np.eye(degree + 1), order)
        at_points = legendre.legvander((points - middle[:, 0]) / half, len(series) - 1) @ series
        weights = np.einsum("pd,pdn->pn", at_points, inverse) * taper / half[:, None] ** order
        matrix = np.zeros((len(points), len(self.basis.nodes)))
        rows = np.arange(len(points))[:, None]
        np.add.at(matrix, (rows, own[near]), np.where(mirrored[near], parity, 1) * weights)
        return matrix
