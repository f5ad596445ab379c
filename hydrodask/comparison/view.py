"""The places and wavelengths of one run on which a model is scored."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.ndimage import binary_dilation, binary_erosion, binary_propagation, gaussian_filter
from scipy.sparse.linalg import factorized

from hydrodask.comparison.statistics import Lattice
from hydrodask.estimates.frames import Frames
from hydrodask.fields.bases import apply_along
from hydrodask.fields.resampling import fill_masked, nearest

# Fields of particles feel an edge for this many kernel widths.
EDGE_SIGMAS = 3.0
# At an open side, a solver takes up to this many nodes from the recording.
_GIVEN_NODES = 2
# What is guessed for a masked node spoils forecasts this many nodes away.
_HOLE_REACH = 3
# Steps between nodes that agree to this share are even, as coordinates rounded in a file are.
_EVEN = 1e-3
# Above this share of an axis's highest wavenumber, aliasing makes any two solvers disagree.
_RESOLVED = 2 / 3
_TILES = {1: (4,), 2: (2, 2), 3: (2, 2, 1)}


@dataclass(frozen=True)
class View:
    """An even grid over a run. Waves above the angular wavenumber `limit` are not scored.

    Arrays here are shaped (components, *grid), whatever the field's rank.
    """

    frames: Frames
    limit: float = math.inf

    @cached_property
    def lattice(self) -> Lattice:
        domain = self.frames.domain
        return Lattice(domain, tuple(map(len, self.frames.nodes)), domain.periodic)

    @cached_property
    def nodes(self) -> tuple[np.ndarray, ...]:
        return tuple(
            given if is_even(given) else np.linspace(given[0], given[-1], len(given))
            for given in self.frames.nodes
        )

    @property
    def is_as_recorded(self) -> bool:
        return all(map(np.array_equal, self.nodes, self.frames.nodes))

    @cached_property
    def inside(self) -> np.ndarray:
        return self.frames.domain.inside(self.nodes)

    @cached_property
    def scored(self) -> np.ndarray:
        """Inside the arena, and clear of open sides, where a forecast is given the answer."""
        domain, reach = self.frames.domain, EDGE_SIGMAS * (self.frames.sigma or 0.0)
        spacing = max(
            length / len(each) for length, each in zip(domain.lengths, self.nodes, strict=True)
        )
        # The cells that an outline cuts, and their neighbours, are rough in any solver.
        scored = domain.inside(self.nodes, max(reach, (_GIVEN_NODES + 1) * spacing))
        if not scored.any():
            scored = self.inside.copy()
        for axis, nodes in enumerate(self.nodes):
            width = math.ceil(reach * len(nodes) / domain.lengths[axis])
            width = min(max(width, _GIVEN_NODES), len(nodes) // 4)
            along = np.moveaxis(scored, axis, 0)
            if domain.side(axis, 0).is_open:
                along[:width] = False
            if domain.side(axis, 1).is_open:
                along[len(nodes) - width :] = False
        return scored

    @cached_property
    def claimed(self) -> np.ndarray:
        """The modes that are scored. The longest waves always are."""
        return self.lattice.wavenumber <= max(self.limit, self.lattice.shell_width) * (1 + 1e-9)

    @cached_property
    def resolved(self) -> np.ndarray:
        """The modes whose change follows from a law, whatever was done about the finite grid."""
        axes = [np.abs(each).ravel() for each in self.lattice.axis_wavenumbers]
        kept = np.meshgrid(*(each <= _RESOLVED * each.max() for each in axes), indexing="ij")
        return np.asarray(np.all(kept, axis=0))

    @cached_property
    def bands(self) -> list[np.ndarray]:
        """The flat indices of the claimed modes: the uniform one, and then an octave at a time."""
        ratio = self.lattice.wavenumber.ravel() / self.lattice.shell_width
        octave = np.where(ratio > 0, np.log2(np.maximum(ratio, 1)) + 1 + 1e-9, 0).astype(int)
        claimed = self.claimed.ravel()
        return [np.flatnonzero(claimed & (octave == each)) for each in np.unique(octave[claimed])]

    def even(self, values: np.ndarray) -> np.ndarray:
        """One frame of a field, from the run's own nodes to the even ones. NaN stays."""
        values = self.lattice.flatten(np.asarray(values, dtype=float))
        for axis, (given, wanted) in enumerate(zip(self.frames.nodes, self.nodes, strict=True), 1):
            if not np.array_equal(given, wanted):
                masked = ~np.isfinite(values).take(nearest(given, wanted), axis)
                values = apply_along(_interpolation(given, wanted), filled(values), axis)
                values[masked] = np.nan
        return values

    def modes(self, values: np.ndarray, known: np.ndarray) -> np.ndarray:
        """The claimed modes of what the values are at the known places."""
        return self.lattice.modes(np.where(known, values, 0.0)) * self.claimed

    def filtered(self, values: np.ndarray, gain: np.ndarray) -> np.ndarray:
        """Each mode multiplied by its gain. NaN stays."""
        lattice = self.lattice
        result = lattice.modes(lattice.modes(filled(values)) * gain, inverse=True).real
        return np.where(np.isfinite(values), result, np.nan)

    def blurred(self, values: np.ndarray) -> np.ndarray:
        """An unsmoothed field as the run's kernel would show it."""
        if not self.frames.sigma:
            return values
        if self.frames.domain.arena is None:
            gain = np.exp(-((self.frames.sigma * self.lattice.wavenumber) ** 2) / 2)
            return self.filtered(values, gain)
        widths = [0, *(self.frames.sigma / (nodes[1] - nodes[0]) for nodes in self.nodes)]
        known = np.isfinite(values)
        sums = gaussian_filter(np.where(known, values, 0.0), widths)
        weights = gaussian_filter(known.astype(float), widths)
        return np.divide(sums, weights, out=np.full(values.shape, np.nan), where=known)

    def squared_error(self, error: np.ndarray, known: np.ndarray) -> np.ndarray:
        """The mean square over the known places, as a part from each of four tiles."""
        if self.claimed.all():
            error = np.where(known, error, 0.0)
        else:
            error = self.lattice.modes(self.modes(error, known), inverse=True).real
        squares = (error**2).sum(axis=0)
        for axis, count in enumerate(_TILES[squares.ndim]):
            parts = np.array_split(squares, count, axis)
            squares = np.concatenate([part.sum(axis, keepdims=True) for part in parts], axis)
        return squares.ravel() / max(np.count_nonzero(known), 1)

    def known(self, arrays: Sequence[np.ndarray]) -> np.ndarray:
        """The scored places at which these arrays are finite, away from their holes."""
        finite = np.all([np.isfinite(each).all(axis=0) for each in arrays], axis=0)
        known, holes = self.scored & finite, self.inside & ~finite
        for reach in range(_HOLE_REACH, 0, -1) if holes.any() else ():
            clear = known & ~binary_dilation(holes, iterations=reach)
            if 2 * clear.sum() >= known.sum():
                return clear
        return known

    def mended(self, values: np.ndarray) -> np.ndarray:
        """With small holes closed by the smoothest surface, so that a start has no steps in it."""
        holes = self.inside & ~np.isfinite(values).all(axis=0)
        if not holes.any() or holes.all():
            return values
        wide = binary_erosion(holes, iterations=_HOLE_REACH, border_value=1)
        small = holes & ~binary_propagation(wide, mask=holes)
        if not small.any():
            return values
        bending = _laplacian(self.lattice.shape, self.lattice.wraps)
        unknown = bending[:, np.flatnonzero(small)]
        solve = factorized((unknown.T @ unknown).tocsc())
        result = values.copy()
        for component, rough in zip(result, filled(values), strict=True):
            component[small] = rough[small] - solve(unknown.T @ (bending @ rough.ravel()))
        return result


def filled(values: np.ndarray) -> np.ndarray:
    """Each component with its nearest finite value in every masked place."""
    return values if np.isfinite(values).all() else np.array([fill_masked(one) for one in values])


def _laplacian(shape: tuple[int, ...], wraps: tuple[bool, ...]) -> sparse.csc_array:
    total = sparse.csc_array((1, 1))
    for size, periodic in zip(shape, wraps, strict=True):
        steps = sparse.eye_array(size, k=1) - sparse.eye_array(size)
        steps = steps + sparse.eye_array(size, k=1 - size) if periodic else steps.tocsr()[:-1]
        total = sparse.kronsum(steps.T @ steps, total)
    return sparse.csc_array(total)


def is_even(nodes: np.ndarray) -> bool:
    steps = np.diff(nodes)
    return len(nodes) < 3 or bool(np.allclose(steps, steps.mean(), rtol=_EVEN, atol=0))


def _interpolation(given: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    return np.array([np.interp(wanted, given, unit) for unit in np.eye(len(given))]).T
