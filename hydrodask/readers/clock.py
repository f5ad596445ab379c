"""The time of each frame: from the file, from --fps or --dt, or else left in frames."""

from dataclasses import dataclass

import numpy as np

from hydrodask.readers.first_pass import FirstPass
from hydrodask.readers.recording import Recording
from hydrodask.readers.sorting import run_starts

# The rows of one frame may differ in time by this fraction of a frame: rounding, a rolling shutter.
_TIME_SPREAD = 0.5
# Fewer frames, or a record that lasts fewer of its last digit, do not fix the step.
_FEWEST_ROUNDED, _FEWEST_DIGITS = 8, 20


@dataclass(frozen=True)
class Clock:
    """One entry per frame. `file_time` is the file's own physical time, if it has one."""

    frame: np.ndarray
    time: np.ndarray
    unit: str
    file_time: np.ndarray | None


def set_clock(recording: Recording, seen: FirstPass) -> Clock:
    options = recording.options
    keys = seen.sorter.keys
    stated = _stated_times(recording, seen)
    if seen.sorter.key == "frame":
        frame = keys.astype(np.int64)
    else:
        _check_shared_times(recording, seen)
        frame = _number_frames(keys)
    if recording.measured and stated is not None:
        return Clock(frame, stated, options.time_unit or recording.time_unit, None)
    counts = recording.time_unit if recording.time_unit in ("step", "frame") else ""
    if stated is not None and len(stated) > 1 and np.ptp(stated) == 0:
        recording.warn(
            f"time does not ascend: every frame is at {counts or 'time'} "
            f"{stated[0]:g}. The frames are counted instead, and --dt is the time between them."
        )
        counts, stated = "", None
    elif stated is not None and not counts:
        # Trackers copy the frame numbers into the times of images that were never calibrated.
        if recording.from_images and not recording.time_unit and np.array_equal(stated, frame):
            counts = "frame"
        elif options.interval is None:
            stated = _unrounded(recording, frame, stated)
    file_time = None if counts else stated
    file_unit = recording.time_unit
    if stated is None and recording.interval is not None:
        file_time, file_unit = frame * recording.interval, recording.interval_unit

    if options.interval is not None:
        unit = options.time_unit or ("s" if options.fps else "")
        if counts == "step" and stated is not None and options.dt is not None:
            time = stated * options.dt
            recording.note(
                "Time", f"Time is the step number times the integration step {options.dt:g}."
            )
        else:
            time = frame * options.interval
            if counts and stated is not None and (np.diff(stated) > 0).all():
                ticks = stated / typical_step(stated) if counts == "step" else stated
                time = ticks * options.interval
            elif seen.sorter.key == "time" and not (keys % 1).any() and typical_step(keys) > 1:
                recording.warn(
                    f"the time column advances by {typical_step(keys):g}, which "
                    "is taken as one frame. If it holds frame numbers, give --columns frame=NAME."
                )
            replaced = "" if file_time is None else ", in place of the file's own times"
            recording.note(
                "Time",
                f"Consecutive frame numbers are {_amount(options.interval, unit)} apart, "
                f"from --{'fps' if options.fps else 'dt'}{replaced}.",
            )
    elif file_time is not None:
        time, unit = file_time, options.time_unit or file_unit
        if len(time) > 1:
            step = _amount(typical_step(time), unit)
            recording.note("Time", f"Times come from the file; frames are typically {step} apart.")
            if recording.from_images and unit == "s" and np.array_equal(time, frame):
                recording.warn(
                    "one second per frame is also what a tracker writes for "
                    "images that were never calibrated. If so, give --fps or --dt."
                )
    else:
        time, unit = frame.astype(float) if stated is None else stated, counts or "frame"
        remedy = "the integration step with --dt" if unit == "step" else "it with --fps or --dt"
        recording.warn(
            f"it gives no time step, so time is counted in {unit}s and so is every rate "
            f"learned from it. Give {remedy}."
        )
        recording.note("Time", f"Time is counted in {unit}s.")
    _warn_unless_ascending(recording, frame, time)
    return Clock(frame, time, unit, file_time)


def typical_step(values: np.ndarray) -> float:
    """The lower median of the forward steps, which is one that really occurs."""
    steps = np.sort(np.diff(values))
    steps = steps[steps > 0]
    return float(steps[(steps.size - 1) // 2]) if steps.size else 1.0


def _amount(value: float, unit: str) -> str:
    return f"{value:.6g} {unit}".strip()


def _stated_times(recording: Recording, seen: FirstPass) -> np.ndarray | None:
    sorter = seen.sorter
    if sorter.key == "time":
        return sorter.keys
    if "time" not in seen.ranges:
        return None
    earliest, latest = np.empty((2, len(sorter.keys)))
    for frames, rows in sorter.batches(["frame", "time"]):
        starts = run_starts(rows["frame"])
        earliest[frames] = np.fmin.reduceat(rows["time"], starts)
        latest[frames] = np.fmax.reduceat(rows["time"], starts)
    unsound = ~(latest - earliest <= _TIME_SPREAD * typical_step(earliest))
    if not unsound.any():
        return earliest
    if recording.options.interval is not None:
        return None
    first = int(np.argmax(unsound))
    fault = f"has rows with times from {earliest[first]:g} to {latest[first]:g}"
    if np.isnan(earliest[first]):
        fault = "has no time"
    raise recording.error(
        f"frame {sorter.keys[first]:.0f} {fault}. Give --fps or --dt to go by "
        "the frame numbers, or --columns frame=none to go by the times."
    )


def _unrounded(recording: Recording, frame: np.ndarray, times: np.ndarray) -> np.ndarray:
    """The even clock that gives these times when rounded, if there is one; else the times.

    At 30 frames a second, two decimals give steps of 0.03 and 0.04, and speeds off by up to 17%.
    """
    if len(times) < _FEWEST_ROUNDED:
        return times
    places = next((n for n in range(5) if abs(times - times.round(n)).max() < 1e-9), 0)
    digit, elapsed = 10.0**-places, frame - frame[0]
    if places < 2 or np.ptp(times) < _FEWEST_DIGITS * digit:
        return times
    step, start = np.polyfit(elapsed, times - times[0], 1)
    even = times[0] + start + step * elapsed
    # The fitted line is a little off the true one, from which rounding strays by half a digit.
    error = abs(times - even).max() / digit
    # At about one digit a frame, a dropped frame would look like rounding.
    if not (0.1 < error < 0.75 and 0 < step < 100 * digit) or abs(step / digit - 1) < 0.2:
        return times
    recording.note(
        "Time", f"The file's times are even but rounded to {digit:g}; the rounding is undone."
    )
    return times[0] + step * elapsed


def _number_frames(times: np.ndarray) -> np.ndarray:
    """Frame numbers from 0 that skip where the times skip."""
    steps = np.maximum(np.rint(np.diff(times) / typical_step(times)), 1)
    return np.append(0, np.cumsum(steps)).astype(np.int64)


def _check_shared_times(recording: Recording, seen: FirstPass) -> None:
    """Without frame numbers, rows form a frame only by having the very same time."""
    times, counts = seen.sorter.keys, seen.sorter.counts
    lowest, highest = seen.ranges.get("id", (0, 0))
    steps = np.diff(times)
    if lowest == highest or steps.size < 2:
        return
    if steps.min() < 1e-4 * np.quantile(steps, 0.9) or (counts.max() == 1 and counts.size > 20):
        first = int(np.argmin(steps))
        raise recording.error(
            f"the particles do not share their times (there are rows at "
            f"{float(times[first])!r} and at {float(times[first + 1])!r}), so they form no frames. "
            "Name a frame column with --columns frame=NAME, or round the times."
        )


def _warn_unless_ascending(recording: Recording, frame: np.ndarray, time: np.ndarray) -> None:
    back = np.flatnonzero(np.diff(time) <= 0)
    if back.size:
        i = back[0]
        recording.warn(
            f"time does not ascend at {back.size} place(s). First, frame {frame[i]} is at "
            f"{time[i]:g} and frame {frame[i + 1]} at {time[i + 1]:g}. All frames are kept in the "
            "file's order, but no equation can be learned across that point. Cut the file there "
            "or, if the frames are in fact evenly spaced, give their rate with --fps."
        )
