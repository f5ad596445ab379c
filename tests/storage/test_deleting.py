"""Only what hydrodask wrote is ever deleted, on a disk or on a real S3 server."""

import json
import re
import uuid

import dask
import pytest
import s3fs

from hydrodask.errors import InputError, RunError
from hydrodask.pipeline.folder import claim
from hydrodask.storage import deleting, files
from hydrodask.storage.fields import write_fields
from hydrodask.storage.layout import ParticleMetadata
from hydrodask.storage.particles import ParticleStore, write_particles
from hydrodask.storage.stores import open_store
from tests.storage.samples import fields, record, store_record


@pytest.fixture
def s3(bucket):
    return s3fs.S3FileSystem(use_listings_cache=False)


@pytest.fixture
def root(s3):
    """A bucket of this test's own."""
    name = uuid.uuid4().hex
    s3.mkdir(name)
    return f"s3://{name}"


def objects(s3, root):
    listing = s3.call_s3("list_objects_v2", Bucket=root.removeprefix("s3://"))
    return {entry["Key"]: entry["ETag"] for entry in listing.get("Contents", [])}


def fail_to_import(path):
    def batches():
        yield record([17])
        raise InputError("bad row")

    with pytest.raises(InputError, match="bad row"):
        write_particles(path, batches(), ParticleMetadata(2), fingerprint="")


@pytest.mark.slow
@pytest.mark.parametrize("name", ["run[1]", "r*1", "run?", "run::1"])
def test_an_output_name_is_never_a_pattern(s3, root, name):
    for key in ("run1/raw.csv", "run1/x/c.0", "run1/zarr.json", ".hydrodask-next-run1/x/c.0"):
        s3.pipe_file(f"{root}/{key}", b"mine")
    before, out = objects(s3, root), f"{root}/{name}"
    fail_to_import(out)
    with pytest.raises(InputError, match="bad setting"), claim(out):
        raise InputError("bad setting")
    assert objects(s3, root) == before

    for shift in (1, 2):
        store_record(out, record([3], shift=shift))
    assert ParticleStore(out).read(0, 1).columns["x"][0] == 2
    assert {k: v for k, v in objects(s3, root).items() if not k.startswith(f"{name}/")} == before


@pytest.mark.slow
def test_the_root_of_a_bucket_keeps_the_bucket_and_its_history(s3, root):
    name = root.removeprefix("s3://")
    s3.make_bucket_versioned(name)
    s3.pipe_file(f"{root}/thesis.tex", b"mine")
    with pytest.raises(InputError, match="will not be overwritten"):
        store_record(root, record([3]))
    s3.rm_file(f"{root}/thesis.tex")
    buckets = s3.ls("", refresh=True)
    fail_to_import(root)
    with pytest.raises(InputError, match="bad setting"), claim(root):
        raise InputError("bad setting")
    assert objects(s3, root) == {}
    for shift in (1, 2):
        store_record(root, record([3], shift=shift))
    assert ParticleStore(root).read(0, 1).columns["x"][0] == 2
    assert s3.ls("", refresh=True) == buckets
    assert s3.call_s3("list_object_versions", Bucket=name, Prefix="thesis.tex")["Versions"]


def test_a_name_that_s3_clients_would_cut_is_refused(s3, root):
    with pytest.raises(InputError, match="Choose another name"):
        store_record(f"{root}/thesis.tex?versionId=1", record([3]))


@pytest.mark.slow
def test_where_deletion_is_denied_a_store_is_not_replaced_by_halves(s3, root):
    name, out = root.removeprefix("s3://"), f"{root}/fields.zarr"
    write_fields(out, fields(2, shift=1)[["rho"]], fingerprint="1")
    rule = {"Effect": "Deny", "Principal": "*", "Action": "s3:DeleteObject"}
    policy = {
        "Version": "2012-10-17",
        "Statement": [{**rule, "Resource": f"arn:aws:s3:::{name}/*"}],
    }
    s3.call_s3("put_bucket_policy", Bucket=name, Policy=json.dumps(policy))
    for shift in (2, 3):
        with pytest.raises(InputError, match="Cannot delete"):
            write_fields(out, fields(2, shift=shift)[["rho"]], fingerprint=str(shift))
    assert open_store(out)["rho"].min() == 1


def test_a_failed_write_leaves_the_users_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    fail_to_import(".")
    fail_to_import("new")
    with pytest.raises(InputError), claim("."):
        raise InputError("bad setting")
    assert list(tmp_path.iterdir()) == []


def test_a_users_file_deep_in_a_store_stops_its_replacement(tmp_path):
    note = store_record(tmp_path / "s", record([3])) / "x" / "notes.txt"
    note.write_text("mine")
    with pytest.raises(InputError, match=r"x/notes\.txt"):
        store_record(tmp_path / "s", record([4]))
    assert note.read_text() == "mine"


def test_what_bears_no_mark_is_not_deleted(tmp_path):
    (tmp_path / "model.json").write_text("mine")
    for attempt in (
        deleting.delete_temporary,
        deleting.delete_store,
        lambda folder: deleting.delete_results(folder, ["model.json"]),
    ):
        with pytest.raises(RunError, match="does not bear"):
            attempt(str(tmp_path))
    assert (tmp_path / "model.json").exists()


def test_no_link_leads_a_deletion_out_of_our_folder(tmp_path):
    (tmp_path / "thesis").mkdir()
    (tmp_path / "thesis" / "rho.png").write_text("mine")
    with claim(tmp_path / "run") as folder:
        for name in (".hydrodask-old-s", "figures"):
            (tmp_path / "run" / name).symlink_to(tmp_path / "thesis")
        deleting.delete_temporary(folder / ".hydrodask-old-s")
        with pytest.raises(RunError, match="does not bear"):
            deleting.delete_results(folder.path, ["figures/rho.png"])
    assert (tmp_path / "thesis" / "rho.png").exists()


def test_no_other_module_deletes(pytestconfig):
    """But for one's own draft of a file, and Dedalus's frames in its private temporary folder."""
    allowed = re.compile(r"storage/(deleting|files)\.py|simulation/dedalus")
    deletes = re.compile(r"rmtree\(|\.(unlink|rmdir|rm|rm_file)\(|os\.remove\(")
    sources = (pytestconfig.rootpath / "hydrodask").rglob("*.py")
    others = [path for path in sources if not allowed.search(path.as_posix())]
    assert [path for path in others if deletes.search(path.read_text("utf-8"))] == []


def test_a_permission_error_keeps_the_finished_chunks(tmp_path):
    computed = []

    def block(values, block_id=None):
        computed.append(block_id[0])
        if len(computed) == 3:
            with files.explained(tmp_path, "write"):
                raise PermissionError("denied")
        return values

    dataset = fields(4)[["rho"]].chunk(time=1)
    dataset["rho"].data = dataset["rho"].data.map_blocks(block, meta=dataset["rho"].data._meta)
    with dask.config.set(num_workers=1), pytest.raises(InputError, match="permissions"):
        write_fields(tmp_path / "s", dataset, fingerprint="")
    write_fields(tmp_path / "s", dataset, fingerprint="")
    assert (tmp_path / "s" / "zarr.json").exists()
    assert len(computed) == 5


def test_neighbours_of_windows_paths():
    assert files.sibling(r"C:\data\run.zarr", "lock") == r"C:\data\.hydrodask-lock-run.zarr"
    assert files.join(r"\\server\share\run", "model.json") == r"\\server\share\run\model.json"
