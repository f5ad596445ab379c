"""The empty explanations: what forecasts a field without knowing any law."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize_scalar

from hydrodask.comparison.view import View, filled

PERSISTENCE, MEAN, DECAY, DIFFUSION, SIDES = "persistence", "mean", "decay", "diffusion", "sides"
# These two again, with the time mean of each place in the stead of one uniform mean.
LOCAL = {"local mean": MEAN, "local decay": DECAY}

# Rates are sought where rate times horizon lies between nothing and everything.
_EXPONENTS = np.linspace(math.log(1e-6), math.log(1e3), 19)

# A start, its target and the time between them.
Pair = tuple[np.ndarray, np.ndarray, float]


@dataclass(frozen=True)
class Means:
    """A field's mean over space and time, and over time alone on the first run's grid."""

    uniform: np.ndarray
    local: np.ndarray

    def anchors(self, start: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        uniform = np.broadcast_to(self.uniform, start.shape)
        return uniform, self.local if self.local.shape == start.shape else uniform


@dataclass(frozen=True)
class Rates:
    """The best rates of one field at one horizon."""

    decay: float
    local_decay: float
    diffusivity: float

    @classmethod
    def fit(cls, pairs: Sequence[tuple[View, Pair]], means: Means) -> "Rates":
        spans = [span for _, (_, _, span) in pairs]
        decays = []
        for which in (0, 1):
            sums: list[tuple] = []
            for view, (start, target, _) in pairs:
                anchor, known = means.anchors(start)[which], view.known([start, target])
                first, last = (view.modes(each - anchor, known) for each in (start, target))
                sums.append((1.0, np.vdot(first, first).real, np.vdot(first, last).real))
            decays.append(_best_rate(sums, spans, 1.0))
        sums = []
        for view, (start, target, _) in pairs:
            first, last = (
                view.lattice.modes(filled(each))[:, view.claimed] for each in (start, target)
            )
            squares, shell = np.unique(view.lattice.wavenumber[view.claimed] ** 2, True, True)[::2]
            products = ((first.conj() * other).real.sum(axis=0) for other in (first, last))
            sums.append((squares, *(np.bincount(shell, each) for each in products)))
        longest = pairs[0][0].lattice.shell_width
        return cls(decays[0], decays[1], _best_rate(sums, spans, longest**2))


def empty_forecasts(view: View, pair: Pair, means: Means, rates: Rates) -> dict[str, np.ndarray]:
    """Only the interpolation between open sides looks at the target, and only at those sides."""
    start, target, span = pair
    uniform, local = means.anchors(start)
    spreading = np.exp(-rates.diffusivity * span * view.lattice.wavenumber**2)
    forecasts = {
        PERSISTENCE: start,
        MEAN: uniform,
        "local mean": local,
        DECAY: uniform + math.exp(-rates.decay * span) * (start - uniform),
        "local decay": local + math.exp(-rates.local_decay * span) * (start - local),
        DIFFUSION: view.filtered(start, spreading),
    }
    domain, lines = view.frames.domain, []
    for axis, nodes in enumerate(view.nodes):
        if len(nodes) > 2 and domain.side(axis, 0).is_open and domain.side(axis, 1).is_open:
            ends = np.moveaxis(filled(target), axis + 1, 0)[[0, -1]]
            lines.append(np.linspace(ends[0], ends[1], len(nodes), axis=axis + 1))
    if lines:
        forecasts[SIDES] = np.mean(lines, axis=0)
    return forecasts


def _best_rate(sums: Sequence[tuple], spans: Sequence[float], unit: float) -> float:
    """The r for which exp(-r w span) * start comes nearest to the target.

    Each of `sums` holds w, |start|² and start·target, by shell of wavenumber or as one number.
    """
    scale = unit * float(np.mean(spans))

    def misfit(exponent: float) -> float:
        total = 0.0
        for (weight, power, product), span in zip(sums, spans, strict=True):
            lost = -np.expm1(-math.exp(exponent) / scale * span * weight)
            total += np.sum(lost * (lost * power + 2 * (product - power)))
        return total

    return math.exp(_lowest(misfit)) / scale


def _lowest(function: Callable[[float], float]) -> float:
    near, step = min(_EXPONENTS, key=function), _EXPONENTS[1] - _EXPONENTS[0]
    return float(minimize_scalar(function, bounds=(near - step, near + step), method="bounded").x)
