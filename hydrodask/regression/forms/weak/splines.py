"""Test functions along one axis: B-splines, as quadrature weights on the data's own nodes.

The weights integrate a test function against the spline of degree 5 through the data, exactly.
So the order of accuracy is the same on even, uneven and Chebyshev nodes.
"""

from dataclasses import dataclass

import numpy as np
from scipy.interpolate import BSpline, make_interp_spline, make_lsq_spline
from scipy.sparse.linalg import splu

from hydrodask.fields.bases import SPLINE_DEGREE

# Knots any closer, in nodes, would give more test functions than the data can tell apart.
_CLOSEST_KNOTS = 1.5
# Beyond this many nodes, a node has no influence on the spline through the data.
_REACH = 32


@dataclass(frozen=True, eq=False)
class Splines:
    """`weights[n] @ f` is the integral of each test function times the n-th derivative of f.

    The derivatives fall on the test functions. `mass` holds the integrals of their products with
    each other, and `centres` where each lies. `knots` bound the intervals that they are made of.
    """

    nodes: np.ndarray
    knots: np.ndarray
    weights: np.ndarray
    mass: np.ndarray
    centres: np.ndarray

    @classmethod
    def within(cls, nodes: np.ndarray, knots: np.ndarray, order: int) -> "Splines":
        """Those that vanish at the outer knots, with as many derivatives as `order` needs."""
        degree = order + 2
        padded = np.pad(knots, degree, mode="edge")
        count = len(knots) - 1 + degree
        kept = np.eye(count)[:, order : max(count - order, order)]
        weights, mass = _integrate(BSpline(padded, kept, degree), nodes, knots, order)
        centres = np.convolve(padded, np.ones(degree + 2) / (degree + 2), "valid") @ kept
        return cls(nodes, knots, weights, mass, centres)

    @classmethod
    def around(cls, nodes: np.ndarray, knots: np.ndarray, order: int) -> "Splines":
        """Those of a periodic axis, whose even knots span one period."""
        degree, count, period = order + 2, len(knots) - 1, knots[-1] - knots[0]
        padded = knots[0] + np.arange(-degree, count + degree + 1) * period / count
        wrapped = np.eye(count)[(np.arange(count + degree) - degree // 2) % count]
        turn, source = np.divmod(np.arange(-_REACH, len(nodes) + _REACH), len(nodes))
        functions = BSpline(padded, wrapped, degree)
        spread, mass = _integrate(functions, nodes[source] + turn * period, knots, order)
        weights = np.zeros((order + 1, count, len(nodes)))
        np.add.at(weights.T, source, spread.T)
        return cls(nodes, knots, weights, mass, knots[:-1] + period / count * (1 - degree % 2) / 2)

    def __len__(self) -> int:
        return len(self.centres)

    def smooth(self, values: np.ndarray, axis: int) -> np.ndarray:
        """The best fit to one axis of `values` by a cubic spline as fine as the test functions."""
        place = np.interp(self.knots[1:-1], self.nodes, np.arange(len(self.nodes)))
        inner = self.knots[1:-1][(place >= 3) & (place <= len(self.nodes) - 4)]
        knots = np.concatenate([self.nodes[[0] * 4], inner, self.nodes[[-1] * 4]])
        return make_lsq_spline(self.nodes, values, knots, axis=axis, method="norm-eq")(self.nodes)


def place_knots(nodes: np.ndarray, lower: float, upper: float, spacing: float) -> np.ndarray:
    """Even knots from `lower` to `upper`, thinned out where the nodes are sparse."""
    knots = np.linspace(lower, upper, max(round((upper - lower) / spacing), 1) + 1)
    place = np.interp(knots, nodes, np.arange(len(nodes)))
    kept = [0]
    for index in range(1, len(knots) - 1):
        if min(place[index] - place[kept[-1]], place[-1] - place[index]) >= _CLOSEST_KNOTS:
            kept.append(index)
    return knots[[*kept, -1]]


def _integrate(
    functions: BSpline, nodes: np.ndarray, knots: np.ndarray, order: int
) -> tuple[np.ndarray, np.ndarray]:
    degree = min(SPLINE_DEGREE, len(nodes) - 1 - len(nodes) % 2)
    breaks = np.union1d(knots, nodes[(knots[0] < nodes) & (nodes < knots[-1])])
    roots, shares = np.polynomial.legendre.leggauss(max(degree, functions.k) + 1)
    half = np.diff(breaks)[:, None] / 2
    points, measure = (breaks[:-1, None] + half * (1 + roots)).ravel(), (half * shares).ravel()
    through = make_interp_spline(nodes, np.zeros(len(nodes)), degree).t
    between = BSpline.design_matrix(points, through, degree, extrapolate=True)
    collocation = splu(BSpline.design_matrix(nodes, through, degree).T.tocsc())
    weights = [
        collocation.solve((-1) ** n * between.T @ (measure[:, None] * functions(points, n))).T
        for n in range(order + 1)
    ]
    values = functions(points)
    return np.array(weights), values.T @ (measure[:, None] * values)
