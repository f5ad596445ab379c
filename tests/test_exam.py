"""A third of the exam, through the real command: one system of each kind."""

import pytest

from benchmarks.exam.sitting import FOLDER, load_exam, sit
from tests.support import missing

pytestmark = pytest.mark.slow


@pytest.fixture
def exam(monkeypatch):
    if not FOLDER.is_dir():
        missing(f"no exam at {FOLDER}; set HYDRODASK_EXAM")
    monkeypatch.setattr("sys.dont_write_bytecode", True)  # The exam's folder is not ours.
    return load_exam()


@pytest.mark.parametrize(
    "name", ["brownian_steady", "fisher", "null", "navier_stokes", "wave", "allen_cahn"]
)
def test_the_default_command_is_right(exam, name, tmp_path):
    grades, _ = exam.sit({name: exam.CASES[name]}, tmp_path)
    assert grades[name] == "RIGHT"


def test_it_is_right_as_the_benchmark_runs_it(exam, tmp_path):
    """That also watches the memory, which adds a fifth to the work. So only the shortest does."""
    assert sit("cahn_hilliard", tmp_path).grade == "RIGHT"
