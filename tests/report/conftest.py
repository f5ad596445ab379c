import pytest

import hydrodask as hd
from tests.report.records import line_record


@pytest.fixture(scope="session")
def line():
    """Fields, and candidates among which is their exact law."""
    fields = line_record(length_unit="mm", time_unit="s")
    library = hd.Library(
        {"u": ["u", "dx(u)", "u*dx(u)", "dx(dx(u))"]}, fields={"u": 0}, dimensions=1
    )
    return fields, hd.discover(fields, library=library)
