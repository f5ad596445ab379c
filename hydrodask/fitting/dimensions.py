"""The physical dimension of each unknown, from the way that the law must scale.

Measuring in other units changes each unknown by a power of the ratio, and must change each
coefficient as its term demands. That is linear in the powers.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from hydrodask.fitting.law import ParametricLaw, value_of
from hydrodask.model.derived import POSITION, Signal
from hydrodask.terms.formula import Formula, parse_formula
from hydrodask.terms.space import AXES, rate_of

LENGTH, TIME = "<length>", "<time>"

_POINTS = 4
# Powers are small fractions, and the differences that give them are far finer than this.
_TOLERANCE = 1e-5

# Weights of the unknowns' and derived fields' dimensions, and the dimension that they add up to.
_Row = tuple[np.ndarray, np.ndarray]


@dataclass(frozen=True)
class Dimensions:
    """`powers` is (unknown, base). Those of an unknown that is not `known` are only a guess."""

    bases: tuple[str, ...]
    powers: np.ndarray
    known: np.ndarray

    def sizes(self, scales: Mapping[str, float]) -> np.ndarray:
        """The natural size of each unknown, from that of each base."""
        return np.exp(self.powers @ np.log([scales[base] for base in self.bases]))


def find_dimensions(law: ParametricLaw) -> Dimensions:
    """A number typed with a hidden unit contradicts the rest, and the simpler terms then decide."""
    system = _System(law)
    random = np.random.default_rng(0)
    points = [{name: random.uniform(0.6, 0.9) for name in system.names} for _ in range(_POINTS)]
    ones = dict.fromkeys(system.names, 1.0)
    sound: list[_Row] = []
    guessed: list[_Row] = []
    for formula, balance in system.demands():
        rows = [system.row(formula, balance, point) for point in points]
        if _solve([*sound, *rows], system)[1]:
            sound += rows
        else:
            guessed.append(system.row(formula, balance, ones))
    count = len(law.unknowns)
    weights = np.reshape([row[0] for row in sound], (len(sound), len(system.sought)))
    reached = np.linalg.pinv(weights, rcond=_TOLERANCE) @ weights
    known = np.abs(np.diag(reached) - 1)[:count] < _TOLERANCE
    # The guesses weigh so little that they settle only what the rest leaves open.
    powers = _solve([*sound, *((1e-3 * a, 1e-3 * b) for a, b in guessed)], system)[0]
    return Dimensions(system.bases, powers[:count].round(2) + 0.0, known)


class _System:
    def __init__(self, law: ParametricLaw) -> None:
        self._law, model = law, law.template
        fields = [name for name in model.space.ranks if name not in model.derived]
        self.bases = (LENGTH, TIME, *fields)
        self.sought = (*law.unknowns, *model.derived)
        self.names = (*self.sought, *fields, *AXES, "t")

    def demands(self) -> list[tuple[Formula, dict[str, float]]]:
        """Formulas, each with the powers of other things that make up its dimension."""
        law, model = self._law, self._law.template
        demands = []
        for name, definition in model.derived.items():
            if not isinstance(definition, Signal):
                own = parse_formula("x" if definition == POSITION else definition)
                demands.append((law.formulas.get(name, own), {name: 1.0}))
        entries = [
            (entry.term, equation)
            for equation in model.all_equations.values()
            for entry in equation.entries
            if (equation.field, str(entry.term)) in law.coefficients
        ]
        for term, equation in sorted(entries, key=lambda each: each[0].degree):
            balance = {equation.field: 1.0, TIME: -equation.order, LENGTH: term.derivative_order}
            for name, degree in term.field_powers.items():
                base = rate_of(name) or name
                balance[base] = balance.get(base, 0) - degree
                balance[TIME] += degree if rate_of(name) else 0
            demands.append((law.coefficients[equation.field, str(term)], balance))
        return demands

    def row(self, formula: Formula, balance: Mapping[str, float], point: dict[str, float]) -> _Row:
        """Euler's relation for a homogeneous function: Σ dim(a) a ∂f/∂a = dim(f) f."""

        def at(name: str = "", factor: float = 1.0) -> float:
            moved = {n: np.float64(v * factor if n == name else v) for n, v in point.items()}
            return value_of(formula, moved)  # type: ignore[arg-type]

        parts = [(n, (at(n, 1 + 1e-5) - at(n, 1 - 1e-5)) / 2e-5) for n in formula.names]
        parts += [(name, -power * at()) for name, power in balance.items()]
        weights, total = np.zeros(len(self.sought)), np.zeros(len(self.bases))
        for name, weight in parts:
            if name in self.sought:
                weights[self.sought.index(name)] += weight
            elif name in self.bases:
                total[self.bases.index(name)] -= weight
            elif name != "pi":
                total[self.bases.index(TIME if name == "t" else LENGTH)] -= weight
        size = np.abs([*weights, *total]).max()
        if not (np.isfinite(size) and size > 0):
            return np.zeros_like(weights), np.zeros_like(total)
        return weights / size, total / size


def _solve(rows: list[_Row], system: _System) -> tuple[np.ndarray, bool]:
    """The smallest powers that fit best, and whether they fit exactly."""
    if not rows:
        return np.zeros((len(system.sought), len(system.bases))), True
    weights, totals = (np.array(each) for each in zip(*rows, strict=True))
    powers = np.linalg.lstsq(weights, totals, rcond=_TOLERANCE)[0]
    return powers, bool(np.abs(weights @ powers - totals).max() < _TOLERANCE)
