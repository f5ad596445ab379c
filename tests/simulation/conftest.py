import pytest

from hydrodask.simulation import dedalus
from tests.namespaces import loopback_only
from tests.support import missing


@pytest.fixture
def real_dedalus():
    """The Dedalus solver, whose default launch enters a loopback-only namespace by itself."""
    if not dedalus.dedalus_available():
        missing("Dedalus is not installed")
    loopback_only()
    return dedalus
