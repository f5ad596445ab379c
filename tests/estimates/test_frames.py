"""Runs as frames."""

import numpy as np
import pytest

from hydrodask.estimates.frames import ParticleFrames
from hydrodask.estimates.origin import origin_of
from hydrodask.estimates.recent import RecentFrames
from tests.regression.increments import systems


def test_identity_follows_the_values_and_not_the_place():
    data = systems.diffusing(12, 16)
    first, copy, other = systems.question(data, data.copy(deep=True), 1.001 * data).frames
    assert first.identity == copy.identity != other.identity


def test_followed_pairs_hold_only_the_tracks_in_both_frames(tmp_path):
    tracks = systems.brownian(12, count=100)
    for axis in "xy":
        tracks[axis][2, :30] = tracks[axis][6, 20:40] = np.nan
    asked = systems.particle_question(tmp_path, **tracks)
    domain = asked.frames[0].domain
    for followed, counts in ((False, [70, 80]), (True, [60, 60])):
        frames = ParticleFrames.of(asked.particles[0], domain, 1.0, "rho", followed=followed)
        assert [100 * each["rho"].mean() for each in frames.read_pair(2, 6)] == pytest.approx(
            counts
        )


def test_a_model_remembers_the_box_and_the_mean_density(tmp_path):
    asked = systems.particle_question(tmp_path, **systems.brownian(12, count=300))
    origin = origin_of(asked.frames[0])
    assert origin["box"] == [[0, 10], [0, 10]]
    assert origin["means"] == pytest.approx({"rho": 3.0})


def test_frames_read_again_are_those_summed_afresh(tmp_path):
    asked = systems.particle_question(tmp_path, **systems.brownian(12, count=100))
    used, fresh = (ParticleFrames.of(asked.particles[0], asked.frames[0].domain, 1.0) for _ in "ab")
    used.read(3, 5)["rho"][:] = 0
    for name, values in fresh.read(1, 8).items():
        np.testing.assert_allclose(used.read(1, 8)[name], values, rtol=1e-12)


def test_the_frames_used_longest_ago_make_room():
    recent = RecentFrames(capacity=16)
    for key in "abac":
        recent.get(key)
        recent.put(key, {"u": np.zeros(1)})
    assert [recent.get(key) is not None for key in "abc"] == [True, False, True]
