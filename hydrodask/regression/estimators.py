"""STLSQ and stability selection as scikit-learn estimators, for any matrix."""

from itertools import pairwise
from numbers import Integral, Real
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.utils import check_random_state
from sklearn.utils._param_validation import Interval
from sklearn.utils.validation import check_is_fitted, validate_data

from hydrodask.regression.fit import Problem
from hydrodask.regression.moments import Moments, moments_of_rows
from hydrodask.regression.stability_selection import IMPORTANCE, SUBSAMPLES
from hydrodask.regression.stlsq import standardise, threshold_path

_BLOCKS = 256


class _LinearModel(RegressorMixin, BaseEstimator):
    """y = X coef_, with no intercept: add a constant column for one."""

    coef_: np.ndarray

    def predict(self, X: ArrayLike) -> np.ndarray:
        check_is_fitted(self)
        return validate_data(self, X, reset=False) @ self.coef_

    def _moments(self, X: ArrayLike, y: ArrayLike, groups: ArrayLike | None = None) -> Moments:
        self._validate_params()
        # Finiteness is read off the moments, which spares a pass over the matrix.
        options = {"dtype": np.float64, "ensure_all_finite": False, "ensure_min_samples": 2}
        columns, target = validate_data(self, X, y, y_numeric=True, **options)
        if groups is None:
            edges = np.linspace(0, len(target), min(_BLOCKS, len(target)) + 1).astype(int)
            blocks: list[Any] = [slice(start, stop) for start, stop in pairwise(edges)]
        else:
            labels = np.asarray(groups)
            blocks = [np.flatnonzero(labels == label) for label in np.unique(labels)]
            if labels.shape != target.shape or len(blocks) < 2:
                raise ValueError("groups needs one label per row, and two or more distinct labels.")
        with np.errstate(invalid="ignore", over="ignore"):
            moments = moments_of_rows(columns, target.astype(float, copy=False), blocks)
        if not np.isfinite(moments.gram).all():
            raise ValueError("Input X contains NaN or infinity. Drop those rows before fitting.")
        return moments


class STLSQ(_LinearModel):
    """Least squares, repeated without the terms whose coefficients fall below `threshold`.

    With `normalize`, the threshold applies as if each column had a root mean square of 1.
    After `fit`: `coef_`, in the columns' own units, and `support_`.
    """

    _parameter_constraints: ClassVar = {
        "threshold": [Interval(Real, 0, None, closed="left")],
        "normalize": ["boolean"],
    }

    def __init__(self, *, threshold: float = 0.1, normalize: bool = True) -> None:
        self.threshold = threshold
        self.normalize = normalize

    def fit(self, X: ArrayLike, y: ArrayLike) -> "STLSQ":
        moments = self._moments(X, y)
        gram = moments.total
        scale = standardise(gram, moments.rows.sum()) if self.normalize else np.ones(len(gram))
        path = threshold_path(
            (gram * np.outer(scale, scale))[None], np.array([self.threshold * 1.0])
        )
        self.coef_ = path[0, 0] * scale[:-1]
        self.support_ = self.coef_ != 0
        return self


class StabilitySelection(_LinearModel):
    """The sets of terms that STLSQ keeps in most half-subsamples, along a path of thresholds.

    Subsamples are made of blocks of consecutive rows, or of the `groups` given to `fit`, merged
    until they are independent. After `fit`: `thresholds_` and `importances_` (threshold, column);
    `candidates_` (candidate, column), refitted on all rows, sparsest first; and `coef_`, `stderr_`
    and `support_` of the candidate that the data prefer.
    """

    _parameter_constraints: ClassVar = {
        "n_subsamples": [Interval(Integral, 2, None, closed="left")],
        "n_thresholds": [Interval(Integral, 1, None, closed="left"), None],
        "importance": [Interval(Real, 0, 1, closed="neither")],
        "random_state": ["random_state"],
    }

    def __init__(
        self,
        *,
        n_subsamples: int = SUBSAMPLES,
        n_thresholds: int | None = None,
        importance: float = IMPORTANCE,
        random_state: int | np.random.RandomState | None = 0,
    ) -> None:
        self.n_subsamples = n_subsamples
        self.n_thresholds = n_thresholds
        self.importance = importance
        self.random_state = random_state

    def fit(
        self, X: ArrayLike, y: ArrayLike, groups: ArrayLike | None = None
    ) -> "StabilitySelection":
        problem = Problem(self._moments(X, y, groups))
        seed = int(check_random_state(self.random_state).randint(2**31))
        path = problem.path(subsamples=self.n_subsamples, seed=seed, thresholds=self.n_thresholds)
        fits = [problem.fit(support) for support in path.supports(self.importance)]
        self.thresholds_, self.importances_ = path.thresholds, path.importance
        self.candidates_ = np.zeros((len(fits), self.n_features_in_))
        for row, fit in zip(self.candidates_, fits, strict=True):
            row[list(fit.support)] = fit.coefficients
        self.coef_, self.stderr_ = np.zeros((2, self.n_features_in_))
        if (best := problem.preferred(fits, "bic")) is not None:
            self.coef_ = self.candidates_[best]
            self.stderr_[list(fits[best].support)] = np.sqrt(np.diag(fits[best].covariance))
        self.support_ = self.coef_ != 0
        return self
