"""A model whose numbers are formulas of named unknowns."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from hydrodask.model.derived import evaluate
from hydrodask.model.model import Model
from hydrodask.terms.formula import Formula

# The field whose equation or relation it stands in, and the term's text.
Place = tuple[str, str]

# Enough for differences of a part in a thousand, and few enough to be read.
_DIGITS_IN_FORMULAS = 6


@dataclass(frozen=True)
class ParametricLaw:
    """`template` gives the terms, and the coefficients that `coefficients` does not.

    `formulas` are the derived fields that hold an unknown.
    """

    template: Model
    unknowns: tuple[str, ...]
    coefficients: Mapping[Place, Formula]
    formulas: Mapping[str, Formula] = field(default_factory=dict)

    @classmethod
    def of(cls, model: Model) -> "ParametricLaw":
        """Each coefficient that is not fixed is an unknown, named like "rho: lap(rho)"."""
        free = [
            (name, str(entry.term))
            for name, equation in model.all_equations.items()
            for entry in equation.entries
            if not entry.fixed
        ]
        coefficients = {place: Formula("name", value=": ".join(place)) for place in free}
        return cls(model, tuple(each.value for each in coefficients.values()), coefficients)

    def numbers(self, values: np.ndarray) -> np.ndarray:
        """The values of `coefficients`, in order."""
        known = dict(zip(self.unknowns, np.asarray(values, dtype=float), strict=True))
        return np.array([value_of(formula, known) for formula in self.coefficients.values()])

    def model(self, values: np.ndarray) -> Model | None:
        """None where a coefficient is not finite."""
        numbers = self.numbers(values)
        if not (np.isfinite(numbers).all() and np.isfinite(values).all()):
            return None
        changes: dict[str, dict[str, float]] = {}
        for (name, term), number in zip(self.coefficients, numbers.tolist(), strict=True):
            changes.setdefault(name, {})[term] = number
        model = self.template.with_coefficients(changes)
        if not self.formulas:
            return model
        known = {
            name: number_formula(float(f"{value:.{_DIGITS_IN_FORMULAS}g}"))
            for name, value in zip(self.unknowns, values, strict=True)
        }
        texts = {name: substitute(formula, known).text for name, formula in self.formulas.items()}
        return model.replace(derived={**model.derived, **texts})

    def slopes(self, values: np.ndarray, scales: np.ndarray) -> np.ndarray:
        """d coefficient / d unknown."""
        steps = 1e-6 * np.where(values != 0, np.abs(values), np.abs(scales))
        columns = [
            (self.numbers(values + move) - self.numbers(values - move)) / (2 * step)
            for move, step in zip(np.diag(steps), steps, strict=True)
        ]
        return np.reshape(columns, (len(values), len(self.coefficients))).T

    def with_errors(
        self, values: np.ndarray, scales: np.ndarray, covariance: np.ndarray
    ) -> tuple[Model, np.ndarray]:
        """The model with an error for each coefficient, and the covariance of all its entries."""
        model = self.model(values)
        assert model is not None
        slopes = dict(zip(self.coefficients, self.slopes(values, scales), strict=True))
        rows, equations = [], {}
        for name, equation in model.all_equations.items():
            entries = []
            for entry in equation.entries:
                row = slopes.get((name, str(entry.term)))
                rows.append(np.zeros(len(values)) if row is None else row)
                stderr = None if row is None else float(np.sqrt(max(row @ covariance @ row, 0)))
                entries.append(replace(entry, stderr=stderr, fixed=row is None))
            equations[name] = replace(equation, entries=tuple(entries))
        model = model.replace(
            equations={name: equations[name] for name in model.equations},
            relations={name: equations[name] for name in model.relations},
        )
        matrix = np.reshape(rows, (len(rows), len(values)))
        return model, matrix @ covariance @ matrix.T

    def fixing(self, values: Mapping[str, float]) -> "ParametricLaw":
        """With some unknowns given."""
        known = {name: number_formula(value) for name, value in values.items()}
        coefficients = {p: substitute(each, known) for p, each in self.coefficients.items()}
        formulas = {name: substitute(each, known) for name, each in self.formulas.items()}
        unknowns = tuple(name for name in self.unknowns if name not in values)
        return settled(self.template, unknowns, coefficients, formulas)


def settled(
    template: Model,
    unknowns: Sequence[str],
    coefficients: Mapping[Place, Formula],
    formulas: Mapping[str, Formula],
) -> ParametricLaw:
    """The law, with whatever holds no unknown moved into its template."""
    open_coefficients = {p: f for p, f in coefficients.items() if set(f.names) & set(unknowns)}
    open_formulas = {n: f for n, f in formulas.items() if set(f.names) & set(unknowns)}
    for (name, term), formula in coefficients.items():
        if (name, term) not in open_coefficients:
            template = template.with_coefficients({name: {term: value_of(formula, {})}})
    given = {name: formula.text for name, formula in formulas.items() if name not in open_formulas}
    if given:
        template = template.replace(derived={**template.derived, **given})
    return ParametricLaw(template, tuple(unknowns), open_coefficients, open_formulas)


def value_of(formula: Formula, known: Mapping[str, np.ndarray]) -> float:
    if formula.operator == "name" and formula.value in known:
        return float(known[formula.value])
    return float(evaluate(formula.text, known, (), 0.0, check=False))


def number_formula(value: float) -> Formula:
    size = Formula("number", value=abs(float(value)))
    return Formula("negative", (size,)) if value < 0 else size


def substitute(formula: Formula, known: Mapping[str, Formula]) -> Formula:
    if formula.operator == "name":
        return known.get(formula.value, formula)
    return replace(formula, operands=tuple(substitute(each, known) for each in formula.operands))
