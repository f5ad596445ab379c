"""The stencils in time, the search among subsets, and the removal of self-pairs."""

from itertools import combinations

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hydrodask.estimates.frames import ParticleFrames
from hydrodask.regression.forms.increments.columns import Columns, Law, replica_name
from hydrodask.regression.forms.increments.lattice import Lattice
from hydrodask.regression.forms.increments.steps import stencil
from hydrodask.regression.forms.increments.subsets import Subsets
from hydrodask.terms.parser import parse
from hydrodask.terms.space import Space
from tests.regression.increments import systems


def test_even_frames_give_the_rules_of_simpson_and_numerov():
    assert stencil((0, 1, 2), 1)[0] == pytest.approx(np.array([1, 4, 1]) / 6)
    assert stencil((0, 1, 2), 2)[0] == pytest.approx(np.array([1, 10, 1]) / 12)


@given(st.floats(0.3, 3), st.floats(0.3, 3), st.sampled_from([1, 2]))
def test_a_step_is_exact_for_a_quadratic_rate(first, second, order):
    time = np.array([0, first, first + second])
    field = np.polynomial.Polynomial(np.arange(1.0, order + 4))
    mean, _, target = stencil(tuple(time), order)
    assert target @ field(time) == pytest.approx(mean @ field.deriv(order)(time))


@pytest.mark.slow
@given(st.integers(0, 1000))
def test_the_search_equals_trying_every_subset(seed):
    rng = np.random.default_rng(seed)
    columns = rng.standard_normal((14, 9)) + 2 * rng.standard_normal((14, 1))
    columns[:, 8] = columns[:, 0] - columns[:, 1]
    target = columns[:, [2, 5, 8]] @ rng.uniform(0.5, 1, 3) + 0.02 * rng.standard_normal(14)
    subsets = Subsets(columns, target, np.ones(9), price=0.02)
    every = (each for size in range(6) for each in combinations(range(9), size))
    assert subsets.best() == min((x for x in every if not {0, 1, 8} <= set(x)), key=subsets.score)


def test_the_square_of_an_ideal_gas_loses_its_self_pairs(tmp_path):
    asked = systems.particle_question(tmp_path, **systems.brownian(40, count=200, interval=5))
    frames = ParticleFrames.of(asked.particles[0], asked.frames[0].domain, 0.3, "rho")
    space, lattice = Space.from_ranks(2, {"rho": 0}), Lattice(frames)
    law = Law("rho", (parse("rho^2", space),))
    rho, noise = frames.read(0, 40)["rho"], frames.read_noise(0, 40, 0)["rho"]

    def mean_square(counted):
        columns = Columns(law, space, lattice, np.array([0]), frozenset(counted))
        pairs = zip(rho, noise, strict=True)
        rows = np.mean([columns({"rho": a, replica_name("rho"): b}, {}) for a, b in pairs], axis=0)
        return 2 * (rows[0] / rows[1]).real.item()

    assert mean_square([]) == pytest.approx(4 + 2 / (4 * np.pi * 0.3**2), rel=0.03)
    assert mean_square(["rho"]) == pytest.approx(4, rel=0.03)
