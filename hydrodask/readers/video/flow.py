"""Feature flow: corners followed from one frame to the next, with no identities.

Points are (x, y) in pixels from the centre of the top left pixel, y down.
"""

from dataclasses import dataclass
from functools import partial
from itertools import pairwise

import numpy as np
from scipy.spatial import cKDTree

from hydrodask.readers.video.appearance import to_bytes
from hydrodask.readers.video.footage import Footage, library

MAX_RETURN_ERROR = 1.0
_NEIGHBOURS = 8
_OUTLIER_DEVIATIONS = 4.0
_PIXEL_UNCERTAINTY = 0.2
# Two successive 8-bit images.
Pair = tuple[np.ndarray, np.ndarray]
# The midpoints of the steps between two frames, those steps, and how many features were found,
# were lost and were outliers.
Flow = tuple[np.ndarray, np.ndarray, np.ndarray]


@dataclass(frozen=True)
class FlowSettings:
    """Features are sought where a frame differs from `background` by over `change` (of 255)."""

    diameter: int
    limits: tuple[float, float]
    background: np.ndarray
    change: float


def follow(
    pair: Pair, points: np.ndarray, window: int, guess: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Lucas-Kanade steps of points between two images, and which lead back to their start.

    Without a guess of the steps, a pyramid of coarser images provides one.
    """
    if not len(points):
        return np.empty((0, 2)), np.empty(0, bool)
    cv2 = library("cv2")
    track = partial(
        cv2.calcOpticalFlowPyrLK,
        winSize=(window, window),
        maxLevel=3 if guess is None else 0,
        flags=cv2.OPTFLOW_USE_INITIAL_FLOW,
    )
    start = np.ascontiguousarray(points, np.float32)
    shift = np.zeros_like(start) if guess is None else guess.astype(np.float32)
    there, found, _ = track(*pair, start, start + shift)
    back, refound, _ = track(*pair[::-1], there, there - shift)
    returned = np.linalg.norm(back - start, axis=1) <= MAX_RETURN_ERROR
    inside = ((there >= 0) & (there <= np.array(pair[1].shape[::-1]) - 1)).all(axis=1)
    return (there - start).astype(float), (found & refound).ravel().astype(bool) & returned & inside


def best_shifts(pair: Pair, points: np.ndarray, window: int) -> np.ndarray:
    """The whole-pixel steps, up to half a window, that best correlate the patch at each point."""
    cv2 = library("cv2")
    half = window // 2
    before = np.pad(pair[0], half, constant_values=int(pair[0].mean()))
    after = np.pad(pair[1], 2 * half, constant_values=int(pair[1].mean()))
    shifts = np.empty((len(points), 2))
    for index, (x, y) in enumerate(np.rint(points).astype(int)):
        patch = before[y : y + 2 * half + 1, x : x + 2 * half + 1]
        region = after[y : y + 4 * half + 1, x : x + 4 * half + 1]
        shifts[index] = cv2.minMaxLoc(cv2.matchTemplate(region, patch, cv2.TM_CCOEFF_NORMED))[3]
    return shifts - half


def outliers(points: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """The normalised median test: steps far from their neighbours', given how those scatter.

    A test against the mean of the whole frame would remove the fast parts of a vortex or a jet.
    """
    if len(points) <= _NEIGHBOURS:
        return np.zeros(len(points), bool)
    nearby = steps[cKDTree(points).query(points, _NEIGHBOURS + 1)[1][:, 1:]]
    usual = np.median(nearby, axis=1)
    scatter = np.median(np.linalg.norm(nearby - usual[:, None], axis=2), axis=1)
    distance = np.linalg.norm(steps - usual, axis=1)
    return distance > _OUTLIER_DEVIATIONS * (scatter + _PIXEL_UNCERTAINTY)


def flow_of_chunk(chunk: tuple[int, int], footage: Footage, settings: FlowSettings) -> list[Flow]:
    """The flow from each frame of the chunk to the frame after it."""
    images = (to_bytes(image, settings.limits) for image in footage.frames(chunk[0], chunk[1] + 1))
    return [_flow_between(pair, settings) for pair in pairwise(images)]


def _flow_between(pair: Pair, settings: FlowSettings) -> Flow:
    cv2 = library("cv2")
    changed = cv2.GaussianBlur(cv2.absdiff(pair[0], settings.background), (0, 0), 1.0)
    corners = cv2.goodFeaturesToTrack(
        pair[0],
        maxCorners=0,
        qualityLevel=0.05,
        minDistance=0.7 * settings.diameter,
        mask=(changed > settings.change).astype(np.uint8),
        blockSize=max(3, settings.diameter),
    )
    points = np.empty((0, 2)) if corners is None else corners.reshape(-1, 2).astype(float)
    steps, sound = follow(pair, points, max(11, 2 * settings.diameter + 1))
    points, steps = points[sound], steps[sound]
    stray = outliers(points, steps)
    fates = np.array([sound.size, (~sound).sum(), stray.sum()])
    return (points + steps / 2)[~stray], steps[~stray], fates
