"""Stability selection on 10⁶ rows and 18 terms, beside PySINDy's ensemble, on one thread each."""

import dask
import numpy as np
import pysindy
from threadpoolctl import threadpool_limits

from benchmarks.harness import Comparison, best_time
from hydrodask import StabilitySelection

ROWS, TERMS = 10**6, 18
SUBSAMPLES, THRESHOLDS = 200, 40
TIMED_FITS = 3


def run() -> list[Comparison]:
    rng = np.random.default_rng(0)
    columns = rng.normal(size=(ROWS, TERMS)) @ (
        np.eye(TERMS) + 0.2 * rng.normal(size=(TERMS, TERMS))
    )
    columns /= columns.std(axis=0)
    truth = np.zeros(TERMS)
    truth[[1, 4, 9, 15]] = 1.0, -0.6, 0.3, 0.2
    target = columns @ truth + rng.normal(size=ROWS)
    ours = StabilitySelection(n_subsamples=SUBSAMPLES, n_thresholds=THRESHOLDS)
    theirs = pysindy.EnsembleOptimizer(
        pysindy.STLSQ(threshold=0.1, alpha=0, unbias=False),
        bagging=True,
        n_models=TIMED_FITS,
        n_subset=ROWS // 2,
        replace=False,
    )
    with threadpool_limits(1), dask.config.set(scheduler="synchronous"):
        seconds = best_time(lambda: ours.fit(columns, target))
        few = best_time(lambda: theirs.fit(columns, target[:, None]), repeats=1, warm_up=False)
    difference = np.abs(theirs.coef_[0] - ours.coef_).max()
    if difference > 0.01 or not np.array_equal(theirs.coef_[0] != 0, ours.support_):
        raise AssertionError(f"The selections differ: {theirs.coef_[0]} and {ours.coef_}")
    return [
        Comparison(
            "Stability selection, 10⁶ × 18, 200 × 40 fits, moments included",
            f"PySINDy's ensemble STLSQ, extrapolated from {TIMED_FITS} fits",
            seconds,
            few / TIMED_FITS * SUBSAMPLES * THRESHOLDS,
            10_000,
            f"same terms; differ by {difference:.0e}",
        )
    ]
