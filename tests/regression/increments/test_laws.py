"""The increments form on records whose laws are known."""

import numpy as np
import pytest

import hydrodask as hd
from hydrodask.estimates.estimate import Unsuited
from hydrodask.regression.forms.increments import check_steps, estimate, refit
from tests.regression.increments import systems
from tests.regression.increments.systems import bumps, question, record, ring, solved

BURGERS = {"dx(dx(u))": 0.1, "u*dx(u)": -1.0}


def found(asked):
    [only] = estimate(asked)
    return only


def assert_law(result, field, truth, tolerance):
    assert result.published.all_equations[field].coefficients == pytest.approx(truth, rel=tolerance)
    assert [check.sentence for check in result.checks if not check.passed] == []
    assert not any(rival.differs for rival in result.rivals)


@pytest.fixture(scope="module")
def burgers():
    return systems.burgers()


@pytest.mark.parametrize("boundary", ["periodic", "open"])
def test_burgers_is_found_with_or_without_a_known_boundary(burgers, boundary):
    result = found(
        question(burgers.isel(x=slice(0, 64 if boundary == "periodic" else 50)), boundary=boundary)
    )
    assert_law(result, "u", BURGERS, 2e-3)
    assert not result.model.noise


@pytest.mark.slow
def test_uneven_times_and_a_gap_bias_nothing():
    steps = np.random.default_rng(0).uniform(0.02, 0.045, 90)
    steps[40] = 0.5
    assert_law(found(question(systems.burgers(np.r_[0, steps.cumsum()]))), "u", BURGERS, 2e-3)


@pytest.mark.slow
def test_errors_cover_what_happens_between_sparse_frames():
    """Kuramoto-Sivashinsky cells are born and merge within a frame, and are slow otherwise."""
    (x, d), time, scale = ring(128), np.arange(100) * 2.0, systems.TAU / 60
    first, second, fourth = (scale**n * d(np.eye(128), n) for n in (1, 2, 4))
    linear = -second - fourth
    u = solved(lambda _, u: u @ linear - u * (u @ first), bumps(x, 0), time, "LSODA")
    law = found(question(record(time[20:], [x / scale], u=u[20:]))).published.equations["u"]
    assert len(law.entries) == 3
    for entry in law.entries:
        # The data are exact, so the whole error is a bias, which the error bar must hold.
        assert abs(entry.coefficient + 1) < entry.stderr < 0.05


@pytest.mark.slow
def test_many_runs_of_five_frames_are_enough():
    runs = [systems.burgers(np.linspace(0, 0.2, 5), seed) for seed in range(12)]
    assert_law(found(question(*runs)), "u", BURGERS, 2e-3)


@pytest.mark.slow
def test_measurement_noise_is_neither_a_bias_nor_part_of_the_law(burgers):
    result = found(question(systems.with_noise(burgers, 0.03)))
    assert_law(result, "u", BURGERS, 0.05)
    assert not result.model.noise


@pytest.mark.slow
def test_noise_that_derivatives_amplify_adds_no_term():
    result = found(question(systems.with_noise(systems.chemotaxis(), 0.03)))
    assert_law(result, "a", {"a": 1, "a^2": -1, "dx(dx(a))": 1, "dx(a*dx(c))": -5}, 0.03)


@pytest.mark.slow
def test_a_rival_cannot_hide_behind_the_noise_of_its_own_derivatives():
    result = found(question(systems.with_noise(systems.spots(), 0.02)))
    assert_law(result, "b", {"b": -0.095, "a*b^2": 1, "lap(b)": 0.08}, 0.03)


@pytest.mark.slow
def test_a_spoilt_frame_and_a_lost_one_change_little(burgers):
    data = systems.with_noise(burgers, 0.003)
    data["u"][45] += 0.3 * np.cos(3 * data.x)
    data["u"][15] = np.nan
    assert_law(found(question(data)), "u", BURGERS, 0.02)


@pytest.mark.slow
@pytest.mark.parametrize(("conserved", "error"), [(False, 0.0), (True, 0.0), (False, 0.3)])
def test_a_steady_fluctuation_gives_its_damping_and_its_noise(conserved, error):
    result = found(question(systems.with_noise(systems.driven(conserved=conserved), error)))
    assert_law(result, "u", {"lap(u)": 1.0}, 0.1)
    noise = result.model.noise["u"]
    assert (noise.conserved, noise.density) == (conserved, None)
    assert noise.amplitude == pytest.approx(0.2, rel=0.06)


@pytest.mark.slow
def test_error_bars_are_as_large_as_the_scatter_between_seeds():
    results = (found(question(systems.driven(100, seed=seed, size=24))) for seed in range(16))
    entries = [each.published.equations["u"].entries[0] for each in results]
    assert {str(entry.term) for entry in entries} == {"lap(u)"}
    assert 0.6 < np.sqrt(np.mean([((e.coefficient - 1) / e.stderr) ** 2 for e in entries])) < 1.5


@pytest.mark.slow
@pytest.mark.parametrize("error", [0.0, 0.15])
def test_brownian_particles_diffuse_whatever_the_localisation_error(tmp_path, error):
    result = found(systems.particle_question(tmp_path, **systems.brownian(400, error=error)))
    assert_law(result, "rho", {"lap(rho)": 0.5}, 0.1)
    noise = result.model.noise["rho"]
    assert (noise.conserved, noise.density) == (True, "rho")
    assert noise.amplitude == pytest.approx(1.0, rel=0.1)


@pytest.mark.slow
def test_a_mask_and_scattered_holes_are_left_out():
    data = systems.diffusing()
    data = data.where((data.x - 3) ** 2 + (data.y - 3) ** 2 < 9)
    data = data.where(np.random.default_rng(0).random(data["u"].shape) > 0.002)
    assert_law(found(question(data, boundary="open")), "u", {"u": -0.3, "lap(u)": 0.1}, 0.03)


@pytest.mark.slow
@pytest.mark.parametrize("boundary", ["periodic", "open"])
def test_a_flow_without_divergence_gets_a_pressure(boundary):
    result = found(question(systems.vortices(), boundary=boundary))
    assert result.model.incompressible == ("v",)
    assert_law(result, "v", {"lap(v)": 0.05, "advect(v,v)": -1.0}, 0.02)


@pytest.mark.slow
def test_a_second_rate_may_be_driven_by_noise():
    result = found(question(systems.driven_with_memory()))
    assert_law(result, "u", {"dt(u)": -1.5, "u": -0.5}, 0.1)
    assert result.model.noise["u"].amplitude == pytest.approx(1, rel=0.1)


@pytest.mark.slow
def test_a_wave_gets_a_second_rate():
    (x, d), time = ring(48), np.linspace(0, 9, 121)
    start = [bumps(x, 1), bumps(x, 2)]
    u = solved(lambda _, w: [w[1], 0.5 * d(w[0], 2) - 0.2 * w[1]], start, time)[:, 0]
    result = found(question(record(time, [x], u=u)))
    assert result.model.orders == {"u": 2}
    assert_law(result, "u", {"dt(u)": -0.2, "dx(dx(u))": 0.5}, 0.01)
    fixed = found(question(record(time, [x], u=u), fix="u: dx(dx(u)) = 0.5"))
    assert [entry.fixed for entry in fixed.model.equations["u"].entries] == [False, True]


def test_a_trap_is_found_in_an_open_box():
    """The Gaussian of an Ornstein-Uhlenbeck process, from two starts."""
    x, time = np.linspace(-6, 6, 80), np.linspace(0, 3, 61)[:, None]
    runs = []
    for centre, width in ((2.0, 0.3), (-1.0, 3.0)):
        variance = 1 + (width - 1) * np.exp(-time)
        rho = np.exp(-((x - centre * np.exp(-time / 2)) ** 2) / 2 / variance) / np.sqrt(variance)
        runs.append(record(time[:, 0], [x], rho=rho))
    result = found(question(*runs, boundary="open"))
    assert result.model.derived == {"r": "position"}
    assert_law(result, "rho", {"dx(dx(rho))": 0.5, "div(rho*r)": 0.5}, 0.01)


@pytest.mark.slow
def test_a_field_that_follows_another_at_once_is_an_input():
    (x, d), time = ring(64), np.linspace(0, 2, 81)

    def signal(u):
        return np.fft.ifft(np.fft.fft(u) / (1 + np.fft.fftfreq(64, 1 / 64) ** 2 / 4)).real

    def rate(_, u):
        return 0.2 * d(u, 2) - 0.4 * d(u * d(signal(u))) + u - u**2

    u = solved(rate, 1 + bumps(x, 3), time)
    result = found(question(record(time, [x], u=u, c=signal(u))))
    assert result.model.supplied == ("c",)
    assert any("no rate of its own" in note for note in result.notes)
    assert all(check.passed for check in result.checks)


def test_one_mode_cannot_tell_decay_from_diffusion():
    x, time = np.linspace(0, 1, 51), np.linspace(0, 1, 61)
    data = record(time, [x], u=np.exp(-time)[:, None] * np.sin(np.pi * x))
    result = found(question(systems.with_noise(data, 0.002), boundary="open"))
    laws = [result.model, *(rival.model for rival in result.rivals if rival.differs)]
    assert [list(law.equations["u"].coefficients) for law in laws[:2]] == [["u"], ["dx(dx(u))"]]


@pytest.mark.slow
def test_a_users_terms_are_added_fixed_and_removed():
    (x, d), time = ring(64), np.linspace(0, 2, 81)
    u = solved(lambda _, u: 0.1 * d(u, 2) + np.sin(u), 5 * bumps(x, 0), time)
    data = record(time, [x], u=u)
    result = found(question(data, add="u: sin(u)", fix="u: dx(dx(u)) = 0.1"))
    assert_law(result, "u", {"sin(u)": 1.0, "dx(dx(u))": 0.1}, 1e-3)
    assert [entry.fixed for entry in result.model.equations["u"].entries] == [False, True]
    without = found(question(data, add="u: sin(u)", remove="u: dx(dx(u))"))
    assert "dx(dx(u))" not in without.model.equations["u"].coefficients


@pytest.mark.parametrize("terms", [["u"], ["u", "u^3"], ["dx(dx(u))"], ["dx(u)", "dx(dx(u))"]])
def test_a_library_that_lacks_a_term_leaves_too_much(burgers, terms):
    library = hd.Library({"u": terms}, fields={"u": 0}, dimensions=1)
    try:
        result = found(question(burgers, library=library))
    except Unsuited:
        return
    assert set(result.model.equations["u"].coefficients) <= set(terms)
    assert "left of u" in [check.name for check in result.checks if not check.passed]


@pytest.mark.parametrize(
    ("law", "failed"),
    [
        (BURGERS, []),
        ({"dx(dx(u))": 0.1, "u*dx(u)": -0.99}, []),
        ({"dx(dx(u))": 0.1, "u*dx(u)": -0.9}, ["left of u"]),
        (BURGERS | {"u^3": 1e-9}, ["terms of u"]),
        ({"dx(dx(u))": -0.1}, ["steps of u", "left of u"]),
    ],
)
def test_each_check_on_a_given_model_can_fail(burgers, law, failed):
    asked = question(systems.with_noise(burgers, 1e-4))
    checks, _ = check_steps(hd.Model({"u": law}, dimensions=1), asked.frames, asked.split)
    assert [check.name for check in checks if not check.passed] == failed


def test_a_short_noisy_record_cannot_show_what_a_law_lacks():
    asked = question(systems.driven(36, 0.002, size=12))
    checks, _ = check_steps(hd.Model({"u": "lap(u)"}, dimensions=2), asked.frames, asked.split)
    assert "power of u" in [check.name for check in checks if not check.passed]


@pytest.mark.slow
def test_held_out_frames_do_not_touch_the_fit(burgers):
    asked, spoilt = question(burgers), burgers.copy(deep=True)
    for stretch in asked.split.test:
        spoilt["u"][stretch.start : stretch.stop] *= 1.5 + np.linspace(0, 1, len(stretch))[:, None]
    clean, other = found(asked), found(question(spoilt))
    assert other.model.equations["u"].coefficients == pytest.approx(
        clean.model.equations["u"].coefficients, rel=1e-9
    )
    assert not all(check.passed for check in other.checks)


def test_given_terms_are_refitted_to_other_runs(burgers):
    model = refit(hd.Model({"u": "dx(dx(u)) + u*dx(u)"}, dimensions=1), question(burgers))
    assert model.equations["u"].coefficients == pytest.approx(BURGERS, rel=2e-3)
    padded = refit(model.add("u", "u^3", 1.0), question(systems.with_noise(burgers, 0.01)))
    importance = [entry.importance for entry in padded.equations["u"].entries]
    assert importance[:2] == [1.0, 1.0]
    assert importance[2] < 0.5


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda u: np.random.default_rng(0).standard_normal(u.shape), "unrelated"),
        (lambda u: u[:1] + 0 * u, "do not change"),
    ],
)
def test_data_without_a_law_are_refused_with_the_cause(burgers, spoil, message):
    data = burgers.copy(data={"u": spoil(burgers["u"].to_numpy())})
    with pytest.raises(Unsuited, match=message):
        estimate(question(data))


def test_too_few_frames_are_sent_to_the_simulation_form(burgers):
    with pytest.raises(Unsuited, match="--form simulation"):
        estimate(question(burgers.isel(time=slice(0, 5))))


@pytest.mark.slow
def test_workers_give_the_same_model(request):
    asked = question(systems.driven())
    alone = found(asked).published.equations["u"].coefficients
    request.getfixturevalue("client")
    assert found(asked).published.equations["u"].coefficients == pytest.approx(alone, rel=1e-12)
