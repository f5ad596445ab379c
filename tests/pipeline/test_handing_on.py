"""A result can be opened again, moved, repeated and compared."""

import hashlib
import json
import shutil
from pathlib import Path

import pytest
import xarray as xr
from typer.testing import CliRunner

import hydrodask as hd
from hydrodask.cli.app import app
from tests.pipeline.records import write_decay

QUICK = {"confirm": False, "report": False}


@pytest.fixture(scope="module")
def project(tmp_path_factory):
    folder = tmp_path_factory.mktemp("project")
    (folder / "data").mkdir()
    source = write_decay(folder / "data" / "decay.nc")
    return folder, hd.learn(source, out=folder / "run", **QUICK)


@pytest.fixture
def unpacked(project, tmp_path):
    archive = shutil.make_archive(tmp_path / "project", "zip", project[0])
    shutil.unpack_archive(archive, tmp_path / "elsewhere")
    return tmp_path / "elsewhere"


def output_of(*words):
    done = CliRunner().invoke(app, list(map(str, words)), catch_exceptions=False)
    return done.stdout


@pytest.mark.slow
def test_a_loaded_result_is_the_one_that_was_learned(project, unpacked):
    first, again = project[1], hd.load(unpacked / "run")
    assert first.model.equations["u"].coefficients == pytest.approx(
        {"u": -0.2, "dx(dx(u))": 0.05}, rel=0.01
    )
    for name in ("model", "grade", "verdict", "warnings", "notes", "command", "advice"):
        assert getattr(again, name) == getattr(first, name)
    assert again.search.tried == first.search.tried
    assert again.candidates.equations == first.candidates.equations
    assert again.candidates.refit("u", ["u"]) == first.candidates.refit("u", ["u"])
    (unpacked / "run" / "moments.npz").unlink()
    assert hd.load(unpacked / "run").candidates.equations == first.candidates.equations


@pytest.mark.slow
def test_a_folder_of_the_first_release_loads():
    folder = Path(__file__).parents[1] / "golden" / "release-0.1" / "run"
    result, saved = hd.load(folder), json.loads((folder / "candidates.json").read_text())
    assert result.model.equations == hd.Model.load(folder / "model.json").equations
    assert result.candidates.to_json()["equations"] == saved["equations"]
    assert result.candidates.to_pandas().unit["u", 0, "u*dx(u)"] == "L T⁻¹ [u]⁻¹"
    assert "no checksum was taken" in output_of("info", folder)


def test_info_shows_what_a_result_was_made_from(project):
    folder, result = project
    checksum = hashlib.sha256((folder / "data" / "decay.nc").read_bytes()).hexdigest()
    shown = output_of("info", folder / "run")
    for words in (
        checksum,
        "unchanged",
        "confirm = False",
        f"hydrodask {hd.__version__}",
        result.verdict,
    ):
        assert words in shown
    assert json.loads(output_of("info", folder / "run", "--json"))["grade"] == "validated"


@pytest.mark.slow
def test_a_moved_folder_repeats_from_the_data_beside_it(project, unpacked):
    again = hd.learn(config=unpacked / "run" / "config.toml", out=unpacked / "again")
    assert again.provenance["inputs"][0]["path"] == str(unpacked / "data" / "decay.nc")
    assert again.model == project[1].model
    assert again.warnings == project[1].warnings


@pytest.mark.slow
def test_a_changed_input_is_named(unpacked):
    source = unpacked / "data" / "decay.nc"
    data = xr.load_dataset(source, engine="h5netcdf")
    data.u[7, 3] += 1e-9
    data.to_netcdf(source, engine="h5netcdf")
    assert "decay.nc (changed)" in output_of("info", unpacked / "run")
    config = unpacked / "run" / "config.toml"
    for options in ({"config": config, "out": unpacked / "again"}, {"out": unpacked / "run"}):
        again = hd.learn(
            *([] if "config" in options else [source]), **options, validate=False, report=False
        )
        assert f"{source} has changed" in again.warnings[0]


@pytest.mark.slow
def test_data_in_memory_have_a_checksum_too(project, tmp_path):
    data = xr.load_dataset(project[0] / "data" / "decay.nc", engine="h5netcdf")
    sums = [
        hd.learn(each, out=tmp_path / str(n), validate=False, report=False).provenance["inputs"][0][
            "sha256"
        ]
        for n, each in enumerate([data, data.copy(deep=True), data.assign(u=data.u * 2)])
    ]
    assert sums[0] == sums[1] != sums[2]


def test_a_rerun_keeps_the_model_that_it_replaces(project, unpacked):
    out, source = unpacked / "run", unpacked / "data" / "decay.nc"
    again = hd.learn(source, out=out, validate=False, report=False)
    assert not (out / "model.json").exists()
    assert hd.Model.load(out / "earlier" / "1" / "model.json") == project[1].model
    assert "earlier/1" in again.provenance["moved"][0]


@pytest.mark.slow
def test_a_time_limit_is_said_and_a_rerun_goes_on(tmp_path):
    # Too few frames for the forms that are tried first.
    source = write_decay(tmp_path / "decay.nc", frames=5, noise=1e-3)
    stopped = hd.learn(source, out=tmp_path, time_limit=1e-6, **QUICK)
    assert "time limit" in stopped.verdict
    assert hd.load(tmp_path).search.timed_out
    finished = hd.learn(source, out=tmp_path, **QUICK)
    assert "time limit" not in finished.verdict
    assert finished.search.tried[0] == stopped.search.tried[0]
    law = finished.closest.equations["u"].coefficients
    assert law == pytest.approx({"u": -0.2, "dx(dx(u))": 0.05}, rel=0.05)


def test_a_folder_without_a_finished_run_is_no_result(unpacked):
    with pytest.raises(hd.InputError, match="holds no result"):
        hd.load(unpacked / "data")
    (unpacked / "run" / "result.json").unlink()
    with pytest.raises(hd.InputError, match="has not finished"):
        hd.load(unpacked / "run")


def model_of(diffusivity, *more, unit="mm"):
    terms = [{"term": "lap(u)", "coefficient": diffusivity, "stderr": 0.03}, *more]
    return hd.Model({"u": terms}, dimensions=1, info={"length_unit": unit, "time_unit": "s"})


@pytest.mark.parametrize(("other", "differs"), [(0.62, False), (0.64, True)])
def test_a_difference_is_counted_in_joint_errors(other, differs):
    row = hd.compare(model_of(0.5), model_of(other)).loc["u", "lap(u)"]
    assert row.errors_apart == pytest.approx((other - 0.5) / (0.03 * 2**0.5))
    assert (row.differs, row.unit) == (differs, "mm² s⁻¹")


def test_a_comparison_matches_spellings_and_minds_terms_and_units(project, tmp_path):
    model_of(0.5).save(tmp_path / "other.json")
    shown = output_of("compare", project[0] / "run", tmp_path / "other.json")
    assert shown.count("mm² s⁻¹") == 1
    assert "Not every run has u (for u)" in shown
    with pytest.raises(hd.InputError, match=r"length unit is mm in .*, but µm in"):
        hd.compare(project[1], model_of(0.5, unit="µm"))
