"""Two runs never write to one output on S3."""

import json
import time
import uuid
from concurrent.futures import ThreadPoolExecutor

import dask
import pytest
import xarray as xr

from hydrodask.errors import InputError, RunError
from hydrodask.parallel import watch_progress
from hydrodask.storage import deleting, files, locking
from hydrodask.storage.fields import write_fields
from hydrodask.storage.locking import lock_folder
from hydrodask.storage.stores import open_store
from hydrodask.storage.writing import drafting
from tests.cluster.services import s3_relay
from tests.storage.samples import fields, record, store_record

pytestmark = pytest.mark.slow


@pytest.fixture
def out(bucket):
    return f"{bucket}/{uuid.uuid4().hex}"


def leave_lease(out, **holder):
    files.write_text(f"{out}/.hydrodask-lock/{files.LEASE_PREFIX}other", json.dumps(holder))


def test_a_second_writer_is_refused(out):
    with drafting(out, "particles"), pytest.raises(InputError, match="Another run"):
        store_record(out, record([3]))


def test_of_runs_that_start_together_no_two_hold_the_lock(out):
    holders, most = [], []

    def run(name):
        try:
            with lock_folder(out):
                holders.append(name)
                time.sleep(0.3)
                most.append(len(holders))
                holders.remove(name)
        except InputError:
            return

    with ThreadPoolExecutor(3) as pool:
        list(pool.map(run, range(3)))
    run("afterwards")
    assert set(most) == {1}
    assert files.walk(out) == []


def test_a_live_run_on_another_machine_is_known_by_its_renewals(out, monkeypatch):
    monkeypatch.setattr(locking, "LEASE_SECONDS", 6)
    monkeypatch.setattr(locking, "_machine", lambda: uuid.uuid4().hex)
    with lock_folder(out), pytest.raises(InputError, match="Another run"), lock_folder(out):
        pass


@pytest.mark.parametrize(("machine", "seconds"), [("elsewhere", 0.3), (locking._machine(), 1e6)])
def test_the_lease_of_a_dead_run_is_taken_over(out, monkeypatch, machine, seconds):
    monkeypatch.setattr(locking, "LEASE_SECONDS", seconds)
    leave_lease(out, machine=machine, pid=2**30)
    with lock_folder(out):
        assert len(files.walk(out)) == 1


def test_a_run_whose_server_goes_away_for_a_while_resumes(out, monkeypatch):
    monkeypatch.setenv("AWS_MAX_ATTEMPTS", "1")
    monkeypatch.setattr("s3fs.S3FileSystem.retries", 1)
    dataset, progress = fields(3)[["rho"]].chunk(time=1), []
    with s3_relay() as relay, dask.config.set(num_workers=1):
        with (
            watch_progress(lambda stage, done, total: done == 2 and relay.cut()),
            pytest.raises(RunError, match="storage is up"),
        ):
            write_fields(out, dataset, fingerprint="")
        relay.mend()
        with watch_progress(lambda stage, done, total: progress.append(done)):
            write_fields(out, dataset, fingerprint="")
    assert progress == [2, 3]
    xr.testing.assert_equal(open_store(out), dataset)


def test_a_run_that_lost_its_lease_writes_nothing_more(out, monkeypatch):
    with lock_folder(out):
        deleting.delete_temporary(f"{out}/.hydrodask-lock")
        monkeypatch.setattr(locking, "LEASE_SECONDS", 0)
        with pytest.raises(RunError, match="took it over"):
            files.write_text(f"{out}/model.json", "{}")
    assert files.walk(out) == []
