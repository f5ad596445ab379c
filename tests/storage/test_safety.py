"""Whatever goes wrong, no store is misread and no finished one is lost."""

import itertools
import json
import subprocess
import sys

import numpy as np
import pytest
import xarray as xr
import zarr

from hydrodask.errors import InputError, RunError
from hydrodask.storage import deleting, files
from hydrodask.storage.fields import write_fields
from hydrodask.storage.fingerprint import fingerprint, of_files
from hydrodask.storage.layout import ParticleMetadata
from hydrodask.storage.locking import lock_folder
from hydrodask.storage.particles import ParticleStore, write_particles
from hydrodask.storage.stores import check_output, is_current, open_store, store_kind
from hydrodask.storage.writing import drafting
from tests.cluster.services import on_private_disk
from tests.storage.samples import fields, record, store_record


@pytest.fixture
def path(tmp_path):
    return store_record(tmp_path / "particles.zarr", record([9] * 6))


def snapshot(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.mark.parametrize("column", ["x", "id"])
@pytest.mark.parametrize(
    "damage",
    [
        lambda chunk: chunk.unlink(),
        lambda chunk: chunk.write_bytes(b""),
        lambda chunk: chunk.write_bytes(bytes(chunk.stat().st_size)),
        lambda chunk: chunk.write_bytes(chunk.read_bytes()[:-9]),
        lambda chunk: chunk.write_bytes(b"\x55" + chunk.read_bytes()[1:]),
    ],
)
def test_a_damaged_chunk_is_an_error_that_names_it(path, column, damage):
    damage(path / column / "c.2")
    with pytest.raises(RunError, match=rf"particles.zarr is damaged: chunk {column}/c.2 .* again"):
        open_store(path).load()
    assert len(ParticleStore(path).read(0, 2).columns[column]) == 18


@pytest.mark.parametrize("error", [InputError("bad row"), KeyboardInterrupt()])
def test_a_failed_import_leaves_the_earlier_store_and_nothing_else(path, error):
    def batches():
        yield record([40], shift=5)
        raise error

    before = snapshot(path.parent)
    with pytest.raises(type(error)):
        write_particles(path, batches(), ParticleMetadata(2), fingerprint="second")
    assert snapshot(path.parent) == before


class Crash(BaseException):
    pass


@pytest.mark.slow
def test_a_crash_before_any_step_of_a_replacement_loses_nothing(tmp_path, monkeypatch):
    old, new = (fields(2, shift=shift)[["rho"]].chunk(time=1) for shift in (0, 1))

    def crash_from(step, patch):
        steps = itertools.count()
        for module, name in [(files, "write_bytes"), (deleting, "_rename"), (deleting, "_unlink")]:

            def act(*arguments, real=getattr(module, name), **options):  # noqa: B008
                if next(steps) >= step:
                    raise Crash
                real(*arguments, **options)

            patch.setattr(module, name, act)

    for step in itertools.count():
        path = tmp_path / str(step) / "s"
        write_fields(path, old, fingerprint="old")
        try:
            with monkeypatch.context() as patch:
                crash_from(step, patch)
                write_fields(path, new, fingerprint="new")
            break
        except Crash:
            pass
        if path.exists():
            xr.testing.assert_equal(open_store(path), old if is_current(path, "old") else new)
        else:  # Between the two renames.
            xr.testing.assert_equal(open_store(files.sibling(str(path), "next")), new)
        write_fields(path, new, fingerprint="new")
        xr.testing.assert_equal(open_store(path), new)
        assert [entry.name for entry in path.parent.iterdir()] == ["s"]
    assert step > 10


@pytest.mark.parametrize(
    "occupy",
    [
        lambda out: out.write_text("thesis"),
        lambda out: (out.mkdir(), (out / "thesis.tex").write_text("")),
        lambda out: zarr.create_group(out, attributes={"format": "theirs"}),
        lambda out: write_fields(out, fields(), fingerprint=""),
        lambda out: (store_record(out, record([3])) / "notes.txt").write_text("mine"),
    ],
)
def test_an_output_that_holds_something_else_is_refused_before_any_work(tmp_path, occupy):
    occupy(tmp_path / "out")
    before = snapshot(tmp_path)
    batches = map(pytest.fail, ["read the source"])
    with pytest.raises(InputError, match="will not be overwritten"):
        write_particles(tmp_path / "out", batches, ParticleMetadata(2), fingerprint="")
    assert snapshot(tmp_path) == before


def test_an_output_below_a_file_is_a_mistake_of_the_user(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(InputError, match="Cannot write"):
        store_record(tmp_path / "file" / "s", record([3]))


def test_a_newer_store_is_refused_by_name_and_not_overwritten(path):
    zarr.open_group(path).attrs["version"] = 2
    for use in (open_store, check_output):
        with pytest.raises(InputError, match="hydrodask-particles version 2, which is newer"):
            use(path)


def test_a_store_survives_a_note_added_with_zarr(path):
    zarr.open_group(path).attrs["sample"] = "B7"
    assert ParticleStore(path).attrs["sample"] == "B7"
    assert len(ParticleStore(path).read(0, 6).columns["id"]) == 54


def test_what_is_no_store_is_named(tmp_path):
    assert store_kind(tmp_path) is None
    with pytest.raises(InputError, match="not a hydrodask store"):
        open_store(tmp_path)
    with pytest.raises(InputError, match="no such store"):
        open_store(tmp_path / "absent")


def test_a_second_writer_is_turned_away(tmp_path):
    with drafting(tmp_path / "s", "particles"), pytest.raises(InputError, match="Another run"):
        store_record(tmp_path / "s", record([3]))


@pytest.mark.slow
def test_a_lock_ends_with_its_killed_owner(tmp_path):
    script = (
        "import sys; from hydrodask.storage.locking import lock_folder\n"
        "with lock_folder(sys.argv[1]): print(flush=True); input()"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", script, tmp_path], **pipes) as owner:
        owner.stdout.readline()
        with pytest.raises(InputError, match="Another run"), lock_folder(tmp_path):
            pass
        owner.kill()
    with lock_folder(tmp_path):
        assert files.entries(tmp_path) == []
    assert list(tmp_path.iterdir()) == []


def fill_the_disk(folder):
    """Runs in a process of its own, which has a small disk at `folder`."""
    path, document = f"{folder}/s", f"{folder}/result.json"
    store_record(path, record([9]))
    files.write_json(document, {"kept": True})
    with pytest.raises(RunError, match="disk is full"):
        store_record(path, record([100_000], shift=1))
    with pytest.raises(RunError, match="disk is full"):
        files.write_json(document, list(range(100_000)))
    assert ParticleStore(path).read(0, 1).columns["x"][0] == 0
    assert files.read_json(document, format="any", version=1) == {"kept": True}


@pytest.mark.slow
def test_a_full_disk_is_a_clear_error_and_earlier_results_stay_whole(tmp_path, pytestconfig):
    script = f"import sys, {__name__} as tests; tests.fill_the_disk(sys.argv[1])"
    command = on_private_disk(tmp_path, "256k", [sys.executable, "-c", script, tmp_path])
    subprocess.run(command, check=True, cwd=pytestconfig.rootpath)


@pytest.mark.slow
def test_stores_on_s3_are_written_replaced_and_checked(bucket):
    url = f"{bucket}/run/fields.zarr"
    for shift in (0, 1):
        write_fields(url, fields(shift=shift)[["rho"]].chunk(time=5), fingerprint=str(shift))
    xr.testing.assert_equal(xr.open_zarr(url), fields(shift=1)[["rho"]])
    assert is_current(url, "1")
    assert not files.exists(files.sibling(url, "next"))
    with pytest.raises(InputError, match="will not be overwritten"):
        check_output(f"{bucket}/run")
    deleting.delete_arrays(url, ["rho/c.1.0.0"])
    with pytest.raises(RunError, match="is missing"):
        open_store(url).load()


def test_a_missing_bucket_or_unknown_scheme_is_one_message(bucket):
    with pytest.raises(InputError, match="Cannot write"):
        store_record(f"{bucket}-absent/s", record([3]))
    with pytest.raises(InputError, match="cannot open this kind"):
        open_store("nonsense://s")


def test_json_is_strict_and_checked_by_format_and_version(tmp_path):
    path = tmp_path / "a.json"
    files.write_json(path, {"format": "a", "version": 2, "x": np.array([1.5, np.nan])})
    assert json.loads(path.read_text())["x"] == [1.5, None]
    with pytest.raises(InputError, match="a version 2, which is newer than version 1"):
        files.read_json(path, format="a", version=1)
    with pytest.raises(InputError, match="holds a, but b is needed"):
        files.read_json(path, format="b", version=2)
    path.write_text("{")
    with pytest.raises(InputError, match="not valid JSON"):
        files.read_json(path, format="a", version=2)


def test_fingerprints_follow_content_and_not_order_of_keys(tmp_path):
    assert fingerprint({"a": 1, "b": (2, 3)}) == fingerprint({"b": np.array([2, 3]), "a": 1})
    assert fingerprint("ab", "c") != fingerprint("a", "bc")
    with pytest.raises(TypeError):
        fingerprint(object())
    (tmp_path / "a").write_text("1")
    before = of_files([tmp_path])
    assert of_files([tmp_path]) == before
    (tmp_path / "a").write_text("12")
    assert of_files([tmp_path]) != before
