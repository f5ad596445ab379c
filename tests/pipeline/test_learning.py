import json
import re
import tomllib
from collections import Counter

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import hydrodask as hd
from hydrodask.parallel import watch_progress
from hydrodask.pipeline.dry_run import estimate
from tests.pipeline.records import write_decay
from tests.regression.increments.systems import brownian
from tests.support import run_cli

QUICK = {"validate": False, "report": False, "chiral": True}


@pytest.fixture(scope="module")
def swimmers(tmp_path_factory):
    path = tmp_path_factory.mktemp("source") / "swimmers.zarr"
    hd.agents.chiral(out=path, seed=2, particles=1080, duration=70)
    return path


def stages_of(*sources, **settings):
    """The number of tasks that each stage had."""
    totals = Counter()
    with watch_progress(lambda stage, done, total: totals.update({stage: done == total and total})):
        hd.learn(*sources, **settings)
    return +totals


def equations_in(folder):
    return json.loads((folder / "candidates.json").read_text())["equations"]


@pytest.mark.slow
def test_the_fish_obey_continuity_and_their_velocity_little_else(shared_data, tmp_path):
    school, out = shared_data / "sunbleak" / "school.npz", tmp_path / "fish"
    flags = "--scale 0.0255 --sigma 0.3 --boundary wall --chiral --no-validate"
    done = run_cli("learn", school, *flags.split(), "--out", out)
    assert done.returncode == 0, done.stderr
    [term] = equations_in(out)["rho"][0]["terms"]
    assert term["term"] == "div(rho*v)"
    assert -1.1 < term["coefficient"] < -0.9
    for expected in ("Dashboard: http://127.0.0.1", "∇·(ρ v)", "Bridged", "v explain little"):
        assert expected in done.stdout
    assert "\x1b" not in done.stdout + done.stderr
    assert "explain little" in (out / "report.html").read_text()
    assert not (out / "model.json").exists()
    assert xr.open_zarr(out / "fields.zarr").v.dims == ("time", "component", "x", "y")


@pytest.mark.slow
def test_the_corridor_reaches_a_report_with_no_nan(shared_data, tmp_path):
    corridor = shared_data / "pedestrians" / "bi_corr_400_b_03.txt"
    result = hd.learn(corridor, out=tmp_path, validate=False)
    assert result.candidates["rho"][0].coefficients == pytest.approx({"div(rho*v)": -1}, abs=0.05)
    page = (tmp_path / "report.html").read_text()
    assert "Kymographs for v" in page
    words = visible_words(page)
    assert len(words) > 500
    assert not {"nan", "-nan", "inf", "-inf"} & words
    assert "null" not in json.dumps(equations_in(tmp_path))


def visible_words(page):
    return set(re.split(r"[^\w-]+", re.sub(r"<[^>]*>", " ", page).lower()))


@pytest.mark.slow
def test_with_no_options_every_choice_has_a_reason_and_the_config_repeats_it(swimmers, tmp_path):
    first = hd.learn(swimmers, out=tmp_path / "first", validate=False, report=False)
    choices = [note for note in first.candidates.notes if note.startswith("Chose")]
    assert len(choices) == 3
    assert all("because" in note for note in choices)
    assert first.candidates["rho"][0].coefficients == pytest.approx({"div(p)": -1}, abs=0.1)
    saved = tomllib.loads((tmp_path / "first" / "config.toml").read_text())
    assert {"sigma", "cutoff", "window", "boundary", "seed"} <= set(saved)
    hd.learn(config=tmp_path / "first" / "config.toml", out=tmp_path / "second")
    assert equations_in(tmp_path / "second") == equations_in(tmp_path / "first")


@pytest.mark.slow
def test_a_change_redoes_only_what_depends_on_it(swimmers, tmp_path):
    options = {**QUICK, "out": tmp_path, "sigma": 4}
    costly = {"coarse-grain", "evaluate terms"}
    assert costly <= set(stages_of(swimmers, **options))
    first = equations_in(tmp_path)
    assert not costly & set(stages_of(swimmers, **options))
    assert equations_in(tmp_path) == first
    assert not costly & set(stages_of(swimmers, **options, remove="p: lap(p)", seed=3))
    redone = set(stages_of(swimmers, **options, cutoff=1.0))
    assert "evaluate terms" in redone
    assert "coarse-grain" not in redone
    assert "coarse-grain" in stages_of(swimmers, **{**options, "sigma": 3.5})


@pytest.mark.slow
def test_conclusions_of_an_earlier_run_do_not_outlive_it(swimmers, tmp_path):
    hd.learn(swimmers, out=tmp_path, **QUICK)
    for name in ("model.json", "report.html", "notes.txt"):
        (tmp_path / name).write_text("earlier")
    hd.learn(swimmers, out=tmp_path, sigma=3, **QUICK)
    assert [path.name for path in tmp_path.glob("[mrn][oe][dpt]*.[jht]*")] == ["notes.txt"]


@pytest.mark.slow
def test_runs_of_different_size_and_density_share_one_fit(swimmers, tmp_path):
    other = hd.agents.chiral(seed=3, particles=1920, duration=40)
    thinned = other.isel(observation=np.arange(other.sizes["observation"]) % 1920 < 1200)
    thinned["count"] = thinned["count"] * 0 + 1200
    result = hd.learn(swimmers, thinned, out=tmp_path, **QUICK)
    sparsest = result.candidates["rho"][0]
    assert sparsest.coefficients == pytest.approx({"div(p)": -0.98}, abs=0.06)
    assert sparsest.r2_by_run == pytest.approx((0.88, 0.88), abs=0.06)
    sigmas = [
        xr.open_zarr(tmp_path / name).attrs["sigma"] for name in ("fields.zarr", "fields-2.zarr")
    ]
    assert sigmas[0] == sigmas[1]


@pytest.mark.slow
def test_a_store_of_fields_is_a_source_too(swimmers, tmp_path):
    hd.learn(swimmers, out=tmp_path / "first", **QUICK)
    hd.learn(tmp_path / "first" / "fields.zarr", out=tmp_path / "second", **QUICK)
    assert equations_in(tmp_path / "second") == equations_in(tmp_path / "first")
    with pytest.raises(hd.InputError, match="already holds fields"):
        hd.learn(tmp_path / "first" / "fields.zarr", out=tmp_path / "third", max_gap=3)


@pytest.mark.slow
def test_a_source_is_never_replaced_by_another_run(swimmers, tmp_path):
    hd.learn(swimmers, out=tmp_path, **QUICK)
    own, before = tmp_path / "fields.zarr", xr.open_zarr(tmp_path / "fields.zarr").load()
    for source in (own, hd.read(own)):
        with pytest.raises(hd.InputError, match="where run 1 would be written"):
            hd.learn(swimmers, source, out=tmp_path, sigma=3, **QUICK)
    assert xr.open_zarr(own).identical(before)


@pytest.mark.parametrize("inside", [True, False])
@pytest.mark.slow
def test_a_store_edited_in_place_is_read_again(swimmers, tmp_path, inside):
    hd.learn(swimmers, out=tmp_path / "first", **QUICK)
    store, out = tmp_path / "first" / "fields.zarr", tmp_path / ("first" if inside else "second")
    before = hd.learn(store, out=out, **QUICK).candidates["rho"][0].coefficients["div(p)"]
    (2 * xr.open_zarr(store)[["p"]].load()).to_zarr(store, mode="r+")
    after = hd.learn(store, out=out, **QUICK).candidates["rho"][0].coefficients["div(p)"]
    assert after == pytest.approx(before / 2)


@pytest.mark.slow
def test_a_saved_config_keeps_what_was_given_and_chooses_the_rest_again(swimmers, tmp_path):
    config = tmp_path / "config.toml"
    first = hd.learn(swimmers, out=tmp_path, **QUICK)
    text = config.read_text().replace(f"cutoff = {first.candidates.cutoff!r}", "cutoff = 1.25", 1)
    config.write_text(text + "\n[cluster]\nworkers = 2\n")
    second = hd.learn(config=config, out=tmp_path, scale=3)
    assert second.fields.attrs["sigma"] == pytest.approx(3 * first.fields.attrs["sigma"], rel=1e-3)
    assert second.candidates.cutoff == 1.25
    assert tomllib.loads(config.read_text())["cluster"] == {"workers": 2}
    hd.learn(swimmers, out=tmp_path, library=hd.Library.preset("chiral").only("rho"), **QUICK)
    with pytest.raises(hd.InputError, match="Library object"):
        hd.learn(config=config, out=tmp_path)


@pytest.mark.slow
def test_shuffled_frames_end_in_no_model(swimmers, tmp_path):
    particles = hd.read(swimmers).compute()
    order = np.random.default_rng(0).permutation(particles.sizes["time"])
    arrays = {
        n: particles[n].to_numpy().reshape(len(order), -1)[order] for n in ("x", "y", "theta")
    }
    np.savez(tmp_path / "shuffled.npz", time=particles.time, **arrays)
    result = hd.learn(tmp_path / "shuffled.npz", out=tmp_path / "run")
    assert result.model is None
    assert result.verdict.startswith("No model")
    assert "successive frames are unrelated" in result.verdict
    assert not (tmp_path / "run" / "model.json").exists()


@pytest.mark.slow
def test_detections_that_nothing_links_give_the_law_of_their_density(tmp_path):
    walk, rng = brownian(), np.random.default_rng(0)
    order = rng.random(walk["x"].shape).argsort(axis=1)
    table = pd.DataFrame({axis: np.take_along_axis(walk[axis], order, 1).ravel() for axis in "xy"})
    table["time"] = walk["time"].repeat(order.shape[1])
    box = {"box": "0,10,0,10", "boundary": "periodic"}
    result = hd.learn(table, out=tmp_path, report=False, confirm=False, **box)
    assert result.model.equations["rho"].coefficients == pytest.approx({"lap(rho)": 0.5}, rel=0.1)
    assert any("Only the density" in each and "--columns id=" in each for each in result.warnings)


def test_a_data_frame_is_a_source(tmp_path):
    particles = hd.agents.active(particles=500, duration=5).compute()
    table = pd.DataFrame({name: particles[name] for name in ("id", "x", "y", "theta")})
    table["time"] = np.repeat(particles.time.to_numpy(), particles["count"])
    result = hd.learn(
        table,
        out=tmp_path,
        fields="rho,v",
        evolve="rho",
        validate=False,
        report=False,
        box=particles.attrs["box"],
        boundary="periodic",
    )
    assert list(result.candidates.equations) == ["rho"]
    assert result.candidates["rho"][0].coefficients == pytest.approx({"div(rho*v)": -1}, abs=0.03)


@pytest.mark.slow
def test_a_dry_run_foresees_the_tasks_and_the_disk(swimmers, tmp_path):
    settings = {**QUICK, "sigma": 3.0, "chunk_frames": 20}
    text = "\n".join(estimate([str(swimmers)], settings))
    totals = stages_of(swimmers, out=tmp_path, **settings)
    assert totals["coarse-grain"] == 8
    for stage in ("coarse-grain", "evaluate terms"):
        assert f"{stage}: at most {totals[stage]} task" in text
    foreseen = float(text.split("Disk: at most ")[1].split(" MiB")[0]) * 2**20
    used = sum(path.stat().st_size for path in tmp_path.rglob("*") if path.is_file())
    assert foreseen / 2 < used < 1.05 * foreseen


@pytest.mark.slow
def test_smoothed_fields_are_kept_apart_from_their_source(tmp_path):
    source, options = write_decay(tmp_path / "u.nc"), {"out": tmp_path / "run", "sigma": 0.2}
    result = hd.learn(source, **options, validate=False, report=False)
    assert result.fields.u.std() < 0.95 * hd.read(source).u.std()
    law = result.candidates.preferred["u"].coefficients
    assert law == pytest.approx({"u": -0.2, "dx(dx(u))": 0.05}, rel=0.01)
    assert set(stages_of(source, **options, validate=False, report=False)) == {"select terms"}
    with pytest.raises(hd.InputError, match="is the source"):
        hd.learn(tmp_path / "run" / "fields.zarr", **options)


@pytest.mark.slow
def test_a_few_snapshots_stop_the_smooth_form_but_not_the_search(tmp_path):
    source = write_decay(tmp_path / "u.nc", frames=6, noise=1e-3)
    with pytest.raises(hd.InputError, match="6 frames"):
        hd.learn(source, out=tmp_path / "smooth", form="smooth")
    result = hd.learn(source, out=tmp_path / "run", confirm=False, report=False)
    assert result.candidates is None
    law = result.closest.equations["u"].coefficients
    assert law == pytest.approx({"u": -0.2, "dx(dx(u))": 0.05}, rel=0.05)
