"""Files as earlier releases wrote them. Never rewrite one: a new version gets a new folder."""

import json
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import hydrodask as hd
from benchmarks.swimmers import write_store
from hydrodask.storage.fields import write_fields
from hydrodask.storage.stores import describe, open_store
from tests.storage.samples import fields, record, store_record

GOLDEN = Path(__file__).resolve().parents[1] / "golden" / "version-1"
COUNTS = [5, 9, 0, 20, 3]


def keys(document, prefix=""):
    """Every path of keys in a JSON document, lists passed through."""
    if isinstance(document, list):
        return {path for item in document for path in keys(item, prefix)}
    if isinstance(document, dict):
        return {path for key, item in document.items() for path in keys(item, f"{prefix}/{key}")}
    return {prefix}


def small_discovery(folder):
    write_store(folder / "swimmers.zarr", 120, 1000)
    smooth = hd.coarse_grain(hd.read(folder / "swimmers.zarr"), sigma=8)
    terms = {"rho": ["div(p)", "lap(rho)"], "p": ["p", "perp(p)", "grad(rho)"]}
    library = hd.Library(terms, fields={"rho": 0, "p": 1}, dimensions=2)
    return hd.discover(smooth, library=library, fix=["p: p = 0"])


@pytest.mark.parametrize("opener", [open_store, xr.open_zarr])
def test_golden_stores_open_whole(opener):
    particles, whole = opener(GOLDEN / "particles.zarr"), record(COUNTS)
    for name, values in whole.columns.items():
        np.testing.assert_array_equal(particles[name].to_numpy(), values, strict=True)
    assert particles["time"].to_numpy().tolist() == [0, 0.5, 1.5, 2]
    assert particles["frame"].to_numpy().tolist() == [10, 11, 13, 14]
    assert particles["count"].to_numpy().tolist() == [5, 9, 20, 3]
    assert (particles.attrs["species"], particles.attrs["length_unit"]) == (["A", "B"], "m")

    stored = opener(GOLDEN / "fields.zarr")
    xr.testing.assert_allclose(stored, fields(3), rtol=1e-15)
    assert (stored.sigma, stored.boundary, stored.rho.density) == (0.5, ["periodic", "open"], 1)


def test_stores_written_today_keep_every_key(tmp_path):
    store_record(tmp_path / "particles.zarr", record(COUNTS))
    write_fields(tmp_path / "fields.zarr", fields(3), fingerprint="")
    promised = json.loads((GOLDEN / "info.json").read_text())
    for name, summary in promised.items():
        assert describe(GOLDEN / name).items() >= summary.items()
        assert keys(describe(tmp_path / name)) >= keys(summary)


def test_the_golden_model_loads_and_saves_with_nothing_lost(tmp_path):
    golden = json.loads((GOLDEN / "model.json").read_text())
    model = hd.Model.load(GOLDEN / "model.json")
    assert model.equations["rho"].coefficients == {"div(p)": pytest.approx(-1, abs=0.01)}
    model.save(tmp_path / "model.json")
    assert json.loads((tmp_path / "model.json").read_text()).items() >= golden.items()


@pytest.mark.slow
def test_golden_candidates_still_make_models_and_their_keys_are_still_written(tmp_path):
    golden = json.loads((GOLDEN / "candidates.json").read_text())
    richest = {field: listed[-1]["terms"] for field, listed in golden["equations"].items()}
    model = hd.Model(richest, fields=golden["fields"], dimensions=golden["dimensions"])
    assert model.to_json()["equations"] == richest
    assert keys(small_discovery(tmp_path).to_json()) >= keys(golden)
