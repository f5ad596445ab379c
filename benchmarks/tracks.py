"""The form `tracks`: how often its intervals hold the truth, and how it scales.

python -m benchmarks.tracks coverage [--seeds 40]
python -m benchmarks.tracks scale [--observations 1e7]
"""

import argparse
import tempfile
import time
from collections import defaultdict
from pathlib import Path

import numpy as np
import psutil

from benchmarks.harness import print_table
from benchmarks.walkers import neighbours, question, question_of, walk, write_swimmers
from hydrodask.cluster.connection import connect
from hydrodask.estimates.estimate import Question, Unsuited
from hydrodask.regression.forms import tracks
from hydrodask.storage.particles import ParticleStore


def noisy_trap(path: Path, seed: int) -> Question:
    x, _ = walk(
        2000, diffusivity=0.5, drift=lambda x, n: -0.3 * x, start=lambda x: x / 2 - 1,
        substeps=20, seed=seed,
    )  # fmt: skip
    x += 0.15 * np.random.default_rng([seed, 1]).standard_normal(x.shape)
    return question(path, x, box=(-8, 8), boundary="open")


def swimmers(path: Path, seed: int) -> Question:
    film = walk(2000, speed=1, rotational_diffusion=0.5, diffusivity=0.1, seed=seed)
    return question(path, *film)


def repulsion(path: Path, seed: int) -> Question:
    x, _ = walk(
        600, side=8, diffusivity=0.1, drift=lambda x, n: -0.02 * neighbours(x, 8, 0.4)[1],
        start=lambda x: x / 2, substeps=5, seed=seed,
    )  # fmt: skip
    return question(path, x, box=(0, 8))


LAWS = {
    noisy_trap: {("rho", "lap(rho)"): 0.5, ("rho", "div(rho*r)"): 0.3},
    swimmers: {("rho", "div(p)"): -1, ("rho", "lap(rho)"): 0.1, ("p", "p"): -0.5, ("Q", "Q"): -2},
    repulsion: {("rho", "lap(rho)"): 0.1, ("rho", "div(rho*grad(rho))"): 0.02},
}


def coverage(folder: Path, seeds: int) -> None:
    """A term that is missing, or a run without a law, counts as a miss."""
    rows, hits = [], []
    for system, law in LAWS.items():
        found, passed = defaultdict(list), 0
        for seed in range(seeds):
            try:
                [estimate] = tracks.estimate(system(folder / f"{system.__name__}{seed}", seed))
            except Unsuited:
                continue
            passed += all(check.passed for check in estimate.checks)
            for name, equation in estimate.published.equations.items():
                for entry in equation.entries:
                    found[name, str(entry.term)].append((entry.coefficient, entry.stderr))
        for key, truth in law.items():
            values, errors = np.reshape(found[key], (-1, 2)).T
            hits.append(np.sum(np.abs(values - truth) <= 1.96 * errors))
            figures = (f"{each:.4g}" for each in (values.mean(), values.std(), errors.mean()))
            shares = (f"{count} of {seeds}" for count in (hits[-1], passed))
            rows.append((system.__name__, key[1], truth, *figures, *shares))
    header = ("System", "Term", "Truth", "Mean", "Scatter", "Error", "Held", "Checks passed")
    print_table(header, rows)
    print(f"The 95% intervals held the truth in {np.mean(hits) / seeds:.1%} of the cases.")


def scale(folder: Path, observations: float) -> None:
    rows = []
    for size in (observations, 10 * observations):
        path = folder / f"{size:g}.zarr"
        write_swimmers(path, size)
        with connect(workers=2, memory="1GB") as client:
            start = time.perf_counter()
            [estimate] = tracks.estimate(question_of(ParticleStore(path)))
            seconds = time.perf_counter() - start
            peak = max(client.run(_peak_memory).values())
        damping = estimate.published.equations["p"].coefficients["p"]
        rows.append((f"{size:.0e}", f"{seconds:.1f} s", f"{peak / 1e9:.2f} GB", f"{damping:.4f}"))
    print_table(("Observations", "Time", "Peak of a worker", "Damping (true: -0.5)"), rows)


def _peak_memory() -> int:
    status = Path(f"/proc/{psutil.Process().pid}/status").read_text()
    return 1024 * int(status.partition("VmHWM:")[2].split()[0])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=("coverage", "scale"))
    parser.add_argument("--seeds", type=int, default=40)
    parser.add_argument("--observations", type=float, default=1e7)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        if arguments.what == "coverage":
            coverage(Path(scratch), arguments.seeds)
        else:
            scale(Path(scratch), arguments.observations)
