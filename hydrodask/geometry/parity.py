"""How a tensor behaves in the mirror of a wall.

A component is odd if it has an odd number of indices along the wall's normal, and even otherwise.
So nothing flows through a wall, and nothing rubs against it. A pseudo-tensor has the other sign.
"""

from collections.abc import Sequence
from itertools import product

import numpy as np


def is_odd(component: Sequence[int], axis: int, pseudo: bool = False) -> bool:
    """Whether a component changes sign in a mirror across this axis."""
    return bool((tuple(component).count(axis) + pseudo) % 2)


def parities(component: Sequence[int], dimensions: int, pseudo: bool = False) -> tuple[int, ...]:
    """The sign that a component takes in a mirror across each axis."""
    return tuple(-1 if is_odd(component, axis, pseudo) else 1 for axis in range(dimensions))


def mirrored_component(
    component: Sequence[int], normal: np.ndarray
) -> dict[tuple[int, ...], np.ndarray]:
    """A component of the image in a mirror of any direction, as weights of the tensor's components.

    `normal` is a unit vector, shaped (dimensions, ...).
    """
    weights = {}
    for source in product(range(len(normal)), repeat=len(component)):
        weight = np.ones(normal.shape[1:])
        for i, j in zip(component, source, strict=True):
            weight = weight * ((i == j) - 2 * normal[i] * normal[j])
        weights[source] = weight
    return weights
