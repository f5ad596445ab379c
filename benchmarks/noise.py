"""Recover known equations from noisy fields with the weak form, beside PySINDy's.

Ours is `hd.discover(hd.read(file), weak=True).preferred` with no other option. The noise is white
and Gaussian, a share of each field's root mean square, drawn with the seeds 0 to 9. Name some of
the cases on the command line to run only those.
"""

import os
import sys
import tempfile
import warnings
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pysindy
import xarray as xr
from scipy.io import loadmat

import hydrodask as hd
from benchmarks.harness import print_table
from hydrodask.domain import Domain
from hydrodask.storage.layout import field_dataset

SEEDS = range(10)
LEVELS = (0.2, 0.5)
TOLERANCE = 0.05
TONER_TU = {
    "rho": {"div(p)": -1.0, "lap(rho)": 0.3},
    "p": {
        "p": -1.0,
        "rho*p": 1.2,
        "dot(p,p)*p": -1.0,
        "grad(rho)": -0.5,
        "advect(p,p)": -0.8,
        "lap(p)": 0.4,
    },
}
# Each term of our laws as PySINDy names it.
PYSINDY_NAMES = {
    "u*dx(u)": "uu_1",
    "dx(dx(u))": "u_11",
    "dx(dx(dx(u)))": "u_111",
    "dx(dx(dx(dx(u))))": "u_1111",
}


@dataclass(frozen=True)
class Case:
    name: str
    fields: xr.Dataset
    law: dict


@dataclass(frozen=True)
class Outcome:
    """Of a draw with exactly the true terms: relative errors, and those in standard errors."""

    errors: np.ndarray
    scores: np.ndarray | None = None


def bare(fields):
    """Only the arrays and their coordinates, as a file from elsewhere would hold them."""
    return fields.compute().drop_attrs()


def first_frame(arrays, nodes):
    domain = Domain(tuple((0.0, len(x) * x[1]) for x in nodes), ("periodic",) * len(nodes))
    frames = {name: values[None] for name, values in arrays.items()}
    return field_dataset(frames, time=np.zeros(1), nodes=nodes, domain=domain, attrs={})


def pde_find(name):
    default = Path(__file__).resolve().parents[2] / "shared" / "data"
    data = loadmat(Path(os.environ.get("HYDRODASK_DATA", default)) / "pde-find" / f"{name}.mat")
    coords = {"time": data["t"].ravel(), "x": data["x"].ravel()}
    return xr.Dataset({"u": (("time", "x"), data["usol"].real.T)}, coords)


def kuramoto_sivashinsky():
    law = {"u": {"u*dx(u)": -1.0, "dx(dx(u))": -1.0, "dx(dx(dx(dx(u))))": -1.0}}
    x = 32 * np.pi * np.arange(256) / 256
    start = np.cos(x / 16) * (1 + np.sin(x / 16))
    model = hd.Model(law, fields={"u": 0}, dimensions=1)
    fields = hd.simulate(
        model, first_frame({"u": start}, [x]), duration=150, interval=0.5, tolerance=1e-8
    )
    return Case("Kuramoto-Sivashinsky", bare(fields), law)


def toner_tu():
    """A flock that forms from smooth random fields."""
    random, x = np.random.default_rng(0), np.arange(96) * 40 / 96
    k = 2 * np.pi * np.fft.fftfreq(len(x), x[1])
    envelope = np.exp(-(k[:, None] ** 2 + k**2) / 0.5**2)
    waves = np.fft.ifft2(envelope * np.fft.fft2(random.standard_normal((3, len(x), len(x))))).real
    waves /= waves.std()
    initial = first_frame({"rho": np.exp(0.3 * waves[0]), "p": 0.4 * waves[1:]}, [x, x])
    fields = hd.simulate(hd.Model(TONER_TU), initial, duration=20, interval=0.1, tolerance=1e-8)
    return Case("Toner-Tu, 2D", bare(fields), TONER_TU)


def burgers():
    return Case("Burgers", pde_find("burgers"), {"u": {"u*dx(u)": -1.0, "dx(dx(u))": 0.1}})


def kdv():
    return Case("KdV", pde_find("kdv"), {"u": {"u*dx(u)": -6.0, "dx(dx(dx(u)))": -1.0}})


CASES = {"burgers": burgers, "kdv": kdv, "ks": kuramoto_sivashinsky, "toner-tu": toner_tu}


def with_noise(fields, level, seed):
    random = np.random.default_rng(seed)
    return fields.map(
        lambda f: f + level * np.sqrt(np.mean(f.values**2)) * random.normal(size=f.shape)
    )


def ours(case, fields, weak=True):
    with tempfile.TemporaryDirectory() as folder:
        fields.to_netcdf(f"{folder}/noisy.nc", engine="h5netcdf")
        read = hd.read(f"{folder}/noisy.nc", out=f"{folder}/fields.zarr")
        found = hd.discover(read, weak=weak).preferred
    if {f: set(one.coefficients) for f, one in found.items()} != {
        f: set(terms) for f, terms in case.law.items()
    }:
        return None
    value, error, truth = np.transpose(
        [
            (entry.coefficient, entry.stderr, case.law[field][str(entry.term)])
            for field, equation in found.items()
            for entry in equation.entries
        ]
    )
    return Outcome(np.abs(value / truth - 1), np.abs(value - truth) / error)


def theirs(case, fields, seed):
    """For each of several supports and thresholds, the outcome of PySINDy's weak form."""
    x, time = fields["x"].to_numpy(), fields["time"].to_numpy()
    grid = np.stack(np.meshgrid(x, time, indexing="ij"), axis=-1)
    truth = {PYSINDY_NAMES[term]: value for term, value in case.law["u"].items()}
    u, outcomes = fields["u"].to_numpy().T[..., None], {}
    for share in (20, 10, 5):
        np.random.seed(seed)
        library = pysindy.WeakPDELibrary(
            function_library=pysindy.PolynomialLibrary(2, include_bias=False),
            derivative_order=4,
            spatiotemporal_grid=grid,
            include_bias=True,
            H_xt=np.array([np.ptp(x), np.ptp(time)]) / share,
            K=200,
            p=6,
        )
        columns, rate = np.asarray(library.fit_transform(u)), library.convert_u_dot_integral(u)
        names = np.array(library.get_feature_names(["u"]))
        for threshold in np.geomspace(0.003, 1, 16):
            optimizer = pysindy.STLSQ(
                threshold * np.linalg.norm(rate), 1e-10, normalize_columns=True
            )
            with warnings.catch_warnings(action="ignore"):
                (fit,) = optimizer.fit(columns, rate).coef_
            found = dict(zip(names[fit != 0], fit[fit != 0], strict=True))
            outcomes[share, threshold] = None
            if set(found) == set(truth):
                errors = [abs(found[name] / value - 1) for name, value in truth.items()]
                outcomes[share, threshold] = Outcome(np.array(errors))
    return outcomes


def tally(outcomes: Iterable[Outcome | None]):
    """Draws with the true terms; those also within the tolerance; and the median worst error."""
    worst = np.array([each.errors.max() for each in outcomes if each])
    return len(worst), int((worst <= TOLERANCE).sum()), np.median(worst) if len(worst) else np.inf


def cells(outcomes):
    exact, close, error = tally(outcomes)
    return exact, close, f"{error:.1%}" if exact else "-"


def coverage(outcomes):
    scores = np.concatenate([[], *(each.scores for each in outcomes if each)])
    return f"{(scores <= 2).sum()} of {len(scores)}"


def main(names):
    clean, noisy, beside = [], [], []
    for case in (CASES[name]() for name in names or CASES):
        found = [ours(case, case.fields, weak) for weak in (False, True)]
        clean.append((case.name, *(f"{f.errors.max():.0e}" if f else "wrong terms" for f in found)))
        for level in LEVELS if "u" in case.law else LEVELS[:1]:
            draws = [with_noise(case.fields, level, seed) for seed in SEEDS]
            found = [ours(case, draw) for draw in draws]
            noisy.append((case.name, f"{level:.0%}", *cells(found), coverage(found)))
            if "u" in case.law:
                peers = [theirs(case, draw, seed) for draw, seed in zip(draws, SEEDS, strict=True)]
                settings = ([each[setting] for each in peers] for setting in peers[0])
                best = max(settings, key=lambda each: (*tally(each)[:2], -tally(each)[2]))
                beside.append((case.name, f"{level:.0%}", *cells(best)))
    scores = ("Noise", "True terms, of 10", "And within 5%", "Median worst error")
    print_table(("hydrodask", *scores, "Within 2 standard errors"), noisy)
    print_table(("PySINDy, best setting", *scores), beside)
    print_table(("No noise: worst error", "Plain form", "Weak form"), clean)


if __name__ == "__main__":
    main(sys.argv[1:])
