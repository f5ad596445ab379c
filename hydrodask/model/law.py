"""A model in the form that every solver takes: first rates only, with relations substituted."""

import functools
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

from hydrodask.errors import InputError
from hydrodask.model.checking import definition_order
from hydrodask.model.derived import Signal, ingredients
from hydrodask.model.noise import Noise
from hydrodask.terms import expression
from hydrodask.terms.errors import TermError
from hydrodask.terms.expansion import Index
from hydrodask.terms.expression import Term
from hydrodask.terms.space import Space, rate_name
from hydrodask.terms.substitution import Weighted, substitute

if TYPE_CHECKING:
    from hydrodask.model.model import Model

Unknown = tuple[str, Index]
Sums = Mapping[str, tuple[Weighted, ...]]

# The places in `Law.coefficients` that precede those of the model's entries.
_ONE, _DIFFUSIVITY, _FIRST_ENTRY = range(3)


@dataclass(frozen=True, eq=False)
class Form:
    """The terms of a law without their numbers. Equal ones are one object, to key caches with.

    `rates` has the right side of each evolved field, and `solved` that of each relation that holds
    its own field or a pressure.
    """

    space: Space
    rates: Sums
    solved: Sums

    @functools.cached_property
    def terms(self) -> list[Term]:
        return [term for each in (*self.rates.values(), *self.solved.values()) for term, _ in each]

    @functools.cached_property
    def derivative_order(self) -> int:
        return max((term.derivative_order for term in self.terms), default=0)

    @functools.cached_property
    def inviscid_order(self) -> int:
        """The same without an added diffusivity, whose purpose is to hold shocks."""
        sums = (each for terms in (*self.rates.values(), *self.solved.values()) for each in terms)
        return max(
            (t.derivative_order for t, places in sums if _DIFFUSIVITY not in places), default=0
        )

    def unknowns(self, *names: str) -> tuple[Unknown, ...]:
        """The independent components of these fields."""
        space = self.space
        return tuple((n, index) for n in names for index in space[n].components(space.dimensions))


@dataclass(frozen=True)
class Law:
    """`inputs` come from a recording or from `signals`. `derived` are formulas, or "position"."""

    form: Form
    coefficients: tuple[float, ...]
    inputs: tuple[str, ...]
    signals: Mapping[str, Signal]
    derived: Mapping[str, str]
    incompressible: tuple[str, ...]
    noise: Mapping[str, Noise]

    @classmethod
    def of(cls, model: "Model", diffusivity: float = 0.0) -> "Law":
        if not 0 <= diffusivity < math.inf:
            raise InputError(f"The diffusivity is {diffusivity}. Give zero or a positive number.")
        equations, order = model.all_equations, definition_order(model)
        in_formulas = {name for each in model.derived.values() for name in ingredients(each)}
        given = [name for name in order if name in model.substituted]
        signals = {name: each for name, each in model.derived.items() if isinstance(each, Signal)}
        derived = {
            name: _as_formula(model, name) if name in given else str(model.derived[name])
            for name in order
            if (name in model.derived and name not in signals) or name in in_formulas & set(given)
        }
        terms = tuple(
            (name, each.order, tuple(entry.term for entry in each.entries))
            for name, each in equations.items()
        )
        values = [entry.coefficient for each in equations.values() for entry in each.entries]
        driven = {name: rate_name(name) for name in model.orders}
        incompressible = (*model.incompressible, *map(driven.get, model.incompressible))
        return cls(
            _form(model.space, terms, tuple(given), bool(diffusivity)),
            (1.0, diffusivity, *values),
            (*model.supplied, *signals),
            signals,
            derived,
            tuple(name for name in incompressible if name),
            {driven.get(name, name): each for name, each in model.noise.items() if each.amplitude},
        )

    @property
    def space(self) -> Space:
        return self.form.space

    @property
    def diffusivity(self) -> float:
        return self.coefficients[_DIFFUSIVITY]

    @property
    def state_fields(self) -> list[str]:
        """The fields that a run starts from: those that evolve, and the inputs."""
        names = [*self.form.rates, *self.inputs]
        return list(dict.fromkeys([*(name for name in self.space.ranks if name in names), *names]))

    @property
    def computed_fields(self) -> list[str]:
        return [*self.derived, *self.form.solved]

    def terms(self, name: str) -> Iterator[tuple[Term, float]]:
        """The right side of a field's rate, or of its relation."""
        for term, places in self.form.rates.get(name) or self.form.solved.get(name, ()):
            yield term, math.prod(self.coefficients[place] for place in places)


@functools.lru_cache(maxsize=512)
def _form(
    space: Space,
    equations: tuple[tuple[str, int, tuple[Term, ...]], ...],
    substituted: tuple[str, ...],
    diffusive: bool,
) -> Form:
    sums: dict[str, list[Weighted]] = {}
    place = _FIRST_ENTRY
    for name, _, terms in equations:
        sums[name] = [(term, (place + i,)) for i, term in enumerate(terms)]
        place += len(terms)
    known: dict[str, list[Weighted]] = {}

    def multiplied_out(name: str) -> list[Weighted]:
        try:
            return [
                (part, own + places)
                for term, own in sums[name]
                for part, places in substitute(term, known, space.dimensions)
            ]
        except TermError as error:
            raise InputError(
                f"With its relations, the law of {name} is too long. {error}"
            ) from None

    for name in substituted:
        known[name] = multiplied_out(name)
    rates: dict[str, list[Weighted]] = {}
    solved = {}
    for name, order, _ in equations:
        if order == 2:
            rates[name] = [(expression.field_term(space[rate_name(name)]), (_ONE,))]
        if order:
            rates[rate_name(name) if order == 2 else name] = multiplied_out(name)
        elif name not in known:
            solved[name] = tuple(multiplied_out(name))
    for name in rates if diffusive else ():
        field = expression.field_term(space[name])
        rates[name].append(
            (expression.apply("lap", field, dimensions=space.dimensions), (_DIFFUSIVITY,))
        )
    return Form(space, {name: tuple(terms) for name, terms in rates.items()}, solved)


def _as_formula(model: "Model", name: str) -> str:
    """A relation whose field stands in a formula must be a formula itself."""
    entries = model.relations[name].entries
    for entry in entries:
        if any(node.rank or node.derivative_order for node in entry.term.walk()):
            raise InputError(
                f"{name} stands in a formula, so its relation must be pointwise to be simulated, "
                f"but it holds {entry.term}."
            )
    return "+".join(f"({entry.coefficient!r})*({entry.term})" for entry in entries) or "0"
