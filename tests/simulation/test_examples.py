"""The published models, on coarse grids, behave as the paper says."""

import numpy as np
import pytest

import hydrodask as hd
from benchmarks.published_models import circulation, shocks

QUICK = {"tolerance": 1e-3}


def late(name, **options):
    model = hd.Model.example(name)
    assert model.info["label"].startswith("Published values")
    run = hd.simulate(model, **QUICK, **options).compute()
    assert run.attrs["outcome"] == "finished"
    assert np.ptp(run["rho"].mean(("x", "y")).values) < 1e-12 * float(run["rho"].mean())
    return run.isel(time=slice(-10, None))


@pytest.mark.slow
@pytest.mark.parametrize("number", [1, 2, 3])
def test_the_sparsest_chiral_models_decay(number):
    assert late(f"chiral-pde{number}", grid=24)["rho"].std() < 0.005


@pytest.mark.slow
def test_the_eighth_chiral_model_forms_lasting_vortices():
    run = late("chiral-pde8", grid=32, duration=2500)
    px, py = (run["p"].sel(component=axis, drop=True) for axis in "xy")
    vorticity = py.differentiate("x") - px.differentiate("y")
    assert run["rho"].std(("x", "y")).min() > 0.3
    assert np.corrcoef(vorticity.values.ravel(), run["rho"].values.ravel())[0, 1] > 0.5


@pytest.mark.slow
def test_quincke_rollers_flow_at_the_published_speed():
    flow = late("quincke", grid=16)["v"].mean(("x", "y"))
    np.testing.assert_allclose(np.linalg.norm(flow, axis=1), 1.21, atol=0.005)


@pytest.mark.slow
def test_quincke_rollers_circulate_in_a_box_with_a_shock_along_each_wall():
    # From noise the vortex takes 10 to 20 s to form, so the flow is given its sense.
    stirred = {"v": ["0.5-y", "x-0.5"]}
    fields = hd.simulate("quincke-box", stirred, grid=48, duration=4, tolerance=1e-2)
    fields = fields.isel(time=slice(-10, None)).compute()
    assert np.abs(circulation(fields)).min() > 0.5
    jumps, cells = shocks(fields)
    assert jumps.min() > 0.11
    assert cells.max() < 3


@pytest.mark.slow
def test_the_fish_settle_into_a_steady_vortex_only_anticlockwise():
    """Noise decides the sense. Seeds are not picked: every run must end in one of two states."""
    senses = [circulation(late("fish", grid=24, seed=seed, duration=900)) for seed in range(4)]
    anticlockwise = [sense for sense in senses if sense.min() > 0.9]
    assert anticlockwise
    assert len(anticlockwise) + sum(bool(-0.9 < sense.mean() < -0.4) for sense in senses) == 4
