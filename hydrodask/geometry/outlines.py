"""Arenas from pixels and from files."""

from collections.abc import Sequence
from io import BytesIO
from pathlib import PurePath

import contourpy
import numpy as np
import shapely
from PIL import Image, ImageOps
from scipy.ndimage import gaussian_filter

from hydrodask.errors import InputError
from hydrodask.geometry.arenas import Arena, Disc, Polygon, parse_arena
from hydrodask.geometry.box import Bounds

IMAGE_SUFFIXES = (".png", ".tif", ".tiff", ".bmp", ".gif", ".jpg", ".jpeg", ".pgm", ".pbm")
# In pixels: enough to turn a staircase into a slope, and to drop the corners that then line up.
_SMOOTHING, _STRAIGHT = 1.0, 0.05
# How far from one half the smoothed mask is held, so that no pixel changes sides.
_FIRM = 0.1


def trace(mask: np.ndarray, nodes: Sequence[np.ndarray], bounds: Bounds) -> Polygon:
    """A smooth outline around exactly those nodes (x, y) at which `mask` is true."""
    level = gaussian_filter(mask.astype(float), _SMOOTHING, mode="nearest")
    level = np.where(mask, level.clip(min=0.5 + _FIRM), level.clip(max=0.5 - _FIRM))
    x, y = (
        np.concatenate([[lower - (upper - lower)], axis, [upper + (upper - lower)]])
        for axis, (lower, upper) in zip(nodes[:2], bounds[:2], strict=True)
    )
    contours = contourpy.contour_generator(x, y, np.pad(level, 1, mode="edge").T)
    parts = []
    for points, offsets in zip(*contours.filled(0.5, 2.0), strict=True):
        shell, *holes = np.split(points, offsets[1:-1])
        parts.append(shapely.Polygon(shell, holes))
    pixel = min(np.diff(axis).min() for axis in nodes[:2])
    (left, right), (bottom, top) = bounds[:2]
    region = shapely.MultiPolygon(parts).intersection(shapely.box(left, bottom, right, top))
    return Polygon.of(polygons_of(region).simplify(_STRAIGHT * pixel))


def polygons_of(shape: object) -> shapely.Geometry:
    """Without the lines and points that cutting a shape can leave."""
    return shapely.union_all([part for part in shapely.get_parts(shape) if part.area > 0])


def fit_circle(points: np.ndarray) -> tuple[Disc, np.ndarray]:
    """The circle closest to points (point, 2), and how far outside it each one lies."""
    middle = points.mean(axis=0)
    shifted = points - middle
    design = np.column_stack([2 * shifted, np.ones(len(points))])
    centre = np.linalg.lstsq(design, (shifted**2).sum(axis=1))[0][:2]
    radii = np.hypot(*(shifted - centre).T)
    x, y = (middle + centre).tolist()
    return Disc(x, y, float(radii.mean())), radii - radii.mean()


def arena_of_mask(mask: np.ndarray, nodes: Sequence[np.ndarray], bounds: Bounds) -> Arena:
    """A disc if one holds the same nodes, but for those next to its outline; else a polygon."""
    polygon = trace(mask, nodes, bounds)
    if len(polygon.rings) > 1:
        return polygon
    pixel = max(np.diff(axis).max() for axis in nodes[:2])
    disc, misses = fit_circle(shapely.get_coordinates(polygon.shape.segmentize(pixel)))
    if np.abs(misses).max() > pixel:
        return polygon
    # No node without a value may lie inside.
    depth = disc.distance(nodes[0][:, None], nodes[1][None, :])
    excess = depth[~mask].max(initial=-np.inf) + _STRAIGHT * pixel
    return Disc(disc.x, disc.y, disc.radius - max(float(excess), 0.0))


def is_image(name: str) -> bool:
    return PurePath(name).suffix.lower() in IMAGE_SUFFIXES


def read_wkt(content: bytes, name: str) -> Arena:
    wide = content[:2] in (b"\xff\xfe", b"\xfe\xff")
    return parse_arena(content.decode("utf-16" if wide else "utf-8-sig", "replace"), name)


def read_mask(content: bytes, name: str) -> np.ndarray:
    """Which pixels (x, y) are bright, with y pointing up. Transparent ones count as dark."""
    try:
        image = ImageOps.exif_transpose(Image.open(BytesIO(content)))
        if image.mode in ("1", "L", "I", "F") or image.mode.startswith("I;"):
            values = np.nan_to_num(np.asarray(image, float))
        else:
            colours = np.asarray(image.convert("RGBA"), float)
            values = colours[..., :3].max(axis=-1) * colours[..., 3]
    except (OSError, ValueError, Image.DecompressionBombError) as error:
        raise InputError(
            f"{name} is no readable image ({error}). Save the mask as a PNG, white inside."
        ) from None
    if not values.max() > 0 or min(values.shape) < 2:
        raise InputError(
            f"{name} is an empty mask: of its {values.size:,} pixels, "
            f"{np.count_nonzero(values):,} are bright. Paint the inside of the arena white."
        )
    return (values > values.max() / 2)[::-1].T
