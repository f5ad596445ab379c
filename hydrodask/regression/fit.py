"""One equation's regression: fits of any subset of its columns, and the choice among them."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.optimize import lsq_linear

from hydrodask.regression.dependence import confusable_pairs, dependent_columns
from hydrodask.regression.moments import Moments, least_squares, residual_power, sum_groups
from hydrodask.regression.stability_selection import Ballot, StabilityPath, stability_paths
from hydrodask.regression.subsets import Misfit, Support, best_subset
from hydrodask.regression.uncertainty import (
    FIRM,
    SIGNIFICANT,
    effective_rows,
    independent_blocks,
    jackknife,
)

CRITERIA = ("bic", "cv")
# An equation that predicts less of the held-out rate of change than this describes nothing.
LEAST_R2 = 0.02
# Chance does not predict this much. It needs no test over blocks, which a brief transient fails.
_EVIDENT_R2 = 0.3
# Sums of squares are not known more finely than this share of the target's.
_ROUNDING = 1e-13
# The error of discretisation is smooth, so any further term fits some of it, significantly. Terms
# that explain less than this share of the target count only if they remove nearly all that is left.
_SLIGHT = 1e-5
_NEARLY_ALL = 0.99
# A term that is not firm is not preferred, if R² falls by less than this without it.
_DISPENSABLE = 0.01


@dataclass(frozen=True, eq=False)
class Fit:
    """Coefficients of the columns in `support`. Every R² is of the whole target.

    `held_out` has the squared residual of each independent block, predicted without it, and
    `r2_by_run` the R² of each run predicted from the others.
    """

    support: tuple[int, ...]
    coefficients: np.ndarray
    covariance: np.ndarray
    r2: float
    r2_held_out: float
    held_out: np.ndarray
    bic: float
    r2_by_run: tuple[float, ...]

    @property
    def significance(self) -> np.ndarray:
        """Each coefficient in its own standard errors."""
        return np.abs(self.coefficients) / np.sqrt(np.diag(self.covariance) + 1e-300)

    @property
    def firm(self) -> bool:
        return bool(np.all(self.significance >= FIRM))


@dataclass(frozen=True, eq=False)
class Problem:
    """`fixed` maps columns to the coefficients that the user gave them.

    `rounding[k]` is the power below which column k is only rounding error. With `pointwise`, the
    blocks are random groups of rows, and are not merged. `noise[b]` is what white noise in the
    fields is expected to add to the Gram matrix of block b; fits are corrected for it.
    """

    moments: Moments
    fixed: Mapping[int, float] = field(default_factory=dict)
    rounding: np.ndarray | None = None
    pointwise: bool = False
    noise: np.ndarray | None = None

    @cached_property
    def dependent(self) -> dict[int, list[int]]:
        """Columns left out because others reproduce them on these data, with those others."""
        unfixed = [column for column in range(self._terms) if column not in self.fixed]
        noise = np.zeros(self._terms) if self.rounding is None else self.rounding
        found = dependent_columns(self.moments.total[np.ix_(*[[*unfixed, -1]] * 2)], noise[unfixed])
        return {unfixed[k]: [unfixed[other] for other in others] for k, others in found.items()}

    @cached_property
    def free(self) -> list[int]:
        return [k for k in range(self._terms) if k not in self.fixed and k not in self.dependent]

    @cached_property
    def merging(self) -> tuple[int, int]:
        """How many blocks, in time and along each axis, make an independent one."""
        return self._merging(self._moments(self.free))

    @property
    def blocks(self) -> int:
        return len(self._merged(self.merging))

    @cached_property
    def effective_rows(self) -> float:
        rows = float(self.moments.rows.sum())
        blocks = _select(self._merged(self.merging), self.free)
        return effective_rows(blocks.sum(axis=0), jackknife(blocks), rows)

    def on_blocks(self, kept: np.ndarray) -> "Problem":
        """The same problem with every other block emptied."""
        old, weights = self.moments, kept[:, None, None]
        moments = Moments(old.gram * weights, old.rows * kept, old.layouts)
        return replace(
            self, moments=moments, noise=None if self.noise is None else self.noise * weights
        )

    def path(self, *, subsamples: int, seed: int, thresholds: int | None = None) -> StabilityPath:
        return self.paths([self], subsamples=subsamples, seed=seed, thresholds=thresholds)[0]

    @staticmethod
    def paths(problems: "Sequence[Problem]", **options: Any) -> list[StabilityPath]:
        """Each stability path, with a column for every term; those not free have importance 0."""
        ballots = [
            Ballot.draw(_select(p._merged(p.merging), p.free), p.moments.rows.sum(), **options)
            for p in problems
            if p.free
        ]
        found, paths = iter(stability_paths(ballots)), []
        for problem in problems:
            path = next(found) if problem.free else StabilityPath(np.zeros(0), np.zeros((0, 0)))
            importance = np.zeros((len(path.thresholds), problem._terms))
            importance[:, problem.free] = path.importance
            paths.append(StabilityPath(path.thresholds, importance))
        return paths

    def best_subset(self, starts: Sequence[Support]) -> Support:
        """The columns of least information criterion that a search finds, less loose ones."""

        def score(supports: Sequence[Support]) -> np.ndarray:
            return self._information(self._misfit.of(supports)[0], len(supports[0]))

        found = best_subset(score, len(self.free), map(self._places, starts))
        fit = least = self.fit([self.free[place] for place in found])
        while not fit.firm:
            fit = self.fit(np.delete(fit.support, fit.significance.argmin()).tolist())
        return (fit if fit.r2 > least.r2 - _DISPENSABLE else least).support

    def fit(
        self, support: Sequence[int], bounds: Mapping[int, tuple[float, float]] | None = None
    ) -> Fit:
        """Least squares on the raw columns. The covariance is that of the fit without bounds."""
        support = tuple(support)
        moments = self._corrected(support)
        free = least_squares(moments.total)
        limits = np.array([(bounds or {}).get(k, (-np.inf, np.inf)) for k in support]).reshape(
            -1, 2
        )
        inside = np.all((limits[:, 0] <= free) & (free <= limits[:, 1]))
        coefficients = free if inside else _bounded(moments.total, limits)
        residual = float(residual_power(moments.total, coefficients))
        common = sum_groups(moments.gram, moments.partitions[self.merging])
        held_out = _held_out(common, coefficients - free)
        # What a sparse equation leaves out stays correlated for longer, so it sizes its own blocks.
        own = sum_groups(moments.gram, moments.partitions[self._merging(moments)])
        covariance = jackknife(own)
        power = self._power
        # Bounds add to the misfit what they add to the residual.
        misfit = self._misfit.of([self._places(support)])[0] + residual
        misfit -= residual_power(moments.total, free)
        return Fit(
            support,
            coefficients,
            covariance,
            r2=1 - residual / power,
            r2_held_out=float(1 - held_out.sum() / power),
            held_out=held_out,
            bic=float(self._information(misfit, len(support))[0]),
            r2_by_run=self._r2_by_run(moments, coefficients - free),
        )

    def r2(self, coefficients: Mapping[int, float]) -> float:
        """R² of any coefficients; fixed columns count only if they are among them."""
        vector = np.zeros(self._terms)
        vector[list(coefficients)] = list(coefficients.values())
        return 1 - float(residual_power(self.moments.total, vector)) / self._power

    def preferred(self, fits: Sequence[Fit], criterion: str) -> int | None:
        """The index of the fit that the data favour, or None if none predicts held-out data.

        "bic" takes the least information criterion on the effective number of rows, passing over
        fits with a loose term that explains little. "cv" takes the
        sparsest fit whose held-out error is within two standard errors of the least. Neither takes
        terms that only fit the error of discretisation. `fits` are sorted sparsest first.
        """
        if not fits:
            return None
        best = min(fits, key=lambda fit: fit.held_out.sum())
        baseline = sum_groups(self.moments.gram[:, -1, -1], self.moments.partitions[self.merging])
        predicts = best.r2_held_out >= _EVIDENT_R2 or self._worse(baseline, best.held_out)
        if best.r2_held_out < LEAST_R2 or not predicts:
            return None
        if criterion == "bic":
            least = min(fits, key=lambda fit: fit.bic)
            close = [fit for fit in fits if fit.firm and fit.r2 > least.r2 - _DISPENSABLE]
            index = fits.index(min(close or [least], key=lambda fit: fit.bic))
        else:
            index = next(
                i for i, fit in enumerate(fits) if not self._worse(fit.held_out, best.held_out)
            )
        left = 1 - fits[index].r2
        enough = min((left + _ROUNDING) / (1 - _NEARLY_ALL), left + _SLIGHT)
        return next((i for i, fit in enumerate(fits[:index]) if 1 - fit.r2 < enough), index)

    def confusable(self, fit: Fit) -> list[tuple[int, int]]:
        """Pairs of columns that the data cannot tell apart within this fit."""
        gram = _select(self._adjusted.total, self.free)
        pairs = confusable_pairs(
            gram, self._places(fit.support), fit.covariance, self.effective_rows
        )
        return [(self.free[first], self.free[second]) for first, second in pairs]

    @property
    def _terms(self) -> int:
        return self.moments.gram.shape[1] - 1

    @property
    def _power(self) -> float:
        return max(float(self.moments.total[-1, -1]), np.finfo(float).tiny)

    @cached_property
    def _adjusted(self) -> Moments:
        """The moments with the fixed terms moved into the target."""
        return (
            self.moments.with_gram(self._adjust(self.moments.gram)) if self.fixed else self.moments
        )

    @cached_property
    def _adjusted_noise(self) -> np.ndarray | None:
        return None if self.noise is None else self._adjust(self.noise)

    def _adjust(self, gram: np.ndarray) -> np.ndarray:
        change = np.eye(self._terms + 1)
        change[list(self.fixed), -1] = [-value for value in self.fixed.values()]
        return change.T @ gram @ change

    @cached_property
    def _misfit(self) -> Misfit:
        blocks = self._adjusted_noise
        noise = None if blocks is None else _select(blocks.sum(axis=0), self.free)
        return Misfit(_select(self._adjusted.total, self.free), noise, self.moments.rows.sum())

    def _places(self, support: Sequence[int]) -> Support:
        return tuple(map(self.free.index, support))

    def _information(self, misfit: np.ndarray, size: int) -> np.ndarray:
        """BIC, extended by the cost of naming each term: the best of many beats a single one."""
        count = self.effective_rows
        cost = math.log(count) + 2 * math.log(max(len(self.free), 1))
        return count * np.log(np.maximum(misfit, 0) / self._power + _ROUNDING) + size * cost

    def _corrected(self, support: Sequence[int]) -> Moments:
        """The moments of these columns, with their noise moved into the target."""
        moments, noise = self._moments(support), self._adjusted_noise
        if noise is None:
            return moments
        (share,) = self._misfit.of([self._places(support)])[1]
        gram = moments.gram - share * _select(noise, support)
        gram[:, -1, -1] += share * residual_power(_select(noise, self.free), self._misfit.reference)
        return moments.with_gram(gram)

    def _moments(self, support: Sequence[int]) -> Moments:
        return self._adjusted.with_gram(_select(self._adjusted.gram, support))

    def _merging(self, moments: Moments) -> tuple[int, int]:
        return (1, 1) if self.pointwise else independent_blocks(moments)

    @cached_property
    def _merged_cache(self) -> dict[tuple[int, int], np.ndarray]:
        return {}

    def _merged(self, merging: tuple[int, int]) -> np.ndarray:
        if merging not in self._merged_cache:
            labels = self.moments.partitions[merging]
            self._merged_cache[merging] = sum_groups(self._adjusted.gram, labels)
        return self._merged_cache[merging]

    def _worse(self, held_out: np.ndarray, reference: np.ndarray) -> bool:
        excess = held_out - reference
        error = excess.std(ddof=1) * math.sqrt(len(excess))
        return bool(excess.sum() > SIGNIFICANT * error + _ROUNDING * self._power)

    def _r2_by_run(self, moments: Moments, shift: np.ndarray) -> tuple[float, ...]:
        if len(np.unique(moments.run_labels[moments.rows > 0])) < 2:
            return ()
        held_out = _held_out(sum_groups(moments.gram, moments.run_labels), shift)
        power = sum_groups(self.moments.gram[:, -1, -1], moments.run_labels)
        return tuple((1 - held_out / np.maximum(power, np.finfo(float).tiny)).tolist())


def _select(gram: np.ndarray, columns: Sequence[int]) -> np.ndarray:
    index = np.array([*columns, -1])
    return gram[..., index[:, None], index]


def _held_out(blocks: np.ndarray, shift: np.ndarray) -> np.ndarray:
    """Each block's squared residual under the fit to the others, moved as the bounds moved it."""
    return residual_power(blocks, least_squares(blocks.sum(axis=0) - blocks) + shift)


def _bounded(gram: np.ndarray, limits: np.ndarray) -> np.ndarray:
    scale = np.sqrt(np.diag(gram))
    strengths, directions = np.linalg.eigh(gram / np.outer(scale, scale))
    root = np.sqrt(np.maximum(strengths, 0))[:, None] * directions.T
    units = scale[:-1] / scale[-1]
    lower, upper = limits.T * units
    upper = np.maximum(upper, np.nextafter(lower, np.inf))
    solution = lsq_linear(root[:, :-1], root[:, -1], (lower, upper), method="bvls", tol=1e-13).x
    return np.clip(solution / units, limits[:, 0], limits[:, 1])
