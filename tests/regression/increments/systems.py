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


def solved(rate, start, time, method="DOP853"):
    def flat(t, u):
        return np.ravel(rate(t, u.reshape(np.shape(start))))

    found = solve_ivp(flat, (0, time[-1]), np.ravel(start), method, time, rtol=1e-9, atol=1e-11)
    return found.y.T.reshape(len(time), *np.shape(start))


def burgers(time=None, seed=0):
    """u_t = -u u_x + 0.1 u_xx."""
    (x, d), time = ring(64), np.linspace(0, 3, 91) if time is None else time
    return record(time, [x], u=solved(lambda _, u: 0.1 * d(u, 2) - u * d(u), bumps(x, seed), time))


def chemotaxis(size=96):
    """a_t = a_xx - 5 (a c_x)_x + a - a², c_t = c_xx + a - c, on a ring of length 20."""
    (x, d), time, scale = ring(size), np.linspace(0, 30, 301), TAU / 20

    def rate(_, w):
        a, c = w
        return scale**2 * d(np.array([a, c]), 2) + [a - a * a - 5 * scale**2 * d(a * d(c)), a - c]

    found = solved(rate, 1 + 0.5 * np.array([bumps(x, 0), bumps(x, 1)]), time)
    return record(time, [x / scale], a=found[:, 0], c=found[:, 1])


def plane(size, side):
    k = TAU * np.fft.fftfreq(size, side / size)
    return np.arange(size) * side / size, k[:, None], k[None, :]


def spots(size=48, step=0.25):
    """Gray-Scott spots that nearly settle. b_t = 0.08 Δb + a b² - 0.095 b."""
    (x, kx, ky), frames = plane(size, 36.0), []
    k2, rng = kx**2 + ky**2, np.random.default_rng(3)
    seeds = np.fft.ifft2(np.fft.fft2(rng.standard_normal((size, size))) * np.exp(-k2 / 0.08)).real
    seeds = (1 + np.tanh(2 * (seeds / seeds.std() - 1))) / 2
    w, spread = np.array([1 - seeds / 2, seeds / 4]), np.multiply.outer([0.16, 0.08], k2)

    def rate(w):
        a, b = w
        local = np.array([0.035 * (1 - a) - a * b * b, a * b * b - 0.095 * b])
        return local - np.fft.ifft2(spread * np.fft.fft2(w)).real

    for index in range(6000):
        frames += [w] * (index % 40 == 0 and index > 0)
        w = w + step * rate(w + step / 2 * rate(w))
    a, b = np.swapaxes(frames, 0, 1)
    return record(40 * step * np.arange(len(a)), [x, x], a=a, b=b)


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


def driven_with_memory(frames=200, interval=0.1, size=24):
    """u_t = -0.5 u + f, where the hidden f_t = -f + noise. So u_tt = -1.5 u_t - 0.5 u + noise."""
    rng, step, found = np.random.default_rng(0), interval / 10, []
    u, f = np.zeros((2, size, size))
    for _ in range(frames + 100):
        found.append(u)
        for kick in np.sqrt(step) * rng.standard_normal((10, size, size)):
            u, f = u + step * (f - 0.5 * u), f - step * f + kick
    return record(np.arange(frames) * interval, [np.arange(size)] * 2, u=np.array(found[100:]))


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
