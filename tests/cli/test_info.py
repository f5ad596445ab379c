import json

import pytest
from typer.testing import CliRunner

from hydrodask.cli.app import app
from tests.storage.test_golden import GOLDEN


def info(*arguments):
    return CliRunner().invoke(app, ["info", *map(str, arguments)], catch_exceptions=False).stdout


def test_json_has_the_promised_keys():
    summary = json.loads(info(GOLDEN / "particles.zarr", "--json"))
    promised = {"kind": "particles", "frames": 4, "observations": 37, "dimensions": 2}
    assert summary.items() >= promised.items()


@pytest.mark.parametrize(
    ("store", "lines"),
    [
        ("particles.zarr", ["per frame 3 to 20", "tracks 20", "boundary unknown", "species A, B"]),
        ("fields.zarr", ["grid 4 x 3", "box [-1.3, 4.1] x [2, 3] m", "sigma 0.5 m", "A note."]),
    ],
)
def test_text_says_what_the_store_holds(store, lines):
    assert set(lines) <= {" ".join(line.split()) for line in info(GOLDEN / store).splitlines()}
