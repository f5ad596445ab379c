"""Complete, independent sets of terms for one equation."""

from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import chain, combinations_with_replacement
from numbers import Integral

from hydrodask.terms import indexed
from hydrodask.terms.counting import Group, count_terms, shape_of
from hydrodask.terms.errors import TermError, choices
from hydrodask.terms.expression import MAX_DERIVATIVES, Term, unit_vector
from hydrodask.terms.grammar import Grade, Grammar, independent
from hydrodask.terms.space import AXES, FieldSpec, Space, is_density

SYMMETRIES = ("isotropic", "none")
MAX_TERMS = 250
_LIMITS = {"degree": (1, 8), "derivatives": (0, MAX_DERIVATIVES), "order": (1, 20)}


@dataclass(frozen=True)
class Rules:
    """What a library may hold. `Library.generate` explains each."""

    space: Space
    degree: int
    derivatives: int
    order: int | None = None
    chiral: bool = False
    symmetry: str = "isotropic"
    direction: str | None = None
    conserved: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        for option, (low, high) in _LIMITS.items():
            value = getattr(self, option)
            valid = isinstance(value, Integral) and low <= int(value) <= high
            if not valid and (option, value) != ("order", None):
                raise TermError(f"{option} is a whole number from {low} to {high}, not {value!r}.")
        if self.symmetry not in SYMMETRIES:
            raise TermError(
                f"There is no symmetry {self.symmetry!r}. {choices(self.symmetry, SYMMETRIES)}"
            )
        axes = list(AXES[: self.space.dimensions])
        if self.direction is not None and self.direction not in axes:
            raise TermError(
                f"The preferred direction is one of the axes {', '.join(axes)}, "
                f"not {self.direction!r}."
            )
        if self.space.dimensions == 1 and self.chiral:
            # On a line, to break the mirror is to prefer a direction.
            object.__setattr__(self, "direction", "x")
            object.__setattr__(self, "chiral", False)

    @property
    def isotropic(self) -> bool:
        return self.symmetry == "isotropic"

    def derivative_range(self, field: str, degree: int) -> range:
        # `order` bounds the flux of a conserved field, not its divergence.
        conserved = field in self.conserved
        highest = self.derivatives
        if self.order is not None:
            highest = min(highest, self.order + conserved - degree)
        return range(conserved, highest + 1)

    def parities(self, field: str) -> tuple[bool, ...]:
        own = self.space[field].pseudo
        return (own, not own) if self.chiral and self.isotropic else (own,)


def library_size(rules: Rules, field: str) -> int:
    """The number of terms in a field's equation, without building any."""
    space, total = rules.space, 0
    for degree in range(rules.degree + 1):
        indices = 2 * degree + rules.derivatives + 2
        directed = rules.direction is not None and rules.isotropic
        for units in (indices, indices + 1) if directed else (0,):
            for chiral in rules.parities(field):
                counts = count_terms(
                    Group(space.dimensions, rules.isotropic),
                    shape_of(space[field]),
                    [(space.fields, degree)],
                    chiral=chiral,
                    units=units,
                    divergences=field in rules.conserved,
                )
                total += sum(counts[k] for k in rules.derivative_range(field, degree))
    return total


def check_size(rules: Rules, fields: Iterable[str], max_terms: int) -> None:
    """Refuse a library that is too large, naming settings that would fit."""
    fields = list(fields)

    def largest(rules: Rules) -> tuple[int, str]:
        return max((library_size(rules, field), field) for field in fields)

    size, field = largest(rules)
    if size <= max_terms:
        return
    remedies = []
    for option, (low, _) in _LIMITS.items():
        for value in range((getattr(rules, option) or rules.degree + rules.derivatives), low, -1):
            smaller, _ = largest(replace(rules, **{option: value - 1}))  # type: ignore[arg-type]
            if smaller <= max_terms:
                remedies.append(f"{option}={value - 1} leaves {smaller}")
                break
    advice = "; ".join(remedies) or "use fewer fields"
    raise TermError(
        f"The library would hold {size:,} terms for {field}, above the limit of {max_terms} "
        f"(max_terms). To shrink it: {advice}."
    )


def grades(rules: Rules, field: str) -> Iterator[Grade]:
    """What the terms of an equation may be made of, simplest first."""
    space = rules.space
    for degree in range(rules.degree + 1):
        for derivatives in rules.derivative_range(field, degree):
            for specs in combinations_with_replacement(space.fields, degree):
                names = tuple(spec.name for spec in specs)
                for chiral in rules.parities(field):
                    odd = (chiral + sum(spec.pseudo for spec in specs)) % 2 == 1
                    yield Grade(names, derivatives, odd)


def grammar_for(rules: Rules) -> Grammar:
    if rules.direction is None:
        return Grammar(rules.space)
    return Grammar(rules.space, unit_vector(AXES.index(rules.direction), rules.space.dimensions))


def generate_terms(
    rules: Rules, grammar: Grammar, field: str, wanted: Iterable[Grade]
) -> list[Term]:
    """A basis of each wanted grade. Equations that share a `grammar` share its work."""
    target, conserved = rules.space[field], field in rules.conserved
    if rules.isotropic:
        return [term for grade in wanted for term in _symmetric(grammar, target, grade, conserved)]
    return [term for grade in wanted for term in _general(rules.space, target, grade, conserved)]


def _symmetric(grammar: Grammar, target: FieldSpec, grade: Grade, conserved: bool) -> list[Term]:
    shape = shape_of(target)
    if grammar.direction:
        indices = target.rank + grade.derivatives
        indices += sum(grammar.space[name].rank for name in grade.fields)
        # More uses of the direction include fewer, so the first that reaches the most has all.
        options = [replace(grade, units=units) for units in range(indices + 1)]
        grade = max(options, key=lambda each: grammar.count(shape, each, divergences=conserved))
    size = grammar.count(shape, grade, divergences=conserved)
    # Even where a density has sources, its transport is best written as divergences.
    transported = conserved or is_density(target.name)
    candidates = chain(
        grammar.divergences(shape, grade) if transported else (),
        () if conserved else grammar.candidates(shape, grade),
        indexed.contractions(grammar, shape, grade, divergences=conserved),
    )
    return independent(candidates, grammar.space, size)


def _general(space: Space, target: FieldSpec, grade: Grade, conserved: bool) -> list[Term]:
    size = count_terms(
        Group(space.dimensions, isotropic=False),
        shape_of(target),
        [((space[name],), degree) for name, degree in Counter(grade.fields).items()],
        chiral=False,
        divergences=conserved,
    )[grade.derivatives]
    return independent(indexed.components(space, target, grade, divergences=conserved), space, size)
