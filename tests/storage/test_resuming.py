"""Work that was cut short goes on from its whole chunks, and trusts no others."""

import numpy as np
import pytest
import xarray as xr

from hydrodask.parallel import watch_progress
from hydrodask.storage.checkpoints import checkpoints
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


@pytest.mark.parametrize(("key", "again"), [("same", {3}), ("other", {0, 1, 2, 3})])
def test_an_import_keeps_its_costly_pieces_until_it_ends(tmp_path, key, again):
    made = set()

    def square(item):
        made.add(item)
        return {"square": np.array(item**2)}

    with pytest.raises(KeyboardInterrupt), checkpoints(tmp_path / "s", "same") as room:
        list(room.iterate("square", square, range(3)))
        (room.scratch / "rows").touch()
        raise KeyboardInterrupt
    made.clear()
    with checkpoints(tmp_path / "s", key) as room:
        assert not list(room.scratch.iterdir())
        assert [got["square"] for got in room.iterate("square", square, range(4))] == [0, 1, 4, 9]
    assert made == again
    assert not list(tmp_path.iterdir())
