import json

import numpy as np
import pytest

from benchmarks.speed.solver import plain_dedalus
from hydrodask.domain import Domain
from hydrodask.errors import RunError
from hydrodask.model.law import Law
from hydrodask.model.model import Model
from hydrodask.model.noise import Noise
from hydrodask.simulation.dedalus.bounded import BoundedJob
from hydrodask.simulation.dedalus.mirrored import MirroredJob
from hydrodask.simulation.initial import noisy_state
from hydrodask.simulation.spectral import solver as spectral
from hydrodask.simulation.spectral.setup import pose
from hydrodask.simulation.trajectory import Grid
from tests.namespaces import loopback_only
from tests.simulation import cases


def difference(one, other):
    assert one.outcome == other.outcome == "finished"
    return max(np.abs(one.fields[name] - other.fields[name]).max() for name in one.fields)


def pde8():
    model = Model.example("chiral-pde8")
    domain = Domain.from_attrs(model.info)
    return model, noisy_state(model, domain, (24, 24), noise=0.1), domain, [0, 25, 50]


@pytest.mark.slow
@pytest.mark.parametrize("case", [cases.rotating_wave(1), cases.sound_wave("wall", "wall")])
def test_closed_forms_converge_at_third_order(real_dedalus, case):
    assert case.order(real_dedalus, 0.05) == pytest.approx(3, abs=0.2)


@pytest.mark.slow
def test_a_supplied_flow_under_error_control(real_dedalus):
    assert cases.carried_wave().error(real_dedalus, tolerance=1e-8) < 1e-6


@pytest.mark.slow
def test_the_solvers_agree_on_the_published_vortex_model(real_dedalus):
    ours = spectral.integrate(*pde8())
    assert ours.fields["rho"][-1].std() > 0.03
    assert difference(real_dedalus.integrate(*pde8()), ours) < 1e-4


@pytest.mark.slow
def test_the_example_is_the_equation_written_in_dedalus_own_notation(real_dedalus):
    model, state, domain, _ = pde8()
    theirs = plain_dedalus(state, 2, 100)
    *_, (_, ours) = spectral.start(model, state, domain, [0, 2], tolerance=1e-8)
    assert all(np.abs(ours[name] - theirs[name]).max() < 1e-6 for name in ours)


@pytest.mark.slow
def test_chiral_terms_between_walls_on_one_rank_and_two(real_dedalus):
    problem = *cases.chiral_in_a_box(), [0, 0.25, 1]
    one, two = (real_dedalus.integrate(*problem, ranks=ranks) for ranks in (1, 2))
    assert difference(one, two) < 1e-10
    assert np.ptp(two.fields["rho"].mean(axis=(1, 2))) < 1e-13
    assert difference(one, spectral.integrate(*problem, tolerance=1e-7)) < 1e-4


@pytest.mark.slow
def test_tensors_and_species_in_three_dimensions(real_dedalus):
    problem = *cases.nematic_mixture(), [0, 0.2]
    ours = spectral.integrate(*problem, tolerance=1e-8)
    assert difference(real_dedalus.integrate(*problem, step=0.01), ours) < 1e-5


@pytest.mark.slow
def test_blow_up_is_an_outcome(real_dedalus):
    model = Model({"u": {"u^2": 1}}, fields={"u": 0}, dimensions=1)
    run = real_dedalus.integrate(model, {"u": np.full(4, 0.5)}, cases.box("wall"), [0, 1, 9])
    assert (run.outcome, list(run.time)) == ("blew up", [0, 1])
    assert run.end_time == pytest.approx(2, rel=0.01)


@pytest.mark.slow
def test_a_hopeless_run_stalls_long_before_its_steps_are_spent(real_dedalus):
    model = Model({"u": {"dx(u)": 1}}, fields={"u": 0}, dimensions=1)
    domain = cases.box("periodic")
    (x,), _ = cases.angles(domain, (8,))
    run = real_dedalus.integrate(model, {"u": np.sin(x)}, domain, [0, 1, 1e9], max_steps=20_000)
    assert (run.outcome, list(run.time)) == ("stalled", [0, 1])
    assert run.steps < 2000


def test_no_name_of_the_users_reaches_dedalus():
    model = Model({"exit": {"exit*dx(exit)": 1}}, fields={"exit": 0}, dimensions=1)
    state, times = {"exit": np.ones(8)}, np.array([0.0, 1])
    problem = pose(model, state, cases.box("wall"), times, diffusivity=0.1, supplied=None)
    grid = Grid(cases.box("open/value:exit=1"), (np.arange(8) / 8,))
    for job in MirroredJob(problem, None), BoundedJob(Law.of(model), state, grid, times, None):
        assert "exit" not in json.dumps(job.numbers)


@pytest.mark.slow
def test_noise_builds_up_the_variance_that_it_should(real_dedalus):
    """With ∂t ρ = D Δρ + div(√(2Dρ) ξ), cells fluctuate as counts do."""
    noise = {"rho": Noise(1.0, conserved=True, density="rho")}
    model = Model({"rho": "0.5*lap(rho)"}, dimensions=2, noise=noise)
    domain = Domain(((0, 8), (0, 6)), ("periodic", "wall"))
    problem = model, {"rho": np.full((16, 12), 400.0)}, domain, np.arange(7.0)
    run = real_dedalus.integrate(*problem, random=np.random.default_rng(0), ranks=2)
    assert run.fields["rho"][3:].var() == pytest.approx(400 / 0.5**2 * 15 / 16, rel=0.15)
    assert np.ptp(run.fields["rho"].mean(axis=(1, 2))) < 1e-9


@pytest.mark.slow
def test_a_launcher_that_starts_separate_copies_is_found_out(real_dedalus):
    twice = [*loopback_only(), "sh", "-c", '"$@" & "$@"; wait', "{ranks}"]
    with pytest.raises(RunError, match="one of 1, not of 2"):
        real_dedalus.integrate(*cases.chiral_in_a_box(6), [0, 0.1], ranks=2, launcher=twice)
