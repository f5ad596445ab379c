"""What held-out steps say of a law: that it predicts them, needs every term, and leaves little."""

from collections.abc import Sequence

import numpy as np

from hydrodask.estimates.estimate import Check, Grade
from hydrodask.regression.forms.increments.finding import Finding

# A misfit that falls by z² times the noise has fallen by z/2 of its own errors.
_EARNED = 4.0
_PREDICTS = 9.0
# A law that leaves more than this share is not even approximate.
_MOST_LEFT = 0.5


def held_out_checks(findings: Sequence[Finding]) -> list[Check]:
    return [
        check
        for each in findings
        for check in (_predicts(each), _leaves_little(each), _terms_earn(each))
        if check is not None
    ]


def _predicts(finding: Finding) -> Check:
    test, field = finding.test, finding.law.field
    gain = test.predictable - test(finding.coefficients)
    passed = gain > _PREDICTS * test.noise(finding.coefficients)
    share = max(test.explained(finding.coefficients), 0.0)
    if finding.survey.smooth:
        share = max(1 - test.unexplained(finding.coefficients), 0.0)
    sentence = (
        f"The law predicts {percent(share)} of a held-out step of {field}."
        if passed
        else f"The law predicts the held-out steps of {field} no better than chance."
    )
    return Check(f"steps of {field}", passed, sentence, "none", share)


def _leaves_little(finding: Finding) -> Check:
    left, field = min(finding.left(finding.test), 1.0), finding.law.field
    passed = left <= finding.allowed
    if passed and not finding.is_clear(finding.test):
        sentence = (
            f"The held-out steps of {field} are too noisy to show whether the law lacks a term."
        )
        return Check(f"power of {field}", False, sentence)
    amount = f"leaves {percent(left)}" if left else "leaves nothing beyond chance"
    sentence = f"Of the change in {field} that earlier frames predict, the law {amount}"
    sentence += "." if passed else f", and {percent(finding.allowed)} is allowed."
    otherwise: Grade = "none" if left > _MOST_LEFT else "approximate"
    return Check(f"left of {field}", passed, sentence, otherwise, left, finding.allowed)


def _terms_earn(finding: Finding) -> Check | None:
    subset, test, fit = finding.subset, finding.test, finding.fit
    if not subset:
        return None
    noise = test.noise(finding.coefficients)
    # Each law at its best, so that a coefficient that is a little off counts against no term.
    own = min(test(finding.coefficients), test(fit.solve(subset)))
    losses = np.array([test(fit.solve([i for i in subset if i != j])) - own for j in subset])
    idle = [
        finding.law.terms[j] for j, x in zip(subset, losses, strict=True) if x <= _EARNED * noise
    ]
    field = finding.law.field
    sentence = (
        f"The held-out steps of {field} are predicted as well without "
        f"{' or '.join(term.pretty for term in idle)}."
        if idle
        else f"Leaving out any term makes the held-out steps of {field} clearly worse."
    )
    return Check(f"terms of {field}", not idle, sentence)


def percent(share: float) -> str:
    if share < 0.001:
        return "under 0.1%"
    return "over 99.9%" if 0.999 < share < 1 else f"{100 * share:.3g}%"
