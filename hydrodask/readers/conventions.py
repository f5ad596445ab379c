"""The units of angles and velocities, which files seldom state. The motion itself is evidence."""

from collections.abc import Sequence
from itertools import islice

import numpy as np

from hydrodask.readers.clock import Clock, typical_step
from hydrodask.readers.first_pass import FirstPass
from hydrodask.readers.recording import Recording

_SAMPLE_ROWS = 50_000
_FEWEST_STEPS = 10
_FULL_TURN = 2 * np.pi * 1.001


def _sample_steps(seen: FirstPass, names: Sequence[str]) -> np.ndarray:
    """Steps in the first frames, shaped (column, before or after, step).

    The columns are `names`, and then the frame's place in the record.
    """
    if "id" not in seen.ranges:
        return np.empty((len(names) + 1, 2, 0))
    # Two batches, since the first may be a single frame.
    batches = [rows for _, rows in islice(seen.sorter.batches(["id", *names]), 2)]
    ids, *columns = (np.concatenate([rows[name] for rows in batches]) for name in ("id", *names))
    index = np.searchsorted(np.cumsum(seen.sorter.counts), np.arange(len(ids)), side="right")
    order = np.argsort(ids[index <= max(1, index[:_SAMPLE_ROWS][-1])], kind="stable")
    ids, values = ids[order], np.array([column[order] for column in (*columns, index)], float)
    finite = np.isfinite(values).all(axis=0) & (ids >= 0)
    steps = (np.diff(ids) == 0) & (np.diff(values[-1]) == 1) & finite[1:] & finite[:-1]
    return values[:, np.flatnonzero(steps) + np.array([[0], [1]])]


def radians_per_unit(recording: Recording, seen: FirstPass) -> float:
    """The factor that turns the file's angles into radians."""
    options = recording.options
    lower, upper = seen.ranges["theta"]
    span = f"run from {lower:.4g} to {upper:.4g}"
    unit = options.angle_unit or recording.angle_unit
    if unit is not None:
        source = "from --angle-unit" if options.angle_unit else "as the file says"
        recording.note("Units", f"Angles are in {unit}, {source}.")
    elif max(-lower, upper) <= _FULL_TURN:
        unit = "radians"
        recording.note(
            "Units", f"Angles {span} and are taken as radians; --angle-unit degrees changes that."
        )
    else:
        unit, reason = _unit_of_large_angles(seen)
        if unit is None:
            raise recording.error(
                f"the angles {span}, so they are degrees, or radians that keep "
                "counting turns. Say which with --angle-unit degrees or --angle-unit radians."
            )
        recording.warn(
            f"the angles {span} and are taken as {unit}, because {reason}. "
            "Give --angle-unit to confirm or change that."
        )
    return np.pi / 180 if unit == "degrees" else 1.0


def _unit_of_large_angles(seen: FirstPass) -> tuple[str | None, str]:
    x, y, (angle, _), _ = _sample_steps(seen, ["x", "y", "theta"])
    if angle.size >= _FEWEST_STEPS:
        course = np.arctan2(y[1] - y[0], x[1] - x[0])
        # Either handedness counts: images often pair a downward y with anticlockwise angles.
        fits = {
            unit: max(np.cos(angle * factor - sign * course).mean() for sign in (1, -1))
            for unit, factor in (("radians", 1.0), ("degrees", np.pi / 180))
        }
        worse, better = sorted(fits, key=fits.__getitem__)
        if fits[better] > max(0.2, 3 / np.sqrt(course.size), 2 * fits[worse]):
            return better, "they then point the way the particles move"
    lower, upper = seen.ranges["theta"]
    _, rows = next(seen.sorter.batches(["theta"]))
    first = rows["theta"][: seen.sorter.counts[0]]
    if first.size >= _FEWEST_STEPS and np.pi / 2 < np.ptp(first) <= _FULL_TURN >= abs(first).max():
        return "radians", "they start within one turn"
    for start in (-180, 0):
        if start <= lower < start + 90 and start + 270 < upper <= start + 360:
            return "degrees", f"they fill the range from {start} to {start + 360}"
    return None, ""


def velocity_factor(recording: Recording, seen: FirstPass, clock: Clock) -> float:
    """The factor that puts the file's velocities in file lengths per unit of the store's time."""
    if recording.measured:
        return 1.0
    if clock.unit in ("frame", "step"):
        recording.note(
            "Units", "The file's velocities are stored but not used: their time unit is unknown."
        )
        return 1.0
    own_unit = recording.time_unit if clock.file_time is not None else ""
    stated = recording.speed_factor(recording.speed_unit, own_unit)[0]
    factor, meaning = stated, "per unit of time"
    if clock.file_time is not None and clock.file_time is not clock.time:
        factor *= typical_step(clock.file_time) / typical_step(clock.time)
        meaning = "per unit of the file's own time"
    cosine, ratio = _compare_with_motion(seen, clock)
    without = ",".join(f"v{axis}=none" for axis in seen.axes)
    remedy = f"take velocities from the positions with --columns {without}"
    if cosine < 0.3:
        recording.warn(
            f"the file's velocities hardly point the way the particles move "
            f"from frame to frame, as with thermal noise or sparse frames. Better {remedy}."
        )
    elif ratio is not None and not _near(ratio, factor):
        per_frame = typical_step(clock.frame) / typical_step(clock.time)
        if _near(ratio, per_frame):
            factor, meaning = per_frame, "per frame, which matches the particles' motion"
        elif _near(ratio, stated):
            factor, meaning = stated, "per unit of time, which matches the particles' motion"
        else:
            recording.warn(
                f"the particles move {ratio / factor:.3g} times as fast as the "
                f"file's velocities say. Check --fps or --dt, or {remedy}."
            )
    recording.note("Units", f"The file's velocities are taken as lengths {meaning}.")
    return factor


def _near(ratio: float, expected: float) -> bool:
    return 0.8 < ratio / expected < 1.25


def _compare_with_motion(seen: FirstPass, clock: Clock) -> tuple[float, float | None]:
    """How aligned the steps are with the file's velocities and, if parallel, how much larger."""
    steps = _sample_steps(seen, [*seen.axes, *(f"v{axis}" for axis in seen.axes)])
    (points, velocities), index = np.split(steps[:-1], 2), steps[-1]
    stated = velocities.mean(axis=1)
    with np.errstate(all="ignore"):
        moved = np.diff(points, axis=1)[:, 0] / np.diff(clock.time[index.astype(int)], axis=0)
        along, speed = (moved * stated).sum(axis=0), np.linalg.norm(stated, axis=0)
        cosine = along / speed / np.linalg.norm(moved, axis=0)
    sound = np.isfinite(cosine)
    # Medians, because a step across a periodic edge is a wild outlier.
    if sound.sum() < _FEWEST_STEPS:
        return np.nan, None
    quartile, median = np.quantile(cosine[sound], [0.25, 0.5])
    return median, np.median(along[sound] / speed[sound] ** 2) if quartile > 0.9 else None
