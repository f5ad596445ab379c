"""`fit` and `validate`, from the user's equations to the folder."""

import json

import pandas as pd
import pytest

import hydrodask as hd
from hydrodask.pipeline.config import Config
from hydrodask.pipeline.folder import claim
from hydrodask.pipeline.own_equations import OwnEquations
from hydrodask.pipeline.own_model import run_validation
from tests.pipeline.records import LAW, write_decay
from tests.report.records import Page


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    return write_decay(tmp_path_factory.mktemp("data") / "decay.nc", noise=0.005)


@pytest.fixture(scope="module")
def fitted(source):
    return hd.fit(LAW, source, out=source.parent / "fit", confirm=False)


@pytest.mark.slow
def test_named_values_reach_the_result_the_tables_and_the_report(source, fitted):
    out = source.parent / "fit"
    assert fitted.parameters.values == pytest.approx({"D": 0.05, "k": 0.2}, rel=0.03)
    assert hd.Model.load(out / "model.json") == fitted.model
    assert hd.load(out).parameters.errors == pytest.approx(fitted.parameters.errors)
    table = pd.read_csv(out / "parameters.csv", index_col="name")
    assert table.unit.to_dict() == {"D": "mm² s⁻¹", "k": "s⁻¹"}
    # More of either damps the waves, so one makes up for the other.
    assert -1 < table.loc["D", "correlation with k"] < -0.3
    page = Page(out / "report.html")
    assert "A model passed validation" in page.text("top")
    assert "The unknowns" in page.text("equations")
    assert fitted.command in page.text("search")
    assert "Forecast of u" in page.pictures
    assert all(check.sentence in page.text("validation") for check in fitted.validation.checks)
    assert page.not_numbers == []


@pytest.mark.slow
def test_the_saved_settings_repeat_a_fit_and_are_no_use_to_learn(source, fitted, tmp_path):
    config = source.parent / "fit" / "config.toml"
    assert hd.fit(config=config).model == fitted.model
    with pytest.raises(hd.InputError, match="hydrodask fit --config"):
        hd.learn(config=config, out=tmp_path)


@pytest.mark.parametrize(
    ("text", "fields"),
    [
        ("dt(rho) = D*lap(rho)", ["rho"]),
        ("dt(rho) = -v*div(p)", None),
        ("dt(rho_A) = -c*div(p_A); dt(p_A) = -k*p_A - c*div(Q_A)", ["rho", "p", "Q"]),
    ],
)
def test_particles_are_summed_into_the_fields_that_the_equations_name(tmp_path, text, fields):
    (source := tmp_path / "tracks.csv").write_text("frame,x,y\n0,1,1\n1,2,2\n")
    assert OwnEquations.of(text).gather([source], None, {})[1].get("fields") == fields


@pytest.mark.slow
def test_fields_in_memory_need_no_folder_and_a_value_can_be_fixed(source):
    result = hd.fit(LAW, [hd.read(source)], fixed={"k": 0.2}, confirm=False)
    assert result.parameters.values == pytest.approx({"D": 0.05}, rel=0.03)
    assert result.report is None


@pytest.mark.slow
def test_an_incomplete_law_is_labelled_in_its_own_file(source, tmp_path):
    result = hd.fit("dt(u) = -k*u", source, out=tmp_path, report=False)
    assert result.grade != "validated"
    assert result.model is None
    assert not (tmp_path / "model.json").exists()
    name = "approximate.json" if result.grade == "approximate" else "unvalidated.json"
    saved = json.loads((tmp_path / name).read_text())
    assert (saved["grade"], saved["verdict"]) == (result.grade, result.verdict)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "options", "words"),
    [
        ("dt(u) = D*lap(u", {}, "does not parse"),
        ("dt(u) = a*b*u", {}, "determine a and b"),
        (LAW, {"fixed": "k"}, "NAME=NUMBER"),
        (LAW, {"degree": 2}, "--degree steers the search"),
        ("fit/model.json", {}, "would take its place"),
    ],
)
def test_a_mistake_leaves_the_earlier_fit_where_it_is(
    source, fitted, monkeypatch, model, options, words
):
    monkeypatch.chdir(source.parent)
    with pytest.raises(hd.InputError, match=words):
        hd.fit(model, source, out="fit", **options)
    assert hd.Model.load("fit/model.json") == fitted.model


@pytest.mark.slow
@pytest.mark.parametrize(("rate", "passes"), [(-0.2, True), (0.3, False)])
def test_a_model_file_is_judged_as_it_stands(source, tmp_path, rate, passes):
    model = hd.Model({"u": {"lap(u)": 0.05, "u": rate}}, dimensions=1, info={"grade": "stale"})
    model.save(path := tmp_path / "given.json")
    with claim(tmp_path / "run") as folder:
        settings = {"confirm": False, "report": False}
        result = run_validation(
            OwnEquations.to_judge(str(path)), [source], settings, folder, Config()
        )
    assert result.closest.equations == model.equations
    assert (result.grade == "validated") == passes == (tmp_path / "run" / "model.json").exists()
    assert result.closest.info.get("grade") != "stale"
