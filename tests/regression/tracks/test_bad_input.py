"""Faults of a recording are handled, or named with their remedy."""

import dask
import numpy as np
import pytest
from pytest import approx

from benchmarks.walkers import question, walk
from hydrodask.estimates.estimate import Unsuited
from hydrodask.regression.forms import tracks
from hydrodask.regression.forms.tracks.sharpness import sharpness

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def brownian():
    return walk(diffusivity=0.5)[0]


def only(asked):
    [estimate] = tracks.estimate(asked)
    return estimate, {check.name: check for check in estimate.checks if not check.passed}


@pytest.mark.parametrize("renamed", [False, True])
def test_tracks_that_blink_are_neither_born_nor_dead(tmp_path, brownian, renamed):
    lost = np.random.default_rng(1).random((60, 1000)) < 0.15
    ids = np.arange(1000) + 1000 * renamed * np.cumsum(lost, axis=0)
    x = np.where(lost[:, None], np.nan, brownian)
    estimate, failed = only(question(tmp_path / "p", x, columns={"id": ids}))
    assert estimate.published.equations["rho"].coefficients == approx({"lap(rho)": 0.5}, rel=0.06)
    assert estimate.frames[0].followed
    assert not failed


def test_a_shaking_stage_is_named_and_kept_out_of_the_diffusivity(tmp_path, brownian):
    stage = 0.3 * np.random.default_rng(1).standard_normal((60, 2, 1)).cumsum(axis=0)
    estimate, _ = only(question(tmp_path / "p", brownian + stage))
    assert estimate.published.equations["rho"].coefficients == approx({"lap(rho)": 0.5}, rel=0.04)
    assert "stage" in estimate.warnings[0]


@pytest.mark.parametrize(("stuck", "alike"), [(50, True), (200, False)])
def test_stuck_particles_are_named(tmp_path, stuck, alike):
    """They scatter the diffusivity by 23% and by 50%."""
    x, _ = walk(frames=300, diffusivity=0.5 * (np.arange(1000) >= stuck))
    x += 0.1 * np.random.default_rng(1).standard_normal(x.shape)
    _, failed = only(question(tmp_path / "p", x))
    assert set(failed) == (set() if alike else {"alike"})
    assert alike or failed["alike"].value == approx(0.25, abs=0.05)


def blurred(heading, error):
    found = heading + error * np.random.default_rng(1).standard_normal(heading.shape)
    return found / np.linalg.norm(found, axis=1, keepdims=True)


@pytest.mark.parametrize("dimensions", [2, 3])
def test_an_error_in_the_headings_biases_no_speed_torque_or_diffusivity(tmp_path, dimensions):
    pull = 0.6 * np.eye(dimensions)[:, [0]]
    x, n = walk(
        4000, 100, dimensions=dimensions, speed=2, rotational_diffusion=0.5, diffusivity=0.05,
        torque=lambda n: pull - n * n[0] * 0.6,
    )  # fmt: skip
    true, _ = only(question(tmp_path / "a", x, n))
    found, failed = only(question(tmp_path / "b", x, blurred(n, 0.25)))
    assert not failed
    for name in ("rho", "p"):
        expected = true.published.equations[name].coefficients
        assert found.published.equations[name].coefficients == approx(expected, rel=0.025)
    assert ["Headings have" in " ".join(each.notes) for each in (true, found)] == [False, True]


@pytest.mark.parametrize("sense", [1, np.tile([-1, 1], 5000)], ids=["one way", "both ways"])
def test_fast_turning_is_no_error_of_the_headings(sense):
    kicks = 0.1 * np.random.default_rng(0).standard_normal((4, 10000))
    angle = (0.4 * sense + kicks).cumsum(axis=0).T
    assert sharpness(np.stack([np.cos(angle), np.sin(angle)], axis=2)) == 1


@pytest.mark.parametrize(("spread", "closed"), [(0.1, True), (0.9, False)])
def test_swimmers_of_unequal_speed_leave_a_memory(tmp_path, spread, closed):
    speed = 1 + spread * np.tile([-1, 1], 500)
    _, failed = only(question(tmp_path / "p", *walk(speed=speed, rotational_diffusion=0.5)))
    assert set(failed) == (set() if closed else {"memory"})


@pytest.mark.parametrize(("slip", "complete"), [(0.01, True), (0.1, False)])
def test_an_effect_outside_the_library_is_found_by_the_challenger(tmp_path, slip, complete):
    film = walk(speed=1, rotational_diffusion=0.5, drift=lambda x, n: slip * n[::-1] * [[-1], [1]])
    _, failed = only(question(tmp_path / "p", *film))
    assert set(failed) == (set() if complete else {"challenger"})


def test_held_out_frames_choose_nothing_and_can_refute(tmp_path, brownian):
    steps = np.diff(brownian, axis=0, prepend=0)
    fitted = np.ones(60)
    for stretch in question(tmp_path / "a", brownian).split.test:
        fitted[stretch.start : stretch.stop] = 0
    steps[:, 0] += 0.1 * fitted[:, None]
    estimate, failed = only(question(tmp_path / "b", steps.cumsum(axis=0)))
    assert estimate.model.equations["rho"].coefficients["dx(rho)"] == approx(-1, rel=0.1)
    assert failed["terms"].otherwise == "none"


def test_smooth_walks_have_no_law(tmp_path):
    rng, kept = np.random.default_rng(0), np.exp(-0.2)
    state, film = np.zeros((3, 2, 1000)), []
    state[2] = rng.uniform(0, 30, (2, 1000))
    for _ in range(150):
        state[0] = kept * state[0] + np.sqrt(1 - kept**2) * rng.standard_normal((2, 1000))
        state[1] = kept * state[1] + (1 - kept) * state[0]
        state[2] += 0.2 * state[1]
        film.append(state[2].copy())
    with pytest.raises(Unsuited, match=r"keep a velocity that no field .* Record their orient"):
        tracks.estimate(question(tmp_path / "p", np.array(film[30:]), box=(0, 30)))


def test_a_frame_rate_that_is_too_slow_is_named_and_a_faster_one_works(tmp_path):
    x, n = walk(500, 180, speed=3, rotational_diffusion=5)
    with pytest.raises(Unsuited, match="Record at a frame rate 3 times as high"):
        tracks.estimate(question(tmp_path / "a", x[::3], n[::3], interval=0.3, fields="rho,p,Q"))
    estimate, failed = only(question(tmp_path / "b", x, n))
    assert estimate.published.equations["p"].coefficients["p"] == approx(-5, rel=0.05)
    assert not failed


@pytest.mark.parametrize(
    ("change", "settings", "message"),
    [
        (lambda x: x[..., :10], {}, "10 particles, too few"),
        (lambda x: x[:3], {}, "Record 30 frames"),
        (lambda x: x[:1].repeat(60, axis=0), {}, "do not move"),
        (lambda x: 20 * x, {}, "way round is unknown"),
        (lambda x: x, {"fix": "rho:lap(rho)=1"}, "--fix cannot be honoured"),
        (lambda x: x, {"fields": "rho,v"}, "rho with the current j"),
        (lambda x: x, {"fields": "rho,p"}, "orientations"),
    ],
)
def test_what_cannot_work_says_why(tmp_path, brownian, change, settings, message):
    with pytest.raises(Unsuited, match=message):
        tracks.estimate(question(tmp_path / "p", change(brownian), **settings))


def test_the_window_and_sigma_are_honoured(tmp_path, brownian):
    x = np.concatenate([brownian, brownian[-1] + 2 * (brownian - brownian[0])])
    estimate, _ = only(question(tmp_path / "p", x, window=(6.05, 12), sigma=1.1))
    assert estimate.published.equations["rho"].coefficients == approx({"lap(rho)": 2}, rel=0.04)
    assert estimate.frames[0].sigma == 1.1


def test_a_cluster_gives_the_same_bits(tmp_path, brownian, cluster):
    from distributed import Client

    asked = question(tmp_path / "p", brownian)
    with dask.config.set(scheduler="sync"):
        alone = only(asked)[0]
    with Client(cluster):
        shared = only(asked)[0]
    assert shared.published.to_json() == alone.published.to_json()
