"""The noise that drives a field, from what its law leaves of each step.

Successive steps share one interval. Their residuals have that interval's noise in common, and no
measurement error, so their covariance is the driving noise alone.
"""

from collections import deque
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from hydrodask.estimates.split import Split
from hydrodask.model.model import Noise
from hydrodask.parallel import map_tasks
from hydrodask.regression.forms.increments.columns import Law
from hydrodask.regression.forms.increments.finding import Finding
from hydrodask.regression.forms.increments.lattice import Lattice
from hydrodask.regression.forms.increments.plan import Task
from hydrodask.regression.forms.increments.steps import Setup, Steps
from hydrodask.regression.forms.increments.sums import plan_for

# The covariance of successive residuals is a² / (interval × this), at orders 1 and 2.
_OVERLAP = {1: 4.0, 2: 6.0}
_SIGNIFICANT = 4.0
_MOST_TASKS = 12
# Rate times interval. Beyond it a kick has died before the next frame shows it.
_FASTEST_DECAY = 1.0
_GROUPS = 4
# A followed wave keeps at least a quarter of a kick for two frames, and of measurement error none.
_LEAST_KEPT = 0.125
# Rows of the sums by shell: the residuals' covariances at three lags and with the field's lasting
# change, the law's response to the field's roughness, and what unit noise of each kind would give.
_SAME, _NEXT, _AFTER, _KEPT, _RESPONSE, _ROUGH, _PLAIN, _CONSERVED = range(8)

_Tested = tuple[Law, np.ndarray, float, str | None]


def learn_noise(setup: Setup, findings: Sequence[Finding], split: Split) -> dict[str, Noise]:
    """For the fields that noise drives."""
    # Noise in a second rate is integrated twice, and leaves the field itself smooth.
    rough = [each for each in findings if each.law.order > int(each.survey.smooth)]
    if not rough:
        return {}
    tested = []
    for each in rough:
        used = np.flatnonzero(each.coefficients)
        law = replace(each.law, terms=tuple(each.law.terms[i] for i in used))
        tested.append((law, each.coefficients[used], each.band, _density(setup, law.field)))
    plan = plan_for(setup, [each.law for each in rough], split)
    chosen = np.unique(np.linspace(0, len(plan.tasks) - 1, _MOST_TASKS).astype(int))
    parts = map_tasks("measure noise", _measure, [plan.tasks[i] for i in chosen], setup, tested)
    found = {}
    for place, (law, _, _, density) in enumerate(tested):
        shells = np.concatenate([part[place][0] for part in parts])
        local = np.sum([part[place][1] for part in parts], axis=0)
        counted = setup.runs[0].sigma is not None
        grows = density is not None and (counted or _grows_with_density(local))
        if noise := _conclude(shells[:, int(grows)], density if grows else None):
            found[law.field] = noise
    return found


def _density(setup: Setup, field: str) -> str | None:
    """The density whose counting may make this field's noise. A velocity is no sum."""
    densities = [name for name in setup.runs[0].densities if name in setup.space]
    species = [name for name in densities if name.partition("_")[2] == field.partition("_")[2]]
    if field in densities or field.partition("_")[0] == "v":
        return field if field in densities else None
    return species[0] if species else None


def _measure(
    task: Task, setup: Setup, tested: list[_Tested]
) -> list[tuple[np.ndarray, np.ndarray]]:
    """For each law, sums shaped (groups of steps, without and with density, rows, shells)."""
    extra = [density for *_, density in tested if density]
    steps = Steps(task, setup, [each[0] for each in tested], also=extra)
    lattice, count = steps.lattice, len(setup.survey.edges)
    found = [(np.zeros((_GROUPS, 2, 8, count)), np.zeros(5)) for _ in tested]
    recent: deque = deque(maxlen=3)
    for step in steps:
        if recent and recent[0][0] != step.index - 1:
            recent.clear()
        rests = [
            np.tensordot(np.r_[-each[1], 1], x, 1) for each, x in zip(tested, step.now, strict=True)
        ]
        recent.appendleft((step.index, rests))
        if len(recent) < 3:
            continue
        for place, (law, coefficients, band, density) in enumerate(tested):
            places, own = steps.places[place], [each[1][place] for each in recent]
            k = lattice.wavenumber.ravel()[places]
            kernel = np.exp(-((k * (setup.runs[0].sigma or 0.0)) ** 2))
            interval = np.diff(step.time).mean()
            unit = kernel * len(own[0]) / (_OVERLAP[law.order] * interval)
            if law.solenoidal and len(lattice.shape) == 3:
                # Three components of the curl hold two of the field.
                unit *= 2 / 3
            lasting = (step.course[place][-1] - step.course[place][0]) / (2 * interval) ** (
                law.order - 1
            )
            pairs = [
                *((own[0], x) for x in own),
                (own[1], lasting / (_OVERLAP[law.order] * interval)),
            ]
            rough = step.rough[place]
            response = np.tensordot(coefficients, rough[:-1], 1) * (law.order == 1)
            pairs += [(response, rough[-1]), (rough[-1], rough[-1])]
            rows = np.array([*((a * b.conj()).real.sum(0) for a, b in pairs), unit, unit * k**2])
            shells = setup.survey.shells(k)
            sums = np.array([np.bincount(shells, x * (k > 0) * (k <= band), count) for x in rows])
            group = found[place][0][step.index * _GROUPS // len(task.starts)]
            group[0] += sums
            if density and lattice.window.any():
                level = step.frame[density]
                sums[_PLAIN:] *= np.average(level, weights=lattice.window**2)
                group[1] += sums
                found[place][1][:] += _local(lattice, places, own[:2], level)
    return found


def _local(
    lattice: Lattice, places: np.ndarray, rests: list[np.ndarray], density: np.ndarray
) -> np.ndarray:
    """Sums for the regression of the noise's strength at each node on the density there."""
    spectra = np.zeros((2, len(rests[0]), lattice.wavenumber.size), complex)
    spectra[..., places] = rests
    first, second = lattice.inverse(spectra.reshape(2, -1, *lattice.wavenumber.shape))
    strength, weight = (first * second).sum(axis=0), lattice.window**2
    parts = (strength, strength * density, weight, weight * density, weight * density**2)
    return np.array([each.sum() for each in parts])


def _grows_with_density(sums: np.ndarray) -> bool:
    """Whether the density at which the noise sits is nearer to that of √ρ than of even noise."""
    strength, weighted, room, mass, square = sums
    if min(strength, room, mass) <= 0:
        return False
    return bool(abs(weighted / strength - square / mass) < abs(weighted / strength - mass / room))


def _conclude(groups: np.ndarray, density: str | None) -> Noise | None:
    groups = groups[groups[:, _PLAIN].any(axis=1)]
    total = groups.sum(axis=0)
    decay = np.abs(total[_RESPONSE]) / np.where(total[_ROUGH] > 0, total[_ROUGH], np.inf)
    used = (total[_SAME] > 0) & (total[_PLAIN] > 0) & (decay < _FASTEST_DECAY)
    if len(groups) < 2 or not used.any():
        return None
    groups, decay = groups[:, :, used], decay[used]
    # By Simpson's rule measurement error leaks into the next step. The one after tells how much.
    groups[:, _NEXT] += groups[:, _AFTER] * 8 * decay**2 / (9 - decay**2)
    total = groups.sum(axis=0)
    # A sum over n waves scatters as itself over √n, and _PLAIN counts the waves.
    weights = total[_PLAIN] / total[_SAME] ** 2

    def strength(sums: np.ndarray, kind: int, lag: int = _NEXT) -> np.ndarray:
        return np.asarray(sums[..., lag, :] @ (weights * total[kind])) / (
            sums[..., kind, :] @ (weights * total[kind])
        )

    def misfit(kind: int) -> float:
        return float(weights @ (total[_NEXT] - strength(total, kind) * total[kind]) ** 2)

    kind = min((_PLAIN, _CONSERVED), key=misfit)
    square, later, kept = (float(strength(total, kind, lag)) for lag in (_NEXT, _AFTER, _KEPT))
    error, kept_error = (
        float(np.std(strength(total - groups, kind, lag)) * np.sqrt(len(groups) - 1))
        for lag in (_NEXT, _KEPT)
    )
    # A misfit that is smooth in time lasts beyond the next step, and unlike noise that drives the
    # field, measurement error leaves it as it was.
    lasts = kept > max(_LEAST_KEPT * square, _SIGNIFICANT * kept_error)
    if square <= _SIGNIFICANT * error or later > square / 2 or not lasts:
        return None
    amplitude = np.sqrt(square)
    return Noise(float(amplitude), kind == _CONSERVED, density, float(error / (2 * amplitude)))
