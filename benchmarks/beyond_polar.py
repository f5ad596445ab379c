"""Learn particles whose laws are known exactly: nematic order, 3D, a line, mixtures, growth.

Every run uses the default library (with sources, for growth), window and cut-off, fixes no
coefficient, and takes the candidate that the data prefer.
"""

import tempfile
from dataclasses import dataclass

import numpy as np

import hydrodask as hd
from benchmarks.harness import print_table
from hydrodask.simulation.dedalus import dedalus_available

SEEDS = (0, 1, 2)
TOLERANCE = 0.05


@dataclass(frozen=True)
class Case:
    settings: dict
    fields: str
    sigma: float
    law: dict

    def learn(self, seed, **changes):
        """The fields, and their candidates."""
        settings = {"particles": 200_000, "side": 100, "pattern": 25, **self.settings, **changes}
        with tempfile.TemporaryDirectory() as folder:
            particles = hd.agents.active(out=f"{folder}/particles.zarr", seed=seed, **settings)
            fields = hd.coarse_grain(particles, sigma=self.sigma, fields=self.fields).compute()
        sources = hd.Library.default({"rho": 0, "p": 1}, conserved=())
        library = sources if "growth" in settings else None
        return fields, hd.discover(fields, chiral="rotation" in settings, library=library)


CASES = {
    "Chiral": Case(
        {"speed": 1.2, "rotation": 0.3, "rotational_diffusion": 0.05, "duration": 30},
        "rho,p,Q",
        3,
        {
            "rho": {"div(p)": -1.2},
            "p": {"p": -0.05, "perp(p)": 0.3, "grad(rho)": -0.6, "div(Q)": -0.6},
        },
    ),
    "Brownian, 3D": Case(
        {"dimensions": 3, "side": 40, "pattern": 20, "speed": 1.5, "rotational_diffusion": 0.1}
        | {"duration": 12, "interval": 0.25},
        "rho,p,Q",
        4,
        {"rho": {"div(p)": -1.5}, "p": {"p": -0.2, "grad(rho)": -0.5, "div(Q)": -0.5}},
    ),
    "Two species": Case(
        {"speed": [0.5, 2.0], "rotational_diffusion": 0.05, "duration": 30},
        "rho,p",
        3,
        {"rho_A": {"div(p_A)": -0.5}, "rho_B": {"div(p_B)": -2.0}},
    ),
    "Growing": Case(
        {"particles": 50_000, "growth": 0.05, "rotational_diffusion": 0.05, "duration": 30},
        "rho,p",
        3,
        {"rho": {"rho": 0.05, "div(p)": -1.0}},
    ),
    "Run and tumble, 1D": Case(
        {"dimensions": 1, "speed": 0.8, "reversal": 0.04, "duration": 30},
        "rho,p",
        3,
        {"rho": {"div(p)": -0.8}, "p": {"p": -0.08, "grad(rho)": -0.8}},
    ),
    "Head-tail symmetric": Case(
        {"reversal": 2.0, "rotational_diffusion": 0.02, "duration": 30, "particles": 100_000},
        "rho,Q",
        3,
        {"Q": {"Q": -0.08}},
    ),
}


def solver_gap(fields, model, duration):
    """The largest difference of the spectral solver from Dedalus, and from the particles.

    Each is relative to how much the density changed.
    """
    start = fields.isel(time=0)
    ours, dedalus = (
        hd.simulate(model, start, duration=duration, interval=duration, solver=solver)
        .rho.sel(time=duration)
        .to_numpy()
        for solver in ("spectral", "dedalus")
    )
    truth = fields.rho.sel(time=duration).to_numpy()
    change = np.abs(truth - start.rho.to_numpy()).max()
    return np.abs(ours - dedalus).max() / change, np.abs(ours - truth).max() / change


def main():
    rows, solved = [], []
    for name, case in CASES.items():
        runs = [case.learn(seed) for seed in SEEDS]
        for field, law in case.law.items():
            learned = [candidates.preferred[field].coefficients for _, candidates in runs]
            others = ", ".join(str(len(set(terms) - set(law))) for terms in learned)
            for term, exact in law.items():
                values = np.array([terms.get(term, 0.0) for terms in learned])
                worst = np.abs(values / exact - 1).max()
                shown = ", ".join(f"{value:.4g}" for value in values)
                verdict = f"{worst:.1%}" + (" **missed**" if worst > TOLERANCE else "")
                rows.append((name, f"`{field}`: `{term}`", f"{exact:g}", shown, verdict, others))
        if case.settings.get("dimensions") == 3 and dedalus_available():
            gaps = [solver_gap(fields, candidates.model(), 6.0) for fields, candidates in runs]
            solved = [
                (seed, f"{a:.0e}", f"{b:.1%}") for seed, (a, b) in zip(SEEDS, gaps, strict=True)
            ]
    print_table(("Particles", "Term", "Exact", "Learned", "Worst error", "Other terms"), rows)
    if solved:
        print_table(("3D seed", "Built-in against Dedalus", "Built-in against particles"), solved)
    else:
        print("Dedalus is not installed, so the 3D model was not simulated.")


if __name__ == "__main__":
    main()
