"""The late statistics of long runs against their tolerances."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from hydrodask.comparison.statistics import (
    Lattice,
    Summary,
    misplaced_power,
    shape_distance,
    transport_distance,
)
from hydrodask.comparison.survey import Survey
from hydrodask.comparison.view import View
from hydrodask.estimates.estimate import Check, Estimate
from hydrodask.validation.forecasts import judged_fields
from hydrodask.validation.long_run import LongRun
from hydrodask.validation.options import Options
from hydrodask.validation.physical import MOST_NEGATIVE
from hydrodask.validation.trials import Statistic

SENSITIVE = "scatter of long runs"

# A field that has lost all but this share of its largest std has no pattern left to compare.
_FADED = 0.01
# A field this many times larger than the data ever are will not come back.
_RUNAWAY = 20.0
# A pattern stands out from noise if it is this many times as strong.
_ABOVE_NOISE = 2.0
# To these fields each particle adds a pure number, so they have the units of a density.
_COUNTED = ("rho", "p", "Q")
# A count of peaks is compared as if it were at least this, since one peak comes and goes by chance.
_FEWEST_PEAKS = 2

# A statistic's name, the data's value, the model's, and the error.
Row = tuple[str, float | None, float | None, float]


def compare(
    members: Sequence[LongRun], estimate: Estimate, view: View, survey: Survey, options: Options
) -> list[Statistic]:
    """The statistics of the first member, each allowed what the members scatter over besides."""
    first, found = members[0], []
    names = [name for name in judged_fields(estimate) if name in first.data.summary]
    limit = options.tolerances["trajectory"]
    follows = all(first.trajectory[name][1] <= limit * first.trajectory[name][0] for name in names)
    for name in names:
        floor = _floor(first, name, view, survey)
        tables = [{row[0]: row for row in _rows(m, name, estimate, view, floor)} for m in members]
        for key, data, value, error in tables[0].values():
            tolerance = options.tolerances.get(key, math.inf)
            values = np.array([table[key][2] for table in tables if key in table], dtype=float)
            if len(values) > 1 and data and key not in options.given:
                # The recording is one more draw, and may lie a little beyond the others.
                reach = values.std(ddof=1)
                nearest = np.clip(data, values.min() - reach, values.max() + reach)
                tolerance += max(error - _ratio(float(nearest) - data, data), 0.0)
            judged = follows if key == "trajectory" else key in options.given or not follows
            shown = Statistic(key, name, data, value, float(error), None, run=first.run)
            found.append(
                replace(shown, tolerance=tolerance) if judged and tolerance < math.inf else shown
            )
    return found


def long_run_checks(
    runs: Sequence[LongRun], statistics: Sequence[Statistic], options: Options
) -> Iterator[Check]:
    def place(run: int) -> str:
        return f" (run {run + 1})" if len(runs) > 1 else ""

    for each in runs:
        if each.failure:
            sentence = f"A run through the whole record{place(each.run)} fails. {each.failure}"
            yield Check("long run", False, sentence, "none")
            return
        for name, spread in each.model.largest.items():
            if spread > _RUNAWAY * max(each.data.largest[name], each.data.summary[name].rms) > 0:
                sentence = (
                    f"Run through the whole record{place(each.run)}, {name} grows out of bounds."
                )
                yield Check("long run", False, sentence, "none")
                return
        for name, share in () if "minimum" in options.given else each.model.negative.items():
            if (excess := share - each.data.negative[name]) > MOST_NEGATIVE:
                sentence = (
                    f"Run through the whole record{place(each.run)}, it puts {excess:.0%} of "
                    f"{name} below zero."
                )
                yield Check("long run", False, sentence, value=excess, limit=MOST_NEGATIVE)
                return
    judged = [each for each in statistics if each.tolerance is not None and not each.fitted]
    failed = [each for each in statistics if each.passed is False]
    if failed:
        worst = max(failed, key=lambda each: each.error / (each.tolerance or 1e-300))
        fault = f"differs by {worst.error:.2g}, and {worst.tolerance:.2g} is allowed"
        if worst.data is not None:
            fault = f"is {worst.model:.3g}, and the data's is {worst.data:.3g}"
        sentence = f"Late in a long run{place(worst.run)}, its {worst.label} {fault}."
        yield Check("long run", False, sentence, value=worst.error, limit=worst.tolerance)
    elif errors := [each.error for each in judged if each.name == "trajectory"]:
        sentence = (
            f"It follows the whole record, with {max(errors):.2g} of the error of persistence."
        )
        yield Check("long run", True, sentence, value=max(errors))
    elif wide := [each for each in judged if each.error > options.tolerances[each.name]]:
        sentence = (
            f"Late in a run from the first frame, its {wide[0].label} is {wide[0].model:.3g} and "
            f"the data's {wide[0].data:.3g}. Runs from later frames scatter that far, so the "
            "outcome is sensitive to the start."
        )
        yield Check(SENSITIVE, True, sentence, value=wide[0].error, limit=wide[0].tolerance)
    else:
        sentence = f"Late in a long run, it agrees with the data on {len(judged)} statistics."
        yield Check("long run", True, sentence)


def _floor(run: LongRun, name: str, view: View, survey: Survey) -> float:
    """The std that noise alone could give a field: that of counting, or of measurement."""
    frames, lattice = view.frames, view.lattice
    kept = np.mean(lattice.wavenumber <= min(survey.cutoffs.get(name, math.inf), view.limit))
    variance = survey.noise.get(name, 0.0) * kept
    kind = name.partition("_")[0]
    density = "rho" + name.removeprefix(kind)
    if frames.sigma and density in run.data.summary:
        volume = (2 * math.sqrt(math.pi) * frames.sigma) ** len(view.nodes)
        mean = max(run.data.summary[density].mean, 0.0)
        if kind in _COUNTED:
            variance = mean / volume * max(frames.ranks[name], 1)
        elif mean:
            # Each particle brings a value in the field's own units, of about the field's size.
            variance = run.data.summary[name].rms ** 2 / (mean * volume)
    return max(_ABOVE_NOISE * math.sqrt(variance), _FADED * run.data.largest[name])


def _rows(run: LongRun, name: str, estimate: Estimate, view: View, floor: float) -> Iterator[Row]:
    data, model = run.data.summary[name], run.model.summary[name]
    if view.frames.ranks[name]:
        yield "rms", data.rms, model.rms, _gap(model.rms, data.rms, floor)
        yield "flow", data.flow, model.flow, abs(model.flow - data.flow)
        if data.rotation is not None and model.rotation is not None:
            ours, theirs = model.rotation, data.rotation
            # Without a handed term, either sense of rotation is as good as the other.
            handed = any(e.term.chiral for e in estimate.model.equations[name].entries)
            yield (
                "rotation",
                theirs,
                ours,
                abs(ours - theirs if handed else abs(ours) - abs(theirs)),
            )
    else:
        yield "mean", data.mean, model.mean, _ratio(model.mean - data.mean, data.rms, floor)
        yield "std", data.std, model.std, _gap(model.std, data.std, floor)
    if data.std > floor:
        yield from _pattern_rows(data, model, view.lattice)
        if name in run.data.temporal:
            gap = misplaced_power(run.data.temporal[name], run.model.temporal[name])
            yield "frequency", None, None, gap
    if name in run.model.lowest:
        seen, lowest = run.data.lowest[name], run.model.lowest[name]
        yield "minimum", seen, lowest, _ratio(max(min(seen, 0) - lowest, 0), data.rms)
    if name in run.lasting:
        yield (
            "lasting",
            data.std,
            run.lasting[name].std,
            _gap(run.lasting[name].std, data.std, floor),
        )
    still, error = run.trajectory[name]
    yield "trajectory", still, error, _ratio(error, still)


def _pattern_rows(data: Summary, model: Summary, lattice: Lattice) -> Iterator[Row]:
    gap = _ratio(model.wavelength - data.wavelength, data.wavelength)
    yield "wavelength", data.wavelength, model.wavelength, gap
    gap = transport_distance(lattice.shell_wavenumbers, data.spectrum, model.spectrum)
    yield "spectrum", None, None, gap
    yield "distribution", None, None, shape_distance(data.quantiles, model.quantiles)
    if data.peaks is not None and model.peaks is not None:
        gap = _ratio(model.peaks - data.peaks, data.peaks, _FEWEST_PEAKS)
        yield "peaks", data.peaks, model.peaks, gap
        if data.spacing and model.spacing:
            gap = _ratio(model.spacing - data.spacing, data.spacing)
            yield "spacing", data.spacing, model.spacing, gap


def _gap(model: float, data: float, floor: float) -> float:
    """The relative error of an amplitude. Variance that noise could supply is no error."""
    nearest = np.clip(data**2, model**2 - floor**2, model**2 + floor**2)
    return _ratio(math.sqrt(nearest) - data, data, floor)


def _ratio(gap: float, *scales: float) -> float:
    scale = max(map(abs, scales))
    return abs(gap) / scale if scale else float(gap != 0)
