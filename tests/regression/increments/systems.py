"""Records with known laws, made without hydrodask's solvers."""

import numpy as np
import xarray as xr
from scipy.integrate import solve_ivp

import hydrodask as hd
from hydrodask.estimates.estimate import Question
from hydrodask.estimates.frames import GridFrames
from hydrodask.storage.fields import as_field_store
from hydrodask.storage.particles import as_particle_store

TAU = 2 * np.pi


def record(time, nodes, **fields):
    axes = dict(zip("xy", nodes, strict=False))
    return xr.Dataset({k: (("time", *axes), v) for k, v in fields.items()}, {"time": time, **axes})


def question(*records, boundary="periodic", **settings):
    runs = (hd.read(each, boundary=boundary) for each in records)
    return Question(tuple(GridFrames(as_field_store(each)) for each in runs), (), settings)


def particle_question(path, time, side, settings=None, **columns):
    np.savez(path / "tracks.npz", time=time, **columns)
    box = [(0, side)] * 2
    particles = hd.read(path / "tracks.npz", out=path / "p.zarr", box=box, boundary="periodic")
    frames = GridFrames(as_field_store(hd.coarse_grain(particles)))
    return Question((frames,), (as_particle_store(particles),), settings or {})


def ring(size):
    """Nodes on [0, 2π), and their exact derivative."""
    k = np.fft.fftfreq(size, 1 / size)
    return np.arange(
        size
    ) * TAU / size, lambda u, n=1: np.fft.ifft((1j * k) ** n * np.fft.fft(u)).real


def bumps(x, seed):
    rng = np.random.default_rng(seed)
    return sum(np.sin(m * x + rng.uniform(0, TAU)) * rng.uniform(0.3, 0.6) / m for m in range(1, 6))


def solved(rate, start, time):
    def flat(t, u):
        return np.ravel(rate(t, u.reshape(np.shape(start))))

    found = solve_ivp(flat, (0, time[-1]), np.ravel(start), "DOP853", time, rtol=1e-9, atol=1e-11)
    return found.y.T.reshape(len(time), *np.shape(start))


def burgers(time=None, seed=0):
    """u_t = -u u_x + 0.1 u_xx."""
    (x, d), time = ring(64), np.linspace(0, 3, 91) if time is None else time
    return record(time, [x], u=solved(lambda _, u: 0.1 * d(u, 2) - u * d(u), bumps(x, seed), time))


def plane(size, side):
    k = TAU * np.fft.fftfreq(size, side / size)
    return np.arange(size) * side / size, k[:, None], k[None, :]


def driven(frames=150, interval=0.1, amplitude=0.2, conserved=False, seed=0, size=32):
    """u_t = Δu + noise, each wave stepped by its exact propagator from its steady state."""
    rng, side = np.random.default_rng(seed), 0.75 * size
    x, kx, ky = plane(size, side)
    rate = kx**2 + ky**2
    steady = amplitude * np.sqrt((rate if conserved else rate > 0) / (2 * rate + (rate == 0)))
    kicks = np.fft.fft2(rng.standard_normal((frames, size, size))) * steady * size / side
    waves, decay = [kicks[0]], np.exp(-rate * interval)
    for kick in kicks[1:]:
        waves.append(decay * waves[-1] + np.sqrt(1 - decay**2) * kick)
    return record(np.arange(frames) * interval, [x, x], u=np.fft.ifft2(waves).real)


def diffusing(frames=60, size=48):
    """u_t = 0.1 Δu - 0.3 u, in closed form."""
    x, kx, ky = plane(size, TAU)
    k2, time = kx**2 + ky**2, np.arange(frames) * 0.03
    start = np.fft.fft2(np.random.default_rng(0).standard_normal((size, size))) * np.exp(-k2 / 16)
    waves = start * np.exp(-(0.1 * k2 + 0.3) * time[:, None, None])
    return record(time, [x, x], u=np.fft.ifft2(waves).real)


def vortices(size=32):
    """Navier-Stokes with a viscosity of 0.05, solved for the vorticity."""
    x, kx, ky = plane(size, TAU)
    k2, time = kx**2 + ky**2, np.linspace(0, 2, 51)

    def velocity(w):
        stream = np.fft.fft2(w) / np.where(k2 > 0, k2, np.inf)
        return np.fft.ifft2([1j * ky * stream, -1j * kx * stream]).real

    def rate(_, w):
        a, b = np.fft.fft2(velocity(w) * w)
        return np.fft.ifft2(-1j * (kx * a + ky * b) - 0.05 * k2 * np.fft.fft2(w)).real

    noise = np.fft.fft2(np.random.default_rng(1).standard_normal((size, size)))
    start = np.fft.ifft2(noise * np.exp(-k2 / 8) * (k2 > 0)).real
    flow = np.array([velocity(w) for w in solved(rate, 1.5 * start / start.std(), time)])
    return record(time, [x, x], vx=flow[:, 0], vy=flow[:, 1])


def brownian(frames=120, count=3000, side=10.0, interval=0.1, error=0.0, seed=0):
    """D = 0.5, in a steady state."""
    rng = np.random.default_rng(seed)
    steps = np.sqrt(interval) * rng.standard_normal((2, frames, count))
    x, y = (
        rng.uniform(0, side, (2, 1, count))
        + steps.cumsum(1)
        + error * rng.standard_normal(steps.shape)
    )
    return {"time": np.arange(frames) * interval, "side": side, "x": x % side, "y": y % side}


def with_noise(data, share):
    # A stream of its own, or it would repeat the kicks of `driven`.
    rng = np.random.default_rng([1, 2])
    return data.map(lambda each: each + share * float(each.std()) * rng.standard_normal(each.shape))
