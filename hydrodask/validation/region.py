"""The coefficients that calibration may choose from."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from scipy.linalg import block_diag
from scipy.stats import chi2

from hydrodask.model.equation import Equation
from hydrodask.model.model import Model
from hydrodask.regression.candidates import Candidate, Candidates
from hydrodask.validation.options import UNBOUNDED, Bounds

MOST_ERRORS = 4.0
MOST_R2_LOSS = 0.003

_CONFIDENCE = 0.999
# A covariance from a few dozen blocks overstates how tightly it knows some combinations.
_SHRINKAGE = 0.5


@dataclass(frozen=True)
class Region:
    """Coefficients = centre + axes @ z, with |z| at most `radius`, and each within its `limits`.

    z is whitened by the regression's covariance, so a step of a given length moves loose
    combinations of coefficients far and tight ones hardly at all.
    """

    base: Model
    centre: np.ndarray
    axes: np.ndarray
    limits: np.ndarray

    @classmethod
    def of(
        cls, base: Model, equations: Mapping[str, Candidate], candidates: Candidates, bounds: Bounds
    ) -> "Region":
        entries = [(name, entry) for name in base.equations for entry in equations[name].entries]
        centre = np.array([entry.coefficient for _, entry in entries])
        errors = np.concatenate([_errors(equations[name]) for name in base.equations])
        radius = _radius(np.count_nonzero(errors))
        axes = [_axes(equations[name], candidates, radius) for name in base.equations]
        allowed = [bounds.get(name, {}).get(str(e.term), UNBOUNDED) for name, e in entries]
        reach = centre + MOST_ERRORS * np.outer([-1, 1], errors)
        return cls(base, centre, block_diag(*axes), np.clip(reach, *np.transpose(allowed)))

    @property
    def size(self) -> int:
        return self.axes.shape[1]

    def locate(self, model: Model) -> np.ndarray:
        """The point nearest to a model with the same terms."""
        values = [entry.coefficient for each in model.equations.values() for entry in each.entries]
        scale = np.linalg.norm(self.axes, axis=1)
        scale[scale == 0] = 1
        offset = (values - self.centre) / scale
        return self.confine(np.linalg.lstsq(self.axes / scale[:, None], offset, rcond=None)[0])

    def room(self, z: np.ndarray) -> np.ndarray:
        """How far z is inside each of the region's boundaries; negative outside."""
        scale = np.linalg.norm(self.axes, axis=1)
        gaps = np.array([[-1], [1]]) * (self.limits - self.centre - self.axes @ z)
        return np.append((gaps[:, scale > 0] / scale[scale > 0]), _radius(self.size) ** 2 - z @ z)

    def confine(self, z: np.ndarray) -> np.ndarray:
        """A nearby point of the region. The centre is one, and the region is convex."""
        held = np.zeros(len(self.centre), dtype=bool)
        for _ in self.centre:
            values = self.centre + self.axes @ z
            excess = values - np.clip(values, *self.limits)
            if not excess[~held].any():
                break
            held |= excess != 0
            z = z - np.linalg.lstsq(self.axes[held], excess[held], rcond=None)[0]
        return z * min(1.0, _radius(self.size) / (float(np.linalg.norm(z)) or 1.0))

    def model(self, z: np.ndarray) -> Model:
        """The model at z. Each entry that was free keeps its regressed value beside the new one."""
        values = iter(np.clip(self.centre + self.axes @ z, *self.limits).tolist())
        equations = {
            name: Equation(
                name,
                tuple(
                    e if e.fixed else replace(e, coefficient=value, regressed=e.coefficient)
                    for e, value in zip(equation.entries, values, strict=False)
                ),
            )
            for name, equation in self.base.equations.items()
        }
        return Model(equations, fields=self.base.space, info=self.base.info)


@cache
def _radius(size: int) -> float:
    return float(np.sqrt(chi2.ppf(_CONFIDENCE, size))) if size else 0.0


def _errors(equation: Candidate) -> np.ndarray:
    return np.sqrt(np.nan_to_num(np.diag(equation.covariance), posinf=0.0))


def _axes(equation: Candidate, candidates: Candidates, radius: float) -> np.ndarray:
    """The shrunk covariance's root, shortened wherever it would cost too much of R²."""
    errors = _errors(equation)
    free = np.flatnonzero(errors)
    unit = np.diag(errors)[:, free]
    if not free.size:
        return unit
    correlation = equation.covariance[np.ix_(free, free)] / np.outer(errors[free], errors[free])
    root = np.linalg.cholesky((1 - _SHRINKAGE) * correlation + _SHRINKAGE * np.eye(len(free)))
    losses, directions = np.linalg.eigh(_curvature(equation, candidates, unit @ root))
    shortening = np.sqrt(np.maximum(losses * radius**2 / (0.99 * MOST_R2_LOSS), 1.0))
    # A symmetric factor does not depend on the signs that the eigenvectors happen to get.
    return unit @ root @ (directions / shortening) @ directions.T


def _curvature(equation: Candidate, candidates: Candidates, axes: np.ndarray) -> np.ndarray:
    """H such that the step axes @ z loses at most z @ H @ z + MOST_R2_LOSS / 100 of R²."""

    def score(step: np.ndarray) -> float:
        moved = zip(equation.entries, step.tolist(), strict=True)
        entries = tuple(replace(e, coefficient=e.coefficient + by) for e, by in moved)
        return candidates.score(Equation(equation.field, entries))

    single = np.array([score(axis) for axis in axes.T])
    double = np.array([[score(first + second) for first in axes.T] for second in axes.T])
    centre = score(0 * axes[:, 0])
    curvature = (np.add.outer(single, single) - double - centre) / 2
    # A bounded or noise-corrected fit is off the summit of R². For any a, a ≤ 25 a² + 1/100.
    slope = centre - single - np.diag(curvature)
    return curvature + 25 * np.outer(slope, slope) / MOST_R2_LOSS
