import numpy as np
import pytest
from scipy import stats

from hydrodask.agents.chiral_particles import draw_population
from hydrodask.agents.planar import PlanarMotion
from hydrodask.agents.population import Population
from hydrodask.agents.simd_math import fill_normal, threefry, unit_vector
from hydrodask.agents.spatial import SpatialMotion


def all_pairs_steps(population, motion, steps):
    """Noise-free Euler steps in double precision, and the closest any pair came to the radius."""
    position, theta = population.position.copy(), population.heading[0].copy()
    coupling = motion.alignment[population.species[:, None], population.species[None, :]]
    margin = np.inf
    for _ in range(steps):
        apart = position[:, None, :] - position[:, :, None]
        distance = np.hypot(*(apart - motion.side * np.round(apart / motion.side)))
        margin = min(margin, np.abs(distance - 1).min())
        sine = np.sin((2 if motion.nematic else 1) * (theta[None, :] - theta[:, None]))
        torque = population.rotation + np.sum(coupling * sine * (distance < 1), axis=1)
        position += motion.time_step * population.speed * np.array([np.cos(theta), np.sin(theta)])
        theta += motion.time_step * torque
    return position, theta, margin


@pytest.mark.parametrize(
    ("count", "side", "alignment", "nematic"),
    [
        (400, 18.3, [[0.3]], False),
        (300, 7.0, [[0.1]], False),
        (60, 4.1, [[0.2]], False),
        (23, 1.7, [[0.2]], False),
        (90, 40.0, [[0.5]], False),
        (1, 3.0, [[0.5]], False),
        (200, 12.0, [[0.3]], True),
        (200, 12.0, [[0.3, -0.4], [0.5, 0.0]], False),
    ],
)
def test_steps_match_a_sum_over_all_pairs(count, side, alignment, nematic):
    rng = np.random.default_rng(count)
    drawn = draw_population(count, side, rng)
    species = rng.integers(len(alignment), size=count)
    population = Population(drawn.position, drawn.heading, drawn.speed, drawn.rotation, species)
    motion = PlanarMotion(side, 0.0176, 0.0, np.array(alignment), nematic)
    position, theta, margin = all_pairs_steps(population, motion, 25)
    assert margin > 2e-7, "a pair is on the rim, where rounding decides"

    moved = motion.advance(population, 25, rng)
    assert np.abs(np.exp(1j * moved.heading[0]) - np.exp(1j * theta)).max() < 2e-5
    assert np.abs((moved.position - position + side / 2) % side - side / 2).max() < 1e-5


def test_the_fastest_head_on_pairs_meet_on_time():
    # These close in as fast as the margin between sorts allows, along each axis, over the edges.
    side, pairs = 60.0, 14
    across = np.tile(3 + 4.0 * np.arange(pairs), 2)
    half_distance = np.linspace(0.55, 1.6, pairs)
    along = np.concatenate([side - half_distance, half_distance])
    ones = np.ones(2 * pairs)
    for axis in range(2):
        position = np.array([along, across][:: 1 - 2 * axis])
        theta = axis * np.pi / 2 - np.repeat([0.0, np.pi - 0.1], pairs)
        few = Population(position, theta[None], 3 * ones, 0 * ones, 0 * ones.astype(int))
        motion = PlanarMotion(side, 0.0176, 0.0, np.array([[0.5]]))
        _, expected, _ = all_pairs_steps(few, motion, 25)
        assert np.abs(expected - theta).min() > 1e-4
        moved = motion.advance(few, 25, np.random.default_rng(0))
        assert np.abs(np.exp(1j * moved.heading[0]) - np.exp(1j * expected)).max() < 1e-5


def test_free_chiral_particles_follow_the_closed_form():
    count, speed, rotation, diffusion, dt, steps = 40_000, 1.3, 0.7, 0.2, 0.01, 300
    ones = np.ones(count)
    start = Population(
        np.full((2, count), 10.0), 0 * ones[None], speed * ones, rotation * ones, 0 * ones
    )
    motion = PlanarMotion(20.0, dt, diffusion, np.zeros((1, 1)))
    end = motion.advance(start, steps, np.random.default_rng(0))
    rate, time = 1j * rotation - diffusion, dt * steps
    for harmonic in (1, 2):
        expected = np.exp((1j * harmonic * rotation - harmonic**2 * diffusion) * time)
        assert np.mean(np.exp(1j * harmonic * end.heading)) == pytest.approx(expected, abs=0.015)
    shift = np.mean(end.position[0] + 1j * end.position[1]) - (10 + 10j)
    assert shift == pytest.approx(speed * np.expm1(rate * time) / rate, abs=0.025)


def test_active_brownian_particles_in_space_follow_the_closed_form():
    count, speed, diffusion, time = 40_001, 1.3, 0.25, 2.0
    ones = np.ones(count)
    axis = np.array([2.0, -1.0, 2.0]) / 3
    start = Population(np.full((3, count), 10.0), np.outer(axis, ones), speed * ones, ones, ones)
    end = SpatialMotion(20.0, 0.01, diffusion).advance(start, 200, np.random.default_rng(0))
    decay = np.exp(-2 * diffusion * time)
    assert np.linalg.norm(end.heading, axis=0) == pytest.approx(1)
    assert end.heading.mean(axis=1) == pytest.approx(decay * axis, abs=0.01)
    assert np.mean(1.5 * (axis @ end.heading) ** 2 - 0.5) == pytest.approx(decay**3, abs=0.01)
    persistence = speed / (2 * diffusion)
    squared = 2 * persistence**2 * (2 * diffusion * time - 1 + decay)
    assert np.sum((end.position - 10) ** 2) / count == pytest.approx(squared, rel=0.01)


def test_the_parameter_distribution_has_the_published_moments():
    drawn = draw_population(200_000, 100.0, np.random.default_rng(0))
    assert drawn.speed.min() > 0 and 0 < drawn.rotation.min() < drawn.rotation.max() <= 1.4
    assert drawn.rotation.mean() == pytest.approx(0.45, abs=0.005)
    assert np.average(drawn.rotation, weights=drawn.speed) == pytest.approx(0.50, abs=0.005)
    assert np.average(drawn.speed, weights=drawn.speed) / 2 == pytest.approx(0.57, abs=0.005)


def test_unit_vectors_are_good_to_single_precision():
    turns = np.linspace(-0.5, 0.5, 1001, dtype=np.float32)
    ours = np.array([complex(*unit_vector(turn)) for turn in turns])
    assert np.abs(ours - np.exp(2j * np.pi * turns.astype(float))).max() < 6e-7


def test_threefry_gives_the_random123_reference_value():
    assert threefry(*np.zeros(3, np.uint32)) == (0x6B200159, 0x99BA4EFE)


@pytest.mark.slow
def test_deviates_are_normal_and_independent():
    noise = np.empty((2, 1_000_000), np.float32)
    for key, row in enumerate(noise):
        fill_normal(row, np.uint32(7), np.uint32(key), 0.5)
    halves = noise.reshape(4, -1).astype(float) / 0.5
    assert stats.kstest(halves.ravel(), "norm").pvalue > 0.001
    assert np.sum(np.abs(halves) > 4) == pytest.approx(2e6 * 2 * stats.norm.sf(4), rel=0.35)
    series = np.vstack([halves, np.roll(halves, 1, axis=1)])
    for power in (1, 2):
        assert np.abs(np.corrcoef(series**power) - np.eye(8)).max() < 0.006


@pytest.mark.parametrize("alignment", [0.0, 0.2])
def test_centred_steps_do_not_slip_sideways(alignment):
    # Two that turn together, so that both run on exact circles. Euler's steps miss by 0.014.
    start = Population(
        np.full((2, 2), 5.0), np.zeros((1, 2)), np.ones(2), np.full(2, 0.5), np.zeros(2)
    )
    motion = PlanarMotion(20.0, 0.02, 0.0, np.array([[alignment]]), centred=True)
    x, y = motion.advance(start, 150, np.random.default_rng(0)).position - 5
    assert x + 1j * y == pytest.approx([np.expm1(1.5j) / 0.5j] * 2, abs=5e-5)
