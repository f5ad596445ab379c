import json

import dask
import numpy as np
import pytest
import xarray as xr

import hydrodask as hd
from hydrodask.domain import Domain
from hydrodask.simulation.initial import initial_state, noisy_state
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


def test_a_cluster_gives_the_same_run(client):
    options = {"duration": 20, "grid": 16, "seed": 3}
    remote = hd.simulate("chiral-pde8", **options).compute()
    with dask.config.set(scheduler="threads"):
        local = hd.simulate("chiral-pde8", **options).compute()
    xr.testing.assert_equal(remote, local)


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
    coarse, fine = (noisy_state(model, domain, (size, size), seed=1) for size in (32, 64))
    np.testing.assert_allclose(fine["v"][:, ::2, ::2], coarse["v"], atol=1e-14)
    np.testing.assert_allclose(coarse["v"].mean(axis=(1, 2)), [0.1, 0], atol=1e-14)
    assert (coarse["rho"].mean(), coarse["rho"].std()) == pytest.approx((0.11, 0.0011))
    assert not np.allclose(noisy_state(model, domain, (32, 32), seed=2)["rho"], coarse["rho"])


def test_the_command_runs_a_file_typed_by_hand(tmp_path):
    def simulate(term, *options):
        equations = {"rho": [{"term": term, "coefficient": 1}]}
        (tmp_path / "model.json").write_text(json.dumps({"equations": equations}))
        return run_cli("simulate", "model.json", "--out", "run.zarr", *options, cwd=tmp_path)

    good = simulate("rho", "--duration", 2, "--grid", 8, "--boundary", "wall,periodic")
    assert good.returncode == 0, good.stderr
    run = xr.open_zarr(tmp_path / "run.zarr", consolidated=False)
    assert float(run["rho"][-1].mean()) == pytest.approx(np.exp(2))
    bad = simulate("rho^2", "--grid", 8)
    assert bad.returncode == 1
    assert "Error: The simulation blew up at t = 0.9" in bad.stderr
    assert "Traceback" not in bad.stderr
