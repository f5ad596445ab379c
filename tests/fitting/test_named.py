import numpy as np
import pytest

import hydrodask as hd
from hydrodask.fitting.named import fit_model
from hydrodask.fitting.parameters import Parameters
from tests.fitting.records import closing_gap, decaying_waves, line, question

FISHER = "dt(rho) = D*lap(rho) + r*rho*(1 - rho/K)"
SNAPSHOTS = np.array([0, 10, 24, 33, 48.0])
pytestmark = pytest.mark.slow


def test_nonlinear_unknowns_come_with_errors_and_units():
    units = {"length_unit": "µm", "time_unit": "h"}
    runs = [closing_gap(SNAPSHOTS, seed=seed, noise=0.03, units=units) for seed in range(3)]
    found = fit_model(FISHER, question(*runs))
    parameters = found.parameters
    for name, truth in {"D": 600, "r": 0.05, "K": 1500}.items():
        assert abs(parameters.values[name] - truth) < 3 * parameters.errors[name] < 0.25 * truth
    assert parameters.units == {"D": "µm² h⁻¹", "r": "h⁻¹", "K": "[rho]"}
    assert parameters.correlation[1, 2] < -0.5
    assert all(check.passed for check in found.checks)
    saved = Parameters.from_json(found.published.info["parameters"])
    np.testing.assert_allclose(saved.covariance, parameters.covariance)


def test_held_out_runs_do_not_reach_the_judged_model():
    first = closing_gap(SNAPSHOTS)
    fits = [
        fit_model(FISHER, question(first, closing_gap(SNAPSHOTS, rate=rate)), fixed={"K": 1500})
        for rate in (0.0501, 0.08)
    ]
    assert fits[0].model.equations == fits[1].model.equations
    # A replicate that grows faster moves the published rate, and widens its error to match.
    assert fits[1].parameters.errors["r"] > 0.01 > 20 * fits[0].parameters.errors["r"]


def test_noise_in_the_start_leaves_no_bias_and_errors_match_the_scatter():
    time, law = np.linspace(0, 1, 4), "dt(u) = D*lap(u)"
    values, errors, plain = [], [], []
    for seed in range(8):
        run = decaying_waves(time, diffusivity=0.1, noise=0.2, seed=seed, nodes=128)
        found = fit_model(law, question(run))
        values.append(found.parameters.values["D"])
        errors.append(found.parameters.errors["D"])
        # Least squares on the exact propagator, which takes the noisy start at face value.
        modes, rates = np.fft.rfft(run["u"].to_numpy()), np.linspace(0, 0.4, 201)
        decay = np.exp(-rates[:, None, None] * time[:, None] * (np.arange(65) * np.pi / 10) ** 2)
        plain.append(rates[np.sum(np.abs(decay * modes[0] - modes) ** 2, axis=(1, 2)).argmin()])
    two_errors = 2 * np.std(values, ddof=1) / np.sqrt(len(values))
    assert abs(np.mean(values) - 0.1) < two_errors < np.mean(plain) - 0.1
    assert 0.5 < np.mean(errors) / np.sqrt(np.mean((np.array(values) - 0.1) ** 2)) < 2.5


def test_an_unknown_inside_a_formula():
    x, time = np.arange(32) * 2 * np.pi / 32, np.linspace(0, 3, 7)
    run = line(time, x, u=((2 + np.sin(x)) ** -0.5 + 0.2 * time[:, None]) ** -2)
    found = fit_model("dt(u) = -k*u^n", question(run)).parameters.values
    assert found == pytest.approx({"k": 0.4, "n": 1.5}, rel=0.01)


def test_a_second_rate_from_a_long_record():
    x, time = np.arange(32) * 2 * np.pi / 32, np.linspace(0, 12, 240)[:, None]
    waves = (np.sin(k * x + k) * np.cos(np.sqrt(4 * k**2 - 0.01) * time) for k in (1, 2, 3))
    run = line(time.ravel(), x, u=np.exp(-0.1 * time) * sum(waves))
    found = fit_model("dtt(u) + g*dt(u) = c^2*lap(u)", question(run)).parameters.values
    assert (found["g"], abs(found["c"])) == pytest.approx((0.2, 2), rel=0.02)


def test_a_saved_model_is_refitted_alike_on_a_cluster(client):
    model = hd.Model({"u": {"lap(u)": 2.0}})
    asked = question(*(decaying_waves(np.arange(4.0), seed=seed) for seed in range(2)))
    found = fit_model(model, asked).parameters.values
    assert found == pytest.approx({"u: lap(u)": 0.5}, rel=1e-3)


@pytest.mark.parametrize(
    ("law", "waves", "message"),
    [
        ("dt(u) = a*b*lap(u)", 3, "No data can determine a and b"),
        ("dt(u) = D*lap(u) - k*u", 1, "cannot determine D and k apart"),
        ("dt(u) = D*lap(u) + s*step(u - 9)", 3, "cannot determine s:"),
        ("dt(u) = D*lap(u); E = 3", 3, "E is given a value, but is no unknown"),
        ("dt(u) = k*log(u)", 3, r"log\(u\) is not finite"),
    ],
)
def test_what_cannot_be_fitted_is_named(law, waves, message):
    with pytest.raises(hd.InputError, match=message):
        fit_model(law, question(decaying_waves(np.arange(4.0), waves=waves)))


def test_unlike_replicates_are_named():
    time, law = np.arange(4.0), "dt(u) = D*lap(u)"
    with pytest.raises(hd.InputError, match=r"grid of run 1 has 64 nodes.*run 2 32 nodes"):
        fit_model(law, question(decaying_waves(time), decaying_waves(time, nodes=32)))
    runs = [decaying_waves(time, units={"time_unit": unit}) for unit in ("h", "min")]
    with pytest.raises(hd.InputError, match="unit of time is h in run 1 but min in run 2"):
        fit_model(law, question(*runs))
