"""A third of the exam, through the real command: one system of each kind."""

import pytest

from benchmarks.exam.sitting import FOLDER, sit
from tests.support import missing


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    ["brownian_steady", "fisher", "null", "cahn_hilliard", "navier_stokes", "wave", "allen_cahn"],
)
def test_the_default_command_is_right(name, tmp_path):
    if not FOLDER.is_dir():
        missing(f"no exam at {FOLDER}; set HYDRODASK_EXAM")
    assert sit(name, tmp_path).grade == "RIGHT"
