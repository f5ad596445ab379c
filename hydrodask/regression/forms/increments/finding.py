"""One equation's terms, chosen on the fitted steps, and how much of the steps it leaves."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from hydrodask.regression.forms.increments.columns import Law
from hydrodask.regression.forms.increments.misfit import STEP, Misfit
from hydrodask.regression.forms.increments.plan import Part
from hydrodask.regression.forms.increments.subsets import MOST_TERMS, Subset, Subsets
from hydrodask.regression.forms.increments.sums import BANDS, UNUSUAL
from hydrodask.regression.forms.increments.survey import FieldSurvey

# The chance that noise alone puts a term into an equation.
_FALSE_TERM = 1e-3
# The share of the predictable change that a term must explain, in exact and in noisy data. Between
# the two it is a hundredth of the roughness, which exceeds the error of the quadrature.
_LEAST_SHARE = (1e-5, 2e-3)
# The share that a validated law may leave, likewise: 3% and 14% of the change's size.
ALLOWED_LEFT = (1e-3, 2e-2)
# Solvers err by up to 1% of a term, and terms may nearly cancel. This is that share, squared.
_SOLVER_ERROR = 1e-4
# Standard errors by which a misfit must exceed what chance gives, and a coefficient zero.
_BEYOND_CHANCE = 5.0
_CLEAR_OF_ZERO = 2.0
# A rival may be this many terms longer. Any law can be imitated by a much longer one.
_RIVAL_EXTRA_TERMS = 2
# Laws differ if this share of the rate is in dispute once every length is doubled.
DISPUTED = 0.1
_REWEIGHINGS = 3


@dataclass(frozen=True)
class Offer:
    """A law's terms with their costs. One of infinite cost is only an instrument, or is `fixed`."""

    law: Law
    costs: np.ndarray
    fixed: np.ndarray


@dataclass(frozen=True, eq=False)
class Finding:
    """`grams` are those of one band, and `inner` those of the narrower ones.

    `given` coefficients replace the fitted ones.
    """

    offer: Offer
    survey: FieldSurvey
    grams: np.ndarray
    parts: np.ndarray
    band: float
    subset: Subset = ()
    given: np.ndarray | None = None
    inner: tuple[np.ndarray, ...] = ()

    @property
    def law(self) -> Law:
        return self.offer.law

    @cached_property
    def fit(self) -> Misfit:
        """Where nothing was fitted, the held-out steps stand in."""
        fitted = self.parts == Part.FIT
        return Misfit(self.grams[fitted], self.offer.fixed) if fitted.any() else self.test

    @cached_property
    def test(self) -> Misfit:
        return Misfit(self.grams[self.parts == Part.TEST], self.offer.fixed)

    @cached_property
    def whole(self) -> Misfit:
        return Misfit(self.grams, self.offer.fixed)

    @cached_property
    def coefficients(self) -> np.ndarray:
        return self.fit.solve(self.subset) if self.given is None else self.given

    @cached_property
    def solver_error(self) -> float:
        """The share of the change that errors in the largest term may come to."""
        sizes = np.sum((self.fit.columns * self.coefficients) ** 2, axis=0)
        return _SOLVER_ERROR * float(sizes.max() / (self.fit.predictable or np.inf))

    @property
    def allowed(self) -> float:
        return float(np.clip(max(self.survey.roughness / 10, self.solver_error), *ALLOWED_LEFT))

    @property
    def least_share(self) -> float:
        shares = self.survey.roughness / 100, self.solver_error / 10
        return float(np.clip(max(shares), *_LEAST_SHARE))

    def left(self, misfit: Misfit) -> float:
        """The share of the predictable change that is left, beyond what chance explains."""
        if not misfit.predictable:
            return 1.0
        coefficients = self.coefficients
        beyond = (misfit(coefficients) - _chance(misfit, coefficients)) / misfit.predictable
        # A smooth misfit that changes quickly escapes the instruments, and is no noise either.
        return max(beyond, misfit.smooth_rest(coefficients), 0.0)

    @cached_property
    def fitted_left(self) -> float:
        return self.left(self.fit) if self.coefficients.any() else 1.0

    @property
    def holds(self) -> bool:
        return self.fitted_left <= self.allowed and self.is_clear(self.fit)

    def is_clear(self, misfit: Misfit) -> bool:
        """Whether the law explains more than chance could hide."""
        return misfit(self.coefficients) < misfit.predictable / 2

    @cached_property
    def subsets(self) -> Subsets:
        fit = self.fit
        chance = 2 * math.log(len(self.law.terms) / _FALSE_TERM) * fit.noise(fit.richest)
        price = max(chance, self.least_share * fit.predictable)
        return Subsets(fit.columns, fit.target, self.offer.costs, price)

    def covariance(self) -> np.ndarray:
        """Of the fit to all steps, with the error of the quadrature."""
        coefficients = self.whole.solve(self.subset)[list(self.subset)]
        bias = np.diag((self.survey.quadrature * coefficients) ** 2)
        if self.law.order:
            # The survey knows each wave's usual rate. This sees the brief events between frames.
            bias += np.outer(*[self.whole.step_bias(self.subset)] * 2)
        return np.asarray(_covariance(self.whole, self.subset) + bias)

    def rivals(self) -> list[tuple[np.ndarray, bool]]:
        """The coefficients of other laws that fit as well, and whether each differs."""
        subsets, fit = self.subsets, self.fit
        ours = fit.solve(self.subset)
        most = min(len(self.subset) + _RIVAL_EXTRA_TERMS, MOST_TERMS)
        orders = np.array([term.derivative_order for term in self.law.terms])
        others = set()
        for term in self.subset:
            alike = {term, *np.flatnonzero(orders == orders[term]).tolist()} - {*self.subset}
            # Terms of the same order would stand in first, and hide the rivals that differ.
            for without in ({term}, {term, *alike}):
                others.update(subsets.by_size(without, most))
        # A rival must fit the longer waves too, where the noise of its derivatives excuses less.
        bands = [fit, *(replace(self, grams=each).fit for each in self.inner)]
        bands = [each for each in bands if each is fit or each.directions]
        found: dict[Subset, tuple[np.ndarray, bool]] = {}
        for other in sorted(others - {()}, key=lambda each: (len(each), each)):
            if any(_is_refuted(each, other, self.subset, subsets) for each in bands):
                continue
            theirs = fit.solve(other)
            first, second = (fit.columns @ (each * 0.5**orders) for each in (ours, theirs))
            differs = np.sum((first - second) ** 2) > DISPUTED * max(first @ first, second @ second)
            # A rival with idle terms added is no further rival.
            if not any(set(shorter) < set(other) for shorter in found):
                found[other] = theirs, bool(differs)
        return list(found.values())


def _covariance(misfit: Misfit, subset: Subset) -> np.ndarray:
    """From the blocks' scatter, and from what is left over."""
    coefficients = misfit.solve(subset)
    # What is left could as well have fallen on the chosen terms as on any other direction.
    excess = misfit(coefficients) / max(misfit.directions - len(subset), 1)
    excess = max(excess - misfit.noise(coefficients), 0.0)
    return np.asarray(misfit.covariance(subset) + excess * misfit.sensitivity(subset))


def _chance(misfit: Misfit, coefficients: np.ndarray) -> float:
    """The most misfit that noise alone would give."""
    count = misfit.directions
    return misfit.noise(coefficients) * (count + _BEYOND_CHANCE * math.sqrt(2 * count))


def _is_refuted(fit: Misfit, other: Subset, own: Subset, subsets: Subsets) -> bool:
    theirs, ours = fit.solve(other), fit.solve(own)
    # Higher derivatives of the same noise add more misfit, which is no fault of the law.
    noisier = max(_chance(fit, theirs) - _chance(fit, ours), 0.0)
    return fit(theirs) - noisier > fit(ours) + subsets.margin(fit(ours))


def bands_of(
    offer: Offer, survey: FieldSurvey, grams: np.ndarray, parts: np.ndarray
) -> list[Finding]:
    """Findings with no terms yet. Smooth data get one band: an exact law holds on all waves."""
    if survey.smooth:
        grams = grams * _trust(grams[:, 0], parts).reshape(-1, 1, 1, 1, 1)
    bands = [survey.band * each for each in BANDS]
    bands = bands[:1] + [band for band in bands[1:] if survey.lowest * 4 <= band]
    own = tuple(grams[:, place] for place in range(len(bands)))
    found = [
        Finding(offer, survey, own[i], parts, x, inner=own[i + 1 :]) for i, x in enumerate(bands)
    ]
    return found[:1] if survey.smooth else found


def _trust(grams: np.ndarray, parts: np.ndarray) -> np.ndarray:
    """Weights that make a block count for less where all the terms together fit it unusually badly.

    Smooth data come from solvers, whose errors gather in the few moments of steepest fronts.
    """
    fitted = parts == Part.FIT if (parts == Part.FIT).any() else parts == Part.TEST
    weights, sizes = np.ones(len(grams)), grams[:, STEP, -1, -1]
    for _ in range(_REWEIGHINGS):
        rest = np.r_[-Misfit((grams * weights[:, None, None, None])[fitted]).richest, 1.0]
        shares = grams[:, STEP] @ rest @ rest / np.where(sizes > 0, sizes, np.inf)
        usual = max(UNUSUAL * float(np.median(shares)), _LEAST_SHARE[0])
        weights = usual / np.maximum(shares, usual)
    return weights


def find(offer: Offer, survey: FieldSurvey, grams: np.ndarray, parts: np.ndarray) -> Finding:
    """The law of the widest band on which one holds, or else the one that leaves least.

    Derivatives amplify noise of measurement, and short waves may then drown what long ones say. So
    a narrower band is also taken if its law holds, and is far sharper.
    """
    findings: list[Finding] = []
    held: Finding | None = None
    for empty in bands_of(offer, survey, grams, parts):
        if held and not _is_sharper(replace(empty, subset=held.subset), held):
            break
        found = replace(empty, subset=empty.subsets.best()) if empty.fit.directions else empty
        if found.least_share > empty.least_share:
            found = replace(found, subset=found.subsets.best())
        findings.append(replace(found, subset=_clear_of_zero(found.fit, found.subset)))
        held = findings[-1] if findings[-1].holds else held
    return held or min(findings, key=lambda each: each.fitted_left)


def _is_sharper(narrow: Finding, wide: Finding) -> bool:
    """Whether chance could hide less than half as much of the change, where that matters."""
    ours, theirs = (
        _chance(each.fit, each.coefficients) / (each.fit.predictable or math.nan)
        for each in (narrow, wide)
    )
    return theirs > wide.least_share and ours < theirs / 2


def _clear_of_zero(fit: Misfit, subset: Subset) -> Subset:
    while subset and len(fit.blocks) > 2:
        errors = np.sqrt(np.diag(_covariance(fit, subset)))
        margins = np.abs(fit.solve(subset)[list(subset)]) - _CLEAR_OF_ZERO * errors
        if margins.min() >= 0:
            break
        weakest = int(np.argmin(margins / np.where(errors > 0, errors, 1)))
        subset = subset[:weakest] + subset[weakest + 1 :]
    return subset
