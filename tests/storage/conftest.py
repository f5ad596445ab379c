import pytest

from hydrodask.storage import particles
from tests.cluster.services import s3_bucket


@pytest.fixture(scope="package")
def bucket(tmp_path_factory):
    with s3_bucket(tmp_path_factory.mktemp("moto")) as url:
        yield url


@pytest.fixture(autouse=True)
def small_chunks(monkeypatch):
    """So that a few dozen particles span several chunks."""
    monkeypatch.setattr(particles, "CHUNK_OBSERVATIONS", 16)
    monkeypatch.setattr(particles, "_DASK_OBSERVATIONS", 32)
