import dataclasses
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import expm

from hydrodask.domain import Domain
from hydrodask.errors import InputError
from hydrodask.model.model import Model
from hydrodask.simulation.initial import noisy_state
from hydrodask.simulation.spectral import solver as spectral
from hydrodask.simulation.spectral.basis import ModeBasis
from hydrodask.simulation.spectral.exponential import Propagator
from hydrodask.simulation.spectral.series import from_series, to_series
from tests.simulation import cases
from tests.simulation.cases import angles, box


def scalar(terms, dimensions=1):
    return Model({"u": terms}, fields={"u": 0}, dimensions=dimensions)


@pytest.mark.parametrize(
    "case",
    [
        cases.rotating_wave(),
        cases.sound_wave("wall"),
        cases.sound_wave("wall", "wall"),
        cases.sound_wave("wall", "periodic"),
        cases.sound_wave("periodic", "wall", "periodic"),
        cases.sound_wave("wall", "wall", "wall"),
    ],
)
def test_linear_waves_are_exact_at_any_step(case):
    assert case.error(spectral, step=1.0) < 1e-13


@pytest.mark.parametrize(
    "case",
    [
        cases.rotating_wave(1),
        cases.burgers("periodic"),
        cases.burgers("wall"),
        cases.carried_wave(),
    ],
)
def test_nonlinear_closed_forms_converge_at_fourth_order(case):
    assert case.order(spectral, 0.05) == pytest.approx(4, abs=0.3)
    for tolerance in (1e-4, 1e-8):
        assert case.error(spectral, tolerance=tolerance) < 10 * tolerance


def test_propagator_of_a_defective_stiff_matrix():
    matrices = np.array([[[-1, 1], [0, -1]], [[0, 1e6], [-1e-6, -2]], [[-1e7, 1j], [0, -1e-3]]])
    exp, phi1 = Propagator.build(np.moveaxis(matrices, 0, -1).copy(), 0.7).matrices[3:5]
    for mode, matrix in enumerate(matrices):
        block = expm(0.7 * np.block([[matrix, np.eye(2)], [np.zeros((2, 4))]]))
        np.testing.assert_allclose(exp[..., mode], block[:2, :2], rtol=1e-8, atol=1e-14)
        np.testing.assert_allclose(phi1[..., mode], block[:2, 2:], rtol=1e-8, atol=1e-14)


@pytest.mark.parametrize("boundary", ["periodic", "wall"])
@pytest.mark.parametrize("degree", [2, 3, 5])
def test_products_do_not_alias(boundary, degree):
    """Against Galerkin's method by brute force, with every mode excited."""
    domain, size = box(boundary), 9
    (x,), _ = angles(domain, (size,))
    (fine,), _ = angles(domain, (200,))

    def modes(phase):
        if boundary == "wall":
            return np.cos(np.outer(phase, range(size)))
        waves = np.outer(phase, range(5))
        return np.hstack([np.cos(waves), np.sin(waves[:, 1:])])

    start = 0.2 * np.random.default_rng(degree).normal(size=size)
    project = np.linalg.pinv(modes(fine))
    expected = solve_ivp(
        lambda t, c: -project @ (modes(fine) @ c) ** degree, (0, 0.3), start, rtol=1e-11, atol=1e-13
    ).y[:, -1]
    model = scalar({f"u^{degree}": -1})
    run = spectral.integrate(model, {"u": modes(x) @ start}, domain, [0, 0.3], tolerance=1e-10)
    np.testing.assert_allclose(run.fields["u"][-1], modes(x) @ expected, atol=1e-8)


def test_weak_oscillating_products_are_under_error_control():
    equations = {"p": {"perp(p)": 1.0}, "c": {"dot(p,ex)^2": 1.0}}
    model = Model(equations, fields={"p": 1, "c": 0}, dimensions=2)
    state = {"p": np.array([np.ones((4, 4)), np.zeros((4, 4))]), "c": np.zeros((4, 4))}
    run = spectral.integrate(model, state, box("periodic", "periodic"), [0, 20], tolerance=1e-7)
    np.testing.assert_allclose(run.fields["c"][-1], 10 + np.sin(40) / 4, rtol=1e-5)


@pytest.mark.parametrize("boundaries", [("wall", "wall"), ("periodic", "wall")])
def test_chiral_terms_leak_no_mass_through_walls(boundaries):
    run = spectral.integrate(*cases.chiral_in_a_box(12, boundaries), np.linspace(0, 10, 6))
    assert run.outcome == "finished"
    assert np.ptp(run.fields["rho"].mean(axis=(1, 2))) < 1e-13


@pytest.mark.slow
def test_chiral_terms_between_walls_converge_to_finite_differences():
    """A channel with no flux and no shear, where perp has the wrong symmetry for every basis."""
    equations = {
        "rho": {"div(p)": -1, "div(perp(p))": 0.4, "lap(rho)": 0.3},
        "p": {"grad(rho)": -0.5, "perp(p)": 0.8, "lap(p)": 0.3, "lap(perp(p))": 0.1},
    }
    domain, cells = box("wall", "periodic"), 192
    h = domain.lengths[0] / cells

    def start(size):
        (x, _), _ = angles(domain, (size, 4))
        return {"rho": 1 + 0.2 * np.cos(x), "p": np.array([0.5 * np.sin(2 * x), 0.3 * np.cos(x)])}

    def rates(_, flat):
        fields = flat.reshape(3, cells)
        rho, px, py = (
            np.r_[s * f[0], f, s * f[-1]] for f, s in zip(fields, (1, -1, 1), strict=True)
        )
        carried = px + 0.4 * py
        flux = (carried[1:] + carried[:-1]) / 2 - 0.3 * np.diff(rho) / h
        flux[[0, -1]] = 0
        lap_x, lap_y = np.diff([px, py], 2) / h**2
        return np.r_[
            -np.diff(flux) / h,
            -0.25 * (rho[2:] - rho[:-2]) / h - 0.8 * py[1:-1] + 0.3 * lap_x - 0.1 * lap_y,
            0.8 * px[1:-1] + 0.3 * lap_y + 0.1 * lap_x,
        ]

    def stacked(state):
        return np.concatenate([state["rho"][None], state["p"]])[..., 0]

    flat = solve_ivp(rates, (0, 1), stacked(start(cells)).ravel(), rtol=1e-7, atol=1e-9).y[:, -1]
    errors = []
    for size in (12, 24, 48):
        *_, (_, end) = spectral.start(Model(equations), start(size), domain, [0, 1], tolerance=1e-7)
        basis = ModeBasis(box("wall"), (size,))
        expected = [
            from_series(to_series(values, basis, [odd]), basis, [odd])
            for values, odd in zip(flat.reshape(3, cells), (0, 1, 0), strict=True)
        ]
        errors.append(np.sqrt(np.mean((stacked(end) - expected) ** 2)))
    assert errors[0] > 2 * errors[1] > 4 * errors[2]
    assert errors[2] < 1e-3


def test_walls_act_as_mirrors():
    """Against the periodic box of twice the size, in 3D, with a tensor and two species."""
    model, state, domain = cases.nematic_mixture()
    flip = np.array([1, -1, 1.0])
    signs = {"rho_A": 1, "rho_B": 1, "p": flip, "Q": np.outer(flip, flip)}
    mirrored = {
        name: np.concatenate([u, np.flip(u, -2) * np.expand_dims(signs[name], (-1, -2, -3))], -2)
        for name, u in state.items()
    }
    doubled = Domain((domain.bounds[0], (2.0, 8.0), domain.bounds[2]), ("periodic",) * 3)
    walled = spectral.integrate(model, state, domain, [0, 1], step=0.1).fields
    whole = spectral.integrate(model, mirrored, doubled, [0, 1], step=0.1).fields
    for name, values in walled.items():
        assert np.abs(values[1] - values[0]).max() > 0.01
        np.testing.assert_allclose(values, whole[name][..., :5, :], atol=1e-13)
    np.testing.assert_allclose(np.trace(walled["Q"], axis1=1, axis2=2), 0, atol=1e-15)


def test_units_do_not_matter():
    def run(metre):
        model = scalar(
            {"u*dx(u)": -metre, "dx(dx(u))": -(metre**2), "u*dx(dx(dx(dx(u))))": -(metre**4)}
        )
        domain = Domain(((0, 20 * metre),), ("periodic",))
        (x,), _ = angles(domain, (16,))
        return spectral.integrate(model, {"u": 2 + 0.1 * np.sin(x)}, domain, [0, 1]).fields["u"]

    np.testing.assert_allclose(run(1e-6), run(1.0), rtol=1e-11)


@pytest.mark.parametrize("boundary", ["periodic", "wall"])
def test_a_saturated_instability_does_not_grow_unseen_amplitudes(boundary):
    model = Model({"p": {"p": 1, "dot(p,p)*p": -1, "lap(p)": 0.02}}, fields={"p": 1}, dimensions=2)
    domain = box(boundary, boundary)
    run = spectral.integrate(model, noisy_state(model, domain, (8, 8)), domain, [0, 150])
    assert run.outcome == "finished"
    assert 0.8 < np.linalg.norm(run.fields["p"][-1], axis=0).max() < 1.3


def test_a_supplied_field_is_held_without_a_supply():
    case = cases.carried_wave()
    run = spectral.integrate(case.model, case.exact(0), case.domain, [0, 2], tolerance=1e-9)
    (x,), (k,) = angles(case.domain, (12,))
    np.testing.assert_allclose(run.fields["rho"][-1], 1 + 0.4 * np.sin(x - 0.6 * k), atol=1e-8)


@pytest.mark.parametrize(("terms", "when"), [({"u^2": 1}, 2.0), ({"u": 10}, np.log(1e9) / 10)])
def test_blow_up_stops_early_with_the_time(terms, when):
    run = spectral.integrate(scalar(terms), {"u": np.full(8, 0.5)}, box("wall"), [0, 1, 1000])
    assert (run.outcome, list(run.time)) == ("blew up", [0, 1])
    assert run.end_time == pytest.approx(when, rel=0.04)
    assert run.reason.startswith("blew up at t = 2")
    assert run.steps < 1000


def test_the_caller_can_give_up_between_frames():
    run = spectral.integrate(
        scalar({"u": 1.0}),
        {"u": np.full(8, 0.5)},
        box("wall"),
        [0, 9],
        step=0.001,
        hopeless=lambda state: state["u"].max() > 100,
    )
    assert run.outcome == "blew up"
    assert np.log(200) < run.end_time < np.log(200) + 0.3


def test_a_stiff_model_spends_its_budget_and_no_more():
    domain = box("periodic")
    (x,), _ = angles(domain, (64,))
    model = scalar({"u^2*dx(dx(dx(dx(u))))": -1})
    run = spectral.integrate(model, {"u": np.sin(x)}, domain, [0, 100], max_steps=200)
    assert (run.outcome, run.steps) == ("stalled", 200)


def test_a_shock_is_too_fine_for_the_grid_until_it_diffuses():
    case = cases.burgers("periodic")
    state = {"v": 3 * case.exact(0)["v"]}
    sharp = spectral.integrate(case.model, state, case.domain, [0, 2])
    assert "too coarse" in sharp.warnings[0]
    assert not spectral.integrate(case.model, state, case.domain, [0, 2], diffusivity=0.3).warnings


def test_threads_repeat_a_run_bit_for_bit():
    problem = cases.chiral_in_a_box()
    with ThreadPoolExecutor(3) as pool:
        runs = list(pool.map(lambda _: spectral.integrate(*problem, [0, 0.3, 1.1]), range(3)))
    assert all(np.array_equal(run.fields["p"], runs[0].fields["p"]) for run in runs)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"times": [0, 2, 1]}, "ascend"),
        ({"tolerance": 0}, "tolerance"),
        ({"diffusivity": -1}, "diffusivity"),
        ({"state": {"rho": np.ones((8, 5))}}, "needs the field 'p'"),
        ({"state": {"rho": np.ones((8, 5)), "p": np.ones((2, 5, 8))}}, "shape"),
        ({"state": {"rho": np.full((8, 5), np.nan), "p": np.ones((2, 8, 5))}}, "NaN"),
        ({"domain": box("wall")}, "2D"),
        ({"domain": dataclasses.replace(box("wall", "wall"), boundaries=("open",) * 2)}, "open"),
    ],
)
def test_bad_input(change, message):
    case = cases.sound_wave("wall", "wall")
    given = {"state": case.exact(0), "domain": case.domain, "times": [0, 1]}
    with pytest.raises(InputError, match=message):
        spectral.start(case.model, **given | change)
