import gc
import os
from pathlib import Path

import pytest
from hypothesis import settings

from tests.support import missing

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=20, database=None)
settings.load_profile("seeded")

# For this process and those it starts. A Dask cluster would spend an eighth of a core on timing
# itself, even when idle.
os.environ.setdefault("DASK_DISTRIBUTED__ADMIN__TICK__INTERVAL", "1s")
os.environ.setdefault("DASK_DISTRIBUTED__WORKER__PROFILE__ENABLED", "False")

# The shared cluster idles for most of a run.
QUIET = {
    "distributed.admin.system-monitor.interval": "10s",
    "distributed.worker.memory.monitor-interval": "1s",
}


@pytest.hookimpl(wrapper=True)
def pytest_collection():
    """Modules and tests stay to the end, so the garbage collector need never walk through them."""
    gc.disable()
    try:
        return (yield)
    finally:
        gc.freeze()
        gc.enable()


def pytest_itemcollected(item):
    """Whichever test comes first pays for starting these servers."""
    if {"cluster", "bucket"} & set(item.fixturenames):
        item.add_marker(pytest.mark.slow)


@pytest.fixture(scope="session")
def shared_data():
    """The folder of public sample files, which is not part of the repository."""
    default = Path(__file__).resolve().parents[2] / "shared" / "data"
    folder = Path(os.environ.get("HYDRODASK_DATA", default))
    if not folder.is_dir():
        missing(f"no sample data at {folder}; set HYDRODASK_DATA")
    return folder


@pytest.fixture(scope="session")
def cluster():
    """Two real worker processes on loopback."""
    import dask
    from distributed import LocalCluster

    with dask.config.set(QUIET):
        cluster = LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            scheduler_kwargs={"dashboard": False},
        )
    with cluster:
        yield cluster


@pytest.fixture
def client(cluster):
    from distributed import Client

    with Client(cluster) as client:
        yield client
