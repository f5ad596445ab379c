"""Small records whose true equations are known."""

import numpy as np

import hydrodask as hd
from hydrodask.domain import Domain
from hydrodask.storage.layout import field_dataset

VISCOSITY = 0.1
BURGERS_TERMS = ["u", "u^3", "dx(u)", "u*dx(u)", "dx(dx(u))", "dx(dx(dx(u)))"]


def record(arrays, time, bounds, boundary="periodic", nodes=None):
    domain = Domain(tuple(bounds), (boundary,) * len(bounds))
    shape = next(iter(arrays.values())).shape[-len(bounds) :]
    nodes = nodes or [domain.nodes(axis, size) for axis, size in enumerate(shape)]
    return field_dataset(arrays, time=time, nodes=nodes, domain=domain)


def burgers(time=None, strength=2.0):
    """The Cole-Hopf solution u = -2ν ∂x log φ, where φ obeys the heat equation."""
    time = np.linspace(0, 8, 81) if time is None else time
    x, k = np.arange(64) * 2 * np.pi / 64, np.arange(33)
    modes = np.fft.rfft(np.exp(strength * np.cos(x))) * np.exp(-VISCOSITY * np.outer(time, k**2))
    u = -2 * VISCOSITY * np.fft.irfft(1j * k * modes) / np.fft.irfft(modes)
    return record({"u": u}, time, [(0, 2 * np.pi)])


def library(terms, fields=None, dimensions=1):
    terms = terms if isinstance(terms, dict) else {"u": terms}
    return hd.Library(terms, fields=fields or {"u": 0}, dimensions=dimensions)


def stripes(saturation=1.0, duration=120):
    """Swift-Hohenberg stripes of wavelength 2π that grow from small waves and saturate."""
    model = hd.Model(
        {"u": {"u": -0.9, "lap(u)": -2.0, "lap(lap(u))": -1.0, "u^3": -saturation}},
        fields={"u": 0},
        dimensions=1,
    )
    x = np.arange(48) * 8 * np.pi / 48
    start = sum(0.004 * np.cos(k * x / 4 + k**2) for k in range(1, 8))
    initial = record({"u": start[None]}, [0.0], [(0, 8 * np.pi)])
    return hd.simulate(model, initial, duration=duration, interval=0.25).compute()


def with_noise(fields, size, seed=0):
    random = np.random.default_rng(seed)
    return fields.map(lambda u: u + size * random.normal(size=u.shape)).assign_attrs(fields.attrs)
