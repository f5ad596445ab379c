"""Whether a model's noise makes its fields fluctuate as the recording's do."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from hydrodask.comparison import fluctuations
from hydrodask.comparison.fluctuations import Profile
from hydrodask.comparison.survey import Survey
from hydrodask.comparison.view import View
from hydrodask.estimates.estimate import Check, Curve, Estimate
from hydrodask.estimates.split import SHORTEST_STRETCH, Stretch
from hydrodask.simulation.forecast import forecast
from hydrodask.validation.forecasts import judged_fields
from hydrodask.validation.realisation import realisation

# Beyond the recording's scatter, a variance or a time may be off by this factor. That is what
# coefficients that are each off by a fifth can do, as those of a mean-field law are.
MOST_FACTOR = 1.5

_STRETCHES = 3
_BLOCKS = 3
# Small grids get more pairs of frames in a block, since each of theirs says and costs less.
_PAIRS_PER_BLOCK = (2, 8)
_VALUES_PER_BLOCK = 2**11


@dataclass(frozen=True)
class Sample:
    """The sums of one stretch by field, shaped (data and model, blocks, ...), and their axes."""

    bands: dict[str, np.ndarray]
    boxes: dict[str, np.ndarray]
    wavelengths: np.ndarray
    lag: float
    failure: str | None = None


def noisy_stretches(estimate: Estimate) -> list[Stretch]:
    """The held-out stretches on which to compare, all from runs on one grid."""
    long = [each for each in estimate.split.test if len(each) >= SHORTEST_STRETCH]
    if not (estimate.model.noise and long):
        return []
    lattices = [View(estimate.frames[each.run]).lattice for each in long]
    alike = [each for each, lattice in zip(long, lattices, strict=True) if lattice == lattices[0]]
    return alike[:: -(-len(alike) // _STRETCHES)]


def sample(stretch: Stretch, estimate: Estimate, view: View, survey: Survey, seed: int) -> Sample:
    """Simulate through one stretch from its first frame. This runs in a task."""
    frames, first = view.frames, max(stretch.start, survey.lookback)
    lag = max(min(survey.horizons[len(survey.horizons) // 2], len(stretch) // 4), 1)
    count = _BLOCKS * int(np.clip(_VALUES_PER_BLOCK // view.claimed.size, *_PAIRS_PER_BLOCK))
    last = min(stretch.stop - 1, first + 2 * count * (lag + 1))
    # The simulation's own fluctuations need some time to replace those that it was given.
    starts = np.linspace((3 * first + last) / 4, last - lag - 1, count).astype(int).tolist()
    indices = sorted({first, *(at + step for at in starts for step in (0, 1, lag + 1))})
    state = survey.start(view, first, frames.read_pair(first, first)[0])
    times = frames.time[indices]
    noisy, drift = realisation(estimate.model, state, frames, times, seed + first)
    drift = drift or (forecast(estimate.model, state, frames, times) if frames.sigma else noisy)
    if failure := noisy.failure or drift.failure:
        return Sample({}, {}, np.zeros(0), 0.0, failure)

    def simulated(name: str, index: int) -> np.ndarray:
        # The start has been through the kernel already, but the noise has not.
        run, mean = (view.even(f.values[name][0, indices.index(index)]) for f in (noisy, drift))
        return mean + view.blurred(run - mean)

    names = judged_fields(estimate)
    bands: dict[str, list] = {name: [] for name in names}
    boxes: dict[str, list] = {name: [] for name in names if name in survey.densities}
    for at in starts:
        read = [frames.read_pair(at, at + step) for step in (1, lag + 1)]
        for name in names:
            data = [(view.even(early[name]), view.even(late[name])) for early, late in read]
            start = simulated(name, at)
            model = [(start, simulated(name, at + step)) for step in (1, lag + 1)]
            bands[name].append([fluctuations.band_sums(view, *each) for each in (data, model)])
            if name in boxes:
                boxes[name].append([fluctuations.box_sums(view, each[0]) for each in (data, model)])
    wavenumber = view.lattice.wavenumber.ravel()
    wavelengths = np.array([2 * np.pi / wavenumber[band].mean() for band in view.bands[1:]])
    span = lag * float(np.median(np.diff(frames.time[first : last + 1])))
    return Sample(_in_blocks(bands), _in_blocks(boxes), wavelengths, span)


def noise_checks(samples: Sequence[Sample]) -> Iterator[tuple[Check, Curve | None]]:
    if failure := next((each.failure for each in samples if each.failure), None):
        yield Check("noise", False, f"A run with the model's noise fails. {failure}"), None
        return
    # A statistic that could not be measured is no evidence, so it must not count as a pass.
    yield from (each for each in _comparisons(samples) if not np.isnan(each[0].value or 0.0))


def _comparisons(samples: Sequence[Sample]) -> Iterator[tuple[Check, Curve | None]]:
    wavelengths, lag = samples[0].wavelengths, samples[0].lag
    for name in samples[0].bands:
        sums = np.concatenate([each.bands[name] for each in samples], axis=1)
        power = Profile.of(fluctuations.structure_factor, *sums)
        factor = power.factor(power.data)
        curve = _curve(f"Structure factor of {name}", wavelengths, "variance in an octave", power)
        yield _check("structure factor", name, factor), curve

        lost = Profile.of(fluctuations.correlation_lost, *sums)
        with np.errstate(all="ignore"):
            times = Profile(lag / lost.data, lag / lost.model, lag * lost.margin / lost.data**2)
        curve = _curve(f"Relaxation time of {name}", wavelengths, "time", times)
        yield _check("relaxation time", name, lost.factor(power.data * lost.data)), curve

        steps = Profile.of(fluctuations.step_variance, *sums)
        yield _check("variance of steps", name, steps.factor(steps.data)), None
    for name in samples[0].boxes:
        sums = np.concatenate([each.boxes[name] for each in samples], axis=1)
        counts, sizes = Profile.of(lambda each: each[0], *sums), np.array(fluctuations.BOXES)
        title, along = f"Number fluctuations of {name}", "side of a box, as a share of the whole"
        curve = _curve(title, sizes, "variance of the mean in a box", counts, along)
        yield _check("number variance", name, counts.factor(np.ones(len(sizes)))), curve


def _in_blocks(sums: dict[str, list]) -> dict[str, np.ndarray]:
    return {
        name: np.array(
            [np.mean(part, axis=0) for part in np.split(np.array(each), _BLOCKS)]
        ).swapaxes(0, 1)
        for name, each in sums.items()
    }


def _check(statistic: str, name: str, factor: float) -> Check:
    passed = factor <= MOST_FACTOR
    how = "is within a factor" if passed else "is off by a factor"
    sentence = (
        f"With the model's noise, the {statistic} of {name} {how} of {factor:.2f} "
        f"{'of' if passed else 'from'} the recording's, beyond their scatter."
    )
    return Check(f"{statistic} of {name}", passed, sentence, value=factor, limit=MOST_FACTOR)


def _curve(
    title: str, x: np.ndarray, label: str, profile: Profile, along: str = "wavelength"
) -> Curve:
    shown = (profile.data > 0) & np.isfinite(profile.data + profile.model + profile.margin)
    columns = (x, profile.data, profile.margin, profile.model)
    return Curve(title, along, label, *(tuple(each[shown].tolist()) for each in columns))
