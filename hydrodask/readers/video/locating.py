"""Finds the particles of a frame with trackpy, and guesses where the crowd around them is going.

Points are (x, y) in pixels from the centre of the top left pixel, y down.
"""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import chain, islice, pairwise, starmap
from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter, map_coordinates
from scipy.spatial import cKDTree

from hydrodask.readers.video.appearance import to_bytes
from hydrodask.readers.video.flow import best_shifts, follow, outliers
from hydrodask.readers.video.footage import Footage, library

FAINT_SHARE = 0.25
# Noise and uneven shading lower a ridge to this share of its ends.
_RIDGE = 0.85
_MOST_PROBES = 200
_PROBES_PER_GUESS = 3


class Detections(NamedTuple):
    """A frame's particles, and the step of their pattern into the next frame at some probes."""

    points: np.ndarray
    brightness: np.ndarray
    probes: np.ndarray = np.empty((0, 2))
    steps: np.ndarray = np.empty((0, 2))

    def drift(self, points: np.ndarray) -> np.ndarray:
        if not len(self.probes) or not len(points):
            return np.zeros_like(points)
        ranks = range(1, min(_PROBES_PER_GUESS, len(self.probes)) + 1)
        return np.median(self.steps[cKDTree(self.probes).query(points, ranks)[1]], axis=1)


@dataclass(frozen=True)
class Locator:
    """`threshold` is the least brightness: grey levels above the surroundings, summed over a spot.

    `window` is the size of the patches whose optical flow predicts motion; None for no prediction.
    """

    diameter: int
    # None takes both shades, as of colloids above and below the focus.
    dark: bool | None
    limits: tuple[float, float]
    # Whether the objects lie on a plain ground, against which their shades can be compared.
    sparse: bool = False
    threshold: float = 0.0
    window: int | None = None

    def locate(self, image: np.ndarray) -> Detections:
        shades = (False, True) if self.dark is None else (self.dark,)
        found = np.concatenate([self._spots(image, dark) for dark in shades])
        return Detections(found[:, :2], found[:, 2])

    def _spots(self, image: np.ndarray, dark: bool) -> np.ndarray:
        low, high = self.limits
        signal = (high - image if dark else image - low) / np.float32(high - low)
        with warnings.catch_warnings():
            # It warns of each empty frame, which we count and report once.
            warnings.filterwarnings("ignore", module="trackpy")
            found = library("trackpy").locate(
                signal,
                self.diameter,
                minmass=self.threshold / (high - low),
                # The default, a whole diameter, would lose one of two particles that touch.
                separation=0.7 * self.diameter,
                characterize=False,
            )
        spots = found[["x", "y", "mass"]].to_numpy(float) * [1, 1, high - low]
        return spots[~self._halos(signal, spots[:, :2])]

    def _halos(self, signal: np.ndarray, points: np.ndarray) -> np.ndarray:
        """Spots that stand out only against a neighbour of the opposite shade, or less than it."""
        cv2, size = library("cv2"), self.diameter
        column, row = np.rint(points).astype(int).T
        smooth = cv2.GaussianBlur(signal, (0, 0), 1.0)
        near, wide = (cv2.blur(signal, (n * size,) * 2)[row, column] for n in (1, 5))
        opposite = cv2.erode(smooth, np.ones((2 * size + 1,) * 2, np.uint8))[row, column]
        peak = smooth[row, column]
        return (peak - wide < 0.6 * (peak - near)) | (self.sparse & (peak - wide < wide - opposite))

    def repeats(self, image: np.ndarray) -> np.ndarray:
        """For each detection, whether a ridge with no dip leads to its nearest neighbour."""
        points = self.locate(image).points
        if len(points) < 2:
            return np.zeros(len(points), bool)
        smooth = gaussian_filter(image, 1.0)
        partners = points[cKDTree(points).query(points, 2)[1][:, 1]]
        ways = np.linspace(points, partners, 9).T[::-1]
        height = map_coordinates(smooth, ways, order=1) - np.median(smooth)
        height *= np.sign(height[:, :1])
        return height.min(axis=1) > _RIDGE * np.minimum(height[:, 0], abs(height[:, -1]))

    def with_drift(self, before: np.ndarray, after: np.ndarray | None) -> Detections:
        found = self.locate(before)
        if self.window is None or after is None:
            return found
        # One probe per square of the picture spreads them evenly.
        side = max(self.window / 2, math.sqrt(before.size / _MOST_PROBES))
        probes = found.points[np.unique(found.points // side, axis=0, return_index=True)[1]]
        images = (to_bytes(before, self.limits), to_bytes(after, self.limits))
        # An even crowd looks blank when blurred, so coarse images cannot give the first guess.
        guess = best_shifts(images, probes, self.window)
        steps, sound = follow(images, probes, self.window, guess)
        probes, steps = probes[sound], steps[sound]
        stray = outliers(probes, steps)
        return found._replace(probes=probes[~stray], steps=steps[~stray])


def locate_chunk(chunk: tuple[int, int], footage: Footage, locator: Locator) -> list[Detections]:
    # The last frame of the film has none after it.
    pairs = pairwise(chain(footage.frames(chunk[0], chunk[1] + 1), [None]))
    return list(starmap(locator.with_drift, islice(pairs, chunk[1] - chunk[0])))


def choose_threshold(
    images: Sequence[np.ndarray], locator: Locator, noise: float
) -> tuple[float, str]:
    """A least brightness that passes neither noise nor faint blemishes, and the reason for it."""
    blank = np.random.default_rng(0).normal(np.mean(locator.limits), noise, (256, 256))
    floor = 1.5 * float(np.max(locator.locate(blank.astype(np.float32)).brightness, initial=0.0))
    brightness = np.sort(np.concatenate([locator.locate(image).brightness for image in images]))
    brightness = brightness[brightness > floor]
    if brightness.size:
        # Weighted by brightness, so that any number of faint specks leaves it unmoved.
        typical = brightness[np.searchsorted(np.cumsum(brightness), brightness.sum() / 2)]
        if FAINT_SHARE * typical > floor:
            return FAINT_SHARE * float(typical), f"{FAINT_SHARE:.0%} of a typical particle's"
    return floor, f"above what pixel noise of {noise:.2g} grey levels can make"
