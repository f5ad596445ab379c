"""Recordings with known laws, from closed forms and from SciPy's integrator."""

import numpy as np
import xarray as xr
from scipy.integrate import solve_ivp

import hydrodask as hd
from hydrodask.estimates.estimate import Question
from hydrodask.estimates.frames import GridFrames
from hydrodask.storage.fields import as_field_store


def question(*datasets, **settings):
    return Question(tuple(GridFrames(as_field_store(each)) for each in datasets), (), settings)


def line(time, x, boundary="periodic", units=None, **fields):
    arrays = {name: (("time", "x"), values) for name, values in fields.items()}
    return hd.read(xr.Dataset(arrays, {"time": time, "x": x}), boundary=boundary, **units or {})


def decaying_waves(time, *, diffusivity=0.5, noise=0.0, seed=0, waves=5, nodes=64, **options):
    """∂t u = D Δu on a ring of length 20."""
    random, x = np.random.default_rng(seed), np.arange(nodes) * 20 / nodes
    k = 2 * np.pi / 20 * np.arange(1, waves + 1)[:, None, None]
    phases = random.uniform(0, 2 * np.pi, k.shape)
    u = np.sum(np.sin(k * x + phases) * np.exp(-diffusivity * k**2 * np.c_[time]), axis=0)
    return line(time, x, u=u + noise * random.normal(size=u.shape), **options)


def closing_gap(time, *, seed=0, noise=0.0, rate=0.05, **options):
    """∂t ρ = 600 Δρ + r ρ (1 - ρ/1500) between walls, solved on a grid eight times as fine."""
    random, x = np.random.default_rng(seed), (np.arange(320) + 0.5) * 2000 / 320
    start = random.uniform(300, 600) * (1.02 + np.tanh((np.abs(x - 900) - 350) / 90))

    def change(_, rho):
        bend = np.diff(np.pad(rho, 1, "edge"), 2) / (x[1] - x[0]) ** 2
        return 600 * bend + rate * rho * (1 - rho / 1500)

    solved = solve_ivp(change, (0, time[-1]), start, "LSODA", time, rtol=1e-7, lband=1, uband=1).y.T
    rho = (solved[:, 3::8] + solved[:, 4::8]) / 2
    rho = rho * (1 + noise * random.normal(size=rho.shape))
    return line(time, (x[3::8] + x[4::8]) / 2, "wall", rho=rho, **options)
