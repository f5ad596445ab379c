"""Move coefficients, within the regression's uncertainty, until late statistics match the data.

Statistics of a chaotic run are a rough function of its coefficients, so no derivative is taken.
Each round simulates an ensemble around the current point, fits a plane through all nearby runs,
and takes a Gauss-Newton step on that plane. The ensemble narrows and the steps shorten as the
budget runs out.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize
from scipy.stats import median_abs_deviation

from hydrodask.comparison.statistics import squared_gap
from hydrodask.model.model import Model
from hydrodask.parallel import map_tasks
from hydrodask.validation.judging import leading_fields, least_change, least_density
from hydrodask.validation.record import Reference
from hydrodask.validation.region import Region
from hydrodask.validation.running import Measurement, sketch

ENSEMBLE = 12

# A misfit of one is this share of a tolerance. The second stretch is extrapolated, so counts less.
_AIM = {False: 0.25, True: 0.4}
# The density should stay above this share of the data's own minimum, to be safe in other runs.
_MARGIN = 0.6
# Terms that are small in the window can spoil late forecasts. They may use this share of the limit.
SKILL = 0.75
# The weight of |z|² beside the squared misfit.
_PRIOR = 0.1
# The ensemble's radius and the longest step, in z, at the start and the end of the budget.
_SPREAD = (2.5, 0.7)
_STEP = (2.0, 0.5)
_PATIENCE = 3
_ROUGH = 6.0


@dataclass(frozen=True)
class Target:
    """A statistic to match, late in the record or (`lasting`) one record's length later.

    A guard is only to be kept on the safe side of its value, where its misfit is positive.
    """

    run: int
    name: str
    field: str
    value: float
    scale: float
    lasting: bool = False

    @property
    def guard(self) -> bool:
        return self.name in ("minimum", "forecast")

    def misfit(self, measured: Measurement) -> float:
        if self.name == "minimum":
            return (measured.minimum[self.field][0] - self.value) / self.scale
        if self.name == "forecast":
            return (self.value - measured.forecast[self.field].model) / self.scale
        summary = (measured.lasting if self.lasting else measured.summary)[self.field]
        # Beyond a factor of three, a decayed pattern says nothing more about the way back.
        return math.log(max(getattr(summary, self.name) / self.value, 1 / 3)) / self.scale


@dataclass(frozen=True)
class Search:
    """Points in the order of their promise, and the simulations spent on them."""

    points: list[np.ndarray]
    simulations: int


def choose_targets(
    model: Model, references: Sequence[Reference], tolerances: Mapping[str, float]
) -> list[Target]:
    """Amplitudes and leading wavelengths, with guards. The other statistics stay as evidence."""
    targets = []
    for run, reference in enumerate(references):
        leading = leading_fields(reference, model.equations)
        for field in model.equations:
            data = reference.summary[field]
            amplitude = "rms" if reference.plan.store.ranks[field] else "std"
            names = [amplitude] * (getattr(data, amplitude) > reference.plan.floors[field])
            lasts = field in reference.steady and not model.supplied
            targets += [
                Target(run, name, field, getattr(data, name), _AIM[later] * tolerances[name], later)
                for name in names + ["wavelength"] * (field in leading)
                for later in (False, True)[: 1 + lasts]
                if 0 < tolerances[name] < math.inf
            ]
            if field in reference.minimum and field in leading and tolerances["minimum"] < math.inf:
                least = least_density(reference, field)
                safe = least + _MARGIN * (reference.minimum[field] - least)
                targets.append(Target(run, "minimum", field, safe, 0.1 * data.std))
            if reference.has_pattern(field) and 0 < tolerances["forecast"] < math.inf:
                gaps = [squared_gap(start[field], end[field]) for start, end in reference.forecasts]
                persistence = max(math.sqrt(np.mean(gaps)), least_change(reference, field))
                most = tolerances["forecast"] * persistence
                targets.append(Target(run, "forecast", field, SKILL * most, 0.06 * most))
    return targets


def fitted_statistics(targets: Sequence[Target]) -> set[tuple[str, str]]:
    """The (name, field) of each statistic that these targets settle."""
    return {(each.name, each.field) for each in targets} | {
        ("lasting", each.field) for each in targets if each.lasting
    }


def misfits(targets: Sequence[Target], measurements: Sequence[Measurement]) -> np.ndarray:
    return np.array([target.misfit(measurements[target.run]) for target in targets])


def shortfall(targets: Sequence[Target], misfit: np.ndarray) -> np.ndarray:
    """The misfit, less any room that a guard has to spare."""
    return np.where([each.guard for each in targets], np.minimum(misfit, 0), misfit)


def search(
    region: Region,
    targets: Sequence[Target],
    references: Sequence[Reference],
    *,
    start: np.ndarray,
    budget: int,
    random: np.random.Generator,
) -> Search:
    """Spend at most `budget` simulations, and stop once every misfit is below one."""
    points, results = np.zeros((0, region.size)), np.zeros((0, len(targets)))
    centre, spent, lowest = start, 0, []
    zoom = 1.0
    while spent < budget:
        progress = spent / budget
        spread, step = (
            zoom * first * (last / first) ** progress for first, last in (_SPREAD, _STEP)
        )
        offsets = _directions(random, min(ENSEMBLE, budget - spent) - 1, region.size)
        members = [region.confine(z) for z in (centre, *(centre + spread * offsets))]
        models = [region.model(z) for z in members]
        found = map_tasks("calibrate", _attempt, models, targets, references)
        spent += len(members)
        survivors = {i: each for i, each in enumerate(found) if each is not None}
        points = np.vstack([points, *(members[i] for i in survivors)])
        results = np.vstack([results, *survivors.values()])
        costs = _cost(targets, points, results)
        lowest.append(costs.min(initial=math.inf))
        if len(lowest) > _PATIENCE and _rough(targets, list(survivors.values())):
            zoom, centre = zoom / 3, points[costs.argmin()]
        elif _settled(lowest, len(targets)):
            break
        elif not len(points):
            centre = region.confine(start + 3 * _directions(random, 1, region.size)[0])
        elif len(survivors) < len(members) / 2:
            # Too few for a plane: go to the best so far, and on in the direction that survived.
            away = sum(members[i] - centre for i in survivors) / math.sqrt(len(survivors) or 1)
            centre = region.confine(points[costs.argmin()] + away / 2)
        else:
            slopes, recent = (
                _slopes((points - centre) / zoom, results) / zoom,
                slice(-len(survivors), None),
            )
            level = (results - (points - centre) @ slopes.T)[recent].mean(axis=0)
            both = np.array([level, survivors.get(0, level + math.inf)])
            if np.abs(shortfall(targets, both)).max() < 1:
                break
            centre = _newton_step(region, targets, centre, level, slopes, step)
    return Search(list(points[np.argsort(_cost(targets, points, results), kind="stable")]), spent)


def _rough(targets: Sequence[Target], ensemble: Sequence[np.ndarray]) -> bool:
    """Whether a coefficient is so loose that the ensemble scatters by more than the tolerances."""
    if not ensemble:
        return False
    scatter = median_abs_deviation(ensemble, axis=0)
    return any(
        size > _ROUGH and not each.guard for size, each in zip(scatter, targets, strict=True)
    )


def _settled(lowest: Sequence[float], targets: int) -> bool:
    """Whether the best cost has stopped falling, either well within tolerance or far outside."""
    undecided = 2 < lowest[-1] / targets < 8
    return not undecided and len(lowest) > _PATIENCE and lowest[-1] >= 0.9 * lowest[-1 - _PATIENCE]


def _attempt(
    model: Model, targets: Sequence[Target], references: Sequence[Reference]
) -> np.ndarray | None:
    measurements = []
    for reference in references:
        measurements.append(sketch(model, reference))
        if measurements[-1].failure:
            return None
    return misfits(targets, measurements)


def _directions(random: np.random.Generator, count: int, size: int) -> np.ndarray:
    """Unit vectors, at right angles as far as there is room. Any more are shorter."""
    frames = [
        np.linalg.qr(random.normal(size=(size, size)))[0].T
        * random.choice([-1, 1], (size, 1))
        / 2**i
        for i in range(count // size + 1)
    ]
    return np.vstack(frames)[:count]


def _slopes(offsets: np.ndarray, results: np.ndarray) -> np.ndarray:
    """A ridge regression of the misfits on the offsets, in which distant runs count less."""
    noise = 0.5 + 0.25 * (offsets**2).sum(axis=1, keepdims=True)
    design = np.column_stack([np.full(len(offsets), 100.0), 2 * offsets]) / noise
    solution = np.linalg.solve(
        design.T @ design + np.eye(design.shape[1]), design.T @ (results / noise)
    )
    return 2 * solution[1:].T


def _newton_step(
    region: Region,
    targets: Sequence[Target],
    centre: np.ndarray,
    level: np.ndarray,
    slopes: np.ndarray,
    longest: float,
) -> np.ndarray:
    """The point of least cost on the plane, within the region and a step of the centre."""
    scale = 1 + float(_cost(targets, centre, level))

    def cost(z: np.ndarray) -> tuple[float, np.ndarray]:
        misfit = level + slopes @ (z - centre)
        gradient = 2 * (shortfall(targets, misfit) @ slopes + _PRIOR * z)
        return float(_cost(targets, z, misfit)) / scale, gradient / scale

    def room(z: np.ndarray) -> np.ndarray:
        return np.append(region.room(z), longest**2 - (z - centre) @ (z - centre))

    constraints = {"type": "ineq", "fun": room}
    found = minimize(cost, centre, jac=True, method="SLSQP", constraints=constraints).x
    return region.confine(found) if np.isfinite(found).all() else centre


def _cost(targets: Sequence[Target], z: np.ndarray, misfit: np.ndarray) -> np.ndarray:
    return (shortfall(targets, misfit) ** 2).sum(axis=-1) + _PRIOR * (z**2).sum(axis=-1)
