import numpy as np
import pandas as pd
import pytest

import hydrodask as hd
from tests.fields.samples import particles_of

BOUNDS = ((-2.0, 8.0), (1.0, 7.0))
FRAMES, COUNT = 40, 400


def warnings_for(x, y, extra=None, **options):
    ids = np.broadcast_to(np.arange(COUNT), x.shape)
    particles = particles_of({"x": x, "y": y, "id": ids, **(extra or {})}, bounds=BOUNDS)
    return " ".join(hd.coarse_grain(particles, **options).attrs["warnings"])


def drifting(step):
    rng = np.random.default_rng(0)
    x = (rng.uniform(0, 10, COUNT) + step * np.arange(FRAMES)[:, None]) % 10 - 2
    return x, np.tile(rng.uniform(1, 7, COUNT), (FRAMES, 1))


@pytest.mark.parametrize(
    ("boundary", "warned"), [(None, True), ("wall", True), ("periodic", False)]
)
def test_wrapped_positions_are_noticed_unless_the_box_is_periodic(boundary, warned):
    said = warnings_for(*drifting(0.1), sigma=1, boundary=boundary)
    assert ("opposite one, along x." in said) == warned


def test_swapped_identities_are_not_taken_for_a_periodic_box():
    x, y = drifting(1e-6)
    order = np.random.default_rng(1).permutation(COUNT)
    x[20:], y[20:] = x[20:, order], y[20:, order]
    assert np.count_nonzero(np.abs(x[20] - x[19]) > 8) > 5
    assert "opposite" not in warnings_for(x, y, sigma=1)


def test_steps_that_rival_the_kernel_are_named_with_a_remedy():
    said = warnings_for(*drifting(0.8), sigma=1, boundary="periodic")
    assert "moves 0.8 σ between frames" in said
    assert "--sigma above 1.6" in said
    assert "between frames" not in warnings_for(*drifting(0.8), sigma=1.7, boundary="periodic")


def test_a_placeholder_for_lost_particles_is_named():
    x, y = drifting(0.01)
    lost = np.random.default_rng(2).random(x.shape) < 0.02
    said = warnings_for(np.where(lost, -1, x), np.where(lost, 1, y), sigma=1)
    assert "leaping to exactly (-1, 1)" in said
    assert "leaping" not in warnings_for(x, y, sigma=1)


@pytest.mark.parametrize(
    ("convention", "phrase"),
    [
        (lambda heading: heading, None),
        (lambda heading: heading[:, ::-1], None),
        (lambda heading: -heading, "only when mirrored"),
        (lambda heading: np.pi / 2 - heading, "only when mirrored"),
        (lambda heading: heading - np.pi / 2, "point -90° away"),
        (lambda heading: heading % np.pi, "--fields rho,Q"),
    ],
    ids=["right", "unrelated", "clockwise", "compass", "from y", "axis"],
)
def test_angles_in_another_convention_are_noticed(convention, phrase):
    heading = np.tile(np.random.default_rng(3).uniform(-np.pi, np.pi, COUNT), (FRAMES, 1))
    path = 0.05 * np.arange(FRAMES)[:, None] * np.exp(1j * heading)
    x, y = drifting(0)
    options = {"sigma": 1, "boundary": "periodic"}
    said = warnings_for(x + path.real, y + path.imag, {"theta": convention(heading)}, **options)
    assert phrase in said if phrase else not said


@pytest.mark.slow
@pytest.mark.parametrize("frames", [20, 300])
def test_a_stray_position_does_not_stretch_the_box(frames):
    rng = np.random.default_rng(4)
    x, y, theta = rng.uniform(0, 10, (3, frames * COUNT))
    x[777] = 8765.4
    frame = np.repeat(np.arange(frames), COUNT)
    particles = hd.read(pd.DataFrame({"frame": frame, "x": x, "y": y, "theta": theta / 2}))
    fields = hd.coarse_grain(particles, sigma=1)
    np.testing.assert_allclose(fields.attrs["box"], [[0, 10], [0, 10]], atol=0.02)
    assert "far from all others" in " ".join(fields.attrs["notes"])
    assert "outside the box" in " ".join(hd.discover(fields).warnings)
    assert hd.coarse_grain(particles, sigma=1, box=[0, 60, 0, 10]).attrs["box"][0] == [0, 60]
