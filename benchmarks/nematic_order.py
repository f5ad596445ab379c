"""Does the nematic tensor Q help to describe the paper's chiral particles?

Both fits of a seed share the paper's σ, window and fixed damping, and the cut-off that Q needs.
Nothing is calibrated, since that would fit the statistics that are compared.
"""

import tempfile

import numpy as np

import hydrodask as hd
from benchmarks.harness import print_table
from hydrodask.comparison.statistics import Lattice, pool, summarise_frame
from hydrodask.domain import Domain

SEEDS = (0, 1, 2, 3)
SETTINGS = {"chiral": True, "window": (40, 400), "fix": "p: p = -0.009"}
SOLVING = {"duration": 1250, "interval": 25, "grid": 32, "tolerance": 1e-3, "max_steps": 3000}
LATE = slice(1000, 1250)
HEADER = ("Seed", "Fields", "Held-out R² of p", "All terms but Q's", "Reach the end")
HEADER += ("std ρ", "rms |p|", "Wavelength", "min ρ", "Worst error")


def late_pattern(fields):
    """The std of ρ, the rms of |p| and the wavelength of ρ; and the least ρ."""
    rho, p = (fields[name].sel(time=LATE).to_numpy() for name in ("rho", "p"))
    lattice = Lattice(Domain.from_attrs(fields.attrs), rho.shape[1:], (True, True))
    frames = ({"rho": a, "p": b} for a, b in zip(rho, p, strict=True))
    late = pool([summarise_frame(frame, lattice, ()) for frame in frames])
    return np.array([late["rho"].std, late["p"].rms, late["rho"].wavelength]), rho.min()


def models(candidates):
    """The sparsest equation for ρ with each one for p, and one for Q as far along its own list."""
    count = len(candidates["p"])
    for index in range(count):
        choice = {"rho": 0, "p": index}
        if "Q" in candidates.equations:
            choice["Q"] = round(index / (count - 1) * (len(candidates["Q"]) - 1))
        yield candidates.model(choice)


def scores(candidates):
    """Held-out R² of the preferred equation for p, and of all the terms that do not hold Q."""
    terms = [term for term in candidates.library.equations["p"] if "Q" not in term.fields]
    fits = candidates.preferred["p"], candidates.refit("p", terms)
    return [f"{fit.r2_held_out:.3f}" for fit in fits]


def compare(nematic):
    """Rows for the particles, and for the closest model without and with Q."""
    polar = nematic.drop_vars("Q")
    with_q = hd.discover(nematic, **SETTINGS)
    without_q = hd.discover(polar, cutoff=with_q.cutoff, **SETTINGS)
    data, least = late_pattern(nematic)
    rows = [("particles", "", "", "", *(f"{value:.3g}" for value in data), f"{least:.2f}", "")]
    for name, candidates, fields in (("ρ, p", without_q, polar), ("ρ, p, Q", with_q, nematic)):
        runs = [hd.simulate(model, fields.isel(time=0), **SOLVING) for model in models(candidates)]
        patterns = [late_pattern(run) for run in runs if run.attrs["outcome"] == "finished"]
        shown = ["-"] * 5
        if patterns:
            errors = [np.abs(pattern / data - 1).max() for pattern, _ in patterns]
            pattern, least = patterns[np.argmin(errors)]
            shown = [*(f"{value:.3g}" for value in pattern), f"{least:.2f}", f"{min(errors):.0%}"]
        rows.append((name, *scores(candidates), f"{len(patterns)} of {len(runs)}", *shown))
    return rows


def main():
    rows = []
    for seed in SEEDS:
        with tempfile.TemporaryDirectory() as folder:
            particles = hd.agents.chiral(seed=seed, out=f"{folder}/particles.zarr")
            fields = hd.coarse_grain(particles, sigma=5, fields="rho,p,Q").compute()
        rows += [(seed, *row) for row in compare(fields)]
    print_table(HEADER, rows)


if __name__ == "__main__":
    main()
