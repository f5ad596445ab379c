"""The paper's results beside ours, and whether our error bars are honest."""

import os
from pathlib import Path

import numpy as np

import hydrodask as hd
from benchmarks.harness import print_table
from benchmarks.seeds import PAPER, chiral_fields, parser
from hydrodask.model.digits import format_number

SEEDS = range(12)
# From the caption of the paper's bootstrap figure, in the order of the terms of its PDE 8.
PUBLISHED_ERRORS = np.array([4, 20, 16, 111, 9, 124, 83, 92, 82, 125, 204, 360, 434]) * 1e-4


def learned(candidate):
    return [entry for entry in candidate.entries if not entry.fixed]


def shown(entry):
    return format_number(entry.coefficient, entry.stderr)


def sparsest(runs):
    paper = hd.Model.example("chiral-pde1").equations
    terms = [
        (name, entry) for name in paper for entry in paper[name].entries if str(entry.term) != "p"
    ]
    rows = [("paper", *(entry.coefficient for _, entry in terms), "", "")]
    for seed, run in zip(SEEDS, runs, strict=True):
        found = [entry for name in paper for entry in learned(run[name][0])]
        if [entry.term for entry in found] != [entry.term for _, entry in terms]:
            raise AssertionError(f"Seed {seed} has other sparsest terms: {found}")
        rows.append((f"seed {seed}", *map(shown, found), *(f"{run[n][0].r2:.2f}" for n in paper)))
    print_table(("", *(f"`{entry.term}`" for _, entry in terms), "R² of ρ", "R² of p"), rows)


def across_seeds(runs, name, terms):
    """Coefficients and standard errors, each shaped (seed, term)."""
    fits = [learned(run.refit(name, terms)) for run in runs]
    return np.array([[(e.coefficient, e.stderr) for e in fit] for fit in fits]).transpose(2, 0, 1)


def rich_model(runs, pooled):
    paper = hd.Model.example("chiral-pde8").equations["p"].coefficients
    values, errors = across_seeds(runs, "p", paper)
    rows = [
        (
            f"`{e.term}`",
            format_number(paper[str(e.term)], stated),
            shown(e),
            f"{spread:.2g}",
            f"{own:.2g}",
        )
        for e, stated, spread, own in zip(
            learned(pooled.refit("p", paper)),
            PUBLISHED_ERRORS,
            values.std(axis=0, ddof=1),
            np.median(errors, axis=0),
            strict=True,
        )
    ]
    header = (
        "Term",
        "Paper",
        f"Ours, {len(runs)} seeds pooled",
        "Spread between seeds",
        "Our error for one seed",
    )
    print_table(header, rows)


def coverage(runs, pointwise, pooled):
    equations = {
        "The 13 fitted terms of PDE 8": {
            "p": hd.Model.example("chiral-pde8").equations["p"].coefficients
        },
        "Both whole libraries": pooled.library.equations,
        "The three terms of the sparsest equations": {
            "rho": ["div(p)"],
            "p": ["perp(p)", "grad(rho)"],
        },
    }
    rows = []
    for label, chosen in equations.items():
        shares = []
        for each in (runs, pointwise):
            inside = []
            for name, terms in chosen.items():
                values, errors = across_seeds(each, name, terms)
                inside += list(
                    (np.abs(values - across_seeds([pooled], name, terms)[0]) <= 2 * errors).flat
                )
            shares.append(f"{np.mean(inside):.0%} of {len(inside)}")
        rows.append((label, *shares))
    print_table(
        ("±2 standard errors cover the pooled value", "Blocks", "Points, as in the paper"), rows
    )


def fish(path):
    particles = hd.read(path, scale=0.0255)
    rows = [("paper", hd.Model.example("fish").equations["rho"].coefficients["div(rho*v)"], "", "")]
    tank = {"sigma": 0.3, "boundary": "wall"}
    for label, options in {
        "σ = 0.3 m, walls": tank,
        "the same, gaps not bridged": {**tank, "max_gap": 0},
        "the same, no jump dropped": {**tank, "max_speed": np.inf},
        "σ and boundary left to hydrodask": {},
    }.items():
        found = hd.discover(hd.coarse_grain(particles, **options), chiral=True)
        fit, best = found.refit("rho", ["div(rho*v)"]), max(one.r2_held_out for one in found["v"])
        rows.append((label, shown(fit.entries[0]), f"{fit.r2:.2f}", f"{best:.2f}"))
    print_table(("Fish", "`div(rho*v)`", "R² of ρ", "Best held-out R² of v"), rows)


if __name__ == "__main__":
    fields = chiral_fields(SEEDS, parser(__doc__).parse_args().keep)
    runs = [hd.discover(each, **PAPER) for each in fields]
    pooled = hd.discover(fields, **PAPER)
    sparsest(runs)
    rich_model(runs, pooled)
    coverage(runs, [hd.discover(each, resampling="points", **PAPER) for each in fields], pooled)
    school = Path(os.environ.get("HYDRODASK_DATA", "../shared/data"), "sunbleak", "school.npz")
    if school.exists():
        fish(school)
    else:
        print(f"The fish are left out: there is no {school}. Set HYDRODASK_DATA.")
