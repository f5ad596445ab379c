import numpy as np
import pytest
from scipy.spatial import cKDTree

from hydrodask.agents import roller_particles as model
from hydrodask.agents.rendering import draw_discs, render
from hydrodask.agents.roller_particles import rollers
from hydrodask.errors import InputError

COUNT = 300


@pytest.fixture(scope="module")
def flock():
    return rollers(particles=COUNT, duration=0.2, seed=1)


def table(particles, name):
    return particles[name].values.reshape(-1, COUNT)


@pytest.mark.slow
def test_rates_match_a_sum_over_all_pairs_and_images():
    rng = np.random.default_rng(0)
    length, width, count = 0.21, 0.07, 150
    position = rng.random((2, count)) * [[length], [width]]
    heading = rng.uniform(-np.pi, np.pi, count)
    x, y = position
    others = np.hstack(
        [
            [x + shift, image_y, sign * heading]
            for shift in (-length, 0, length)
            for image_y, sign in ((y, 1), (-y, -1), (2 * width - y, -1))
        ]
    )
    dx, dy = others[0] - x[:, None], others[1] - y[:, None]
    r, bearing = np.hypot(dx, dy), np.arctan2(dy, dx)
    r[r == 0] = np.inf
    torque = model.ALIGNMENT * np.sin(others[2] - heading[:, None])
    torque -= model.AVOIDANCE * np.sin(bearing - heading[:, None])
    push = model.STIFFNESS * np.maximum(0, model.CONTACT - r) * np.exp(1j * bearing)

    velocity, turning = model.rates(position, heading, length, width)

    expected = model.SPEED * np.exp(1j * heading) - push.sum(axis=1)
    np.testing.assert_allclose(velocity[0] + 1j * velocity[1], expected, atol=1e-9)
    weight = np.maximum(0, 1 - r / model.REACH)
    np.testing.assert_allclose(turning, (weight * torque).sum(axis=1), atol=1e-9)


def test_the_flock_has_the_scales_of_the_experiment(flock):
    (_, length), (_, width) = flock.attrs["box"]
    assert COUNT * np.pi * 2.4e-3**2 / (length * width) == pytest.approx(0.11)
    np.testing.assert_allclose(np.diff(flock.time), 2.4e-3)
    assert table(flock, "vx")[-1].mean() == pytest.approx(1.2, rel=0.05)
    assert "theta" not in flock
    assert "synthetic" in flock.attrs["notes"][0]


def test_discs_stay_in_the_channel_and_do_not_overlap(flock):
    x, y = table(flock, "x"), table(flock, "y")
    assert 0 <= y.min() < y.max() <= flock.attrs["box"][1][1]
    for points in np.stack([x, y], axis=-1)[10::10]:
        assert cKDTree(points).query(points, 2)[0][:, 1].min() > model.DIAMETER


def test_velocities_are_those_of_the_motion(flock):
    moved = np.diff(table(flock, "y"), axis=0) / model.FRAME_INTERVAL
    stated = (table(flock, "vy")[1:] + table(flock, "vy")[:-1]) / 2
    assert np.sum(moved * stated) / np.sum(moved**2) == pytest.approx(1, abs=0.05)


@pytest.mark.slow
def test_the_seed_decides_the_run(flock, tmp_path):
    again = rollers(out=tmp_path / "again.zarr", particles=COUNT, duration=0.05, seed=1)
    other = rollers(particles=COUNT, duration=0.05, seed=2)
    np.testing.assert_array_equal(table(again, "x"), table(flock, "x")[: again.sizes["time"]])
    assert not np.allclose(table(again, "x"), table(other, "x"))


@pytest.mark.parametrize("bad", [{"particles": 5}, {"duration": 0}, {"seed": -1}])
def test_bad_settings_are_refused(bad):
    with pytest.raises(InputError, match="at least"):
        rollers(**bad)


def test_a_drawn_disc_has_the_right_centre_and_area():
    picture = draw_discs(np.array([[20.3, 9.6]]), 3.0, 0.8, 32, 48)
    row, column = np.indices(picture.shape) + 0.5
    assert np.average(column, weights=picture) == pytest.approx(20.3, abs=0.01)
    assert np.average(32 - row, weights=picture) == pytest.approx(9.6, abs=0.01)
    assert picture.sum() == pytest.approx(np.pi * (3.0**2 + 0.8**2), rel=0.01)


def test_rendering_refuses_what_it_cannot_write(flock, tmp_path):
    with pytest.raises(InputError, match=r"\.mp4 or \.avi"):
        render(flock, tmp_path / "flock.gif")
    with pytest.raises(InputError, match="each side"):
        render(flock, tmp_path / "flock.mp4", scale=1e-6)
    assert not list(tmp_path.iterdir())
