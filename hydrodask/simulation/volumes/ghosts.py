"""The sides' conditions as values for the ghost cells, and for the fluxes through their faces."""

import math
from collections.abc import Iterator, Sequence
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from hydrodask.domain import Side
from hydrodask.geometry.parity import is_odd, mirrored_component
from hydrodask.model.law import Unknown
from hydrodask.simulation.volumes.mesh import Mesh
from hydrodask.terms.expansion import Index
from hydrodask.terms.space import Space, rate_name, rate_of

# An image this many cells inside the rim has all the corners of its square in the arena.
_LEAST_DEPTH = 1.5
# A second image lies so many cells deeper.
_SECOND_IMAGE = 1.5
_EXTRAPOLATED_FROM = 4


class Ghosts(NamedTuple):
    """In turn, targets[k] = offsets[k] + Σ weights * sources over starts[k]:starts[k + 1].

    The indices count through all rows and their cells.
    """

    targets: np.ndarray
    offsets: np.ndarray
    starts: np.ndarray
    sources: np.ndarray
    weights: np.ndarray


# Targets, their offsets, and columns of sources with their weights.
_Rule = tuple[np.ndarray, float | np.ndarray, list[tuple[np.ndarray, float | np.ndarray]]]


class Conditions:
    def __init__(
        self, mesh: Mesh, space: Space, unknowns: Sequence[Unknown], evolved: Sequence[str]
    ) -> None:
        self._mesh, self._space, self._unknowns, self._evolved = mesh, space, unknowns, evolved

    def ghosts(self) -> Ghosts:
        rows = range(len(self._unknowns))
        rules = [*self._beyond_rim(), *(rule for row in rows for rule in self._beyond_box(row))]
        counts = np.concatenate([np.full(len(cells), len(terms)) for cells, _, terms in rules])

        def table(part: int) -> np.ndarray:
            columns = (
                np.column_stack([np.broadcast_to(term[part], cells.shape) for term in terms])
                for cells, _, terms in rules
            )
            return np.concatenate([each.ravel() for each in columns])

        return Ghosts(
            np.concatenate([cells for cells, _, _ in rules]),
            np.concatenate([offset + np.zeros(len(cells)) for cells, offset, _ in rules]),
            np.concatenate([[0], np.cumsum(counts)]),
            table(0),
            table(1).astype(float),
        )

    def fluxes(self, row: int, axis: int, *, rim: bool) -> tuple[np.ndarray, np.ndarray]:
        """The faces of the rim, or else of the box, whose flux is known, and that flux."""
        mesh, (name, component) = self._mesh, self._unknowns[row]
        faces, values = [np.empty(0, dtype=int)], [np.empty(0)]
        sealed = not component and not self._space[name].pseudo
        for side, end, cells, on_rim in self._edges(axis):
            inflow = None
            if rate_name(name) not in self._evolved:
                inflow = side.flux(rate_of(name) or name, component)
            known = inflow is not None or (sealed and self.value(side, row) is None)
            if on_rim != rim or not known:
                continue
            share = np.ones(len(cells))
            if on_rim:
                # A staircase is longer than the outline that it follows.
                share = np.abs(self._normals(cells + (1 - end) * mesh.strides[axis])[axis])
            faces.append(cells)
            values.append((inflow or 0.0) * (1 - 2 * end) * share)
        return np.concatenate(faces), np.concatenate(values)

    def held_faces(self, row: int, axis: int, end: int) -> tuple[np.ndarray, np.ndarray]:
        """The faces at one end of the cells beyond which the row has a given value, and that."""
        faces, values = [np.empty(0, dtype=int)], [np.empty(0)]
        for side, at, cells, _ in self._edges(axis):
            if at == end and (value := self.value(side, row)) is not None:
                faces.append(cells)
                values.append(np.full(len(cells), value))
        return np.concatenate(faces), np.concatenate(values)

    def steps(self, row: int, axis: int) -> tuple[np.ndarray, np.ndarray, bool]:
        """Cells beyond the rim's faces on one axis, their images in those, and whether it is odd.

        The deeper cells come first, so that in a thin obstacle the nearer ones prevail.
        """
        mesh, rim, (name, component) = self._mesh, self._mesh.domain.rim, self._unknowns[row]
        cells, images = [np.empty(0, dtype=int)], [np.empty(0, dtype=int)]
        given = self.value(rim, row) is not None or rim.flux(name, component) is not None
        walled = mesh.domain.arena is not None and not (rim.is_open or given)
        for depth, end in product((2, 1), (0, 1)) if walled else ():
            outward = (2 * end - 1) * mesh.strides[axis]
            edge = mesh.rim_faces(axis, end) + (1 - end) * mesh.strides[axis]
            edge = edge[~mesh.inside[edge + depth * outward]]
            cells.append(edge + depth * outward)
            images.append(edge - (depth - 1) * outward * mesh.inside[edge - (depth - 1) * outward])
        odd = is_odd(component, axis, self._space[name].pseudo)
        return np.concatenate(cells), np.concatenate(images), odd

    def value(self, side: Side, row: int) -> float | None:
        name, component = self._unknowns[row]
        if name not in self._evolved:
            return None
        if base := rate_of(name):
            return None if side.value(base, component) is None else 0.0
        return side.value(name, component)

    def _edges(self, axis: int) -> Iterator[tuple[Side, int, np.ndarray, bool]]:
        mesh, domain = self._mesh, self._mesh.domain
        for end in (0, 1):
            side = domain.side(axis, end)
            if not (side.is_periodic or side.is_open):
                faces = mesh.side_faces(axis, end)
                yield (
                    side,
                    end,
                    faces[mesh.beyond_rim[faces + end * mesh.strides[axis]] == 0],
                    False,
                )
            if domain.arena is not None and not domain.rim.is_open:
                yield domain.rim, end, mesh.rim_faces(axis, end), True

    def _beyond_box(self, row: int) -> Iterator[_Rule]:
        """Axis by axis, so that the later ones fill the corners from the earlier."""
        mesh, (name, component) = self._mesh, self._unknowns[row]
        for axis, end in product(range(len(mesh.shape)), (0, 1)):
            side, size = mesh.domain.side(axis, end), mesh.shape[axis]
            layer = mesh.ghosts + end * (size - 1)
            edge = mesh.index.take(layer, axis)[
                (slice(None),) * axis + mesh.box[axis + 1 :]
            ].ravel()
            edge, outward = edge + row * mesh.size, (2 * end - 1) * mesh.strides[axis]
            value = self.value(side, row)
            for depth in range(1, mesh.ghosts + 1):
                cells = edge + depth * outward
                cells = cells[mesh.beyond_rim[cells % mesh.size] == 0]
                image = cells - (2 * depth - 1) * outward
                if side.is_periodic:
                    yield cells, 0.0, [(cells - size * outward, 1.0)]
                elif side.is_open or (side.is_given and name not in self._evolved):
                    count = min(_EXTRAPOLATED_FROM, size)
                    weights = [-((-1.0) ** k) * math.comb(count, k) for k in range(1, count + 1)]
                    yield cells, 0.0, [(cells - k * outward, w) for k, w in enumerate(weights, 1)]
                elif value is not None:
                    yield cells, 2 * value, [(image, -1.0)]
                else:
                    odd = is_odd(component, axis, self._space[name].pseudo)
                    odd &= side.flux(rate_of(name) or name, component) is None
                    yield cells, 0.0, [(image, -1.0 if odd else 1.0)]

    def _beyond_rim(self) -> Iterator[_Rule]:
        """Each cell near the arena is the image of a point inside, in the outline's own mirror."""
        mesh, rim = self._mesh, self._mesh.domain.rim
        if mesh.domain.arena is None:
            return
        spacing = max(mesh.spacings[:2])
        away = mesh.beyond_rim
        cells = np.flatnonzero((away > 0) & (away < 1.5 * mesh.ghosts * spacing))
        if not cells.size:
            return
        normal, out = self._normals(cells), away[cells]
        near = np.maximum(out, _LEAST_DEPTH * spacing)
        far = near + _SECOND_IMAGE * spacing
        images = [self._corners(mesh.positions[:, cells] - (out + d) * normal) for d in (near, far)]
        # From the two images: what is even is a parabola that is level at the wall, and what is
        # odd a line through it.
        bend = (out**2 - near**2) / (far**2 - near**2)
        even, odd = np.array([1 - bend, bend]), np.array([-out / near, 0 * out])
        for row, (name, component) in enumerate(self._unknowns):
            value, mixture = self.value(rim, row), {row: even}
            if value is not None:
                mixture = {row: odd}
            elif not rim.is_open and rim.flux(rate_of(name) or name, component) is None:
                sign = -1 if self._space[name].pseudo else 1
                mixture = {row: (even + odd) / 2}
                for source, weight in mirrored_component(component, normal).items():
                    for other, share in self._rows_of(name, source):
                        part = sign * share * weight * (even - odd) / 2
                        mixture[other] = mixture.get(other, 0.0) + part
            terms = [
                (corner + other * mesh.size, weight * share)
                for other, weights in mixture.items()
                for weight, corners in zip(weights, images, strict=True)
                for corner, share in corners
            ]
            yield cells + row * mesh.size, (value or 0.0) * (1 - odd[0]), list(terms)

    def _normals(self, cells: np.ndarray) -> np.ndarray:
        mesh = self._mesh
        assert mesh.domain.arena is not None
        normal = np.zeros((len(mesh.shape), len(cells)))
        if cells.size:
            normal[:2] = mesh.domain.arena.normal(*mesh.positions[:2, cells])
        return normal

    def _corners(self, points: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
        """Bilinear weights at points, on the nearest cells of the arena."""
        mesh = self._mesh
        inside, spacings = np.flatnonzero(mesh.inside), np.array(mesh.spacings)[:, None]
        origin = mesh.positions[:, :1]
        tree = KDTree(((mesh.positions[:, inside] - origin) / spacings).T)
        places = (points - origin) / spacings
        lower = np.concatenate([np.floor(places[:2]), places[2:]])
        corners = []
        for step in product((0, 1), repeat=2):
            corner = lower + np.array([*step, 0])[: len(lower), None]
            share = np.prod(1 - np.abs(places - corner), axis=0)
            corners.append((inside[tree.query(corner.T)[1]], share))
        return corners

    def _rows_of(self, name: str, component: Index) -> list[tuple[int, float]]:
        """A component as a sum of the independent ones."""
        key = (name, tuple(sorted(component)))
        if key in self._unknowns:
            return [(self._unknowns.index(key), 1.0)]
        diagonal = range(len(self._mesh.shape) - 1)
        return [(self._unknowns.index((name, (i, i))), -1.0) for i in diagonal]
