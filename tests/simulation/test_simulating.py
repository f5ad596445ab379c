import json

import dask
import numpy as np
import pytest
import xarray as xr
from typer.testing import CliRunner

import hydrodask as hd
from hydrodask.cli.app import app
from hydrodask.domain import Domain
from hydrodask.errors import NoRoomError
from hydrodask.geometry.arenas import Disc
from hydrodask.simulation.initial import initial_state, noisy_state
from hydrodask.simulation.simulating import load_model
from hydrodask.storage.fields import write_fields
from hydrodask.storage.layout import field_dataset
from tests.simulation import cases
from tests.support import run_cli


def dataset(domain, states, times):
    arrays = {name: np.stack([state[name] for state in states]) for name in states[0]}
    shape = arrays["rho"].shape[1:]
    nodes = [domain.nodes(axis, size) for axis, size in enumerate(shape)]
    return field_dataset(arrays, time=np.array(times), nodes=nodes, domain=domain)


@pytest.fixture
def wave():
    case = cases.sound_wave("wall", "periodic")
    return case, dataset(case.domain, [case.exact(5), case.exact(6)], [5, 6])


def test_a_run_continues_from_a_frame_a_dataset_or_a_store(wave, tmp_path):
    case, fields = wave
    write_fields(tmp_path / "data.zarr", fields, fingerprint="")
    for initial in (fields.isel(time=0), fields, tmp_path / "data.zarr"):
        run = hd.simulate(case.model, initial, duration=1, interval=0.4)
        np.testing.assert_allclose(run["time"], [5, 5.4, 5.8, 6])
        np.testing.assert_allclose(run["p"][-1], fields["p"][-1], atol=1e-13)
    assert run.attrs["outcome"] == "finished"
    assert run.attrs["boundary"] == ["wall", "periodic"]
    with pytest.raises(hd.InputError, match="would be lost"):
        hd.simulate(case.model, tmp_path / "data.zarr", out=tmp_path / "data.zarr")


@pytest.mark.slow
@pytest.mark.parametrize("form", ["record", "one frame", "scalar time", "no time", "memory"])
def test_a_run_starts_from_fields_that_another_program_wrote(form, tmp_path):
    x, y = np.arange(20) / 2, np.arange(8) * 0.875
    heat = np.broadcast_to(np.cos(0.2 * np.pi * x), (2, 8, 20))
    theirs = xr.Dataset({"c": (("time", "y", "x"), heat)}, {"time": [0.0, 1.0], "x": x, "y": y})
    if form != "record":
        theirs = theirs.isel(time=[0] if form == "one frame" else 0, drop=form == "no time")
    theirs.to_netcdf(path := tmp_path / "start.nc", engine="h5netcdf")
    model = hd.Model({"c": {"lap(c)": 0.3}}, fields={"c": 0}, dimensions=2)
    run = hd.simulate(model, theirs if form == "memory" else path, duration=2)
    np.testing.assert_allclose(run.attrs["box"], [[0, 10], [0, 7]])
    decay = np.exp(-0.3 * (0.2 * np.pi) ** 2 * 2)
    np.testing.assert_allclose(run["c"][-1], decay * heat[0].T, atol=1e-12)


@pytest.mark.parametrize(("model", "message"), [(None, "no model passes"), ({}, "not dict")])
def test_something_that_is_no_model_is_named(model, message):
    with pytest.raises(hd.InputError, match=message):
        hd.simulate(model)


@pytest.mark.slow
def test_a_cluster_gives_the_same_run(client):
    options = {"duration": 20, "grid": 16, "seed": 3}
    remote = hd.simulate("chiral-pde8", **options).compute()
    with dask.config.set(scheduler="threads"):
        local = hd.simulate("chiral-pde8", **options).compute()
    xr.testing.assert_equal(remote, local)


@pytest.mark.slow
def test_dedalus_runs_from_a_task(real_dedalus, client, wave):
    case, fields = wave
    run = hd.simulate(case.model, fields, solver="dedalus", ranks=2, interval=1, step=0.02)
    np.testing.assert_allclose(run["p"][-1], fields["p"][-1], atol=1e-6)
    assert run.attrs["solver"] == "dedalus"


def test_supplied_fields_follow_the_data_between_outputs():
    """v rises and falls between two outputs, and carries the density by the area under it."""
    case = cases.carried_wave()
    states = [case.exact(0) | {"v": np.full((1, 12), v)} for v in (0, 1, 0)]
    fields = dataset(case.domain, states, [0, 0.7, 2])
    run = hd.simulate(case.model, fields, interval=2, tolerance=1e-9)
    (x,), (k,) = cases.angles(case.domain, (12,))
    assert run["time"].values.tolist() == [0, 2]
    np.testing.assert_allclose(run["rho"][-1], 1 + 0.4 * np.sin(x - k), atol=1e-7)
    with pytest.raises(hd.InputError, match="only until t = 2"):
        hd.simulate(case.model, fields, duration=3)
    with pytest.raises(hd.InputError, match="no equation for v"):
        hd.simulate(case.model)


def test_blow_up_keeps_the_frames_before_it():
    model = hd.Model({"rho": {"rho^2": 1}}, dimensions=1)
    with pytest.warns(RuntimeWarning, match="blew up"):
        run = hd.simulate(model, duration=10, interval=0.4, grid=8)
    np.testing.assert_allclose(run["time"], [0, 0.4, 0.8])
    assert run.attrs["outcome"] == "blew up"
    assert "blew up at t = 0.9" in run.attrs["warnings"][-1]
    assert any("names no box" in note for note in run.attrs["notes"])


def test_a_negative_density_is_reported():
    run = hd.simulate(hd.Model({"rho": {"1": -1}}, dimensions=1), duration=3, interval=1.5, grid=8)
    assert run.attrs["warnings"] == ["The density rho went below zero, first at t = 1.5."]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"grid": 10**6}, r"GB.*Use --grid \d+,\d+"),
        ({"grid": 10**6, "solver": "dedalus"}, "Use --grid"),
        ({"grid": "8,8,8"}, "2 axes"),
        ({"grid": 7.5}, "number of nodes"),
        ({"box": "0,1"}, "1 axes"),
        ({"boundary": "open"}, "periodic or wall"),
        ({"duration": -1}, "duration"),
        ({"interval": 1e-9}, "--interval"),
        ({"solver": "euler"}, "builtin or dedalus"),
        ({"ranks": 2}, "--solver dedalus"),
        ({"seed": -1}, "seed"),
        ({"initial": xr.Dataset()}, "must be fields"),
    ],
)
def test_mistakes_are_refused_before_anything_is_written(tmp_path, options, message):
    with pytest.raises(hd.InputError, match=message):
        hd.simulate("chiral-pde1", out=tmp_path / "run.zarr", **options)
    assert not (tmp_path / "run.zarr").exists()


def test_open_axes_close_and_masks_are_filled():
    domain = cases.box("open", "wall")
    x, _ = np.meshgrid(domain.nodes(0, 12), domain.nodes(1, 6), indexing="ij")
    holed = np.where(x > 3.9, np.nan, 2.0)
    state, closed = initial_state(dataset(domain, [{"rho": x**2, "c": holed}], [0]), (16, 8))
    assert closed.boundaries == ("periodic", "wall")
    np.testing.assert_allclose(state["rho"][:, 3], closed.nodes(0, 16) ** 2, atol=1e-12)
    np.testing.assert_allclose(state["c"], 2)


def test_a_coarser_grid_drops_short_waves_instead_of_folding_them():
    domain = cases.box("periodic", "wall")

    def fields(shape, short):
        (x, y), _ = cases.angles(domain, shape)
        p = [np.sin(x) * np.cos(y), np.cos(x) * np.sin(2 * y) + short * np.sin(9 * y)]
        return {"rho": 1 + np.cos(y) + short * np.cos(7 * x), "p": np.array(p)}

    state, _ = initial_state(dataset(domain, [fields((20, 20), 1)], [0]), (8, 6))
    for name, expected in fields((8, 6), 0).items():
        np.testing.assert_allclose(state[name], expected, atol=1e-13)


def test_noise_depends_on_the_seed_and_not_on_the_grid():
    model = hd.Model.example("quincke")
    domain = Domain.from_attrs(model.info)
    coarse, fine = (noisy_state(model, domain, (size, size), seed=1) for size in (64, 128))
    np.testing.assert_allclose(fine["v"][:, ::2, ::2], coarse["v"], atol=1e-14)
    np.testing.assert_allclose(coarse["v"].mean(axis=(1, 2)), [0.1, 0], atol=1e-14)
    assert (coarse["rho"].mean(), coarse["rho"].std()) == pytest.approx((0.11, 0.0011))
    assert not np.allclose(noisy_state(model, domain, (64, 64), seed=2)["rho"], coarse["rho"])


@pytest.mark.slow
def test_the_command_runs_a_file_typed_by_hand(tmp_path, monkeypatch):
    def command(term, *options):
        equations = {"rho": [{"term": term, "coefficient": 1}]}
        (tmp_path / "model.json").write_text(json.dumps({"equations": equations}))
        return ["simulate", "model.json", "--out", "run.zarr", *map(str, options)]

    def simulate(*arguments):
        done = CliRunner().invoke(app, command(*arguments), catch_exceptions=False)
        assert done.exit_code == 0, done.output
        return done

    monkeypatch.chdir(tmp_path)
    simulate("rho", "--duration", 2, "--grid", 8, "--boundary", "wall,periodic")
    run = xr.open_zarr(tmp_path / "run.zarr", consolidated=False)
    assert float(run["rho"][-1].mean()) == pytest.approx(np.exp(2))
    good = simulate("rho", "--duration", 1, "--grid", 8, "--start", "rho=x", "--solver", "volumes")
    assert "of the volumes solver" in good.stdout
    run = xr.open_zarr(tmp_path / "run.zarr", consolidated=False)
    np.testing.assert_allclose(run["rho"][-1, :, 0], np.e * run["x"], rtol=1e-4)
    bad = run_cli(*command("rho^2", "--grid", 8))
    assert bad.returncode == 1
    assert "Error: The simulation blew up at t = 0.9" in bad.stderr
    assert "Traceback" not in bad.stderr
    assert "SimulationWarning" not in bad.stderr


def heat_through_a_window():
    time, x = np.array([0, 0.02, 0.05, *np.linspace(0.1, 1, 37)]), np.linspace(0.2, 2.9, 25)
    u = np.exp(-0.4 * time)[:, None] * np.sin(2 * x) + x
    return xr.Dataset({"u": (("time", "x"), u)}, {"time": time, "x": x})


@pytest.mark.slow
def test_open_sides_follow_a_raw_recording_and_keep_its_nodes_and_times(tmp_path):
    data, model = heat_through_a_window(), hd.Model({"u": "0.1*lap(u)"}, dimensions=1)
    data.to_netcdf(path := tmp_path / "rod.nc", engine="h5netcdf")
    run = hd.simulate(model, path)
    assert (run.attrs["method"], run.attrs["boundary"]) == ("volumes", ["open"])
    xr.testing.assert_allclose(run["u"], data["u"], atol=1e-4)
    finer = hd.simulate(model, path, grid=49, duration=0.5)
    xr.testing.assert_allclose(finer["u"][:, ::2], data["u"][:20], atol=1e-3)
    with pytest.warns(RuntimeWarning, match="kept their last values"):
        hd.simulate(model, path, duration=2, boundary="open")
    assert hd.simulate(model, data.isel(time=[0]), duration=1).attrs["boundary"] == ["periodic"]


def test_a_second_rate_starts_from_the_frames_and_is_stored():
    time, x = np.arange(6) / 20, np.arange(16) * np.pi / 8
    data = xr.Dataset({"u": (("time", "x"), np.sin(x - time[:, None]))}, {"time": time, "x": x})
    model = hd.Model({"u": "lap(u)"}, orders={"u": 2}, dimensions=1)
    half = hd.simulate(model, data, duration=1, boundary="periodic", interval=1)
    whole = hd.simulate(model, half.isel(time=-1), duration=1, interval=1)
    np.testing.assert_allclose(whole["u"][-1], np.sin(x - 2), atol=1e-5)
    np.testing.assert_allclose(whole["dt_u"][-1], -np.cos(x - 2), atol=1e-5)


@pytest.mark.slow
def test_a_saved_arena_relation_and_noise_all_run(tmp_path):
    geometry = Domain(((-1, 1), (-1, 1)), ("wall", "wall"), Disc(0, 0, 1))
    hd.Model(
        {"rho": "-div(rho*v) + 0.05*lap(rho)"}, relations={"v": "-0.1*r"},
        derived={"r": "position"},
        noise={"rho": hd.Noise(0.3, True, "rho")}, geometry=geometry, info={"means": {"rho": 1e4}},
    ).save(path := tmp_path / "dish.json")  # fmt: skip
    options = {"grid": 12, "duration": 1, "interval": 1, "noise": 0}
    a, b, c = (hd.simulate(path, seed=seed, **options) for seed in (1, 1, 2))
    assert a["rho"].equals(b["rho"])
    assert not a["rho"].equals(c["rho"])
    assert np.isnan(a["rho"][:, 0, 0]).all()
    np.testing.assert_allclose(*a["rho"].sum(["x", "y"]), rtol=1e-13)
    np.testing.assert_allclose(a["v"][-1, 0, :, 6], -0.1 * a["x"])
    drift = hd.simulate(path, drift_only=True, **options)["rho"][-1].to_numpy()
    np.testing.assert_allclose(drift, drift.T, rtol=1e-4)


@pytest.mark.slow
def test_a_start_is_given_by_means_arrays_functions_or_formulas():
    model = hd.Model({"rho": "lap(rho)", "p": "-p", "c": "-c", "h": "-h"})
    h = np.arange(48.0).reshape(8, 6)
    start = {"rho": 3, "p": ["x", lambda x, y: 2 * y], "h": h}
    first = hd.simulate(model, start, box=[0, 8, 0, 6], duration=0.01, solver="volumes").isel(
        time=0
    )
    assert (float(first["rho"].mean()), float(first["rho"].std())) == pytest.approx((3, 0.03))
    np.testing.assert_allclose(first["p"][:, 5, 2], [5, 4])
    np.testing.assert_allclose(first["h"], h)
    for bad, message in [
        ({"r": 1}, "does not start from 'r'"),
        ({"p": h}, "start of p has shape"),
        ({"c": "log(x)"}, r"c = log\(x\) is not finite.*x = 0"),
    ]:
        with pytest.raises(hd.InputError, match=message):
            hd.simulate(model, bad)


def test_tiles_continue_the_data_through_walls(wave):
    case, fields = wave
    run = hd.simulate(case.model, fields, tile=(2, 3), duration=1, interval=1, noise=0)
    nx, ny = fields["rho"].shape[1:]
    assert run["rho"].shape == (2, 2 * nx, 3 * ny)
    np.testing.assert_allclose(run["p"][-1, :, :nx, ny : 2 * ny], fields["p"][-1], atol=1e-12)


@pytest.mark.slow
def test_a_larger_box_keeps_the_resolution_and_starts_with_short_waves():
    run = hd.simulate("chiral-pde8", box=[0, 400, 0, 100], duration=0.01, interval=1)
    assert run["rho"].shape[1:] == (256, 64)
    power = (np.abs(np.fft.rfft(run["rho"][0].to_numpy(), axis=0)) ** 2).mean(axis=1)
    assert power[60:90].mean() == pytest.approx(power[1:30].mean(), rel=0.2)
    with pytest.warns(RuntimeWarning, match="needs --grid 256,256"):
        hd.simulate("chiral-pde8", box=[0, 400, 0, 400], grid=16, duration=0.01, interval=1)


def test_a_signal_comes_from_a_table_and_must_cover_the_run(tmp_path):
    model = hd.Model({"c": "light"}, fields={"c": 0, "light": 0}, dimensions=1)
    (path := tmp_path / "light.csv").write_text("time (s), light\n0, 0\n1, 4\n2, 0\n")
    options = {"signals": {"light": path}, "grid": 4, "noise": 0, "interval": 2}
    np.testing.assert_allclose(hd.simulate(model, duration=2, **options)["c"][-1], 4)
    with pytest.raises(hd.InputError, match=r"signal light is given from t = 0 to 2.*0 to 3"):
        hd.simulate(model, duration=3, **options)
    path.write_text("0;0\n1,5;4\n")
    with pytest.raises(hd.InputError, match=r"light\.csv, line 2"):
        hd.simulate(model, duration=2, **options)


@pytest.mark.slow
def test_a_term_too_large_to_rearrange_is_refused():
    model = hd.Model({"u": "lap(lap(lap(lap(lap(u^12)))))"}, dimensions=3)
    with pytest.raises(hd.InputError, match="over 25,000 ways"):
        hd.simulate(model)


def test_a_folder_does_not_hide_an_example(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("fish", "run"):
        (tmp_path / name).mkdir()
    assert load_model("fish") == hd.Model.example("fish")
    with pytest.raises(hd.InputError, match="run is a folder"):
        load_model("run")


@pytest.mark.slow
def test_frames_that_would_fill_the_disk_are_refused(tmp_path):
    model = hd.Model({"u": "lap(u)"}, dimensions=1)
    with pytest.raises(NoRoomError, match=r"would write.*longer --interval"):
        hd.simulate(model, duration=9e6, interval=1, grid=10**6, out=tmp_path / "run.zarr")
    assert not list(tmp_path.iterdir())
