"""Both solvers against closed forms and against each other. Needs Dedalus."""

import numpy as np

from benchmarks.harness import print_table
from hydrodask.cluster.isolation import loopback_prefix
from hydrodask.domain import Domain
from hydrodask.model.model import Model
from hydrodask.simulation import dedalus
from hydrodask.simulation.initial import noisy_state
from hydrodask.simulation.spectral import solver as spectral
from hydrodask.simulation.spectral.basis import ModeBasis
from hydrodask.simulation.spectral.series import from_series, to_series
from hydrodask.simulation.trajectory import Trajectory
from tests.simulation import cases


def difference(one: Trajectory, other: Trajectory) -> str:
    return f"{max(np.abs(one.fields[name] - other.fields[name]).max() for name in one.fields):.1e}"


def drift(run: Trajectory) -> str:
    return f"{np.ptp(run.fields['rho'].mean(axis=(1, 2))):.0e}"


def closed_forms() -> None:
    rows = []
    for name, case in {
        "Damped rotating wave": cases.rotating_wave(),
        "The same with a cubic term": cases.rotating_wave(1),
        "Standing sound wave between walls": cases.sound_wave("wall", "wall"),
    }.items():
        row = [name]
        for solver in (spectral, dedalus):
            coarse, fine = (case.error(solver, step=step) for step in (0.05, 0.025))
            order = "round-off" if fine < 1e-13 else f"order {np.log2(coarse / fine):.2f}"
            row.append(f"{fine:.1e}, {order}")
        rows.append(row)
    print_table(("Error at step 0.025", "Built-in", "Dedalus"), rows)


def agreement() -> None:
    model = Model.example("chiral-pde8")
    domain = Domain.from_attrs(model.info)
    state = noisy_state(model, domain, (32, 32), noise=0.1)
    rows = []
    for name, problem in {
        "PDE 8 over 50 time units": (model, state, domain, [0, 25, 50]),
        "Chiral terms between walls, over 10": (*cases.chiral_in_a_box(), [0, 5, 10]),
    }.items():
        ours = spectral.integrate(*problem, tolerance=1e-7)
        one, two = (dedalus.integrate(*problem, tolerance=1e-7, ranks=ranks) for ranks in (1, 2))
        rows.append((name, difference(ours, one), difference(one, two), drift(ours), drift(two)))
    header = "Built-in less Dedalus", "1 rank less 2", "Mass drift, built-in", "Mass drift, Dedalus"
    print_table(("Tolerance 1e-7", *header), rows)


def chiral_walls() -> None:
    def density(size: int) -> np.ndarray:
        run = spectral.integrate(*cases.chiral_in_a_box(size), [0, 0.5], tolerance=1e-6)
        return run.fields["rho"][-1]

    sizes, reference, errors = (8, 16, 32, 64), density(192), []
    for size in sizes:
        basis = ModeBasis(cases.box("wall", "wall"), (size, size))
        expected = from_series(to_series(reference, basis, (0, 0)), basis, (0, 0))
        errors.append(f"{np.sqrt(np.mean((density(size) - expected) ** 2)):.1e}")
    print_table(("Nodes a side", *map(str, sizes)), [("rms error of ρ, against 192", *errors)])


if __name__ == "__main__":
    if loopback_prefix() is None:
        raise SystemExit("MPI cannot be kept on loopback here, so Dedalus is not started.")
    closed_forms()
    agreement()
    chiral_walls()
