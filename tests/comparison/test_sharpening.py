from types import SimpleNamespace

import numpy as np
import pytest

from hydrodask.comparison.sharpening import sharpened, smoothed_back
from hydrodask.domain import Domain

SIGMA, K = 0.4, 4 * np.pi / 10
SMOOTHING = np.exp(-((SIGMA * K) ** 2) / 2)


def frames_on(boundary):
    domain = Domain(((0, 10),), (boundary,))
    nodes = (domain.nodes(0, 32),)
    return SimpleNamespace(domain=domain, nodes=nodes, sigma=SIGMA, densities=("rho",))


def waves(frames, height):
    [x] = frames.nodes
    return {"rho": 1 + height * np.cos(K * x), "p": height * np.sin(K * x)[None]}


@pytest.mark.parametrize("boundary", ["periodic", "wall"])
def test_a_smoothed_wave_regains_its_height_up_to_a_wall(boundary):
    frames = frames_on(boundary)
    seen = waves(frames, 0.5 * SMOOTHING)
    sharp = sharpened(frames, seen)
    for name, true in waves(frames, 0.5).items():
        assert np.abs(sharp[name] - true).max() < np.abs(seen[name] - true).max() / 10
        np.testing.assert_allclose(smoothed_back(frames, sharp[name]), seen[name], atol=1e-12)


def test_voids_and_open_sides_are_left_as_they_are():
    closed, open_sided = frames_on("periodic"), frames_on("open")
    assert sharpened(closed, waves(closed, 0.99)) is None
    assert sharpened(open_sided, waves(open_sided, 0.5)) is None
