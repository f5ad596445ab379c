import numpy as np
import pandas as pd
import pytest
import xarray as xr

import hydrodask as hd
from hydrodask.fields.averaging import average


def walkers(backward=0.0, width=2.0, hall=None, count=400):
    """They enter at random times and cross y from 0 to 20 at a speed of 1, in lanes along y."""
    random = np.random.default_rng(0)
    rows = []
    for index, entry in enumerate(random.uniform(-20, 80, count)):
        frames = np.arange(160)
        y = frames / 2 - entry
        y = 20 - y if index < backward * count else y
        x = random.uniform(-0.5, 0.5) * np.where(y < 5, hall or width, width)
        rows.append(
            pd.DataFrame({"id": index, "frame": frames, "x": x, "y": y})[(y > 0) & (y < 20)]
        )
    return hd.read(pd.concat(rows), fps=2, length_unit="m")


@pytest.mark.slow
def test_density_and_flow_stay_per_area_over_the_occupied_width():
    # 400 walkers in 100 s through a width of 2 m, in a box that is five times as wide.
    fields = average(walkers(), "x", box="-5,5,0,20", sigma=1.0)
    assert fields.attrs["box"] == [[0, 20]]
    assert fields.attrs["averaged"]["width"] == pytest.approx(2, rel=0.08)
    assert float(fields["rho"].mean()) == pytest.approx(2, rel=0.12)
    assert float(fields["v"].mean()) == pytest.approx(1, rel=1e-3)
    assert (fields["rho"].attrs["units"], fields["j"].attrs["units"]) == ("m^-2", "m^-1 s^-1")


@pytest.mark.slow
def test_given_walls_give_the_width():
    fields = average(walkers(), "x", box="-2,2,0,20", boundary="wall,open", sigma=1.0)
    assert fields.attrs["averaged"]["width"] == 4


@pytest.mark.slow
def test_a_wider_hall_is_left_out():
    fields = average(walkers(hall=5), "x", sigma=1.0)
    assert fields.attrs["box"][0] == pytest.approx([5, 20], abs=0.9)


@pytest.mark.slow
@pytest.mark.parametrize(("backward", "species"), [(0.3, True), (0.02, False)])
def test_opposed_streams_become_species(backward, species):
    fields = average(walkers(backward), "x", sigma=1.0)
    assert ("rho_minus" in fields) == species
    if species:
        assert float(fields["v_minus"].mean()) == pytest.approx(-1, rel=1e-3)
        share = fields["rho_minus"].mean() / (fields["rho_minus"] + fields["rho_plus"]).mean()
        assert float(share) == pytest.approx(0.3, abs=0.04)


def test_random_walks_are_no_streams():
    steps = np.random.default_rng(0).normal(size=(2, 100, 60)) * 0.3
    x, y = (steps.cumsum(axis=1) + np.linspace(0, 8, 60)).reshape(2, -1)
    frame, index = np.indices((100, 60)).reshape(2, -1)
    tracks = hd.read(pd.DataFrame({"id": index, "frame": frame, "x": x, "y": y}), dt=1)
    assert "rho" in average(tracks, "y", sigma=1.0)


def test_fields_keep_their_flux():
    time, x, y = np.arange(3.0), np.linspace(0, 1, 8), np.linspace(0, 5, 6)
    rho, vx, vy = np.random.default_rng(0).uniform(1, 2, (3, 3, 8, 6))
    rho[:, 0] = np.nan
    arrays = {"rho": rho, "vx": vx, "vy": vy}
    given = xr.Dataset(
        {name: (("time", "x", "y"), values) for name, values in arrays.items()},
        {"time": time, "x": x, "y": y},
    )
    fields = average(hd.read(given), "x")
    np.testing.assert_allclose(fields["x"], y)
    np.testing.assert_allclose(fields["rho"], np.nanmean(rho, axis=1))
    np.testing.assert_allclose(fields["rho"] * fields["v"][:, 0], np.nanmean(rho * vy, axis=1))


def test_an_axis_that_is_not_there_is_refused():
    with pytest.raises(hd.InputError, match="axes x, y, so there is no 'z'"):
        average(walkers(count=20), "z")
