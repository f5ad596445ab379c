"""What an arena adds to the Gaussian kernel G.

At a wall the kernel is K(y, x) = a(y) [G(y - x) + G(y* - x)] b(x), where y* is the mirror image of
the node y in the nearest part of the outline. Along a straight wall a = b = 1. Where it bends, b
gives each particle a mass of one inside the arena, and a keeps a uniform density uniform. At any
other rim there is no image and b = 1, as at an open side.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from hydrodask.domain import Domain
from hydrodask.geometry.parity import mirrored_component, parities

Component = tuple[int, ...]
# (axis, parity, targets) to the kernel's matrix (target, fine node) along that axis.
AxisMatrix = Callable[[int, int, np.ndarray], np.ndarray]

# An image further away than this weighs less than 4e-6.
_IMAGE_REACH_IN_SIGMAS = 5.0
# Images are taken in tiles, so that their cost grows with the outline and not with the area.
_TILE_IN_SIGMAS = 16.0
# Each round spreads the correction further in. Two leave a uniform density within 3%.
_BALANCING_ROUNDS = 2
# Where the kernel has less weight than this, no particle can be, and there is nothing to scale.
_NO_WEIGHT = 0.02


@dataclass(frozen=True)
class _Tile:
    """Nodes near the wall, and per axis and parity the matrix from `columns` to their images."""

    nodes: tuple[np.ndarray, np.ndarray]
    normal: np.ndarray
    columns: tuple[np.ndarray, np.ndarray]
    matrices: dict[tuple[int, int], np.ndarray]
    _mirrors: dict[tuple[Component, int], dict[Component, np.ndarray]] = field(default_factory=dict)

    def images(self, fine: np.ndarray, parity: Sequence[int]) -> np.ndarray:
        """From (..., fine x, fine y) to (..., node)."""
        part = fine[..., self.columns[0][:, None], self.columns[1]]
        along_x = self.matrices[0, parity[0]] @ part
        return np.asarray(np.einsum("...ny,ny->...n", along_x, self.matrices[1, parity[1]]))

    def mirror(self, component: Component, dimensions: int) -> dict[Component, np.ndarray]:
        if (component, dimensions) not in self._mirrors:
            found = mirrored_component(component, self.normal[:dimensions])
            self._mirrors[component, dimensions] = found
        return self._mirrors[component, dimensions]


class CurvedWalls:
    """Arrays here end in the axes x and y. `uniform` is a density of one on the fine grid."""

    def __init__(
        self,
        domain: Domain,
        sigma: float,
        nodes: Sequence[np.ndarray],
        matrix: AxisMatrix,
        uniform: np.ndarray,
        masses: np.ndarray,
    ) -> None:
        """`masses` is what a particle at each fine node would weigh without the arena."""
        distance, volumes = domain.distance(nodes), domain.cell_volumes(nodes)
        self._tiles = []
        if domain.rim.is_wall:
            near = (distance < _IMAGE_REACH_IN_SIGMAS * sigma) & (volumes > 0)
            self._tiles = _tiles(domain, sigma, nodes, near, distance, matrix)
        along_x, along_y = (matrix(axis, 1, nodes[axis]) for axis in (0, 1))

        def density(fine: np.ndarray) -> np.ndarray:
            values = along_x @ fine @ along_y.T
            for tile in self._tiles:
                values[tile.nodes] += tile.images(fine, (1, 1))
            return np.maximum(values, _NO_WEIGHT)

        def mass(weights: np.ndarray) -> np.ndarray:
            values = along_x.T @ weights @ along_y
            for tile in self._tiles:
                weighted = tile.matrices[0, 1].T * weights[tile.nodes]
                values[np.ix_(*tile.columns)] += weighted @ tile.matrices[1, 1]
            return np.maximum(values, _NO_WEIGHT)

        self.source_scale = np.ones(uniform.shape)
        scale = 1 / density(uniform)
        if domain.rim.is_wall:
            self.source_scale = masses / mass(np.sqrt(scale) * volumes)
            for _ in range(_BALANCING_ROUNDS):
                scale = 1 / density(self.source_scale * uniform)
                self.source_scale = masses / mass(scale * volumes)
        self._node_scale = np.where(distance >= 0, scale, np.nan)

    def finish(
        self, fine: dict[Component, np.ndarray], direct: dict[Component, np.ndarray]
    ) -> None:
        """Add the images of one tensor to `direct`, its plain kernel sums, and scale them.

        `fine` has been multiplied by `source_scale`. A symmetric tensor has only sorted indices.
        """
        dimensions = max(2, 1 + max(max(key, default=0) for key in fine))
        for tile in self._tiles:
            images = {key: tile.images(values, parities(key, 2)) for key, values in fine.items()}
            for component, values in direct.items():
                values[(..., *tile.nodes)] += sum(
                    weight * images[tuple(sorted(source))]
                    for source, weight in tile.mirror(component, dimensions).items()
                )
        for values in direct.values():
            values *= self._node_scale


def _tiles(
    domain: Domain,
    sigma: float,
    nodes: Sequence[np.ndarray],
    near: np.ndarray,
    distance: np.ndarray,
    matrix: AxisMatrix,
) -> list[_Tile]:
    assert domain.arena is not None
    index = np.array(np.nonzero(near))
    if not index.size:
        return []
    points, depth = np.stack([nodes[0][index[0]], nodes[1][index[1]]]), distance[near]
    normal = domain.arena.normal(*points)
    images = points + 2 * depth * normal
    # Behind a thin obstacle lies more of the arena, which is no mirror image.
    behind = -domain.arena.distance(*images)
    share = np.divide(behind, depth, out=np.ones(len(depth)), where=depth > 1e-6 * sigma).clip(0, 1)
    places = np.floor((images - images.min(axis=1, keepdims=True)) / (_TILE_IN_SIGMAS * sigma))
    labels = np.unique(places, axis=1, return_inverse=True)[1].ravel()
    tiles = []
    for own in (labels == label for label in range(labels.max() + 1)):
        columns, matrices = [], {}
        for axis, weight in enumerate((share[own, None], 1.0)):
            even, odd = (weight * matrix(axis, sign, images[axis, own]) for sign in (1, -1))
            columns.append(np.flatnonzero(even.any(axis=0)))
            matrices[axis, 1], matrices[axis, -1] = even[:, columns[-1]], odd[:, columns[-1]]
        in_space = np.vstack([normal[:, own], np.zeros(own.sum())])
        tiles.append(
            _Tile((index[0, own], index[1, own]), in_space, (columns[0], columns[1]), matrices)
        )
    return tiles
