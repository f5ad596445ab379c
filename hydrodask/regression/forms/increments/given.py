"""Steps for a model whose terms are given: its checks, and its coefficients on other data."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from hydrodask.estimates.estimate import Check, Question, Rival, Unsuited
from hydrodask.estimates.frames import Frames
from hydrodask.estimates.origin import origin_of
from hydrodask.estimates.split import Split
from hydrodask.model.model import Model
from hydrodask.regression.forms.increments import assembly
from hydrodask.regression.forms.increments.checks import held_out_checks
from hydrodask.regression.forms.increments.fields import field_sets, prepare
from hydrodask.regression.forms.increments.finding import Finding, bands_of
from hydrodask.regression.forms.increments.noise import learn_noise
from hydrodask.regression.forms.increments.plan import Part
from hydrodask.regression.forms.increments.steps import Setup
from hydrodask.regression.forms.increments.sums import sum_steps
from hydrodask.terms.space import FieldSpec, Space, rate_of


def check_steps(
    model: Model, frames: Sequence[Frames], split: Split, closure: Sequence[str] = ()
) -> tuple[tuple[Check, ...], tuple[Rival, ...]]:
    """The checks on held-out steps, and the rivals. Both are empty if the frames have no steps."""
    try:
        setup, findings = _findings(model, frames, split)
    except Unsuited:
        return (), ()
    judged = [each for each in findings if each.law.field not in closure]
    return tuple(held_out_checks(judged)), assembly.rivals_of(setup, judged, model)


def refit(model: Model, question: Question) -> Model:
    """The same terms, fitted to all the steps of other runs."""
    names = [name for name in model.space.ranks if name not in model.derived]
    kinds = list(dict.fromkeys(name.partition("_")[0] for name in names))
    runs = next(field_sets(replace(question, settings={**question.settings, "fields": kinds})))[0]
    split = Split.unfitted(runs)
    setup, findings = _findings(model, runs, split, refitted=True)
    if len(findings) < len(model.equations):
        raise Unsuited("A field of the model is not followed from frame to frame. Record faster.")
    equations = {each.law.field: assembly.final_equation(each)[0] for each in findings}
    noise = learn_noise(setup, findings, split) if model.noise else {}
    info = origin_of(runs[0], question.frames[0])
    return model.replace(equations=equations, noise=noise, info=info)


def _findings(
    model: Model, runs: Sequence[Frames], split: Split, *, refitted: bool = False
) -> tuple[Setup, list[Finding]]:
    recorded = runs[0].ranks
    known = {*recorded, *model.derived}
    specs = {name: FieldSpec(name, rank) for name, rank in recorded.items()}
    specs |= {spec.name: spec for spec in model.space.fields if spec.name in known}
    if runs[0].sigma is not None:
        # Fields of particles that a model leaves out are no part of its state.
        specs = {name: spec for name, spec in specs.items() if name in model.space}
    offers = prepare(
        runs, split, {}, Space(model.space.dimensions, tuple(specs.values())), model.derived
    )
    setup, listed, given = offers.setup, [], []
    for name, equation in model.equations.items():
        terms = [entry.term for entry in equation.entries]
        rates = [term for term in terms if any(map(rate_of, term.fields))]
        usable = all(n in known for term in terms if term not in rates for n in term.fields)
        usable &= all(term.degree == 1 and equation.order == 2 for term in rates)
        if not (usable and name in recorded and setup.survey.fields[name].band):
            continue
        offer = offers.instruments(name, equation.order, terms)
        values = np.zeros(len(offer.costs))
        values[: len(terms)] = [entry.coefficient for entry in equation.entries]
        fixed = np.zeros(len(values), bool)
        fixed[: len(terms)] = [entry.fixed for entry in equation.entries]
        law = replace(offer.law, solenoidal=name in model.incompressible)
        listed.append(
            replace(
                offer, law=law, costs=np.where(fixed, np.inf, offer.costs), fixed=values * fixed
            )
        )
        given.append((tuple(np.flatnonzero(~fixed[: len(terms)]).tolist()), values))
    if not listed:
        raise Unsuited("No field of the model is followed from frame to frame. Record faster.")
    sums = sum_steps(setup, [offer.law for offer in listed], split)
    if not sums.plan.has(Part.TEST) or (split.fit and not sums.plan.has(Part.FIT)):
        raise Unsuited("Too few evenly spaced frames follow each other. Record more frames.")
    findings = []
    for offer, grams, (subset, values) in zip(listed, sums.grams, given, strict=True):
        bands = [
            replace(each, subset=subset, given=None if refitted else values)
            for each in bands_of(
                offer, setup.survey.fields[offer.law.field], grams, sums.plan.parts
            )
        ]
        holding = (each for each in bands if each.holds)
        findings.append(next(holding, None) or min(bands, key=lambda each: each.fitted_left))
    return setup, findings
