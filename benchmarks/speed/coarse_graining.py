"""Density and polarisation of one frame, beside FINUFFT and freud, on one thread each."""

import tempfile
from functools import reduce

import dask
import finufft
import freud
import numpy as np
from threadpoolctl import threadpool_limits

import hydrodask as hd
from benchmarks.harness import Comparison, best_times
from hydrodask.domain import Domain
from hydrodask.fields.definitions import Recipe
from hydrodask.fields.kernel import Kernel
from hydrodask.fields.summation import sum_frames, to_fields
from hydrodask.storage.layout import FrameBatch
from hydrodask.storage.particles import ParticleStore

SIGMA = 5.0
DENSITY = 1.2
TOLERANCE = 1e-6


class Frame:
    def __init__(self, count, dimensions=2, boundary="periodic"):
        rng = np.random.default_rng(0)
        self.side = (count / DENSITY) ** (1 / dimensions)
        self.kernel = Kernel(
            Domain(((0.0, self.side),) * dimensions, (boundary,) * dimensions), SIGMA
        )
        self.position = rng.uniform(0, self.side, (dimensions, count))
        self.columns = dict(zip("xyz", self.position, strict=False))
        if dimensions == 2:
            self.columns["theta"] = rng.uniform(-np.pi, np.pi, count)
        else:
            heading = rng.normal(size=(3, count))
            heading /= np.linalg.norm(heading, axis=0)
            self.columns.update(zip(("nx", "ny", "nz"), heading, strict=True))
        self.recipe = Recipe.choose(None, self.columns, dimensions, ())
        self.batch = FrameBatch(np.zeros(1), np.zeros(1), np.array([count]), self.columns)

    def weights(self):
        ones = np.ones(self.position.shape[1])
        if "theta" in self.columns:
            return [ones, np.cos(self.columns["theta"]), np.sin(self.columns["theta"])]
        return [ones, *(self.columns[name] for name in ("nx", "ny", "nz"))]

    def ours(self):
        fields = to_fields(
            sum_frames(self.batch, self.kernel, self.recipe), self.kernel, self.recipe
        )
        return np.array([fields["rho"][0], *fields["p"][0]])


def with_finufft(frame):
    """At its best: a reused plan, two real fields per complex transform, walls by symmetry."""
    dimensions, walled = len(frame.position), frame.kernel.domain.boundaries[0] == "wall"
    nodes = frame.kernel.shape[0]
    size, period = nodes * (1 + walled), frame.side * (1 + walled)
    plan = finufft.Plan(1, (size,) * dimensions, 2, TOLERANCE, -1, nthreads=1, modeord=1)
    k = 2 * np.pi * np.fft.fftfreq(size, period / size)
    line = np.exp(-((k * SIGMA) ** 2) / 2 + 1j * k * frame.kernel.nodes[0][0]) * size / period
    gaussian = reduce(np.multiply.outer, [line] * dimensions)

    def work():
        weights = frame.weights()
        strengths = np.zeros((2, len(weights[0])), complex)
        for index, weight in enumerate(weights):
            (strengths.imag if index % 2 else strengths.real)[index // 2] = weight
        plan.setpts(*(2 * np.pi / period * frame.position))
        packed = np.fft.ifftn(plan.execute(strengths) * gaussian, axes=range(1, dimensions + 1))
        fields = np.array([part for pair in packed for part in (pair.real, pair.imag)])[
            : len(weights)
        ]
        for axis in range(1, dimensions + 1) if walled else ():
            mirror = np.flip(fields, axis).copy()
            mirror[axis] *= -1
            fields = (fields + mirror).take(range(nodes), axis)
        return fields

    return work


def with_freud(frame):
    """Cut at 5σ, on our grid. Its nodes are cell centres, so the particles move by half a cell."""
    nodes = frame.kernel.shape[0]
    box = freud.box.Box.square(frame.side)
    points = np.zeros((frame.position.shape[1], 3))
    points[:, :2] = frame.position.T + frame.side / (2 * nodes) - frame.side / 2
    points, density = box.wrap(points), freud.density.GaussianDensity(nodes, 5 * SIGMA, SIGMA)

    def work():
        fields = np.array(
            [density.compute((box, points), w).density.copy() for w in frame.weights()]
        )
        return fields * (DENSITY / fields[0].mean())

    return work


def compare(work, peer, frame, theirs, target, tolerance=3 * TOLERANCE, repeats=5):
    ours = frame.ours()
    error = np.abs(theirs() - ours).max() / ours.max()
    if error > tolerance:
        raise AssertionError(f"{work}: {peer} differs by {error:.1e}")
    seconds = best_times((frame.ours, theirs), repeats=repeats)
    return Comparison(work, peer, *seconds, target, f"differ by {error:.0e}")


def through_the_public_call(frames=400, repeats=5):
    """From a store of tracks to arrays. FINUFFT gets its frames from our own reader."""
    frame = Frame(12_000)
    one_frame = with_finufft(frame)
    with tempfile.TemporaryDirectory() as folder, dask.config.set(scheduler="sync"):
        path = f"{folder}/particles.zarr"
        hd.agents.active(out=path, rotation=0.5, duration=(frames - 1) / 2, time_step=0.5)

        def ours():
            fields = hd.coarse_grain(hd.read(path), sigma=SIGMA).compute()
            return fields["rho"].to_numpy()

        def theirs():
            columns = ParticleStore(path).read(0, frames, ("x", "y", "theta")).columns
            x, y, theta = (columns[name].reshape(frames, -1) for name in ("x", "y", "theta"))
            fields = np.empty((frames, 3, *frame.kernel.shape))
            for index in range(frames):
                frame.position[:] = x[index], y[index]
                frame.columns["theta"] = theta[index]
                fields[index] = one_frame()
            return fields[:, 0]

        density = ours()
        error = np.abs(theirs() - density).max() / density.max()
        if error > 3 * TOLERANCE:
            raise AssertionError(f"FINUFFT differs by {error:.1e}")
        seconds = best_times((ours, theirs), repeats=repeats)
    work = f"`hd.coarse_grain` on a store of {frames} such frames"
    return Comparison(work, "FINUFFT", *seconds, 2, f"differ by {error:.0e}")


def run() -> list[Comparison]:
    freud.parallel.set_num_threads(1)
    small, tenth, large = Frame(12_000), Frame(10**5), Frame(10**6)
    walled, volume = Frame(10**6, boundary="wall"), Frame(10**6, dimensions=3)
    work = "Coarse-grain ρ and p, 12,000 particles"
    with threadpool_limits(1):
        first = compare(work, "FINUFFT", small, with_finufft(small), 3, repeats=100)
        slow = compare(work, "freud", small, with_freud(small), 1000, 1e-4, repeats=1)
        rows = [first, Comparison(work, "freud", first.ours, slow.theirs, 1000, slow.check)]
        rows.append(through_the_public_call())
        for name, frame in (("periodic", large), ("walls", walled), ("3D", volume)):
            label = f"The same, 10⁶ particles, {name}"
            rows.append(compare(label, "FINUFFT", frame, with_finufft(frame), 1))
        whole, part = best_times((large.ours, tenth.ours), repeats=10)
    label = "The same, 10⁶ particles, periodic"
    return [
        *rows,
        Comparison(label, "10 × ours for 10⁵", whole, 10 * part, 1 / 1.5, "linearity"),
    ]
