import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from hydrodask.errors import InputError
from hydrodask.particles.orientation import rotational_diffusion
from tests.particles.tracks import make_store

DIFFUSION = 0.05


def turning(seed, *, frames=200, count=60, error=0.0):
    """Exact Brownian angles at uneven times, each particle with a rotation rate of its own."""
    rng = np.random.default_rng(seed)
    steps = rng.uniform(0.2, 0.6, (frames, 1))
    kicks = rng.normal(size=(frames, count)) * np.sqrt(2 * DIFFUSION * steps)
    theta = np.cumsum(rng.normal(0.5, 0.7, count) * steps + kicks, axis=0)
    theta += error * rng.normal(size=theta.shape)
    return np.cumsum(steps), np.angle(np.exp(1j * theta))


def estimate(time, *, nematic=False, **columns):
    zeros = np.zeros(next(iter(columns.values())).shape)
    store, _ = make_store(time, x=zeros, y=zeros, **columns)
    return rotational_diffusion(store.dataset(), nematic=nematic)


@pytest.mark.slow
def test_the_error_bar_matches_the_scatter_despite_rotation_and_measurement_error():
    results = []
    for seed in range(24):
        time, theta = turning(seed, error=0.1)
        results.append(estimate(time, theta=theta))
    values, errors = np.array([(one.value, one.stderr) for one in results]).T
    assert values.mean() == pytest.approx(DIFFUSION, abs=3 * errors.mean() / np.sqrt(24))
    assert errors.mean() < 0.1 * DIFFUSION
    assert 0.6 < values.std(ddof=1) / errors.mean() < 1.4


@pytest.mark.slow
def test_gaps_vectors_and_head_tail_flips():
    time, theta = turning(0, frames=600)
    rng = np.random.default_rng(1)
    seen = rng.random(theta.shape) < 0.9
    plain = estimate(time, theta=theta, seen=seen)
    assert plain.value == pytest.approx(DIFFUSION, abs=3 * plain.stderr)
    vectors = estimate(time, nx=np.cos(theta), ny=np.sin(theta), seen=seen)
    assert vectors.value == pytest.approx(plain.value)
    flipped = theta + np.pi * rng.integers(2, size=theta.shape)
    axial = estimate(time, theta=flipped, seen=seen, nematic=True)
    assert axial.value == pytest.approx(plain.value, rel=0.05)
    with pytest.raises(InputError, match="nematic=True"):
        estimate(time, theta=flipped)


def test_diffusion_on_the_sphere():
    rng = np.random.default_rng(0)
    heading, frames = np.tile([0.0, 0.0, 1.0], (1000, 1)), []
    for _ in range(100):
        for _ in range(4):
            kicks = rng.normal(0, np.sqrt(2 * DIFFUSION * 0.25), heading.shape)
            heading = Rotation.from_rotvec(kicks).apply(heading)
        frames.append(heading)
    nx, ny, nz = np.moveaxis(frames, -1, 0)
    result = estimate(np.arange(100), nx=nx, ny=ny, nz=nz, z=0 * nx)
    assert result.value == pytest.approx(DIFFUSION, rel=0.025)
    assert result.stderr < 0.01 * DIFFUSION


def test_tracks_that_cannot_tell_are_refused():
    time, theta = turning(0, frames=3)
    with pytest.raises(InputError, match="longer record"):
        estimate(time, theta=theta)
    with pytest.raises(InputError, match="theta=NAME"):
        estimate(time, size=theta)
