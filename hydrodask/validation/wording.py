"""The verdict, notes and warnings, in plain words."""

import math
from collections import Counter
from collections.abc import Iterator, Sequence

from hydrodask.regression.candidates import Candidates
from hydrodask.validation.judging import least_density
from hydrodask.validation.record import Reference
from hydrodask.validation.region import MOST_ERRORS
from hydrodask.validation.results import Calibration
from hydrodask.validation.trials import NEIGHBOUR, Trial

# Below this held-out R², most of what a field does is not in its equation.
_LITTLE_R2 = 0.3
# A pass that uses more than this share of its tolerance is pointed out.
_NARROW = 2 / 3
# A std that rises by this much between the halves of the late frames has not settled.
_GROWING = 0.04


def no_model(because: str) -> str:
    return f"No model, because {because.rstrip('.')}."


def verdict(trials: Sequence[Trial], shown: Trial | None) -> str:
    if shown is None:
        reasons = Counter(trial.reason for trial in trials)
        return no_model(f"no candidate is fit to simulate: {reasons.most_common(1)[0][0]}")
    which = f"{shown.complexity} term{'s' * (shown.complexity != 1)} ({shown.label})"
    if not shown.accepted:
        return no_model(
            f"none of the {len(trials)} tried behaves like the data. The closest has {which}: "
            f"{shown.reason}"
        )
    return f"Accepted a model of {which}, out of {len(trials)} tried. It {shown.reason}."


def notes(references: Sequence[Reference], shown: Trial | None) -> list[str]:
    found = [
        f"Run {run + 1}: {text}" if len(references) > 1 else text
        for run, reference in enumerate(references)
        for text in _record_notes(reference)
    ]
    if shown and shown.model.supplied:
        found.append(
            f"With no equation, {', '.join(shown.model.supplied)} followed the data, so the model "
            "was not run beyond the record."
        )
    if shown and (diffusivity := shown.model.info.get("diffusivity")):
        found.append(f"The model keeps the diffusivity of {diffusivity:g} added to its equations.")
    return found


def calibration_note(calibration: Calibration) -> str:
    moved = max(calibration.shifts, key=lambda shift: abs(shift.errors))
    loss = max(r2 - calibration.r2_calibrated[n] for n, r2 in calibration.r2_regressed.items())
    return (
        f"Calibration moved the coefficients by up to {abs(moved.errors):.1f} standard errors "
        f"({moved.term}; at most {MOST_ERRORS:g} are allowed), which lowered R² by {loss:.1g}. It "
        f"fitted the {', '.join(calibration.fitted)}, so these do not count as validation."
    )


def warnings(
    references: Sequence[Reference], shown: Trial | None, candidates: Candidates
) -> list[str]:
    found = []
    if not all(reference.plan.unseen for reference in references):
        found.append(
            "The record ends in or near the learning window, so the model was compared with times "
            "that it was learned from. An earlier --window would leave some to test it on."
        )
    if shown is None:
        return found
    for name, r2 in shown.r2.items():
        # Where no candidate does better, the regression has said so already.
        if r2 < _LITTLE_R2 <= max(one.r2_held_out for one in candidates[name]):
            found.append(
                f"The equation for {name} explains only {max(r2, 0):.0%} of its rate of change on "
                f"held-out data. Most of what {name} does is not in the model."
            )
    narrow = [
        f"{each.label} ({each.error:.2g} of {each.tolerance:g} allowed)"
        for each in shown.statistics
        if each.tolerance and _NARROW * each.tolerance < each.error <= each.tolerance
    ]
    if shown.accepted and narrow:
        found.append(f"The model differs visibly from the data in the {', '.join(narrow)}.")
    growing = {
        name: None
        for reference in references
        for name, drift in reference.drift.items()
        if drift > _GROWING and reference.has_pattern(name) and name in shown.model.equations
    }
    if shown.accepted and growing:
        found.append(
            f"The pattern of {' and '.join(growing)} is still growing when the record ends. The "
            "data do not show where it levels off, so do not rely on the model at later times."
        )
    if shown.origin == NEIGHBOUR:
        found.append(
            "A stabilising term of this model was held away from zero, not learned freely."
        )
    return [*found, *shown.warnings]


def _record_notes(reference: Reference) -> Iterator[str]:
    plan, shape = reference.plan, reference.lattice.shape
    time = plan.store.time
    yield (
        f"Simulations start from the data at t = {time[0]:.4g} and are compared with them over "
        f"t = {time[plan.late[0]]:.4g} to {time[-1]:.4g}. Short forecasts look {plan.lag} "
        f"frame{'s' * (plan.lag > 1)} ahead."
    )
    if "open" in plan.store.domain.boundaries:
        yield "The data have open edges. Models were simulated on a periodic box of the same size."
    if math.prod(shape) < math.prod(map(len, plan.store.nodes)):
        yield f"The grid is large, so the data were compared on {'×'.join(map(str, shape))} nodes."
    if reference.hidden:
        yield "Masked places were filled for the simulations, and left out of every comparison."
    for name, cutoff in plan.cutoffs.items():
        yield (
            f"The field {name} carries white noise. Waves shorter than {2 * math.pi / cutoff:.3g}, "
            "which hold nothing else, were taken out of the data before comparing."
        )
    for name in plan.names:
        if not reference.has_pattern(name):
            yield (
                f"Late in the record, {name} varies no more than noise would, so a model need not "
                "reproduce its pattern."
            )
    for name, lowest in reference.minimum.items():
        if (least := least_density(reference, name)) < 0:
            yield f"The data's {name} falls to {lowest:.2g}, so a model's may reach {least:.2g}."
