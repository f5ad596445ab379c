"""Work that was cut short goes on from its whole chunks, and trusts no others."""

import pytest
import xarray as xr

from hydrodask.parallel import watch_progress
from hydrodask.storage.fields import write_fields
from hydrodask.storage.layout import ParticleMetadata
from hydrodask.storage.particles import write_particles
from hydrodask.storage.stores import open_store
from tests.storage.samples import fields, in_batches, record


def stream(path, whole, *, interrupted=False):
    def batches():
        yield from in_batches(whole, 1)
        if interrupted:
            raise KeyboardInterrupt

    write_particles(path, batches(), ParticleMetadata(2), fingerprint="same", resumable=True)


def inodes(path):
    return {chunk.name: chunk.stat().st_ino for chunk in (path / "x").iterdir()}


def test_a_stream_keeps_its_whole_chunks_and_mends_a_torn_one(tmp_path):
    path = tmp_path / "s"
    with pytest.raises(KeyboardInterrupt):
        stream(path, record([8] * 5), interrupted=True)
    before = inodes(path)
    (path / "y" / "c.1").write_bytes(b"")
    stream(path, record([8] * 7))
    assert len(before) == 2
    assert before.items() <= inodes(path).items()
    stream(tmp_path / "calm", record([8] * 7))
    xr.testing.assert_equal(open_store(path), open_store(tmp_path / "calm"))


def test_a_stream_that_comes_out_differently_leaves_nothing_of_the_first(tmp_path):
    with pytest.raises(KeyboardInterrupt):
        stream(tmp_path, record([8] * 7), interrupted=True)
    stream(tmp_path, record([8] * 2, shift=1))
    assert sorted(inodes(tmp_path)) == ["c.0", "zarr.json"]
    assert open_store(tmp_path)["x"].min() == 1


def test_a_chunk_of_fields_that_a_power_cut_tore_is_computed_again(tmp_path):
    def interrupt(stage, done, total):
        if done == 2:
            raise KeyboardInterrupt

    dataset = fields(4)[["rho"]].chunk(time=1)
    with watch_progress(interrupt), pytest.raises(KeyboardInterrupt):
        write_fields(tmp_path, dataset, fingerprint="")
    next((tmp_path / "rho").iterdir()).write_bytes(b"")
    write_fields(tmp_path, dataset, fingerprint="")
    xr.testing.assert_equal(open_store(tmp_path), dataset)
