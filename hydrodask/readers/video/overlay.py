"""A picture of one frame with what was found in it, for checking by eye."""

from os import PathLike

import numpy as np

from hydrodask.readers.video.appearance import contrast_limits, to_bytes
from hydrodask.readers.video.footage import Footage, library
from hydrodask.readers.video.view import View
from hydrodask.storage import files
from hydrodask.storage.particles import ParticleStore

_FRAMES_AHEAD = 5
_WANTED_WIDTH = 1600
# OpenCV's colours are blue, green, red.
_FOUND, _LOST, _PATH = (60, 220, 60), (255, 60, 255), (0, 170, 255)
# OpenCV draws at fractions of a pixel when given integers with this many binary places.
_PLACES = 4


def write_overlay(
    path: str | PathLike[str], footage: Footage, store: ParticleStore, view: View
) -> None:
    """Draw the middle frame, with a ring on each detection and its way through the next frames.

    A ring is green, or magenta if its track ends there.
    """
    cv2 = library("cv2")
    first = (len(store.time) - 1) // 2
    batch = store.read(first, min(first + _FRAMES_AHEAD + 1, len(store.time)))
    index = int(np.searchsorted(footage.numbers, batch.frame[0]))
    image = next(footage.frames(index, index + 1))
    zoom = max(1, min(4, -(-_WANTED_WIDTH // max(image.shape))))
    low, high = contrast_limits([image])
    picture = cv2.resize(to_bytes(image, (low, max(high, low + 1e-6))), None, fx=zoom, fy=zoom)
    picture = cv2.cvtColor(picture, cv2.COLOR_GRAY2BGR)

    def drawn(points: np.ndarray) -> np.ndarray:
        return np.rint(((view.to_pixels(points) + 0.5) * zoom - 0.5) * 2**_PLACES).astype(np.int32)

    used = store.attrs["provenance"]
    columns, count = batch.columns, int(batch.count[0])
    points = np.column_stack([columns["x"], columns["y"]])
    if "id" in columns:
        ways = [points[columns["id"] == each] for each in columns["id"][:count]]
    else:
        step = np.column_stack([columns["vx"], columns["vy"]])[:count] * used["interval"]
        start = points[:count] - step / 2
        ways = list(np.stack([start, start + _FRAMES_AHEAD * step], axis=1))
    radius = int(used["diameter"] / 2 * zoom * 2**_PLACES)
    for way in map(drawn, ways):
        colour = _FOUND if len(way) > 1 else _LOST
        cv2.circle(picture, way[0].tolist(), radius, colour, 1, cv2.LINE_AA, _PLACES)
        cv2.polylines(picture, [way], False, _PATH, 1, cv2.LINE_AA, _PLACES)
    files.write_bytes(path, cv2.imencode(".png", picture)[1].tobytes())
