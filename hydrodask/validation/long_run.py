"""One run through the whole record, and its late statistics beside the data's."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from hydrodask.comparison import statistics
from hydrodask.comparison.statistics import Frame, Summary
from hydrodask.comparison.survey import Survey
from hydrodask.comparison.view import View
from hydrodask.estimates.estimate import Estimate
from hydrodask.estimates.frames import Arrays
from hydrodask.estimates.split import Split
from hydrodask.model.model import Model
from hydrodask.simulation.forecast import Forecast, forecast
from hydrodask.validation.forecasts import negative_share
from hydrodask.validation.options import Options
from hydrodask.validation.plot_data import Portrait
from hydrodask.validation.realisation import realisation

_FILM_FRAMES = 24
_LATE_FRAMES = 16
_PICTURED_FRAMES = 8
# There are this many runs at most, which start evenly spread over the time before the late frames.
MEMBERS = 4


@dataclass(frozen=True)
class Measurement:
    """One side of the comparison, late in the record.

    `lowest` is each density's least value in the whole run, and `negative` the largest share of
    it below zero. `largest` is each field's largest std.
    """

    summary: Mapping[str, Summary]
    temporal: Mapping[str, np.ndarray]
    lowest: Mapping[str, float]
    negative: Mapping[str, float]
    largest: Mapping[str, float]
    portrait: Portrait


@dataclass(frozen=True)
class LongRun:
    """`trajectory` has, by field, the rms errors of persistence and of the model over the run.

    `lasting` summarises the end of a run of twice the length, if that was asked for. `pictures`
    are held-out frames and their forecast.
    """

    run: int
    data: Measurement
    model: Measurement
    trajectory: Mapping[str, tuple[float, float]]
    lasting: Mapping[str, Summary]
    pictures: tuple[Portrait, Portrait] | None
    failure: str | None
    solver: str
    end_time: float


def long_run(
    run: int, member: int, estimate: Estimate, view: View, survey: Survey, options: Options
) -> LongRun:
    """A run of the published model, since that is the one that users will run.

    Members after the first differ in their start and their noise. This runs in a task.
    """
    frames, model, split = view.frames, estimate.published, estimate.split
    late = late_frames(split, run, len(frames.time))
    first = _first_frame(split, run, survey)
    first = min(first + math.ceil(member / MEMBERS * (late[0] - first)), len(frames.time) - 2)
    late = late[late > first]
    film = _film(first, len(frames.time))
    indices = np.union1d(film, late)
    times = frames.time[indices]
    driven = model.supplied or frames.domain.has_open_side
    if "lasting" in options.given and not driven:
        times = np.append(times, frames.time[late] + np.ptp(times))
    state = survey.start(view, first, _read(view, first))
    seed = options.seed + member
    found, mean = realisation(
        model, state, frames, times, seed, solver=options.solver, ranks=options.ranks
    )

    recorded = [_shown(view, survey.denoised(view, _read(view, at))) for at in indices]
    simulated = _simulated(view, found, blur=bool(model.noise))
    lasting = [_summary(view, survey, each) for each in simulated[len(indices) :]]
    simulated = [
        {name: np.where(np.isfinite(data[name]), values, np.nan) for name, values in own.items()}
        for data, own in zip(recorded, simulated, strict=False)
    ]
    measured = _measure(view, survey, dict(zip(indices, simulated, strict=False)), film, late)
    if mean:
        # Gaussian noise dips below zero wherever particles are few, which is no fault of the law.
        means = _simulated(view, mean)
        negative = {n: max(negative_share(each[n]) for each in means) for n in measured.negative}
        measured = replace(measured, negative=negative)
    return LongRun(
        run,
        _measure(view, survey, dict(zip(indices, recorded, strict=True)), film, late),
        measured,
        {} if found.failure else dict(_trajectory([_within(view, x) for x in recorded], simulated)),
        statistics.pool(lasting),
        None if member else _pictures(run, estimate, view, survey),
        found.failure,
        found.solver,
        float(times[max(len(simulated) + len(lasting) - 1, 0)]),
    )


def late_summary(
    model: Model | None, run: int, split: Split, view: View, survey: Survey, tolerance: float
) -> tuple[dict[str, Summary], dict[str, float]] | None:
    """The late summary and least densities of a model, or else of the data. None for a failure."""
    frames, first = view.frames, _first_frame(split, run, survey)
    late = late_frames(split, run, len(frames.time))
    indices = np.union1d(_film(first, len(frames.time)), late[late > first])
    if model is None:
        film = [_shown(view, survey.denoised(view, _read(view, at))) for at in indices]
    else:
        state = survey.start(view, first, _read(view, first))
        found = forecast(model, state, frames, frames.time[indices], tolerance=tolerance)
        if found.failure:
            return None
        film = _simulated(view, found)
    chosen = np.flatnonzero(np.isin(indices, late))
    summary = statistics.pool([_summary(view, survey, film[place]) for place in chosen])
    return summary, _lowest(film, [name for name in survey.densities if name in summary])


def _first_frame(split: Split, run: int, survey: Survey) -> int:
    return max(min(s.start for s in split.fit + split.test if s.run == run), survey.lookback)


def _film(first: int, count: int) -> np.ndarray:
    return np.unique(np.linspace(first, count - 1, _FILM_FRAMES).round().astype(int))


def _lowest(film: Sequence[Frame], names: Sequence[str]) -> dict[str, float]:
    return {n: min(float(np.fmin.reduce(f[n], None, initial=np.inf)) for f in film) for n in names}


def late_frames(split: Split, run: int, count: int) -> np.ndarray:
    """Frames of the record's last quarter that were not fitted, or else the last held-out ones."""
    unseen = np.arange(count) >= min(3 * count // 4, count - 2)
    for each in split.fit:
        if each.run == run:
            unseen[each.start : each.stop] = False
    late = np.flatnonzero(unseen)
    last = [each for each in split.test if each.run == run][-1]
    if len(late) < min(_LATE_FRAMES, len(last)) / 4:
        late = np.arange(last.start, last.stop)
    late = np.split(late, np.flatnonzero(np.diff(late) > 1) + 1)[-1]
    return late[:: -math.ceil(len(late) / _LATE_FRAMES)][::-1]


def _pictures(
    run: int, estimate: Estimate, view: View, survey: Survey
) -> tuple[Portrait, Portrait] | None:
    stretch = next(each for each in estimate.split.test if each.run == run)
    first = max(stretch.start - 1, survey.lookback)
    last = min(first + max(survey.horizons[-1], _PICTURED_FRAMES), stretch.stop - 1)
    if last <= first:
        return None
    indices = np.unique(np.linspace(first, last, _PICTURED_FRAMES).round().astype(int))
    state, times = survey.start(view, first, _read(view, first)), view.frames.time[indices]
    found = forecast(estimate.model, state, view.frames, times)
    data = [_shown(view, _read(view, at)) for at in indices]
    return Portrait.of(view, times, data), Portrait.of(view, times, _simulated(view, found))


def _read(view: View, index: int) -> Arrays:
    return {name: values[0] for name, values in view.frames.read(index, index + 1).items()}


def _shown(view: View, state: Arrays) -> Frame:
    return {name: view.even(values).reshape(values.shape) for name, values in state.items()}


def _simulated(view: View, found: Forecast, *, blur: bool = False) -> list[Frame]:
    """The frames that a run reached, of the fields that the data have too."""
    names, film = [name for name in view.frames.ranks if name in found.values], []
    for place in range(found.values[names[0]].shape[1] if names else 0):
        frame = _shown(view, {name: found.values[name][0, place] for name in names})
        if not all(np.isfinite(values).any() for values in frame.values()):
            break
        if blur and place:
            frame = {n: view.blurred(view.even(v)).reshape(v.shape) for n, v in frame.items()}
        film.append(frame)
    return film


def _within(view: View, frame: Frame) -> Frame:
    """A recording also holds the layer at a wall, which a filter would spread into the bulk."""
    return {name: np.where(view.inside, values, np.nan) for name, values in frame.items()}


def _summary(view: View, survey: Survey, frame: Frame) -> dict[str, Summary]:
    seen = {}
    for name, values in _within(view, frame).items():
        claimed = view.filtered(view.lattice.flatten(values), view.claimed).reshape(values.shape)
        seen[name] = np.where(view.scored, claimed, np.nan)
    return statistics.summarise_frame(
        seen, view.lattice, [n for n in survey.densities if n in seen]
    )


def _measure(
    view: View, survey: Survey, frames: Mapping[int, Frame], film: np.ndarray, late: np.ndarray
) -> Measurement:
    lattice, time, whole = view.lattice, view.frames.time, list(frames.values())
    portrait = Portrait.of(view, time[film], [frames[at] for at in film if at in frames])
    if late[-1] not in frames:
        return Measurement({}, {}, {}, {}, {}, portrait)
    summary = statistics.pool([_summary(view, survey, frames[at]) for at in late])
    temporal = {}
    if len(late) > 2:
        for name in summary:
            probes = np.array([statistics.probe(frames[at][name], lattice) for at in late])
            temporal[name] = statistics.temporal_spectrum(time[late], probes)
        portrait = replace(
            portrait,
            wavenumber=lattice.shell_wavenumbers,
            frequency=statistics.frequencies(time[late]),
            spatial={name: each.spectrum for name, each in summary.items()},
            temporal=temporal,
            quantiles={name: each.quantiles for name, each in summary.items()},
        )
    densities = [name for name in survey.densities if name in summary]
    return Measurement(
        summary,
        temporal,
        _lowest(whole, densities),
        {name: max(negative_share(frame[name]) for frame in whole) for name in densities},
        {name: max(_spread(view, frame[name]) for frame in whole) for name in summary},
        portrait,
    )


def _spread(view: View, values: np.ndarray) -> float:
    return math.sqrt((view.lattice.fluctuation(values) ** 2).sum(axis=0).mean())


def _trajectory(
    recorded: Sequence[Frame], simulated: Sequence[Frame]
) -> Iterator[tuple[str, tuple[float, float]]]:
    for name in simulated[0]:
        squares = [
            [statistics.squared_gap(data[name], each[name]) for each in (recorded[0], own)]
            for data, own in zip(recorded, simulated, strict=True)
        ]
        still, model = np.sqrt(np.mean(squares, axis=0)).tolist()
        yield name, (still, model)
