"""`look`, on data whose scales are known."""

import numpy as np
import pytest
import xarray as xr
from PIL import Image

import hydrodask as hd
from hydrodask.pipeline import excerpt
from hydrodask.pipeline.looking import look
from hydrodask.storage.particles import ParticleStore
from tests.pipeline.records import write_decay


@pytest.mark.slow
def test_walkers_in_a_dish(tmp_path):
    rng = np.random.default_rng(0)
    start = 5 * np.sqrt(rng.random(3000)) * np.exp(2j * np.pi * rng.random(3000))
    path = [start]
    for steps in rng.normal(0, 0.1, (39, 2, 3000)):
        moved = path[-1] + steps[0] + 1j * steps[1]
        path.append(np.where(abs(moved) < 5, moved, path[-1]))
    np.savez(tmp_path / "dish.npz", time=np.arange(40) / 2, x=np.real(path), y=np.imag(path))
    found = look(tmp_path / "dish.npz", tmp_path / "look.png", {"length_unit": "$m^"})
    assert "disc" in found.facts["arena"]
    # The median of Rayleigh's distribution.
    assert float(found.facts["step"].split()[0]) == pytest.approx(
        0.1 * np.sqrt(np.log(4)), rel=0.05
    )
    for words in ("random walks", "steady", "conservation law"):
        assert words in " ".join(found.expect)
    assert np.asarray(Image.open(tmp_path / "look.png")).std() > 10


@pytest.mark.slow
def test_a_noisy_swirl_that_decays(tmp_path):
    x, time = np.linspace(0, 2 * np.pi, 64, endpoint=False), np.linspace(0, 1, 5)
    a, b = np.meshgrid(4 * x, 4 * x, indexing="ij")
    fading, dims = np.exp(-time)[:, None, None], ("time", "x", "y")
    noise = np.random.default_rng(0).normal(size=(5, 64, 64))
    arrays = {
        "vx": fading * np.sin(a) * np.cos(b),
        "vy": -fading * np.cos(a) * np.sin(b),
        "c": noise,
    }
    data = xr.Dataset({n: (dims, v) for n, v in arrays.items()}, {"time": time, "x": x, "y": x})
    found = look(data, tmp_path / "look.png", {"boundary": "periodic"})
    assert float(found.facts["v"].split()[-1]) == pytest.approx(2 * np.pi / 32**0.5, rel=0.1)
    assert int(found.facts["c"].split("%")[0].split()[-1]) > 90
    for words in ("With 5 frames", "decays", "v has almost no divergence", "node to node in c."):
        assert words in " ".join(found.expect)


@pytest.mark.slow
def test_a_longer_record_costs_no_more_reading(tmp_path, monkeypatch):
    rows, read = [], ParticleStore._read

    def counting(store, names, start, stop):
        rows[-1] += stop - start
        return read(store, names, start, stop)

    monkeypatch.setattr(ParticleStore, "_read", counting)
    monkeypatch.setattr("hydrodask.pipeline.looking._save", lambda *_: None)
    for frames in (300, 3000):
        x, y = np.random.default_rng(0).random((2, frames, 250))
        np.savez(tmp_path / "x.npz", x=x, y=y)
        hd.read(tmp_path / "x.npz", out=tmp_path / f"{frames}.zarr")
        rows.append(0)
        found = look(tmp_path / f"{frames}.zarr", tmp_path / "look.png", {})
    assert 0 < rows[1] <= 1.1 * rows[0]
    assert "nearly unrelated" in " ".join(found.expect)


@pytest.mark.slow
def test_only_its_own_picture_is_replaced(tmp_path):
    source, out = write_decay(tmp_path / "decay.nc"), tmp_path / "look.png"
    for _ in range(2):
        look(source, out, {})
    out.write_bytes(b"a figure of the thesis")
    for target, words in ((out, "left as it is"), (source, "no name for a picture")):
        with pytest.raises(hd.InputError, match=words):
            look(source, target, {})
    assert out.read_bytes() == b"a figure of the thesis"


def test_only_the_start_of_a_large_file_is_read(tmp_path, monkeypatch):
    monkeypatch.setattr(excerpt, "_MOST_ROWS", 1)
    monkeypatch.setattr(excerpt, "_MOST_VALUES", 480)
    x, y = np.random.default_rng(0).random((2, 600, 1000))
    np.savez(tmp_path / "x.npz", x=x, y=y)
    start, cut = excerpt.read_excerpt(tmp_path / "x.npz", {})
    assert cut
    assert 0 < start.sizes["time"] < 300
    assert set(start["count"].to_numpy()) == {1000}
    source = write_decay(tmp_path / "decay.nc")
    assert excerpt.read_excerpt(source, {})[0].sizes["time"] == 10
    assert hd.read(source).sizes["time"] == 40
