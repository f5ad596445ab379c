"""Steps of aligning self-propelled particles in a periodic square.

    dx_i = v_i (cos θ_i, sin θ_i) dt
    dθ_i = (Ω_i + Σ_j g[s_i, s_j] sin m(θ_j - θ_i)) dt + sqrt(2 D_r) dW_i

The sum is over particles closer than 1, s is the species, and m is 1 (polar) or 2 (nematic).
"""

import math
from dataclasses import dataclass

import numpy as np

from hydrodask.agents.neighbours import LANES, sort_into_strips, sum_neighbours
from hydrodask.agents.population import Population
from hydrodask.agents.simd_math import fill_normal, unit_vector
from hydrodask.compiling import njit

_TICKS = 2.0**32
_TURN = 2 * math.pi
# How far two particles may close in between sorts, in interaction radii.
_SKIN = 0.8
_LONGEST_STRETCH = 16
_WHOLE, _HALF = np.float32(1), np.float32(0.5)


@dataclass(frozen=True)
class PlanarMotion:
    """`alignment[a, b]` is how strongly species a turns towards species b.

    An Euler-Maruyama step moves along the heading at its start, so a turning particle seems to slip
    sideways by Ω dt / 2. A `centred` step moves half the way before it turns, and half after.
    """

    side: float
    time_step: float
    rotational_diffusion: float
    alignment: np.ndarray
    nematic: bool = False
    centred: bool = False

    def advance(self, population: Population, steps: int, rng: np.random.Generator) -> Population:
        count = len(population)
        dt = self.time_step
        positions = np.zeros((2, count + LANES), np.uint32)
        positions[:, :count] = np.rint(population.position * (_TICKS / self.side)).astype(np.int64)
        # Angles are in turns, which wrap exactly.
        traits = np.empty((4, count), np.float32)
        traits[0] = population.heading[0] / _TURN
        traits[1] = population.speed * (dt * _TICKS / self.side)
        traits[2] = population.rotation * (dt / _TURN)
        traits[3] = population.species
        coupling = (self.alignment * (dt / _TURN)).astype(np.float32)
        kick = math.sqrt(2 * self.rotational_diffusion * dt) / _TURN

        closing = 2 * float(population.speed.max()) * dt
        longest = 1 + int(_SKIN / max(closing, _SKIN / (_LONGEST_STRETCH - 1)))
        # The steps by which the last search for neighbours precedes the end of a stretch.
        lead = 0.5 if self.centred else 1
        origin = np.arange(count, dtype=np.uint32)
        runs = np.empty((0, 3), np.int64)
        for stretches_left in range(math.ceil(steps / longest), 0, -1):
            stretch = steps // stretches_left
            steps -= stretch
            if coupling.any():
                # More strips than this would be mostly empty.
                strips = min(int(self.side / (1 + closing * (stretch - lead))), math.isqrt(count))
                order, runs = sort_into_strips(positions, count, max(strips, 1))
                for row in (*positions, *traits, origin):
                    _reorder(row, order)
            keys = rng.integers(2**32, size=(stretch, 2), dtype=np.uint32)
            _step(
                positions,
                traits,
                keys,
                kick,
                runs,
                1 / self.side,
                coupling,
                self.nematic,
                self.centred,
            )

        position, heading = np.empty((2, count)), np.empty((1, count))
        for axis in range(2):
            position[axis, origin] = positions[axis, :count] * (self.side / _TICKS)
        heading[0, origin] = traits[0].astype(float) * _TURN
        return population.moved(position, heading)


@njit(cache=True, nogil=True)
def _reorder(row: np.ndarray, order: np.ndarray) -> None:
    before = row.copy()
    for i in range(len(order)):
        row[i] = before[order[i]]


def _step(
    positions: np.ndarray,
    traits: np.ndarray,
    keys: np.ndarray,
    kick: float,
    runs: np.ndarray,
    radius: float,
    coupling: np.ndarray,
    nematic: bool,
    centred: bool,
) -> None:
    """Take one step per row of random `keys`, in place."""
    count = traits.shape[1]
    turns, stride, spin, species = traits
    heading = np.zeros(positions.shape, np.float32)
    director = np.zeros_like(heading) if nematic else heading
    source = np.zeros_like(heading) if len(coupling) > 1 else director
    sums = np.empty_like(heading)
    gain = np.ascontiguousarray(coupling[species.astype(np.intp)].T)
    change = np.empty(count + count % 2, np.float32)
    for step, (key0, key1) in enumerate(keys):
        fill_normal(change, key0, key1, kick)
        _orient(turns, heading, director, nematic)
        if centred:
            # The second half of one step and the first half of the next share their heading.
            _move(positions, heading, stride, _WHOLE if step else _HALF)
        for other in range(len(coupling) if len(runs) else 0):
            if len(coupling) > 1:
                np.multiply(director[:, :count], species == other, out=source[:, :count])
            sum_neighbours(positions, source, runs, radius, sums)
            _align(change, gain[other], director, sums)
        if not centred:
            _move(positions, heading, stride, _WHOLE)
        _turn(turns, spin, change)
    if centred:
        _orient(turns, heading, director, nematic)
        _move(positions, heading, stride, _HALF)


@njit(cache=True, nogil=True)
def _orient(turns: np.ndarray, heading: np.ndarray, director: np.ndarray, nematic: bool) -> None:
    cos, sin, cos_m, sin_m = heading[0], heading[1], director[0], director[1]
    for i in range(len(turns)):
        cos[i], sin[i] = unit_vector(turns[i])
    if nematic:
        for i in range(len(turns)):
            cos_m[i], sin_m[i] = cos[i] ** 2 - sin[i] ** 2, (cos[i] + cos[i]) * sin[i]


@njit(cache=True, nogil=True)
def _align(change: np.ndarray, gain: np.ndarray, director: np.ndarray, sums: np.ndarray) -> None:
    cos, sin, sum_cos, sum_sin = director[0], director[1], sums[0], sums[1]
    for i in range(len(gain)):
        change[i] += gain[i] * (cos[i] * sum_sin[i] - sin[i] * sum_cos[i])


@njit(cache=True, nogil=True)
def _turn(turns: np.ndarray, spin: np.ndarray, change: np.ndarray) -> None:
    for i in range(len(turns)):
        angle = turns[i] + (spin[i] + change[i])
        turns[i] = angle - np.rint(angle)


@njit(cache=True, nogil=True)
def _move(
    positions: np.ndarray, heading: np.ndarray, stride: np.ndarray, share: np.float32
) -> None:
    for axis in range(2):
        coordinate, component = positions[axis], heading[axis]
        for i in range(len(stride)):
            coordinate[i] += np.int32(np.rint(share * stride[i] * component[i]))
