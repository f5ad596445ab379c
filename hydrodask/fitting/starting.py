"""Starting values: the data's own scales, and a rough regression of rates on terms."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
from scipy.optimize import least_squares

from hydrodask.estimates.frames import Arrays
from hydrodask.fitting.dimensions import LENGTH, TIME
from hydrodask.fitting.law import ParametricLaw
from hydrodask.fitting.shots import Shot
from hydrodask.model.checking import definition_order
from hydrodask.model.derived import evaluate
from hydrodask.model.equation import Equation
from hydrodask.model.model import Model
from hydrodask.terms.expansion import Jet, expand
from hydrodask.terms.expression import Term
from hydrodask.terms.space import Space

_REGRESSED_NODES = 2**14
# Keeps an unknown that the rough rates do not fix, such as a capacity, near its natural size.
_PULL = 3e-3


class Derivatives:
    """Terms on fields shaped (time, *components, *grid), by plain differences."""

    def __init__(self, arrays: Arrays, nodes: Sequence[np.ndarray], space: Space) -> None:
        self.arrays, self._nodes, self._space = dict(arrays), nodes, space
        self._shape = (len(next(iter(arrays.values()))), *map(len, nodes))
        self._jets: dict[Jet, np.ndarray] = {}

    def term(self, term: Term) -> np.ndarray:
        tensor = (self._space.dimensions,) * term.rank
        values = np.zeros((self._shape[0], *tensor, *self._shape[1:]))
        for index, polynomial in expand(term, self._space).items():
            for monomial, weight in polynomial.items():
                np.moveaxis(values, 0, term.rank)[index] += weight * math.prod(
                    map(self._jet, monomial)
                )
        return values

    def side(self, equation: Equation) -> np.ndarray:
        """The right side of an equation or a relation."""
        zero = np.zeros_like(self.arrays[equation.field])
        return sum((each.coefficient * self.term(each.term) for each in equation.entries), zero)

    def define(self, model: Model, time: np.ndarray) -> None:
        """Set the fields that the model's formulas and relations give."""
        for name in definition_order(model):
            if name in model.derived:
                values = evaluate(model.derived[name], self.arrays, self._nodes, time, check=False)
            else:
                tensor = (self._space.dimensions,) * self._space[name].rank
                self.arrays.setdefault(name, np.zeros((len(time), *tensor, *self._shape[1:])))
                values = self.side(model.relations[name])
            self.arrays[name] = values
            self._jets = {jet: each for jet, each in self._jets.items() if jet.field != name}

    def _jet(self, jet: Jet) -> np.ndarray:
        if jet not in self._jets:
            values = np.moveaxis(self.arrays[jet.field], 0, len(jet.component))[jet.component]
            for axis, order in enumerate(jet.orders):
                for _ in range(order):
                    values = np.gradient(values, self._nodes[axis], axis=axis + 1)
            self._jets[jet] = values
        return self._jets[jet]


def data_scales(shots: Sequence[Shot], evolved: Sequence[str]) -> dict[str, float]:
    """The size of each field, and the length and the time over which the evolved ones change."""
    excerpts = [shot.measured for shot in shots]
    scales = {
        name: max(np.abs(np.nan_to_num(each.arrays[name])).max() for each in excerpts) or 1.0
        for name in excerpts[0].ranks
    }
    contrast = slope = 0.0
    for shot in shots:
        for name in evolved:
            start, nodes = shot.measured.arrays[name][shot.places[0]], shot.measured.nodes
            grid = range(-len(nodes), 0)
            known = start[np.isfinite(start)]
            contrast += np.sum((known - known.mean()) ** 2) / scales[name] ** 2 if known.size else 0
            for axis in grid:
                slope += np.nansum((np.gradient(start, nodes[axis], axis=axis) / scales[name]) ** 2)
    length = math.sqrt(contrast / slope) if slope and contrast else max(excerpts[0].domain.lengths)
    duration = float(np.median([np.ptp(shot.times) for shot in shots]))
    return {**scales, LENGTH: length, TIME: duration}


def regressed(
    law: ParametricLaw, shots: Sequence[Shot], sizes: np.ndarray, weights: Mapping[str, float]
) -> np.ndarray:
    """The values whose right sides, at the start of each step, best match the step.

    Noise and long steps bias them, but towards damping, which is a safe place to start from.
    """
    nodes = math.prod(map(len, shots[0].measured.nodes))
    chosen = shots[:: max(len(shots) * nodes // _REGRESSED_NODES, 1)]
    samples = [_steps(shot, law.template) for shot in chosen]
    count = sum(rates[name].size for _, _, rates in samples for name in rates)
    duration = float(np.median([np.ptp(shot.times) for shot in shots]))

    def misfit(relative: np.ndarray) -> np.ndarray:
        model, parts = law.model(relative * sizes), [_PULL * (relative - 1)]
        if model is None:
            return np.full(len(relative) + count, np.nan)
        for derivatives, time, rates in samples:
            derivatives.define(model, time)
            for name, equation in model.equations.items():
                weight = weights[name] * duration**equation.order / math.sqrt(count)
                gap = weight * (derivatives.side(equation) - rates[name])
                parts.append(np.where(np.isfinite(gap), gap, 0).ravel())
        return np.concatenate(parts)

    ones = np.ones(len(sizes))
    with np.errstate(all="ignore"):
        if not np.isfinite(misfit(ones)).all():
            return sizes
        return least_squares(misfit, ones, diff_step=1e-3, ftol=1e-3, max_nfev=30).x * sizes


def _steps(shot: Shot, model: Model) -> tuple[Derivatives, np.ndarray, Arrays]:
    """The fields at the start of a shot's steps, and the rates over them."""
    # A second rate needs the first, which is known at the start alone.
    places = shot.places[:2] if model.orders else shot.places
    excerpt = shot.measured
    time = excerpt.times[places]
    arrays = {name: values[places[:-1]] for name, values in excerpt.arrays.items()}
    rates = {}
    for name, equation in model.equations.items():
        steps = np.diff(time).reshape(-1, *(1,) * (arrays[name].ndim - 1))
        rates[name] = np.diff(excerpt.arrays[name][places], axis=0) / steps
        if equation.order == 2:
            arrays[f"dt({name})"] = shot.rate(name)[None]
            rates[name] = 2 * (rates[name] - arrays[f"dt({name})"]) / steps
    return Derivatives(arrays, excerpt.nodes, model.space), time[:-1], rates
