import pickle
import warnings
from dataclasses import replace

import dask
import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

from hydrodask.errors import InputError, RunError
from hydrodask.storage.layout import ParticleMetadata
from hydrodask.storage.particles import ParticleStore, as_particle_store, write_particles
from hydrodask.storage.stores import describe, open_store
from tests.storage.samples import fields, in_batches, record, store_record

COUNTS = [5, 9, 0, 40, 3, 7, 7, 1]


@pytest.fixture
def path(tmp_path):
    return store_record(tmp_path / "particles.zarr", record(COUNTS))


@pytest.mark.slow
@given(
    counts=st.lists(st.integers(0, 40), min_size=1, max_size=12).filter(any),
    batch=st.integers(1, 5),
    start=st.integers(0, 12),
    length=st.integers(0, 12),
)
def test_any_frames_come_back_as_written(tmp_path_factory, counts, batch, start, length):
    whole = record(counts)
    store = ParticleStore(store_record(tmp_path_factory.mktemp("any") / "s", whole, batch=batch))
    chosen = np.flatnonzero(counts)[start : start + length]
    rows = np.isin(np.repeat(np.arange(len(counts)), counts), chosen)
    found = store.read(start, start + length)
    np.testing.assert_array_equal(found.time, whole.time[chosen])
    np.testing.assert_array_equal(found.frame, whole.frame[chosen])
    for name, values in whole.columns.items():
        np.testing.assert_array_equal(found.columns[name], values[rows], strict=True)


def test_plain_xarray_reads_the_same_without_warnings(path):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        plain = xr.open_zarr(path).load()
    xr.testing.assert_equal(plain, open_store(path))
    np.testing.assert_array_equal(plain["x"], record(COUNTS).columns["x"])
    assert (plain["x"].units, plain["time"].units) == ("m", "s")
    assert plain["count"].sample_dimension == "observation"


def test_dask_chunks_hold_whole_frames(path):
    edges = np.cumsum(open_store(path).chunks["observation"])
    assert len(edges) > 1
    assert set(edges) <= set(np.cumsum(COUNTS))


def test_stored_chunks_hold_whole_frames_of_a_constant_count(tmp_path):
    assert ParticleStore(store_record(tmp_path / "s", record([5] * 9))).chunk_observations == 15


def test_a_pickled_store_holds_no_arrays(tmp_path):
    store = ParticleStore(store_record(tmp_path / "s", record([1] * 500), batch=500))
    store.read(0, 500)
    assert len(pickle.dumps(store)) < 200 + len(store.path)
    assert pickle.loads(pickle.dumps(store)).read(499, 500).time == [249.5]  # noqa: S301


def test_the_summary_counts_frames_with_data_and_finite_positions(tmp_path):
    whole = record(COUNTS)
    whole.columns["x"][[0, 20]] = np.nan, np.inf
    whole.columns["id"][5] = -1
    summary = describe(store_record(tmp_path / "s", whole))
    assert (summary["frames"], summary["observations"], summary["tracks"]) == (7, 70, 40)
    assert summary["box"] == [[1 / 64, 71 / 64], [0, 0.75]]


def test_metadata_is_read_after_the_last_batch(tmp_path):
    metadata = ParticleMetadata(2)

    def batches():
        yield record([3])
        metadata.bounds = ((0, 9), (0, 1))

    write_particles(tmp_path / "s", batches(), metadata, fingerprint="")
    assert ParticleStore(tmp_path / "s").attrs["box"] == [[0, 9], [0, 1]]


def test_an_unchanged_dataset_is_its_own_store_without_computing(path):
    with dask.config.set(scheduler=lambda *_, **__: pytest.fail("computed")):
        assert as_particle_store(open_store(path).copy(deep=True)).path == str(path)


def test_changes_to_a_dataset_are_never_lost(path):
    dataset, x = open_store(path), record(COUNTS).columns["x"]
    doubled = as_particle_store(dataset.assign(x=2 * dataset["x"]))
    np.testing.assert_array_equal(doubled.read(0, 7).columns["x"], 2 * x)
    assert doubled.attrs["box"][0] == [0, 2 * x.max()]
    assert as_particle_store(dataset.assign_attrs(boundary="wall")).attrs["boundary"][1] == "wall"
    assert as_particle_store(dataset.assign_coords(time=dataset.time * 3)).time[1] == 1.5
    assert "id" not in as_particle_store(dataset.drop_vars("id")).variables
    dataset["count"].values[:2] = 9, 5
    assert list(as_particle_store(dataset).count[:2]) == [9, 5]
    dataset.load()["x"].values[0] = 99
    assert as_particle_store(dataset).read(0, 1).columns["x"][0] == 99


@pytest.mark.parametrize("frames", [slice(1, 4), slice(0, None, 3), [2, 6], 4])
def test_selecting_times_selects_their_particles(path, frames):
    whole = record(COUNTS)
    chosen = np.flatnonzero(COUNTS)[frames]
    rows = np.isin(np.repeat(np.arange(len(COUNTS)), COUNTS), chosen)
    store = as_particle_store(open_store(path).isel(time=frames))
    np.testing.assert_array_equal(store.read(0, 99).columns["x"], whole.columns["x"][rows])
    np.testing.assert_array_equal(store.frame, np.atleast_1d(whole.frame[chosen]))


def test_selections_that_break_the_ragged_layout_are_refused(path):
    with pytest.raises(InputError, match="add up to 72 but there are 10"):
        as_particle_store(open_store(path).isel(observation=slice(10)))
    with pytest.raises(InputError, match="rise from frame to frame"):
        as_particle_store(open_store(path).isel(time=slice(None, None, -1)))
    with pytest.raises(InputError, match=r"hd\.read"):
        as_particle_store(fields())


def test_a_store_replaced_under_a_reader_is_noticed(path):
    store, dataset = ParticleStore(path), open_store(path)
    store_record(path, record(COUNTS, shift=1))
    for read in (lambda: store.read(0, 1), dataset.load, lambda: as_particle_store(dataset)):
        with pytest.raises(RunError, match="replaced"):
            read()
    assert ParticleStore(path).read(0, 1).columns["x"][0] == 1


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"z": np.zeros(3)}, "columns differ"),
        ({"y": np.full(3, 0.1)}, "would be rounded"),
        ({"id": np.full(3, np.nan)}, "would be rounded"),
    ],
)
def test_columns_that_change_on_the_way_are_refused(tmp_path, change, message):
    first, second = in_batches(record([3, 3]), 1)
    batches = [first, replace(second, columns={**second.columns, **change})]
    with pytest.raises(InputError, match=message):
        write_particles(tmp_path / "s", batches, ParticleMetadata(2), fingerprint="")
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize("name", ["../up", "a/b", ".", "zarr.json", "count", ""])
def test_a_column_name_cannot_leave_or_break_the_store(tmp_path, name):
    whole = record([3])
    with pytest.raises(InputError, match="cannot"):
        store_record(tmp_path / "s", replace(whole, columns={**whole.columns, name: np.ones(3)}))
    assert list(tmp_path.iterdir()) == []


def test_no_frames_is_an_error(tmp_path):
    with pytest.raises(InputError, match="no frames"):
        store_record(tmp_path / "s", record([0, 0]))
