"""Small recordings with a law in closed form."""

import numpy as np
import xarray as xr

LINE = (-1.3, 4.1)
LAW = "dt(u) = D*lap(u) - k*u"


def write_decay(path, diffusivity=0.05, rate=0.2, *, frames=40, noise=0.0, seed=0, unit="mm"):
    """A solution of u_t = diffusivity u_xx - rate u, as a NetCDF file."""
    rng = np.random.default_rng(seed)
    time, x = np.linspace(0, 3, frames), np.linspace(*LINE, 48, endpoint=False)
    k = 2 * np.pi / (LINE[1] - LINE[0]) * np.arange(1, 6)[:, None, None]
    waves = np.cos(k * x + rng.uniform(0, 7, k.shape)) / np.sqrt(k)
    u = (waves * np.exp(-(diffusivity * k**2 + rate) * time[:, None])).sum(axis=0)
    coords = {"time": ("time", time, {"units": "s"}), "x": ("x", x, {"units": unit})}
    dataset = xr.Dataset({"u": (("time", "x"), u + noise * rng.normal(size=u.shape))}, coords)
    dataset.assign_attrs(boundary="periodic").to_netcdf(path, engine="h5netcdf")
    return path
