"""The rotational diffusion constant, from the orientations along tracks.

Take the turning rates w1, w2, w3 over three successive steps of lengths t1, t2, t3. Their
differences are free of the particle's own rotation and of any torque that varies slowly. Per axis
of rotation, with a measurement error of variance s in each orientation,

    <(w2 - w1)²> = 2 D_r (1/t1 + 1/t2) + 2 s (1/t1² + 1/(t1 t2) + 1/t2²)
    <(w3 - w1)²> = 2 D_r (1/t1 + 1/t3) + 2 s (1/t1² + 1/t3²)

Summed over the data, these are two linear equations for D_r and s.
"""

import math
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import xarray as xr

from hydrodask.domain import Domain
from hydrodask.errors import InputError
from hydrodask.parallel import map_tasks
from hydrodask.particles.bridging import wrap_angle
from hydrodask.particles.links import link
from hydrodask.storage.layout import ORIENTATIONS, FrameBatch
from hydrodask.storage.particles import ParticleStore, as_particle_store

_STRETCHES = 16
_STRETCH_OBSERVATIONS = 250_000
_GROUPS = 31
_FEWEST_SAMPLES = 50
# Beyond this root-mean-square step, as a share of the largest one can see, steps start to alias.
_LARGEST_STEP = 1 / 3


@dataclass(frozen=True)
class Estimate:
    value: float
    stderr: float


def rotational_diffusion(particles: xr.Dataset, *, nematic: bool = False) -> Estimate:
    """Estimate D_r in two or three dimensions. With `nematic`, a reversal is no rotation.

    The standard error is the larger of two jackknives, over stretches of time and over groups of
    particles. A long record is sampled in 16 evenly spread stretches.
    """
    store = as_particle_store(particles)
    domain = Domain.from_attrs(store.attrs)
    planar = domain.dimensions == 2
    names = ("theta",) if planar and "theta" in store.variables else ORIENTATIONS[: 3 - planar]
    if domain.dimensions == 1 or not {"id", *names} <= set(store.variables):
        raise InputError(
            "Rotational diffusion is measured from ids and orientations in two or three "
            f"dimensions, but these particles have {', '.join(store.variables)}. Name the columns "
            "with --columns id=NAME,theta=NAME."
        )
    frames = len(store.count)
    edges = np.unique(np.linspace(0, max(frames - 3, 1), _STRETCHES + 1).astype(int)).tolist()
    longest = max(1, int(_STRETCH_OBSERVATIONS / np.mean(store.count)))
    stretches = [(a, min(b + 3, a + longest + 3, frames)) for a, b in pairwise(edges)]
    sums = np.array(map_tasks("measure turns", _sums, stretches, store, domain, names, nematic))

    total = sums.sum(axis=(0, 1))
    samples, step_squares = total[6:]
    if samples < _FEWEST_SAMPLES:
        raise InputError(
            f"Rotational diffusion needs at least {_FEWEST_SAMPLES} runs of four successive "
            f"orientations of one particle, but these tracks hold {samples:.0f}. "
            "Use a longer record."
        )
    step = math.sqrt(step_squares / samples)
    if step > _LARGEST_STEP * (math.pi / 2 if nematic else math.pi):
        raise InputError(
            f"Orientations change by {step:.2g} rad a frame, too much to follow. Record at a "
            "higher frame rate, or pass nematic=True if head and tail cannot be told apart."
        )
    value = float(_solve(total))
    stderr = max(_jackknife(sums.sum(axis=0)), _jackknife(sums.sum(axis=1)))
    if not planar:
        # The sphere's curvature shortens a step's mean square by the fraction D_r t / 3.
        value *= 1 + value * float(np.median(np.diff(store.time))) / 3
    return Estimate(value, stderr)


def _sums(
    frames: tuple[int, int],
    store: ParticleStore,
    domain: Domain,
    names: tuple[str, ...],
    nematic: bool,
) -> np.ndarray:
    """Per group of particles: the two equations' six sums, the count, and the squared steps."""
    batch = store.read(*frames, (*domain.axes, "id", *names))
    links = link(batch, domain, max_gap=0)
    angle = _steps(batch, links.before, names, nematic)
    rate = 1 / np.diff(np.asarray(batch.time, dtype=float), prepend=np.nan)[links.frame]
    turning = np.where(links.before >= 0, angle * rate, np.nan)
    second = np.flatnonzero((links.before >= 0) & (links.after >= 0))
    first, third = links.before[second], links.after[second]
    axes = domain.dimensions - 1
    a, b, c = rate[first], rate[second], rate[third]
    samples = np.array(
        [
            2 * (a + b),
            2 * (a * a + a * b + b * b),
            np.sum((turning[:, second] - turning[:, first]) ** 2, axis=0) / axes,
            2 * (a + c),
            2 * (a * a + c * c),
            np.sum((turning[:, third] - turning[:, first]) ** 2, axis=0) / axes,
            np.ones(len(second)),
            np.sum(angle[:, second] ** 2, axis=0),
        ]
    )
    known = np.isfinite(samples).all(axis=0)
    group = batch.columns["id"][second[known]] % _GROUPS
    return np.array([np.bincount(group, row[known], _GROUPS) for row in samples]).T


def _steps(
    batch: FrameBatch, before: np.ndarray, names: tuple[str, ...], nematic: bool
) -> np.ndarray:
    """The rotation since `before`: one row of angles in the plane, rotation vectors in space."""
    now = np.array([batch.columns[name] for name in names], dtype=float)
    earlier = np.maximum(before, 0)
    if len(now) < 3:
        angle = now if len(now) == 1 else np.arctan2(now[1:], now[:1])
        fold = 2 if nematic else 1
        return wrap_angle(fold * (angle - angle[:, earlier])) / fold
    cosine = np.sum(now[:, earlier] * now, axis=0)
    axis = np.cross(now[:, earlier], now, axis=0)
    if nematic:
        axis, cosine = axis * np.sign(cosine), np.abs(cosine)
    sine = np.linalg.norm(axis, axis=0)
    return axis * np.arctan2(sine, cosine) / np.where(sine > 0, sine, 1)


def _solve(sums: np.ndarray) -> np.ndarray:
    near_d, near_s, near, far_d, far_s, far = sums.T[:6]
    return (near * far_s - far * near_s) / (near_d * far_s - far_d * near_s)


def _jackknife(blocks: np.ndarray) -> float:
    blocks = blocks[blocks[:, 6] > 0]
    if len(blocks) < 2:
        return 0.0
    return math.sqrt((len(blocks) - 1) * np.var(_solve(blocks.sum(axis=0) - blocks)))
