import numpy as np
import pytest

import hydrodask as hd
from tests.fields.samples import particles_of

BOUNDS = ((-2.0, 8.0), (1.0, 7.0))
FRAMES, COUNT = 40, 400


def warnings_for(x, y, **options):
    ids = np.broadcast_to(np.arange(COUNT), x.shape)
    particles = particles_of({"x": x, "y": y, "id": ids}, bounds=BOUNDS)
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
    assert "--sigma 1.6 or more" in said
    assert "between frames" not in warnings_for(*drifting(0.8), sigma=1.7, boundary="periodic")
