"""Converts between the pixels of a picture and the coordinates of a store."""

from dataclasses import dataclass

import numpy as np

from hydrodask.domain import Bounds, parse_box
from hydrodask.errors import InputError


@dataclass(frozen=True)
class View:
    """Pixels count from the centre of the top left one, y down. The store's origin is the lower
    left corner of the picture, y up, so a rotation has the sense that it has on the screen.
    """

    shape: tuple[int, int]
    scale: float

    def to_store(self, pixels: np.ndarray) -> np.ndarray:
        return self.step_to_store(pixels - self._origin)

    def step_to_store(self, steps: np.ndarray) -> np.ndarray:
        return steps * [self.scale, -self.scale]

    def to_pixels(self, points: np.ndarray) -> np.ndarray:
        return points / [self.scale, -self.scale] + self._origin

    def bounds(self, margin: float, box: Bounds | None) -> Bounds:
        """The user's box, or else the picture less a margin of pixels where nothing is found."""
        height, width = self.shape
        if box is None:
            return parse_box(
                self.scale * np.array([margin, width - margin, margin, height - margin])
            )
        box = parse_box(box, 2)
        sides = (width * self.scale, height * self.scale)
        for (lower, upper), side in zip(box, sides, strict=True):
            # Video codecs crop or pad a picture by a pixel or two.
            if lower < -2 * self.scale or upper > side + 2 * self.scale:
                raise InputError(
                    f"The box reaches beyond the picture, which spans 0 to {sides[0]:g} in x and 0 "
                    f"to {sides[1]:g} in y. Give --box after scaling, from the lower left corner."
                )
        return box

    @property
    def _origin(self) -> np.ndarray:
        return np.array([-0.5, self.shape[0] - 0.5])
