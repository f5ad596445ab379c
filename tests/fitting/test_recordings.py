"""Public recordings against their published laws. benchmarks/recordings.py has the larger ones."""

import numpy as np
import pytest

import hydrodask as hd
from hydrodask.fitting import search
from hydrodask.fitting.named import fit_model
from hydrodask.simulation.forecast import forecast
from tests.fitting.records import question

pytestmark = pytest.mark.slow


def replicates(folder, seeding, **options):
    paths = (folder / "scratch-assay" / f"n{seeding}_rep{number}.nc" for number in (1, 2, 3))
    return [hd.read(path, **options) for path in paths]


@pytest.mark.parametrize(("seeding", "published"), [(10, 310), (14, 720), (18, 760)])
def test_fisher_kpp_gives_the_published_diffusivity(shared_data, seeding, published):
    # As in the published fits, no cell crosses the sides and the capacity is given.
    asked = question(*replicates(shared_data, seeding, boundary="wall"))
    found = fit_model("dt(rho) = D*lap(rho) + r*rho*(1 - rho/K); K = 1700", asked)
    assert found.parameters.values["D"] == pytest.approx(published, rel=0.25)


@pytest.mark.parametrize("seeding", [10, 14, 18])
def test_two_replicates_forecast_the_third(shared_data, seeding):
    *seen, unseen = replicates(shared_data, seeding)
    [found] = search.estimate(question(*seen))
    assert len(found.published.equations["rho"].entries) <= 4
    frames, rho = question(unseen).frames[0], unseen["rho"].to_numpy()
    predicted = forecast(found.published, {"rho": rho[0]}, frames, frames.time).values["rho"][0]
    assert np.linalg.norm(predicted - rho) < 0.45 * np.linalg.norm(rho[0] - rho)


def test_the_cable_diffuses_and_leaks(shared_data):
    [found] = search.estimate(question(hd.read(shared_data / "cable" / "cable.nc")))
    coefficients = found.published.equations["u"].coefficients
    assert set(coefficients) == {"dx(dx(u))", "u"}
    assert coefficients["dx(dx(u))"] == pytest.approx(0.42, rel=0.1)
