"""Steps of self-propelled particles that do not interact, on a periodic line or in a periodic cube.

dx_i = v_i n_i dt,    dn_i = sqrt(2 D_r) (1 - n_i n_i) ∘ dW_i
"""

import math
from dataclasses import dataclass

import numpy as np

from hydrodask.agents.population import Population
from hydrodask.agents.simd_math import fill_normal
from hydrodask.compiling import njit


@dataclass(frozen=True)
class SpatialMotion:
    side: float
    time_step: float
    rotational_diffusion: float

    def advance(self, population: Population, steps: int, rng: np.random.Generator) -> Population:
        position, heading = population.position.copy(), population.heading.copy()
        stride = population.speed * self.time_step
        if self.rotational_diffusion == 0:
            position += steps * stride * heading
        else:
            keys = rng.integers(2**32, size=(steps, 2), dtype=np.uint32)
            kick = math.sqrt(2 * self.rotational_diffusion * self.time_step)
            # Each step then moves along the mean of the headings at its two ends.
            position -= stride * heading / 2
            _step(position, heading, stride, keys, kick)
            position += stride * heading / 2
        return population.moved(position % self.side, heading)


@njit(cache=True, nogil=True, error_model="numpy")
def _step(
    position: np.ndarray, heading: np.ndarray, stride: np.ndarray, keys: np.ndarray, kick: float
) -> None:
    """Kick each heading within its tangent plane, and project it back onto the sphere."""
    count = len(stride)
    noise = np.empty(3 * count + count % 2, np.float32)
    a, b, c = noise[:count], noise[count:], noise[2 * count :]
    nx, ny, nz = heading[0], heading[1], heading[2]
    for key in keys:
        for axis in range(3):
            coordinate, component = position[axis], heading[axis]
            for i in range(count):
                coordinate[i] += stride[i] * component[i]
        fill_normal(noise, key[0], key[1], kick)
        for i in range(count):
            kept = 1 - (a[i] * nx[i] + b[i] * ny[i] + c[i] * nz[i])
            x, y, z = kept * nx[i] + a[i], kept * ny[i] + b[i], kept * nz[i] + c[i]
            shrink = 1 / np.sqrt(x * x + y * y + z * z)
            nx[i], ny[i], nz[i] = x * shrink, y * shrink, z * shrink
