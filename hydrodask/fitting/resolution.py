"""What the grid of the data does to fitted values, since forecasts are made on it."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.interpolate import CubicSpline

from hydrodask.fitting.objective import Objective, predict, scorer_of
from hydrodask.fitting.optimiser import Optimum
from hydrodask.fitting.shots import Shot
from hydrodask.fitting.uncertainty import FittedValues
from hydrodask.model.model import Model
from hydrodask.parallel import map_tasks
from hydrodask.simulation.choice import VOLUMES

# Larger grids are costly to halve, and fine enough as a rule.
_MOST_NODES = 2**11


def resolved(objective: Objective, optimum: Optimum, fit: FittedValues) -> FittedValues:
    """The fit as it would be with cells of no size. Half of that step is added to its errors.

    Finite volumes err as the square of the cell, so halving it removes three quarters of the error.
    """
    shots, weights = objective.comparison.shots, objective.comparison.weights
    model = objective.law.model(optimum.values)
    sizes = (math.prod(map(len, shot.frames.nodes)) for shot in shots)
    if model is None or not len(fit.values) or max(sizes) > _MOST_NODES:
        return fit
    parts = map_tasks("refine forecasts", _finer_residuals, shots, model, weights)
    coarse = np.split(optimum.residuals, np.cumsum([len(each) for each in parts])[:-1])
    change = np.nan_to_num(np.concatenate(parts) - np.concatenate(coarse))
    norms = np.linalg.norm(optimum.jacobian, axis=0)
    norms[norms == 0] = 1
    step = -4 / 3 * np.linalg.lstsq(optimum.jacobian / norms, change)[0] / norms
    return replace(
        fit, values=fit.values + step, covariance=fit.covariance + np.outer(step, step) / 4
    )


def _finer_residuals(shot: Shot, model: Model, weights: dict[str, float]) -> np.ndarray:
    """NaN where the grid is no source of error, or cannot be halved."""
    scorer, excerpt = scorer_of(shot, weights), shot.measured
    blank = np.full(len(scorer.along), np.nan)
    needed = {name: excerpt.arrays[name] for name in (*model.equations, *model.supplied)}
    if not all(np.isfinite(each).all() for each in needed.values()):
        return blank
    if predict(model, shot).solver != VOLUMES:
        return blank
    fine = tuple(_halved(shot, axis) for axis in range(len(excerpt.nodes)))
    arrays = {name: _moved(values, excerpt.nodes, fine) for name, values in needed.items()}
    finer = replace(excerpt, arrays=arrays, grid=fine)
    found = predict(model, shot.with_excerpt(finer), VOLUMES)
    if found.failure:
        return blank
    return scorer.gaps({n: _moved(found.values[n][0, 1:], fine, excerpt.nodes) for n in weights})


def _halved(shot: Shot, axis: int) -> np.ndarray:
    domain, nodes = shot.measured.domain, shot.measured.nodes[axis]
    if domain.periodic[axis]:
        return nodes[0] + np.arange(2 * len(nodes)) * domain.lengths[axis] / (2 * len(nodes))
    if domain.mirrored[axis]:
        return domain.even_nodes(axis, 2 * len(nodes))
    return np.linspace(nodes[0], nodes[-1], 2 * len(nodes) - 1)


def _moved(values: np.ndarray, old: Sequence[np.ndarray], new: Sequence[np.ndarray]) -> np.ndarray:
    for axis, (source, target) in enumerate(zip(old, new, strict=True), start=-len(old)):
        values = CubicSpline(source, values, axis)(target)
    return values
