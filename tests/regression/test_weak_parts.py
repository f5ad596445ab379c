"""The weak form's pieces, against quadrature, closed forms and brute force."""

from itertools import combinations

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.interpolate import BSpline

from hydrodask.regression.fit import Problem
from hydrodask.regression.forms.weak.integrands import Integrands
from hydrodask.regression.forms.weak.spectrum import noise_variance
from hydrodask.regression.forms.weak.splines import Splines
from hydrodask.regression.moments import moments_of_rows
from hydrodask.regression.subsets import Misfit, best_subset
from hydrodask.terms.parser import parse
from hydrodask.terms.space import Space


@pytest.mark.parametrize("order", range(4))
def test_weights_on_uneven_nodes_agree_with_adaptive_quadrature(order):
    nodes = np.linspace(-1.3, 4.1, 90) + np.random.default_rng(0).uniform(0, 0.04, 90)
    knots = np.linspace(-1, 4, 11)
    splines = Splines.within(nodes, knots, 3)
    function = BSpline.basis_element(knots[2:9])
    expected = quad(lambda x: function(x) * np.sin(x + order * np.pi / 2), *knots[[2, 8]])[0]
    assert splines.weights[order, 4] @ np.sin(nodes) == pytest.approx(expected, abs=1e-8)


def test_periodic_test_functions_wrap_around():
    nodes = np.arange(64) * np.pi / 32
    splines = Splines.around(nodes, np.linspace(0, 2 * np.pi, 9), 2)
    transform = np.pi / 4 * np.sinc(1 / 8) ** 5
    expected = -transform * np.cos(splines.centres)
    assert splines.weights[2] @ np.cos(nodes) == pytest.approx(expected, abs=1e-8)


def test_corrected_powers_have_the_mean_of_the_clean_ones():
    space = Space.from_ranks(1, {"u": 0})
    integrands = Integrands.of({"u": [parse(f"u^{n}", space) for n in (2, 3, 4)]}, space)
    noise, weights = np.polynomial.hermite_e.hermegauss(8)
    values = integrands.unbiased(lambda *_: 0.25).run(0.7 + 0.5 * noise[None])
    expected = [0.7 ** len(monomial) for monomial in integrands.monomials]
    assert np.average(values, axis=1, weights=weights) == pytest.approx(expected)


def test_noise_is_measured_on_uneven_nodes_with_holes():
    random = np.random.default_rng(0)
    time, x = np.cumsum(random.uniform(0.5, 1.5, 200)) / 20, np.linspace(0, 3, 150) ** 2
    values = 30 * np.sin(x - time[:, None]) + 0.1 * random.standard_normal((200, 150))
    values[random.random(values.shape) < 0.03] = np.nan
    assert noise_variance(values, [time, x]) == pytest.approx(0.01, rel=0.1)


def test_noise_in_the_columns_no_longer_shrinks_coefficients():
    random = np.random.default_rng(0)
    clean = random.standard_normal((8000, 3))
    columns = clean + 0.5 * random.standard_normal(clean.shape)
    target = 2 * clean[:, 1] + 0.5 * random.standard_normal(8000)
    moments = moments_of_rows(columns, target, np.split(np.arange(8000), 40))
    assert Problem(moments).fit([1]).coefficients == pytest.approx([1.6], rel=0.03)
    problem = Problem(moments, noise=np.tile(200 * 0.25 * np.eye(4), (40, 1, 1)))
    assert problem.best_subset([]) == (1,)
    assert problem.fit([1]).coefficients == pytest.approx([2.0], rel=0.03)


@pytest.mark.parametrize("seed", range(5))
def test_the_search_finds_the_best_of_all_subsets_of_nearly_dependent_columns(seed):
    random = np.random.default_rng(seed)
    columns = random.standard_normal((300, 3)) @ random.standard_normal((3, 9))
    columns += 0.05 * random.standard_normal(columns.shape)
    target = columns[:, [1, 4, 7]] @ [1.0, -1.0, 0.5] + 0.02 * random.standard_normal(300)
    rows = np.column_stack([columns, target])
    misfit = Misfit(rows.T @ rows, None, 300)

    def score(supports):
        return 300 * np.log(misfit.of(supports)[0]) + 10 * len(supports[0])

    def direct(support):
        return 300 * np.log(np.linalg.lstsq(columns[:, support], target)[1][0]) + 10 * len(support)

    everything = [each for size in range(1, 10) for each in combinations(range(9), size)]
    assert best_subset(score, 9, []) == min(everything, key=direct)
