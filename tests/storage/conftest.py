import pytest

from hydrodask.storage import particles


@pytest.fixture(autouse=True)
def small_chunks(monkeypatch):
    """So that a few dozen particles span several chunks."""
    monkeypatch.setattr(particles, "CHUNK_OBSERVATIONS", 16)
    monkeypatch.setattr(particles, "_DASK_OBSERVATIONS", 32)
