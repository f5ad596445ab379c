"""The units of angles and velocities, which files seldom state. The motion itself is evidence."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hydrodask.errors import InputError
from hydrodask.readers.clock import Clock, typical_step
from hydrodask.readers.first_pass import FirstPass
from hydrodask.readers.recording import Recording, Rows

_SAMPLE_ROWS = 50_000
_FEWEST_STEPS = 10
_FULL_TURN = 2 * np.pi * 1.001


@dataclass(frozen=True)
class Steps:
    """Rows of the first frames, paired with the same particle's next row."""

    before: Rows
    after: Rows

    def change(self, names: Sequence[str]) -> np.ndarray:
        return np.array([self.after[name] - self.before[name] for name in names], float)


@dataclass(frozen=True)
class _Motion:
    """Displacements per time beside the file's velocities: how much larger, and how aligned."""

    ratio: float
    median_cosine: float
    parallel: bool


def sample_steps(seen: FirstPass, names: Sequence[str]) -> Steps | None:
    """Steps with the columns `names` and `index`, the frame's place in the record."""
    if "id" not in seen.ranges:
        return None
    pieces: list[Rows] = []
    for frames, rows in seen.sorter.batches(["id", *names]):
        index = np.repeat(np.arange(frames.start, frames.stop), seen.sorter.counts[frames])
        keep = index <= max(1, index[:_SAMPLE_ROWS][-1])
        pieces.append({name: column[keep] for name, column in {**rows, "index": index}.items()})
        if frames.stop > 1:
            break
    rows = {name: np.concatenate([piece[name] for piece in pieces]) for name in pieces[0]}
    order = np.argsort(rows["id"], kind="stable")
    ids, index = rows["id"][order], rows["index"][order]
    finite = np.all([np.isfinite(rows[name][order]) for name in names], axis=0) & (ids >= 0)
    pairs = np.flatnonzero((np.diff(ids) == 0) & (np.diff(index) == 1) & finite[1:] & finite[:-1])
    if pairs.size < _FEWEST_STEPS:
        return None
    before, after = (
        {name: column[order[pairs + shift]] for name, column in rows.items()} for shift in (0, 1)
    )
    return Steps(before, after)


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
            raise InputError(
                f"{recording.place}: the angles {span}, so they are degrees, or radians that keep "
                "counting turns. Say which with --angle-unit degrees or --angle-unit radians."
            )
        recording.warn(
            f"the angles {span} and are taken as {unit}, because {reason}. "
            "Give --angle-unit to confirm or change that."
        )
    return np.pi / 180 if unit == "degrees" else 1.0


def _unit_of_large_angles(seen: FirstPass) -> tuple[str | None, str]:
    steps = sample_steps(seen, ["x", "y", "theta"])
    if steps is not None:
        dx, dy = steps.change("xy")
        course, angle = np.arctan2(dy, dx), steps.before["theta"].astype(float)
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


def velocity_factor(
    recording: Recording, seen: FirstPass, clock: Clock, axes: Sequence[str]
) -> float:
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
    motion = _compare_with_motion(seen, clock, axes)
    remedy = "take velocities from the positions with --columns " + ",".join(
        f"v{axis}=none" for axis in axes
    )
    if motion is not None and motion.median_cosine < 0.3:
        recording.warn(
            f"the file's velocities hardly point the way the particles move "
            f"from frame to frame, as with thermal noise or sparse frames. Better {remedy}."
        )
    elif motion is not None and motion.parallel and not _near(ratio := motion.ratio, factor):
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


def _compare_with_motion(seen: FirstPass, clock: Clock, axes: Sequence[str]) -> _Motion | None:
    names = [f"v{axis}" for axis in axes]
    steps = sample_steps(seen, [*axes, *names])
    if steps is None:
        return None
    elapsed = clock.time[steps.after["index"]] - clock.time[steps.before["index"]]
    stated = np.array([steps.before[name] + steps.after[name] for name in names], float) / 2
    with np.errstate(all="ignore"):
        moved = steps.change(axes) / elapsed
        along, speed = (moved * stated).sum(axis=0), np.linalg.norm(stated, axis=0)
        cosine = along / speed / np.linalg.norm(moved, axis=0)
    sound = np.isfinite(cosine)
    # Medians, because a step across a periodic edge is a wild outlier.
    if sound.sum() < _FEWEST_STEPS:
        return None
    quartile, median = np.quantile(cosine[sound], [0.25, 0.5])
    ratio = np.median(along[sound] / speed[sound] ** 2)
    return _Motion(float(ratio), float(median), parallel=bool(quartile > 0.9))
