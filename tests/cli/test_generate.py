import numpy as np
import pytest
from typer.testing import CliRunner

from hydrodask import agents
from hydrodask.cli.app import app
from hydrodask.errors import InputError
from hydrodask.storage.stores import describe, open_store


def generate(arguments, *more):
    words = ["generate", *arguments.split(), *map(str, more)]
    return CliRunner().invoke(app, words, catch_exceptions=False).output


def test_options_reach_the_model(tmp_path):
    output = generate(
        "active --particles 40 --duration 2 --side 5 --speed 1,2 --alignment 0,0.3,-0.3,0 "
        "--rotation 0.2 --rotational-diffusion 0.1 --reversal 0.1 --pattern 5 --interval 1 "
        "--nematic --time-step 0.1 --seed 4 --out",
        tmp_path / "a.zarr",
    )
    assert "3 frames, 120 observations" in output
    expected = agents.active(
        particles=40,
        duration=2,
        side=5,
        speed=[1, 2],
        alignment=[[0, 0.3], [-0.3, 0]],
        nematic=True,
        rotation=0.2,
        rotational_diffusion=0.1,
        reversal=0.1,
        pattern=5,
        interval=1,
        time_step=0.1,
        seed=4,
    )
    assert np.array_equal(open_store(tmp_path / "a.zarr").theta, expected.theta)


@pytest.mark.slow
def test_seeds_run_on_a_cluster(tmp_path, cluster):
    arguments = "chiral --particles 30 --duration 1 --seed 5 --seeds 2 --scheduler"
    generate(arguments, cluster.scheduler_address, "--out", tmp_path)
    for seed in (5, 6):
        assert describe(tmp_path / f"seed-{seed}.zarr")["provenance"]["generator"]["seed"] == seed


@pytest.mark.slow
def test_rollers_are_filmed(tmp_path):
    av = pytest.importorskip("av")
    arguments = "rollers --particles 200 --duration 0.01 --video"
    output = generate(arguments, tmp_path / "a.mp4", "--out", tmp_path / "a.zarr")
    assert "--scale" in output
    with av.open(str(tmp_path / "a.mp4")) as video:
        assert len(list(video.decode(video=0))) == describe(tmp_path / "a.zarr")["frames"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("chiral --growth 1", "has no --growth"),
        ("chiral --alignment 1,2", "finite number"),
        ("active --speed slow", "numbers with commas"),
        ("chiral --video a.mp4", "generate rollers"),
        ("chiral --workers 2", "add --seeds"),
        ("chiral --seeds 0", "1 or more"),
    ],
)
def test_mistakes_are_named(tmp_path, arguments, message):
    with pytest.raises(InputError, match=message):
        generate(arguments, "--out", tmp_path / "a.zarr")
    assert not list(tmp_path.iterdir())
