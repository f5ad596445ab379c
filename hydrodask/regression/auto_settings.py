"""The learning window and the cut-offs: checked where given, chosen with a reason where not."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from numbers import Real

import numpy as np
from scipy.ndimage import uniform_filter

from hydrodask.errors import InputError
from hydrodask.fields.derivatives import read_frames
from hydrodask.fields.relaxation import relaxation_end
from hydrodask.fields.smoothing import (
    FEWEST_FRAMES,
    FEWEST_MODES,
    Window,
    plan_windows,
    unbroken_stretches,
)
from hydrodask.fields.spectra import Survey, choose_cutoff, survey
from hydrodask.fields.tasks import tally_remarks
from hydrodask.parallel import map_tasks
from hydrodask.regression.plan import LONGEST_WINDOW, Run, window_frames
from hydrodask.storage.fields import FieldStore

FEWEST_WEAK_FRAMES = 4
_SURVEY_FRAMES = 512
# Successive frames that correlate less than this do not follow one motion.
_UNRELATED = 0.3
# A change below this share of a field's square is the rounding of single precision.
_STILL = 1e-14
# White noise is averaged over this many nodes before frames are called unrelated.
_AVERAGED_NODES = 32
# A window may overshoot the record by this share, as an end rounded to a round number does.
_OVERSHOOT = 0.01
# A relaxation is singled out only if it holds enough frames for a few smoothed stretches.
_SHORTEST_RELAXATION = 4 * FEWEST_FRAMES


@dataclass
class Remarks:
    """`obstacles` are reasons why no model can come from these data."""

    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    obstacles: list[str] = field(default_factory=list)


def check_record(
    time: np.ndarray, window: Sequence[float] | None, cutoff: float | None
) -> tuple[float, float] | None:
    """Refuse a record or settings that cannot be learned from. This needs only the times."""
    if cutoff is not None and not (isinstance(cutoff, Real) and 0 < cutoff < math.inf):
        raise InputError(f"The cut-off is an angular frequency above 0, not {cutoff!r}.")
    if len(time) < FEWEST_FRAMES:
        raise InputError(
            f"The record has {len(time)} frame{'s' * (len(time) != 1)}, and a rate of change needs "
            f"at least {FEWEST_FRAMES}. Use a longer record, or check its time column."
        )
    if not unbroken_stretches(time):
        raise InputError(
            f"The record has no {FEWEST_FRAMES} frames in a row without a long gap between them. "
            "Use a longer unbroken stretch, or check its time column."
        )
    if (span := check_window(time, window)) is None:
        return None
    start, stop = span
    record = f"The record runs from t = {time[0]:g} to {time[-1]:g}"
    frames = np.count_nonzero((start <= time) & (time <= stop))
    if frames < FEWEST_FRAMES or not plan_windows(time, (start, stop), _SURVEY_FRAMES):
        raise InputError(
            f"The window from {start:g} to {stop:g} holds too few usable frames ({frames}). "
            f"{record}; widen --window."
        )
    return start, stop


def check_window(time: np.ndarray, window: Sequence[float] | None) -> tuple[float, float] | None:
    """Refuse all but two ascending times within the record."""
    if window is None:
        return None
    record = f"The record runs from t = {time[0]:g} to {time[-1]:g}"
    try:
        start, stop = map(float, window)
    except (TypeError, ValueError):
        raise InputError(f"A window is two times, not {window!r}. {record}.") from None
    slack = max(np.diff(time).max(), _OVERSHOOT * (time[-1] - time[0]))
    if not time[0] - slack <= start < stop <= time[-1] + slack:
        raise InputError(
            f"{record}, so it does not hold the window from {start:g} to {stop:g}. Give --window "
            "two ascending times within the record, or leave it out."
        )
    return start, stop


def plan_runs(
    stores: Sequence[FieldStore],
    names: tuple[str, ...],
    *,
    window: Sequence[float] | None,
    cutoff: float | None,
    weak: bool,
) -> tuple[list[Run], list[Survey], Remarks]:
    """The settings of each run, what a survey of each found, and what to tell the user.

    For fields that were not coarse-grained, the weak form goes on to choose its own cut-offs.
    """
    remarks, spans, surveys, wavenumbers = Remarks(), [], [], []
    for number, store in enumerate(stores, start=1):
        own = Remarks(list(store.attrs.get("notes", ())), list(store.attrs.get("warnings", ())))
        for kept, found in zip((own.notes, own.warnings), tally_remarks(store), strict=True):
            kept += found
        spans.append(_span(store, names, check_record(store.time, window, cutoff), own))
        _note_skipped(store.time, weak, own)
        windows = plan_windows(store.time, spans[-1], window_frames(store, _SURVEY_FRAMES))
        surveys.append(survey(store, windows, names))
        _note_obstacles(store, windows, names, surveys[-1], own)
        wavenumbers.append(_wavenumbers(store, surveys[-1], None if weak else own))
        prefix = f"Run {number}: " if len(stores) > 1 else ""
        for name, sentences in vars(own).items():
            getattr(remarks, name).extend(prefix + sentence for sentence in sentences)
    coarse_grained = all("sigma" in store.attrs for store in stores)
    final = coarse_grained or not weak
    if cutoff is None:
        choices = [choose_cutoff(each.temporal, coarse_grained=coarse_grained) for each in surveys]
        cutoff, reason = sorted(choices)[len(choices) // 2]
        unit = stores[0].attrs.get("time_unit") or "time unit"
        remarks.notes += final * [
            f"Chose a cut-off of {cutoff:.3g} rad per {unit}"
            f" (a period of {2 * np.pi / cutoff:.3g}), because {reason}. Set it with --cutoff."
        ]
    elif cutoff < (least := _lowest_cutoff(stores, spans, weak)):
        remarks.warnings.append(
            f"The record is too short for a cut-off of {cutoff:g}, so {least:.3g} was used. So low "
            "a cut-off leaves little of the motion. Leave out --cutoff to have one chosen."
        )
        cutoff = least
    exponent = surveys[0].temporal.power_law()
    if final and exponent is not None and not remarks.obstacles:
        remarks.warnings.append(
            f"The temporal spectrum falls only as frequency to the power {exponent:.1f}, not "
            "exponentially. Noise drives these fields at every time scale, so a deterministic "
            "equation may not describe them, and coefficients may depend on the cut-off."
        )
    runs = [
        Run(store, names, span, float(cutoff), limits)
        for store, span, limits in zip(stores, spans, wavenumbers, strict=True)
    ]
    return runs, surveys, remarks


def _lowest_cutoff(
    stores: Sequence[FieldStore], spans: Sequence[tuple[float, float]], weak: bool
) -> float:
    """A window keeps its first three modes, and a test function one interval, whatever is asked."""
    if weak:
        return math.pi / max(stop - start for start, stop in spans)
    durations = (
        store.time[window.stop - 1] - store.time[window.start]
        for store, span in zip(stores, spans, strict=True)
        for window in plan_windows(store.time, span, window_frames(store, LONGEST_WINDOW))
    )
    return float(2 * FEWEST_MODES / max(durations))


def _note_skipped(time: np.ndarray, weak: bool, remarks: Remarks) -> None:
    smoothed, integrated = (
        sum(stop - start for start, stop in unbroken_stretches(time, fewest))
        for fewest in (FEWEST_FRAMES, FEWEST_WEAK_FRAMES)
    )
    used = integrated if weak else smoothed
    if used < len(time):
        more = f" The weak form (--weak) can use {integrated - used} of them." * (integrated > used)
        remarks.warnings.append(
            f"{len(time) - used} frames lie in stretches too short to "
            f"{'integrate over' if weak else 'smooth'}, between long gaps in time, and were not "
            f"used.{more}"
        )


def _span(
    store: FieldStore, names: tuple[str, ...], given: tuple[float, float] | None, remarks: Remarks
) -> tuple[float, float]:
    time = store.time
    start, stop = float(time[0]), float(time[-1])
    reason = "fields that come without particle noise are informative throughout"
    if "sigma" in store.attrs:
        settled = relaxation_end(store, names)
        if settled is None:
            reason = "the record has no relaxation to single out"
            remarks.warnings.append(
                "The record is a steady state: its amplitudes neither grow nor decay. Fluctuations "
                "reveal transport and waves, but there is nothing to learn growth, damping or "
                "saturation from. Record a relaxation, or fix those coefficients with --fix."
            )
        else:
            reason = "the fields relax during that time, which is when damping and growth show"
            enough = np.searchsorted(time, settled) >= _SHORTEST_RELAXATION
            stop = settled if enough and plan_windows(time, (start, settled), 64) else stop
    if given is not None:
        return given
    remarks.notes.append(
        f"Chose the window from t = {start:.4g} to {stop:.4g}, because {reason}. "
        "Set it with --window."
    )
    return start, stop


def _note_obstacles(
    store: FieldStore,
    windows: Sequence[Window],
    names: tuple[str, ...],
    found: Survey,
    remarks: Remarks,
) -> None:
    if found.activity < _STILL:
        remarks.obstacles.append(
            "the fields do not change in time, so there is nothing to learn from"
        )
    elif (
        found.memory < _UNRELATED
        and max(map_tasks("compare frames", _memory_beneath_noise, windows[:1], store, names))
        < _UNRELATED
    ):
        remarks.obstacles.append(
            f"successive frames are unrelated (their correlation is {found.memory:.2f}): they are "
            "out of order, too far apart to follow the motion, or nearly all noise"
        )


def _memory_beneath_noise(window: Window, store: FieldStore, names: tuple[str, ...]) -> float:
    """The correlation of successive frames, with white noise averaged out over neighbours."""
    width = round(_AVERAGED_NODES ** (1 / store.domain.dimensions))
    sizes = [1, *(np.clip(len(nodes) // 16, 1, width) for nodes in store.nodes)]
    memory = 0.0
    for values in read_frames(store, window.start, window.stop, names).values.values():
        change = uniform_filter(values - values.mean(axis=0), sizes)
        if np.sum(change**2) > _STILL * np.sum(values**2):
            memory = max(memory, np.sum(change[1:] * change[:-1]) / np.sum(change**2))
    return float(memory)


def _wavenumbers(store: FieldStore, found: Survey, remarks: Remarks | None) -> tuple[float, ...]:
    """The kernel has already smoothed coarse-grained fields. Others are cut where noise begins."""
    if "sigma" in store.attrs:
        return (math.inf,) * store.domain.dimensions
    limits = tuple(spectrum.knee() or math.inf for spectrum in found.spatial)
    cut = [
        f"{2 * np.pi / limit:.3g} along {axis}"
        for axis, limit in zip(store.domain.axes, limits, strict=True)
        if limit < math.inf
    ]
    if cut and remarks is not None:
        remarks.notes.append(
            f"Dropped wavelengths below {' and '.join(cut)}, because there the spatial spectrum's "
            "steep fall turns into a tail."
        )
    return limits
