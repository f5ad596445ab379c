"""We read what the zarr library writes, and it reads what we write."""

import numpy as np
import pytest
import xarray as xr
import zarr

import hydrodask as hd
from hydrodask.storage.fields import write_fields
from hydrodask.storage.writing import drafting
from tests.storage.samples import fields, record, store_record

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata")


@pytest.mark.parametrize("dtype", ["f4", "f8", ">f8", "i1", "i2", "i8", "u1", "u4", "?", "O"])
def test_zarr_reads_each_type_that_we_write_and_we_read_its_edits(tmp_path, dtype):
    values = np.arange(6).reshape(3, 2).astype("U" if dtype == "O" else dtype).astype(dtype)
    with drafting(tmp_path / "s", "fields") as draft:
        spec = draft.write_whole("a", ["time", "x"], values, {})
        draft.finish([spec], {}, [])
    array = zarr.open_group(tmp_path / "s")["a"]
    assert array[:].tolist() == values.tolist()
    array[:] = values[::-1]
    assert spec.read(str(tmp_path / "s")).tolist() == values[::-1].tolist()


LAYOUTS = {
    "version 2": (2, lambda shape: {}),
    "version 3, compressed": (3, lambda shape: {"compressors": [zarr.codecs.GzipCodec()]}),
    "cut in space": (3, lambda shape: {"chunks": (2,) * len(shape)}),
    "sharded": (3, lambda shape: {"chunks": (2, *shape[1:]), "shards": (8, *shape[1:])}),
}


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["particles", "fields"])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_we_read_our_stores_as_zarr_saves_them_in_other_layouts(tmp_path, kind, layout):
    ours, theirs = tmp_path / "ours.zarr", tmp_path / "theirs.zarr"
    if kind == "particles":
        store_record(ours, record([5, 3]))
    else:
        write_fields(ours, fields(3)[["rho", "p"]], fingerprint="")
    dataset = xr.open_zarr(ours).drop_encoding().load()
    version, encoding = LAYOUTS[layout]
    encodings = {name: encoding(array.shape) for name, array in dataset.data_vars.items()}
    dataset.to_zarr(theirs, zarr_format=version, encoding=encodings)
    found = hd.read(theirs)
    xr.testing.assert_equal(found, hd.read(ours))
    assert found.attrs["box"] == dataset.attrs["box"]
