import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import lsq_linear
from scipy.signal import lfilter
from sklearn.model_selection import GridSearchCV
from sklearn.utils.estimator_checks import parametrize_with_checks

from hydrodask import STLSQ, StabilitySelection
from hydrodask.parallel import watch_progress
from hydrodask.regression.fit import Problem
from hydrodask.regression.moments import moments_of_rows
from hydrodask.regression.stability_selection import draw_halves, stability_path


def plain_stlsq(columns, target, threshold):
    active = np.ones(columns.shape[1], dtype=bool)
    while True:
        coefficients = np.zeros(columns.shape[1])
        coefficients[active] = np.linalg.lstsq(columns[:, active], target)[0]
        if (kept := np.abs(coefficients) >= threshold).sum() == active.sum():
            return coefficients
        active = kept


def sparse_problem(seed, rows=400, memory=0.0):
    rng = np.random.default_rng(seed)
    series = lfilter([1], [1, -memory], rng.normal(size=(rows, 8)), axis=0)
    columns = series[:, :7] @ (np.eye(7) + 0.3 * rng.normal(size=(7, 7))) * np.logspace(-4, 4, 7)
    truth = np.array([0, 2.0, 0, 0, -1.0, 0, 0.7]) / np.logspace(-4, 4, 7)
    return columns, columns @ truth + 0.5 * series[:, 7], truth


def in_blocks(columns, target, count=20):
    return moments_of_rows(columns, target, np.array_split(np.arange(len(target)), count))


@given(st.integers(0, 2**32), st.floats(0.001, 3))
def test_stlsq_matches_plain_stlsq_on_the_rows(seed, threshold):
    columns, target, _ = sparse_problem(seed)
    scale = np.sqrt(np.mean(columns**2, axis=0))
    expected = plain_stlsq(columns / scale, target, threshold)
    actual = STLSQ(threshold=threshold).fit(columns, target).coef_ * scale
    np.testing.assert_allclose(actual, expected, rtol=1e-7, atol=1e-9)


@pytest.mark.parametrize("seed", range(3))
def test_selection_from_moments_matches_plain_stlsq_on_the_same_halves(seed):
    columns, target, _ = sparse_problem(seed)
    path = stability_path(in_blocks(columns, target).gram, 400, subsamples=12, seed=seed)
    scaled = columns / np.sqrt(np.mean(columns**2, axis=0))
    halves = np.repeat(draw_halves(20, 12, seed), 20, axis=1).astype(bool)
    votes = [
        [plain_stlsq(scaled[rows], target[rows], threshold) != 0 for threshold in path.thresholds]
        for rows in halves
    ]
    np.testing.assert_array_equal(path.importance, np.mean(votes, axis=0))
    assert len(path.thresholds) >= 40
    assert (path.importance[-1] > 0.6).all()


def test_stability_selection_prefers_the_true_terms():
    columns, target, truth = sparse_problem(0, rows=4000)
    fitted = StabilitySelection().fit(columns, target)
    np.testing.assert_array_equal(fitted.support_, truth != 0)
    assert (np.abs(fitted.coef_ - truth) <= 4 * fitted.stderr_).all()
    assert (np.diff((fitted.candidates_ != 0).sum(axis=1)) >= 0).all()
    noise = np.random.default_rng(1).normal(size=4000)
    assert not StabilitySelection().fit(columns, noise).support_.any()


@pytest.mark.slow
def test_errors_cover_the_truth_although_rows_are_correlated():
    covered, naive = [], []
    for seed in range(60):
        columns, target, truth = sparse_problem(seed, rows=8000, memory=0.97)
        fit = Problem(in_blocks(columns, target, 256)).fit([1, 4, 6])
        miss = np.abs(fit.coefficients - truth[[1, 4, 6]])
        covered += list(miss < 2 * np.sqrt(np.diag(fit.covariance)))
        used = columns[:, [1, 4, 6]]
        variance = np.var(target - used @ fit.coefficients) * np.diag(np.linalg.inv(used.T @ used))
        naive += list(miss < 2 * np.sqrt(variance))
    assert 0.88 < np.mean(covered) < 0.995
    assert np.mean(naive) < 0.5


def test_fixed_and_bounded_fits_match_scipy_on_the_rows():
    columns, target, _ = sparse_problem(3)
    columns = columns / np.logspace(-4, 4, 7)
    problem = Problem(in_blocks(columns, target), {6: 0.5})
    fit = problem.fit([0, 1, 4], {1: (-np.inf, 1.5)})
    rest = target - 0.5 * columns[:, 6]
    expected = lsq_linear(columns[:, [0, 1, 4]], rest, (-np.inf, [np.inf, 1.5, np.inf]), tol=1e-13)
    np.testing.assert_allclose(fit.coefficients, expected.x, rtol=1e-6)
    assert fit.r2 == pytest.approx(1 - 2 * expected.cost / (target @ target))
    assert fit.r2_held_out < fit.r2


def test_dependent_and_nearly_dependent_columns_are_named():
    columns, target, _ = sparse_problem(4, rows=2000)
    columns[:, 5] = 3 * columns[:, 0] / columns[:, 0].std() - columns[:, 2] / columns[:, 2].std()
    wobble = np.random.default_rng(0).normal(size=2000)
    columns[:, 3] = columns[:, 1] / columns[:, 1].std() + 1e-3 * wobble
    problem = Problem(in_blocks(columns, target))
    assert problem.dependent == {5: [0, 2]}
    assert problem.confusable(problem.fit([1, 4, 6])) == [(1, 3)]


def test_the_estimators_work_in_a_grid_search():
    columns, target, truth = sparse_problem(5)
    search = GridSearchCV(STLSQ(), {"threshold": [0.2, 5.0]}).fit(columns, target)
    np.testing.assert_array_equal(search.best_estimator_.support_, truth != 0)


@parametrize_with_checks([STLSQ(threshold=0.01), StabilitySelection(n_subsamples=10)])
def test_scikit_learn_conventions(estimator, check):
    check(estimator)


def test_a_large_library_is_shared_among_many_tasks_with_the_same_votes(monkeypatch):
    rows = np.random.default_rng(0).normal(size=(40, 30, 61))
    rows[..., -1] += rows[..., 3]
    blocks, options = rows.swapaxes(1, 2) @ rows, {"subsamples": 40, "seed": 0}
    totals = []
    with watch_progress(lambda stage, done, total: totals.append(total)):
        spread = stability_path(blocks, 1200, **options)
        monkeypatch.setattr("hydrodask.regression.stability_selection._WORK_PER_TASK", 10**12)
        whole = stability_path(blocks, 1200, **options)
    assert totals[0] > totals[-1] == 1
    np.testing.assert_array_equal(spread.importance, whole.importance)
    assert next(iter(whole.supports(0.6))) == (3,)
