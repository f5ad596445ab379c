"""Programs written against release 0.1, and whatever it stored, still work."""

import json
import runpy
import shutil
from contextlib import chdir
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import hydrodask as hd
from hydrodask.validation.results import Validation
from tests.storage.test_golden import keys

SAMPLES = Path(__file__).parent / "golden" / "release-0.1"
THEN = json.loads((SAMPLES / "found.json").read_text())
BURGERS = pytest.approx({"u*dx(u)": -1, "dx(dx(u))": 0.3}, rel=0.01)

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def rerun(tmp_path_factory):
    folder = tmp_path_factory.mktemp("program")
    with chdir(folder):
        runpy.run_path(str(SAMPLES / "program.py"), run_name="__main__")
    return folder


@pytest.fixture
def now(rerun):
    return json.loads((rerun / "found.json").read_text())


def test_the_program_finds_the_same_numbers(now):
    assert now["numbers"] == pytest.approx(THEN["numbers"], rel=0.01)


@pytest.mark.parametrize("part", ["members", "flags"])
def test_no_member_or_flag_is_gone(now, part):
    gone = {name: set(old) - set(now[part].get(name, ())) for name, old in THEN[part].items()}
    assert not {name: lost for name, lost in gone.items() if lost}


def test_every_argument_keeps_its_name_and_place(now):
    def positional(parameters):
        return [name for name, kind in parameters if "POSITIONAL" in kind]

    for function, old in THEN["parameters"].items():
        new = now["parameters"][function]
        assert positional(new)[: len(positional(old))] == positional(old), function
        if not any(kind == "VAR_KEYWORD" for _, kind in new):
            assert dict(old).keys() <= dict(new).keys(), function


@pytest.mark.parametrize("name", ["model.json", "candidates.json", "validation.json"])
def test_results_keep_their_keys(rerun, name):
    old, new = (json.loads((folder / "run" / name).read_text()) for folder in (SAMPLES, rerun))
    assert old.keys() <= new.keys()
    assert (new["format"], new["version"]) == (old["format"], old["version"])
    if name != "validation.json":
        assert keys(old) <= keys(new)


@pytest.mark.parametrize("name", ["particles.zarr", "burgers.zarr", "run/fields.zarr"])
def test_its_stores_open_whole(name):
    xr.testing.assert_equal(hd.read(SAMPLES / name), xr.open_zarr(SAMPLES / name))


def test_its_particles_give_the_same_fields():
    fields = hd.coarse_grain(hd.read(SAMPLES / "particles.zarr"), sigma=1.5, fields="rho")
    np.testing.assert_allclose(fields["rho_wildtype"].mean(), 30 / 64, rtol=1e-6)


def test_its_models_and_verdict_load():
    assert hd.Model.load(SAMPLES / "run" / "model.json").equations["u"].coefficients == BURGERS
    assert hd.Model.load(SAMPLES / "edited.json").equations["u"].coefficients["dx(dx(u))"] == 0.5
    validation = Validation.load(SAMPLES / "run" / "validation.json")
    assert validation.best.equations["u"].coefficients == BURGERS


def test_its_settings_repeat_the_run_in_its_folder_and_its_model_is_kept(tmp_path):
    shutil.copytree(SAMPLES, tmp_path, dirs_exist_ok=True)
    with chdir(tmp_path):
        result = hd.learn(config="run/config.toml", out="run")
    assert result.model.equations["u"].coefficients == BURGERS
    kept = tmp_path / "run" / "earlier" / "1" / "model.json"
    assert kept.read_bytes() == (SAMPLES / "run" / "model.json").read_bytes()
