"""Compare a simulation with the data, and say in words what is wrong with it."""

import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace

from hydrodask.comparison.statistics import (
    Lattice,
    Summary,
    misplaced_power,
    shape_distance,
    transport_distance,
)
from hydrodask.model.model import Model
from hydrodask.validation.record import Reference
from hydrodask.validation.running import Forecast, Measurement
from hydrodask.validation.trials import ACCEPTED, BLEW_UP, REJECTED, Statistic, Trial

# Where the data come this close to empty, as a share of their mean, a model may undershoot as far.
_EMPTY = 0.05
# A flow whose fluctuations are less than this share of its rms is uniform.
_UNIFORM_FLOW = 0.2
# Errors are capped here, in tolerances, so that one hopeless statistic does not hide the others.
_FARTHEST = 5.0
DECAYED = 0.25
# Persistence is perfect in a steady state, so its error counts as at least this share of the std.
_STILL = 0.1


def leading_fields(reference: Reference, names: Collection[str]) -> list[str]:
    """The fields whose spatial pattern is judged: the scalars that have one, else the others."""
    ranks, summary = reference.plan.store.ranks, reference.summary
    patterned = [name for name in names if reference.has_pattern(name)]
    return [name for name in patterned if not ranks[name]] or [
        name for name in patterned if summary[name].std > _UNIFORM_FLOW * summary[name].rms
    ]


def compare(
    model: Model, measured: Measurement, reference: Reference, tolerances: Mapping[str, float]
) -> list[Statistic]:
    """Every statistic of the evolved fields, for a simulation that reached the record's end."""
    leading = leading_fields(reference, model.equations)
    chiral = any(entry.term.chiral for each in model.equations.values() for entry in each.entries)
    statistics = []
    for field in model.equations:
        for name, data, value, error, judged in _rows(measured, reference, field, leading, chiral):
            tolerance = tolerances[name] if judged and math.isfinite(tolerances[name]) else None
            statistics.append(Statistic(name, field, data, value, float(error), tolerance))
    # Following the record frame by frame is stronger evidence than any average.
    whole = [each for each in statistics if each.name == "trajectory"]
    follows = all(each.passed for each in whole)
    kept = {"trajectory", "minimum"} if follows else set(tolerances) - {"trajectory"}
    return [each if each.name in kept else replace(each, tolerance=None) for each in statistics]


def judge(
    trial: Trial,
    measurements: Sequence[Measurement],
    references: Sequence[Reference],
    tolerances: Mapping[str, float],
    fitted: Collection[tuple[str, str]] = (),
) -> Trial:
    """The trial with its outcome. There are fewer measurements than records after a failure."""
    statistics, faults = [], []
    for run, (measured, reference) in enumerate(zip(measurements, references, strict=False)):
        own = compare(trial.model, measured, reference, tolerances) if measured.forecast else []
        statistics += [replace(s, run=run, fitted=(s.name, s.field) in fitted) for s in own]
        found = [measured.failure] if measured.failure else _faults(own, measured)
        faults += [f"{each} (run {run + 1})" if len(references) > 1 else each for each in found]
    failed = bool(measurements[-1].failure)
    evidence = [each for each in statistics if each.passed and not each.fitted]
    if not faults and fitted and not evidence:
        faults = ["every statistic that was judged was also fitted"]
    return replace(
        trial,
        outcome=BLEW_UP if failed else REJECTED if faults else ACCEPTED,
        reason=faults[-1] if failed else _listed(faults) or _praise(evidence),
        solver="builtin",
        grid=references[0].lattice.shape,
        end_time=measurements[-1].end_time,
        statistics=tuple(statistics),
        distance=None if failed else _distance(statistics),
        warnings=tuple(dict.fromkeys(w for measured in measurements for w in measured.warnings)),
    )


# A statistic's name, the data's value, the model's, the error, and whether it is judged.
Row = tuple[str, float | None, float | None, float, bool]


def _rows(
    measured: Measurement, reference: Reference, field: str, leading: Sequence[str], chiral: bool
) -> Iterator[Row]:
    plan, patterned = reference.plan, reference.has_pattern(field)
    data, model = reference.summary[field], measured.summary[field]
    if plan.store.ranks[field]:
        yield from _flow_rows(data, model, plan.floors[field], bool(leading), chiral)
    else:
        gap = _ratio(model.mean - data.mean, data.rms, plan.floors[field])
        yield "mean", data.mean, model.mean, gap, True
        # A deterministic model need not reproduce noise, but must not exceed it.
        excess = _ratio(max(model.std - data.std, 0), data.std, 1e-3 * plan.sizes[field])
        gap = _ratio(model.std - data.std, data.std) if patterned else excess
        yield "std", data.std, model.std, gap, True
    if patterned:
        yield from _pattern_rows(data, model, reference.lattice, field in leading)
        gap = misplaced_power(reference.temporal[field], measured.temporal[field])
        yield "frequency", None, None, gap, bool(leading)
    if field in measured.minimum:
        lowest = measured.minimum[field][0]
        depth = _ratio(max(least_density(reference, field) - lowest, 0), data.rms)
        yield "minimum", reference.minimum[field], lowest, depth, True
    if field in leading and field in measured.lasting:
        std = measured.lasting[field].std
        yield "lasting", data.std, std, _ratio(std - data.std, data.std), field in reference.steady
    yield _skill("forecast", measured.forecast[field], least_change(reference, field), patterned)
    yield _skill("trajectory", measured.trajectory[field], 1e-3 * plan.floors[field], True)


def _flow_rows(
    data: Summary, model: Summary, floor: float, patterned: bool, chiral: bool
) -> Iterator[Row]:
    yield "rms", data.rms, model.rms, _ratio(model.rms - data.rms, data.rms, floor), True
    yield "flow", data.flow, model.flow, abs(model.flow - data.flow), data.rms > floor
    if data.rotation is not None and model.rotation is not None:
        ours, theirs = model.rotation, data.rotation
        # Without a handed term, either sense of rotation is as good as the other.
        gap = abs(ours - theirs if chiral else abs(ours) - abs(theirs))
        yield "rotation", theirs, ours, gap, data.rms > floor and patterned


def _pattern_rows(data: Summary, model: Summary, lattice: Lattice, leads: bool) -> Iterator[Row]:
    gap = _ratio(model.wavelength - data.wavelength, data.wavelength)
    yield "wavelength", data.wavelength, model.wavelength, gap, leads
    gap = transport_distance(lattice.shell_wavenumbers, data.spectrum, model.spectrum)
    yield "spectrum", None, None, gap, leads
    yield "distribution", None, None, shape_distance(data.quantiles, model.quantiles), leads
    if leads and data.peaks is not None and model.peaks is not None:
        gap = _ratio(model.peaks - data.peaks, data.peaks, 2)
        yield "peaks", data.peaks, model.peaks, gap, True
        if data.spacing and model.spacing:
            gap = _ratio(model.spacing - data.spacing, data.spacing)
            yield "spacing", data.spacing, model.spacing, gap, data.peaks >= 4


def least_change(reference: Reference, field: str) -> float:
    """The smallest error that persistence is credited with."""
    return max(_STILL * reference.summary[field].std, 1e-3 * reference.plan.floors[field])


def least_density(reference: Reference, field: str) -> float:
    """Zero, unless the data themselves come close to it: a spectral method rings in a void."""
    margin, seen = _EMPTY * reference.summary[field].mean, reference.minimum[field]
    return 0.0 if seen > margin else min(seen, 0.0) - margin


def _skill(name: str, forecast: Forecast, floor: float, judged: bool) -> Row:
    error = _ratio(forecast.model, forecast.persistence, floor)
    return name, forecast.persistence, forecast.model, error, judged


def _ratio(gap: float, *scales: float) -> float:
    scale = max(map(abs, scales))
    return abs(gap) / scale if scale else float(gap != 0)


def _distance(statistics: Sequence[Statistic]) -> float:
    shares = [
        min(each.error / each.tolerance, _FARTHEST)
        if each.tolerance
        else _FARTHEST * (each.error > 0)
        for each in statistics
        if each.tolerance is not None
    ]
    return math.hypot(*shares) / math.sqrt(len(shares) or 1)


def _faults(statistics: Sequence[Statistic], measured: Measurement) -> list[str]:
    failed = [each for each in statistics if each.passed is False]
    for each in failed:
        if each.name in ("std", "rms") and (each.model or 0) < DECAYED * (each.data or 0):
            what = "pattern" if each.name == "std" else "motion"
            return [f"{what} decays ({each.label} {each.model:.2g}, data {each.data:.2g})"]
    failed.sort(key=lambda each: (each.name != "minimum", -each.error / (each.tolerance or 1)))
    return [_fault(each, measured) for each in failed]


def _fault(statistic: Statistic, measured: Measurement) -> str:
    label, data, model = statistic.label, statistic.data, statistic.model
    if statistic.name == "minimum":
        time = measured.minimum[statistic.field][1]
        return f"density {statistic.field} goes negative ({model:.2g} at t = {time:.4g})"
    if statistic.name == "forecast":
        return f"{label} is off by {model:.2g}, and persistence by {data:.2g}"
    if data is None:
        return f"{label} differs ({statistic.error:.2g}, allowed {statistic.tolerance:g})"
    return f"{label} is {model:.3g} (data {data:.3g})"


def _listed(faults: Sequence[str]) -> str:
    more = [f"and {len(faults) - 3} more"] if len(faults) > 3 else []
    return "; ".join([*faults[:3], *more])


def _praise(evidence: Sequence[Statistic]) -> str:
    if errors := [each.error for each in evidence if each.name == "trajectory"]:
        return f"follows the whole record, with {max(errors):.2g} of the error of persistence"
    return f"agrees with the data on {len(evidence)} statistics that it was not fitted to"
