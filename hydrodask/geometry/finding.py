"""Finding an arena from where particles go, or from where pixels have values.

An empty region is not enough for a wall, since a cloud thins out into one too. At a wall the
density ends abruptly, all along the outline, and it ends at the same place at different times.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import shapely
from scipy import ndimage

from hydrodask.geometry.arenas import Arena, Disc, Polygon
from hydrodask.geometry.domain import Domain
from hydrodask.geometry.outlines import arena_of_mask, fit_circle, polygons_of, trace

# A probe is a disc that holds this many positions, so that none is empty by chance.
_PER_PROBE = 25
# A void is no accident if this many independent positions would have filled it.
_PROOF = 2 * _PER_PROBE
# Where it holds fewer than this, an outline marks only the place where chance begins.
_FEWEST_PER_PROBE = 12
# Larger probes serve where part of the arena is much emptier than the rest.
_PROBE_SCALES = (1, 2, 4)
_PIXELS_PER_PROBE = 4
_MOST_PIXELS = 2**18
# A wall is sharp on this share of the arena's radius. Data that cannot resolve that show no wall.
_BAND = 1 / 12
# The density in the last band before a wall, over that in the next three. A ramp gives a fifth.
_ABRUPT, _DEPTH_IN_BANDS = 0.6, 4
# A wall ends the density abruptly in this share of its stretches, since a door or a corner may not.
_STRETCHES_OF_OUTLINE, _SHARE_OF_OUTLINE = 8, 0.75
# The share of the density inside that false detections may put beyond a wall: on the whole, and
# in the worst frame.
_STRAYS, _STRAYS_AT_ONCE = 0.01, 0.05
# An outline that takes less than this share off its box, from the outside, is that box.
_NEARLY_THE_BOX = 0.05
# Where few particles go an outline has dents, so only this share of it need follow a circle.
_ON_THE_CIRCLE = 0.9
# A circle goes through the outermost particle of each sector, and needs some sectors to have one.
_SECTORS, _FEWEST_SECTORS = 32, 8
# The median square of a standard normal variable.
_MEDIAN_SQUARE = 0.455


def find_arena(frames: Sequence[np.ndarray], domain: Domain) -> Arena | None:
    """The outline of walls inside the box, if positions (particle, 2) at several times show any."""
    if domain.dimensions != 2 or len(frames) < 4:
        return None
    frames = [_in_box(points, domain) for points in frames]
    arrivals = _arrivals(frames, domain)
    points = np.concatenate(arrivals)
    if len(points) < _PER_PROBE / _BAND**2:
        return None
    smallest = math.sqrt(_PER_PROBE / (math.pi * _typical_density(points, domain)))
    smallest = max(smallest, _PIXELS_PER_PROBE * math.sqrt(domain.volume / _MOST_PIXELS))
    for scale in _PROBE_SCALES:
        if scale * smallest > _BAND * math.sqrt(domain.volume / math.pi):
            break
        raster = _Raster.of(domain, scale * smallest)
        if (inside := _walled_in(raster, frames, arrivals)) is not None:
            return _outline(raster, inside, np.concatenate(frames))
    return None


def find_masked_arena(
    known: np.ndarray, nodes: Sequence[np.ndarray], domain: Domain
) -> Arena | None:
    """The outline of the nodes (x, y) with values. Gaps under three nodes wide are dropouts."""
    gaps = np.pad(~known, 2, mode="edge")
    wide = ndimage.binary_opening(gaps, np.ones((3, 3)))
    outside = ndimage.binary_dilation(wide, np.ones((3, 3)), iterations=2, mask=gaps)[2:-2, 2:-2]
    if outside.all() or not outside.any():
        return None
    return arena_of_mask(~outside, nodes, domain.bounds)


@dataclass(frozen=True)
class _Raster:
    """Square pixels over the box and a margin, for probes of radius `probe`."""

    domain: Domain
    probe: float
    pixel: float
    nodes: tuple[np.ndarray, ...]

    @classmethod
    def of(cls, domain: Domain, probe: float) -> "_Raster":
        pixel = probe / _PIXELS_PER_PROBE
        nodes = (np.arange(a - 3 * probe, b + 3 * probe, pixel) for a, b in domain.bounds)
        return cls(domain, probe, pixel, tuple(nodes))

    def index(self, points: np.ndarray) -> tuple[np.ndarray, ...]:
        corner = [axis[0] for axis in self.nodes]
        return tuple(np.rint((points - corner) / self.pixel).astype(int).T)

    def count(self, points: np.ndarray) -> np.ndarray:
        shape = tuple(map(len, self.nodes))
        flat = np.ravel_multi_index(self.index(points), shape)
        return np.bincount(flat, minlength=math.prod(shape)).reshape(shape)

    def within_box(self, margin: float = 0.0) -> np.ndarray:
        x, y = (
            (axis >= lower + margin) & (axis <= upper - margin)
            for axis, (lower, upper) in zip(self.nodes, self.domain.bounds, strict=True)
        )
        return x[:, None] & y


def _in_box(points: np.ndarray, domain: Domain) -> np.ndarray:
    lower, lengths = np.array(domain.bounds)[:, 0], np.array(domain.lengths)
    shares = (points[np.isfinite(points).all(axis=1)] - lower) / lengths
    shares = np.where(domain.periodic, shares % 1, shares)
    return lower + lengths * shares[(np.abs(shares - 0.5) < 0.5 + 1e-6).all(axis=1)]


def _arrivals(frames: Sequence[np.ndarray], domain: Domain) -> list[np.ndarray]:
    """The positions that were empty a frame before. A particle at rest is evidence only once."""
    busiest = max(frames, key=len)
    if not len(busiest):
        return list(frames)
    corner = np.array(domain.bounds)[:, 0]
    cell = 0.5 / math.sqrt(_typical_density(busiest, domain))
    cells = [((points - corner) // cell).astype(np.int64) @ [2**31, 1] for points in frames]
    pairs = zip(frames[1:], cells[1:], cells[:-1], strict=True)
    return [frames[0], *(points[~np.isin(now, before)] for points, now, before in pairs)]


def _typical_density(points: np.ndarray, domain: Domain) -> float:
    """The median over the places that have any, so that a crowd at a wall does not count."""
    cell = math.sqrt(_PER_PROBE * domain.volume / len(points))
    bins = [max(round(length / cell), 1) for length in domain.lengths]
    counts = np.histogramdd(points, bins, domain.bounds)[0]
    return float(np.median(counts[counts > 0]) if counts.any() else 1) * counts.size / domain.volume


def _walled_in(
    raster: _Raster, frames: Sequence[np.ndarray], arrivals: Sequence[np.ndarray]
) -> np.ndarray | None:
    """The pixels that lie behind no wall, or None if there is no wall."""
    counts = raster.count(np.concatenate(arrivals))
    fits = ndimage.distance_transform_edt(counts == 0) > _PIXELS_PER_PROBE
    visited = ndimage.distance_transform_edt(~fits) > _PIXELS_PER_PROBE
    # A stray makes an island of its own, too thin for a probe.
    depth = ndimage.distance_transform_edt(visited)
    thick = ndimage.distance_transform_edt(depth <= _PIXELS_PER_PROBE / 2)
    visited &= thick <= _PIXELS_PER_PROBE
    if not visited.any():
        return None
    depth, nearest = ndimage.distance_transform_edt(visited, return_indices=True)
    band = min(_BAND * math.sqrt(visited.sum() / math.pi), depth.max() / 2)
    if band < _PIXELS_PER_PROBE:
        return None
    voids = ndimage.label(~visited)[0]
    quarters = np.array_split(np.arange(len(frames)), 4)
    # The later half, since particles that are released in one place take time to find the walls.
    late = [raster.count(np.concatenate([arrivals[i] for i in each])) for each in quarters[2:]]
    clear = raster.within_box(raster.probe / 2)
    # Without the outermost pixels, which are not empty because the outline was drawn through them.
    edge = np.nonzero((depth >= 2) & (depth <= _DEPTH_IN_BANDS * band) & clear[tuple(nearest)])
    faces, outer = voids[tuple(nearest)][edge], depth[edge] <= band + 1
    count = voids.max() + 1
    beyond = clear & (ndimage.distance_transform_edt(~visited) <= _PIXELS_PER_PROBE)
    areas, rims = (np.bincount(voids[part], minlength=count) for part in (clear, beyond))
    strays, close = (np.bincount(voids[part], counts[part], count) for part in (clear, beyond))
    at_once = np.max(
        [np.bincount(voids[i][clear[i]], minlength=count) for i in map(raster.index, frames)], 0
    )
    per_frame = max(map(len, frames)) / visited.sum()
    walls = np.zeros(count, bool)
    for void in np.unique(faces):
        own = faces == void
        pixels = (edge[0][own], edge[1][own])
        density = counts[pixels][outer[own]].sum() / max(np.count_nonzero(outer[own]), 1)
        walls[void] = (
            density * areas[void] > _PROOF
            and strays[void] <= 1 + _STRAYS * density * areas[void]
            and close[void] <= 1 + _STRAYS * density * rims[void]
            and at_once[void] <= 1 + _STRAYS_AT_ONCE * per_frame * areas[void]
            and _ends_abruptly(pixels, outer[own], counts, late)
        )
        if walls[void]:
            repeats = _repeats(counts, clear & (voids != void), 2 * math.isqrt(areas[void]))
            # No particle counts more than once a frame, however uneven the density is.
            walls[void] = density * areas[void] > _PROOF * min(repeats, len(frames))
    around = voids[0, 0]
    walls[around] &= areas[around] > _NEARLY_THE_BOX * clear.sum()
    if not walls.any():
        return None
    # Sparse places that are no walls belong to the arena.
    return ~walls[voids]


def _repeats(counts: np.ndarray, usable: np.ndarray, side: int) -> float:
    """How many positions make one piece of evidence: more if particles return to the same places.

    That is by how much the counts of neighbouring patches differ more than independent ones would.
    Patches have this `side`, or less if the arena has no room for them.
    """
    if side < _PIXELS_PER_PROBE:
        return 1.0
    sums, whole = (ndimage.uniform_filter(each.astype(float), side) for each in (counts, usable))
    sums = np.where((whole > 1 - 1e-9) & (sums > 1e-9), sums * side**2, np.nan)
    # Second differences, so that a gradient does not count.
    scores = np.concatenate(
        [
            ((a - 2 * b + c) ** 2 / (a + 4 * b + c)).ravel()
            for each in (sums, sums.T)
            for a, b, c in [(each[: -2 * side], each[side:-side], each[2 * side :])]
        ]
    )
    scores = scores[np.isfinite(scores)]
    if len(scores) < side**2:
        return _repeats(counts, usable, side // 2)
    return max(float(np.median(scores)) / _MEDIAN_SQUARE, 1.0)


def _ends_abruptly(
    pixels: tuple[np.ndarray, ...], outer: np.ndarray, counts: np.ndarray, late: list[np.ndarray]
) -> bool:
    """From the counts in the pixels along an outline, of which `outer` marks the last band."""
    if outer.all() or not outer.any():
        return False
    for each in (each[pixels] for each in late):
        # Less a standard error, so that a few particles prove nothing.
        last = each[outer].sum() - math.sqrt(each[outer].sum())
        if not last / outer.sum() > _ABRUPT * each[~outer].mean():
            return False
    x, y = (axis - axis.mean() for axis in pixels)
    abrupt = 0
    for own in np.array_split(np.argsort(np.arctan2(y, x)), _STRETCHES_OF_OUTLINE):
        last, before = counts[pixels][own][outer[own]], counts[pixels][own][~outer[own]]
        if last.size and before.size:
            crowded = last.mean() * math.pi * _PIXELS_PER_PROBE**2 > _FEWEST_PER_PROBE
            abrupt += crowded and last.mean() > _ABRUPT * before.mean()
    return abrupt >= _SHARE_OF_OUTLINE * _STRETCHES_OF_OUTLINE


def _outline(raster: _Raster, inside: np.ndarray, points: np.ndarray) -> Arena:
    """A disc if that fits. Otherwise a polygon, whose rings are circles where those fit."""
    extent = tuple((float(axis[0]), float(axis[-1])) for axis in raster.nodes)
    near = ndimage.binary_dilation(inside, iterations=2) & ~ndimage.binary_erosion(
        inside, iterations=_PIXELS_PER_PROBE, border_value=1
    )
    points = points[near[raster.index(points)]]
    traced, parts = trace(inside, raster.nodes, extent), []
    for part in shapely.get_parts(traced.shape):
        shell = _ring(part.exterior, points, raster, 1)
        if isinstance(shell, Disc) and len(traced.rings) == 1:
            return shell
        holes = [_ring(ring, points, raster, -1).shape for ring in part.interiors]
        parts.append(shell.shape.difference(shapely.union_all(holes)))
    (left, right), (bottom, top) = raster.domain.bounds
    region = shapely.union_all(parts).intersection(shapely.box(left, bottom, right, top))
    return Polygon.of(polygons_of(region))


def _ring(ring: shapely.LinearRing, points: np.ndarray, raster: _Raster, outward: int) -> Arena:
    """What one closed curve encloses. `outward` is 1 if the particles are in it, and else -1."""
    rough, misses = fit_circle(shapely.get_coordinates(ring.segmentize(raster.pixel)))
    if (
        np.quantile(np.abs(misses), _ON_THE_CIRCLE) < raster.probe / 2
        and (outward * misses).max() < raster.probe
    ):
        circle = _circle_through_outermost(rough, points, raster.probe, outward)
        if circle is not None:
            return circle
    # Probes scallop the outline between the outermost particles, so only the tips are kept.
    corners = shapely.get_coordinates(ring.simplify(raster.probe / 2))
    for axis, edges in enumerate(raster.domain.bounds):
        for edge in edges:
            corners[np.abs(corners[:, axis] - edge) < raster.probe, axis] = edge
    shape = polygons_of(shapely.make_valid(shapely.Polygon(corners)))
    return Polygon.of(shape.buffer(outward * raster.pixel / 2, join_style="mitre"))


def _circle_through_outermost(
    rough: Disc, points: np.ndarray, probe: float, outward: int
) -> Disc | None:
    beyond = -outward * rough.distance(*points.T)
    points, beyond = points[np.abs(beyond) < probe], beyond[np.abs(beyond) < probe]
    angle = np.arctan2(points[:, 1] - rough.y, points[:, 0] - rough.x)
    sectors = np.floor(angle / (2 * np.pi) * _SECTORS).astype(int)
    outermost = [np.flatnonzero(sectors == s)[beyond[sectors == s].argmax()] for s in set(sectors)]
    if len(outermost) < _FEWEST_SECTORS:
        return None
    misses = fit_circle(points[outermost])[1]
    # Less those that a false detection has pushed out.
    usual = outward * misses <= np.quantile(outward * misses, _SHARE_OF_OUTLINE)
    circle, misses = fit_circle(points[outermost][usual])
    return Disc(circle.x, circle.y, circle.radius + outward * float((outward * misses).max()))
