import warnings

import dask
import numpy as np
import pytest
import xarray as xr

from hydrodask.errors import InputError
from hydrodask.parallel import run_graph, watch_progress
from hydrodask.storage import fields as field_stores
from hydrodask.storage.fields import FieldStore, append_fields, as_field_store, write_fields
from hydrodask.storage.stores import is_current, open_store, update_attrs
from tests.storage.samples import DOMAIN, fields


@pytest.fixture
def path(tmp_path):
    write_fields(tmp_path / "fields.zarr", fields().chunk(time=3), fingerprint="first")
    return tmp_path / "fields.zarr"


def observed(calls, *, fail_after=np.inf):
    """Lazy fields whose chunks come from one task each, which records its first time."""

    def make(block):
        if len(calls) >= fail_after:
            raise ZeroDivisionError
        calls.append(float(block.time[0]))
        return block

    template = fields().chunk(time=2)
    return xr.map_blocks(make, template, template=template)


@pytest.mark.slow
@pytest.mark.parametrize("chunks", [None, {"time": 3}, {"time": (1, 4, 2, 3), "x": 2}])
def test_fields_come_back_whole_here_and_in_plain_xarray(tmp_path, chunks):
    given = fields().assign_coords(frame=("time", np.arange(10) + 5))
    shuffled = given.transpose("y", ..., "time")
    write_fields(tmp_path / "s", shuffled.chunk(chunks) if chunks else shuffled, fingerprint="")
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        plain = xr.open_zarr(tmp_path / "s").load()
    xr.testing.assert_equal(plain, given)
    xr.testing.assert_equal(open_store(tmp_path / "s"), given)
    assert (plain["rho"].units, plain["x"].units, plain["time"].units) == ("m^-2", "m", "s")


def test_the_store_describes_and_reads_its_fields(path):
    store = FieldStore(path)
    assert (store.domain, store.ranks) == (DOMAIN, {"rho": 0, "p": 1, "Q": 2})
    assert store.variable_attrs["rho"]["density"] == 1
    np.testing.assert_array_equal(store.nodes[1], DOMAIN.nodes(1, 3))
    assert set(store.read(0, 1)) == {"rho", "p", "Q"}
    np.testing.assert_array_equal(store.read(2, 8)["Q"], fields()["Q"][2:8])
    assert list(store.read(8, 99, ["bridged"])["bridged"]) == [8, 9]


def test_each_chunk_is_computed_once_for_all_variables(tmp_path):
    calls = []
    write_fields(tmp_path / "s", observed(calls), fingerprint="")
    assert sorted(calls) == [0, 1, 2, 3, 4]


def test_a_chunk_is_one_task_unless_it_shares_work_with_others(tmp_path, path, monkeypatch):
    sizes = []

    def count(stage, graph, keys, **options):
        sizes.append(len(graph))
        run_graph(stage, graph, keys, **options)

    monkeypatch.setattr(field_stores, "run_graph", count)
    stored = open_store(path)[["rho"]]
    write_fields(tmp_path / "alone", stored.assign(twice=2 * stored.rho), fingerprint="")
    centred = stored.assign(rho=stored.rho - stored.rho.mean("time"))
    write_fields(tmp_path / "shared", centred, fingerprint="")
    assert sizes[0] == 4 < sizes[1]
    xr.testing.assert_equal(open_store(tmp_path / "shared"), centred)


@pytest.mark.slow
@pytest.mark.parametrize("fingerprint", ["same", "changed"])
def test_only_the_same_work_resumes_from_finished_chunks(tmp_path, fingerprint):
    path, calls, progress = tmp_path / "s", [], []
    with dask.config.set(num_workers=1), pytest.raises(ZeroDivisionError):
        write_fields(path, observed([], fail_after=3), fingerprint="same")
    finished = {int(chunk.name.split(".")[1]) for chunk in path.glob("Q/c.*")}
    assert finished
    assert not is_current(path, "same")
    assert not xr.open_zarr(path).variables
    with pytest.raises(InputError, match="incomplete"):
        open_store(path)

    with watch_progress(lambda *report: progress.append(report[1:])):
        write_fields(path, observed(calls), fingerprint=fingerprint)
    kept = finished if fingerprint == "same" else set()
    assert sorted(calls) == sorted(set(range(5)) - kept)
    assert (progress[0], progress[-1]) == ((len(kept), 5), (5, 5))
    xr.testing.assert_equal(open_store(path), fields())


@pytest.mark.slow
def test_workers_write_the_chunks_of_persisted_fields(tmp_path, client):
    write_fields(tmp_path / "s", fields().chunk(time=3).persist(), fingerprint="")
    xr.testing.assert_equal(xr.open_zarr(tmp_path / "s"), fields())


def test_a_store_can_be_replaced_by_a_selection_of_itself(path):
    write_fields(path, open_store(path).isel(time=slice(4, None)), fingerprint="second")
    xr.testing.assert_equal(open_store(path), fields().isel(time=slice(4, None)))
    assert [entry.name for entry in path.parent.iterdir()] == [path.name]


def test_appended_pieces_make_one_store_and_the_last_attributes_win(tmp_path, monkeypatch):
    monkeypatch.setattr(field_stores, "CHUNK_BYTES", 3 * fields()["Q"][0].nbytes)
    pieces = [fields().isel(time=part) for part in ([0], slice(1, 8), slice(8, 10), slice(0, 0))]
    pieces[-1].attrs["outcome"] = "finished"
    append_fields(tmp_path / "s", pieces, fingerprint="")
    xr.testing.assert_equal(xr.open_zarr(tmp_path / "s"), fields())
    store = FieldStore(tmp_path / "s")
    assert (store.chunk_frames, store.attrs["outcome"]) == (3, "finished")


@pytest.mark.parametrize(
    ("pieces", "message"),
    [
        ([], "no frames"),
        ([fields(), fields()], "0 comes after 4.5"),
        ([fields(), fields().drop_vars("Q")], "change between frames"),
    ],
)
def test_pieces_that_do_not_follow_on_are_refused(tmp_path, pieces, message):
    with pytest.raises(InputError, match=message):
        append_fields(tmp_path / "s", pieces, fingerprint="")


def test_updating_attributes_keeps_the_store_current(path):
    update_attrs(path, {"notes": ["Bridged 3 gaps."]})
    assert xr.open_zarr(path).attrs["notes"] == ["Bridged 3 gaps."]
    assert is_current(path, "first")
    assert as_field_store(open_store(path)).path == str(path)


@pytest.mark.parametrize(
    "change",
    [
        lambda f: f.isel(time=slice(2, 7)),
        lambda f: f.isel(time=slice(None, None, 2)),
        lambda f: f.assign(rho=f.rho + 1),
        lambda f: f.assign(rho=f.rho.assign_attrs(density=0)),
        lambda f: f.assign_attrs(sigma=9),
        lambda f: f.assign_coords(time=f.time + 1),
        lambda f: f.rename(p="v"),
        lambda f: f[["rho"]],
    ],
)
def test_changes_to_a_dataset_are_never_lost(path, change):
    changed = change(open_store(path))
    found = as_field_store(changed).dataset()
    xr.testing.assert_equal(found, changed)
    assert (found.sigma, found.rho.attrs) == (changed.sigma, changed.rho.attrs)


def test_a_scratch_copy_is_reused_until_the_values_change():
    given = fields()
    first = as_field_store(given)
    assert as_field_store(given).token == first.token
    given["rho"].values[0, 0, 0] = 77
    assert as_field_store(given).read(0, 1)["rho"][0, 0, 0] == 77


def test_a_single_frame_becomes_a_store(path):
    assert list(as_field_store(open_store(path).isel(time=3)).time) == [1.5]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda f: f.drop_attrs(), r"hd\.read"),
        (lambda f: f.rho, r"hd\.read"),
        (lambda f: f.isel(x=0), "a field needs"),
        (lambda f: f.isel(component=[0]), "a field needs"),
        (lambda f: f.isel(component=[1, 0]), "order"),
        (lambda f: f.isel(x=slice(3)), "cropping"),
        (lambda f: f.assign_coords(y=2 * f.y), "rescaling"),
        (lambda f: f.assign(rho=1j * f.rho), "real numbers"),
    ],
)
def test_datasets_that_would_be_misread_are_refused(change, message):
    with pytest.raises(InputError, match=message):
        as_field_store(change(fields()))


def test_a_copy_saved_by_xarray_opens_as_changed_and_is_not_ours_to_overwrite(path, tmp_path):
    copy, changed = tmp_path / "copy.zarr", xr.open_zarr(path).isel(time=slice(6))
    changed.to_zarr(copy, consolidated=False)
    xr.testing.assert_equal(open_store(copy), changed)
    assert not is_current(copy, "first")
    with pytest.raises(InputError, match="will not be overwritten"):
        write_fields(copy, fields(), fingerprint="")
