"""Initial positions and headings: uniform, or in a smooth random pattern."""

import math
from collections.abc import Callable

import numpy as np

_WAVES = 12
# The spread of the logarithm of the density.
_CONTRAST = 0.5
# How far the local preferred heading outweighs each particle's own random one.
_ORDER = 2.0


def scatter(
    count: int, dimensions: int, side: float, wavelength: float | None, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Positions and headings as in `Population`, patterned down to `wavelength` if it is given."""
    direction = rng.standard_normal((dimensions, count))
    if wavelength is None:
        position = rng.uniform(0, side, (dimensions, count))
    else:
        density, *bias = (
            _random_field(dimensions, side, wavelength, rng) for _ in range(dimensions + 1)
        )
        position = np.empty((dimensions, 0))
        while position.shape[1] < count:
            trial = rng.uniform(0, side, (dimensions, count))
            # tanh bounds the density smoothly, which gives rejection sampling its ceiling.
            chance = np.exp(2 * _CONTRAST * (np.tanh(density(trial) / 2) - 1))
            position = np.hstack([position, trial[:, rng.random(count) < chance]])[:, :count]
        direction += _ORDER * np.array([component(position) for component in bias])
    if dimensions == 2:
        return position, np.arctan2(direction[1:], direction[:1])
    return position, direction / np.linalg.norm(direction, axis=0)


def _random_field(
    dimensions: int, side: float, wavelength: float, rng: np.random.Generator
) -> Callable[[np.ndarray], np.ndarray]:
    """A periodic sum of plane waves, none shorter than `wavelength`, with variance near 1."""
    highest = side / wavelength
    modes: list[np.ndarray] = []
    while len(modes) < _WAVES:
        mode = rng.integers(-int(highest), int(highest), dimensions, endpoint=True)
        if 0 < np.linalg.norm(mode) <= highest:
            modes.append(mode)
    phases = rng.uniform(0, 2 * math.pi, _WAVES)

    def field(position: np.ndarray) -> np.ndarray:
        total = np.zeros(position.shape[1])
        for mode, phase in zip(modes, phases, strict=True):
            total += np.cos((2 * math.pi / side) * (mode @ position) + phase)
        return total * math.sqrt(2 / _WAVES)

    return field
