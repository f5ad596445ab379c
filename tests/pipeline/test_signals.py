"""A given signal in time, from its file to the model."""

import shutil

import numpy as np
import pytest
import xarray as xr

import hydrodask as hd
from hydrodask.pipeline.config import read_config
from tests.pipeline.records import write_decay


@pytest.fixture
def lit(tmp_path, monkeypatch):
    """u_t = 0.05 u_xx - 0.2 u + 0.5 light u, which is the dark solution times an exponential."""
    (desk := tmp_path / "desk").mkdir()
    monkeypatch.chdir(desk)
    data = xr.load_dataset(write_decay("dark.nc", frames=90), engine="h5netcdf")
    data["u"] = data.u * np.exp(0.5 * (1 - np.cos(4 * data.time)) / 4)
    data.to_netcdf("lit.nc", engine="h5netcdf")
    time = np.linspace(0, 3, 90)
    np.savetxt("light.csv", np.column_stack([time, np.sin(4 * time)]), delimiter=",")
    return desk


@pytest.mark.slow
def test_the_law_has_the_signal_and_the_model_keeps_it(lit):
    result = hd.learn("lit.nc", out="run", signals=["light=light.csv"], confirm=False, report=False)
    [(name, equation)] = result.closest.equations.items()
    found = {entry.term.fields: entry.coefficient for entry in equation.entries}
    assert (name, len(equation.entries)) == ("u", 3)
    assert found[frozenset({"u", "light"})] == pytest.approx(0.5, rel=0.02)
    assert hd.Model.load("run/model.json").derived == {"light": hd.Signal.load("light.csv")}
    assert "--signal light=light.csv" in result.command
    moved = shutil.copytree(lit, lit.parent / "moved")
    saved = read_config(moved / "run" / "config.toml").settings
    assert saved["signals"] == {"light": str(moved / "light.csv")}


@pytest.mark.parametrize(
    ("signals", "words"),
    [
        ({"light": hd.Signal((0, 2), (0, 1))}, "light is given from t = 0 to 2, but is needed"),
        ({"u": "light.csv"}, "another name"),
        ("light.csv", "with its name"),
    ],
)
def test_a_signal_that_cannot_serve(lit, signals, words):
    with pytest.raises(hd.InputError, match=words):
        hd.learn("lit.nc", out="run", signals=signals)
