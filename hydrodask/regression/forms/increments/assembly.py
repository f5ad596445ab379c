"""From findings to models, and what to tell the user about them."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from hydrodask.estimates.estimate import Rival
from hydrodask.model.equation import Entry, Equation
from hydrodask.model.model import Model, Noise
from hydrodask.regression.forms.increments.finding import Finding
from hydrodask.regression.forms.increments.steps import Setup
from hydrodask.terms.matching import as_combination
from hydrodask.terms.space import Space

_MOST_RIVALS = 4


def equation_of(finding: Finding, coefficients: np.ndarray) -> Equation:
    law, fixed = finding.law, finding.offer.fixed
    entries = (
        Entry(law.terms[i], float(coefficients[i]), fixed=bool(fixed[i]))
        for i in np.flatnonzero(coefficients).tolist()
    )
    return Equation(law.field, tuple(entries), order=law.order)


def final_equation(finding: Finding) -> tuple[Equation, np.ndarray]:
    """Fitted to all the steps, with the covariance of its entries."""
    subset, whole = list(finding.subset), finding.whole
    coefficients = whole.solve(subset)
    covariance, votes = np.zeros((len(coefficients),) * 2), np.zeros(len(coefficients))
    if subset:
        covariance[np.ix_(subset, subset)] = finding.covariance()
        votes[subset] = whole.votes(subset, finding.subsets.price)
    used, equation = np.flatnonzero(coefficients), equation_of(finding, coefficients)
    entries = tuple(
        entry
        if entry.fixed
        else replace(entry, stderr=float(np.sqrt(covariance[i, i])), importance=float(votes[i]))
        for i, entry in zip(used, equation.entries, strict=True)
    )
    return replace(equation, entries=entries), covariance[np.ix_(used, used)]


def model_of(
    setup: Setup,
    findings: Sequence[Finding],
    equations: Sequence[Equation],
    noise: Mapping[str, Noise],
    info: Mapping[str, Any],
) -> Model:
    used = {name for each in equations for entry in each.entries for name in entry.term.fields}
    derived = {name: each for name, each in setup.derived.items() if name in used}
    specs = [s for s in setup.space.fields if s.name not in setup.derived or s.name in derived]
    domain = setup.runs[0].domain
    return Model(
        {each.field: each for each in equations if each.order},
        fields=Space(setup.space.dimensions, tuple(specs)),
        info=info,
        orders={each.field: 2 for each in equations if each.order == 2},
        relations={each.field: each for each in equations if not each.order},
        incompressible=[
            each.law.field for each in findings if each.law.solenoidal and each.law.order
        ],
        noise=noise,
        derived=derived,
        geometry=None if domain.is_plain else domain,
    )


def rivals_of(setup: Setup, findings: Sequence[Finding], model: Model) -> tuple[Rival, ...]:
    """Each is the model with one equation exchanged. Those that differ come first."""
    rivals = []
    for finding in findings:
        terms = finding.law.terms
        for coefficients, differs in finding.rivals():
            theirs = [terms[i] for i in np.flatnonzero(coefficients)]
            # The same law, spelt at greater length, is no rival.
            if all(as_combination(terms[i], theirs, setup.space) for i in finding.subset):
                continue
            equations = model.all_equations | {
                finding.law.field: equation_of(finding, coefficients)
            }
            other = model_of(setup, findings, list(equations.values()), model.noise, model.info)
            rivals.append(Rival(other, differs))
    return tuple(sorted(rivals, key=lambda rival: not rival.differs)[:_MOST_RIVALS])
