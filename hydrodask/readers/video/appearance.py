"""What the pictures look like: noise, contrast, and the size and shade of the objects."""

import math
from collections.abc import Sequence

import numpy as np

from hydrodask.readers.video.footage import library

_SCALE_STEP = 2 ** (1 / 4)
_SMALLEST_SCALE = 0.8
_LARGEST_WINDOW = 768


def pixel_noise(images: Sequence[np.ndarray]) -> float:
    """The standard deviation of noise, from a difference that cancels whatever is smooth."""
    curls = [np.abs(np.diff(np.diff(image, 2, axis=0), 2, axis=1)) for image in images]
    # The stencil's weights have a norm of 6, and the median of |N(0, 1)| is 0.6745.
    return float(np.median(curls)) / (6 * 0.6745)


def contrast_limits(images: Sequence[np.ndarray]) -> tuple[float, float]:
    low, high = map(float, np.quantile(images, [1e-4, 1 - 1e-4]))
    return (low, high) if high > low else (float(np.min(images)), float(np.max(images)))


def is_sparse(images: Sequence[np.ndarray]) -> bool:
    """Whether half of the picture lies within a twentieth of the contrast of one grey level."""
    low, high = contrast_limits(images)
    return bool(np.median(np.abs(images - np.median(images))) < (high - low) / 20)


def to_bytes(image: np.ndarray, limits: tuple[float, float]) -> np.ndarray:
    low, high = limits
    return np.clip((image - low) * (255 / (high - low)) + 0.5, 0, 255).astype(np.uint8)


def find_blobs(images: Sequence[np.ndarray], dark: bool | None) -> tuple[float, float] | None:
    """The strongest spots' width as a Gaussian's σ in pixels, and the share of them that is dark.

    Spots are extremes, over place and scale, of the difference of two Gaussian blurs.
    """
    strength, width = np.hstack([_extremes(image) for image in images])
    if dark is not None:
        strength, width = strength[(strength < 0) == dark], width[(strength < 0) == dark]
    if not strength.size:
        return None
    # A few specks of dirt may outshine the objects, so the bar is set by the tenth strongest.
    ranked = np.sort(np.abs(strength))[::-1]
    bar = max(ranked[min(10 * len(images), ranked.size - 1)] / 2, ranked[0] / 5)
    strong = np.abs(strength) >= bar
    strength, width = strength[strong], width[strong]
    dark_share = float(np.sum(strength[strength < 0] ** 2) / np.sum(strength**2))
    prevailing = (strength < 0) == (dark_share > 0.5)
    return float(np.median(width[prevailing])), dark_share


def _extremes(image: np.ndarray) -> np.ndarray:
    """Two rows: the signed strength of each spot in the middle of the image, and its width."""
    top, left = (max(0, (side - _LARGEST_WINDOW) // 2) for side in image.shape)
    image = image[top : top + _LARGEST_WINDOW, left : left + _LARGEST_WINDOW]
    cv2 = library("cv2")
    count = max(4, int(math.log(min(image.shape) / 12 / _SMALLEST_SCALE, _SCALE_STEP)))
    scales = _SMALLEST_SCALE * _SCALE_STEP ** np.arange(count)
    layers = -np.diff([cv2.GaussianBlur(image, (0, 0), scale) for scale in scales], axis=0)
    found = []
    for sign in (1, -1):
        peaks = [cv2.dilate(sign * layer, np.ones((3, 3), np.uint8)) for layer in layers]
        for level in range(1, len(layers) - 1):
            highest = np.maximum.reduce(peaks[level - 1 : level + 2])
            values = layers[level][(sign * layers[level] == highest) & (highest > 0)]
            found.append([values, np.full(values.size, scales[level] * math.sqrt(_SCALE_STEP))])
    return np.hstack(found)
