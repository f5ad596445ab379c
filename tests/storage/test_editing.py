"""A store that another program changed in place reads as that program reads it."""

import numpy as np
import pytest
import xarray as xr
import zarr

import hydrodask as hd
from hydrodask.errors import InputError
from hydrodask.storage import files
from hydrodask.storage.fields import write_fields
from hydrodask.storage.fingerprint import _source, code_revision
from tests.storage.samples import fields, record, store_record


@pytest.fixture
def store(tmp_path):
    path = tmp_path / "fields.zarr"
    write_fields(path, fields(8)[["rho"]].chunk(time=4), fingerprint="")
    hd.read(path).load()
    return path


def test_edited_positions_reach_a_converted_copy(tmp_path):
    path = store_record(tmp_path / "particles.zarr", record([4, 4]))
    for shift in (0, 1):
        zarr.open_array(path / "x")[:] = np.arange(8) + shift
        copy = hd.read(path, scale=2, out=tmp_path / "copy.zarr")
        assert copy["x"].to_numpy().tolist() == [2 * (x + shift) for x in range(8)]


def test_frames_appended_with_xarray_are_read(store):
    later = xr.open_zarr(store).load()
    later.assign_coords(time=later["time"] + 4).to_zarr(store, append_dim="time")
    assert hd.read(store).sizes["time"] == 16
    xr.testing.assert_equal(hd.read(store), xr.open_zarr(store))


def test_edited_times_and_a_blanked_chunk_are_read(store):
    zarr.open_array(store / "time")[:] = np.arange(8)
    zarr.open_array(store / "rho")[4:] = np.nan
    edited = hd.read(store)
    assert edited["time"][-1] == 7
    assert edited["rho"].isnull().all(["x", "y"]).to_numpy().tolist() == [False] * 4 + [True] * 4


def test_arrays_resized_with_zarr_must_agree(store):
    zarr.open_array(store / "rho").resize((4, 4, 3))
    with pytest.raises(InputError, match="entries along time"):
        hd.read(store)
    zarr.open_array(store / "time").resize((4,))
    assert hd.read(store).sizes["time"] == 4


def test_byte_order_and_scale_factors_are_heeded(store):
    values = zarr.open_array(store / "rho")[:]
    zarr.create_array(
        store / "rho",
        data=values,
        chunks=(4, 4, 3),
        serializer=zarr.codecs.BytesCodec(endian="big"),
        compressors=[zarr.codecs.Crc32cCodec()],
        chunk_key_encoding={"name": "default", "separator": "."},
        dimension_names=["time", "x", "y"],
        overwrite=True,
    )
    np.testing.assert_array_equal(hd.read(store)["rho"], values)
    for factor in (2, 3):
        zarr.open_array(store / "rho").attrs["scale_factor"] = factor
        np.testing.assert_array_equal(hd.read(store)["rho"], factor * values)


def test_names_that_differ_in_case_are_kept_apart_or_refused(tmp_path, monkeypatch):
    both = fields(2)[["rho"]].assign(c=lambda d: d.rho, C=lambda d: 2 * d.rho)
    write_fields(tmp_path / "s", both, fingerprint="")
    xr.testing.assert_equal(hd.read(tmp_path / "s"), both)
    (tmp_path / "s" / "C").rename(tmp_path / "lost")
    with pytest.raises(InputError, match="ignores case"):
        hd.read(tmp_path / "s")

    local = files.local
    monkeypatch.setattr(files, "local", lambda path: local(str(path).replace("/C/", "/c/")))
    with pytest.raises(InputError, match="cannot hold both 'c' and 'C'"):
        write_fields(tmp_path / "t", both, fingerprint="")


def test_a_revision_follows_the_code_that_a_stage_can_reach(monkeypatch):
    def revisions(changed):
        def source(module):
            digest, imports = _source(module)
            return digest + "!" * (module == changed), imports

        monkeypatch.setattr("hydrodask.storage.fingerprint._source", source)
        stages = ("hydrodask.fields.coarse_graining", "hydrodask.pipeline.learning")
        return np.array([code_revision.__wrapped__(stage) for stage in stages])

    before = revisions(None)
    assert (revisions("hydrodask.fields.simd_spreading") != before).tolist() == [True, True]
    assert (revisions("hydrodask.validation.verdict") != before).tolist() == [False, True]
