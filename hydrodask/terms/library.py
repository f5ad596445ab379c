"""The terms that regression may choose from, for each equation."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from numbers import Real

from hydrodask.terms.errors import TermError, choices
from hydrodask.terms.expansion import coordinates
from hydrodask.terms.expression import Term
from hydrodask.terms.generation import (
    MAX_TERMS,
    Rules,
    check_size,
    generate_terms,
    grades,
    grammar_for,
)
from hydrodask.terms.matching import as_combination, term_for
from hydrodask.terms.presets import default_terms, preset_terms
from hydrodask.terms.space import Space, is_density
from hydrodask.terms.span import Span

Fields = Mapping[str, int] | Space
Names = str | Iterable[str]


@dataclass(frozen=True, init=False, repr=False)
class Library:
    """Independent terms for each evolved field. Methods return a new library.

    `Library({"u": ["u*dx(u)", "dx(dx(u))"]}, fields={"u": 0}, dimensions=1)` lists them by hand;
    `fields` gives each field's rank. A field with no equation is supplied by the data.
    `equations` holds the `fixed` terms too.
    """

    space: Space
    equations: Mapping[str, tuple[Term, ...]]
    fixed: Mapping[str, Mapping[Term, float]]

    def __init__(
        self,
        equations: Mapping[str, Iterable[str | Term]],
        *,
        fields: Fields,
        dimensions: int = 2,
    ) -> None:
        space = _space(fields, dimensions)
        terms = {
            field: [term_for(field, text, space) for text in _listed(texts)]
            for field, texts in equations.items()
        }
        for field, each in terms.items():
            _check_independent(field, each, space)
        self._fill(space, terms, {})

    @classmethod
    def preset(cls, name: str) -> "Library":
        """A library of Supekar et al.: "chiral" (rho, p), "rollers" or "fish" (rho, v)."""
        return cls._of(*preset_terms(name), {})

    @classmethod
    def generate(
        cls,
        fields: Fields,
        *,
        dimensions: int = 2,
        degree: int = 3,
        derivatives: int = 2,
        order: int | None = None,
        chiral: bool = False,
        symmetry: str = "isotropic",
        direction: str | None = None,
        conserved: Names | None = None,
        evolve: Names | None = None,
        max_terms: int = MAX_TERMS,
    ) -> "Library":
        """Every term that the symmetry allows, with identities removed.

        A term holds at most `degree` fields, `derivatives` derivatives, and `order` of the two
        together (counted in the flux, for a conserved field). `chiral` gives up the mirror,
        `direction` ("x", "y" or "z") prefers an axis, and `symmetry="none"` assumes nothing.
        `conserved` fields, by default the densities, get divergences only. Fields outside
        `evolve` get no equation. Over `max_terms` in one equation are refused before any work.
        """
        space = _space(fields, dimensions)
        kept = _conserved(conserved, space)
        rules = Rules(space, degree, derivatives, order, chiral, symmetry, direction, kept)
        evolved = _evolved(evolve, space)
        check_size(rules, evolved, max_terms)
        grammar = grammar_for(rules)
        equations = {f: generate_terms(rules, grammar, f, grades(rules, f)) for f in evolved}
        return cls._of(space, equations, {})

    @classmethod
    def default(
        cls,
        fields: Fields,
        *,
        dimensions: int = 2,
        degree: int | None = None,
        derivatives: int | None = None,
        order: int | None = None,
        chiral: bool = False,
        symmetry: str | None = None,
        direction: str | None = None,
        conserved: Names | None = None,
        evolve: Names | None = None,
        max_terms: int = MAX_TERMS,
    ) -> "Library":
        """A preset where one fits the fields, else a modest library of the textbook terms.

        With `degree`, `derivatives` or `order` it is the complete library of `generate`. Scalar
        fields on a line are taken to have no symmetry and no conservation law.
        """
        space = _space(fields, dimensions)
        line = space.dimensions == 1 and not any(space.ranks.values())
        symmetry = symmetry or ("none" if line else "isotropic")
        kept = _conserved(() if line and conserved is None else conserved, space)
        if (degree, derivatives, order) != (None, None, None):
            return cls.generate(
                space,
                degree=3 if degree is None else degree,
                derivatives=(4 if line else 2) if derivatives is None else derivatives,
                order=order,
                chiral=chiral,
                symmetry=symmetry,
                direction=direction,
                conserved=kept,
                evolve=evolve,
                max_terms=max_terms,
            )
        # Without a vector, derivatives come in pairs, and order 3 would leave too few terms.
        paired = 1 not in space.ranks.values() and symmetry == "isotropic" and not direction
        rules = Rules(space, 3, 2, 3 + paired, chiral, symmetry, direction, kept)
        return cls._of(space, default_terms(rules, _evolved(evolve, space), max_terms), {})

    @property
    def derived(self) -> dict[str, str]:
        """The formulas in the terms, such as sin(theta), by the name that they have as fields."""
        terms = (term for each in self.equations.values() for term in each)
        return self.space.formulas(sorted({name for term in terms for name in term.fields}))

    def find(self, field: str, text: str | Term) -> Term:
        """The library's own term for a text: the same but for its spelling, or for a factor."""
        terms, term = self._terms(field), term_for(field, text, self.space)
        weights = {term: 1.0} if term in terms else as_combination(term, terms, self.space)
        if weights is None or len(weights) > 1:
            advice = choices(str(term), map(str, terms))
            raise TermError(f"The library has no term '{term}' for {field}. {advice}")
        return next(iter(weights))

    def add(self, field: str, *texts: str | Term) -> "Library":
        """With more terms. One that is already there, under any spelling, changes nothing."""
        terms = list(self.equations.get(field, ()))
        for text in texts:
            term = term_for(field, text, self.space)
            if len(as_combination(term, terms, self.space) or ()) != 1:
                terms.append(term)
        _check_independent(field, terms, self.space)
        return self._of(self.space, {**self.equations, field: terms}, self.fixed)

    def remove(self, field: str, *texts: str | Term) -> "Library":
        unwanted = {self.find(field, text) for text in texts}
        terms = [term for term in self._terms(field) if term not in unwanted]
        return self._of(self.space, {**self.equations, field: terms}, self.fixed)

    def fix(self, field: str, text: str | Term, value: float) -> "Library":
        """With one coefficient given rather than learned. The term is added if need be."""
        self._terms(field)
        term = term_for(field, text, self.space)
        if not isinstance(value, Real) or not math.isfinite(value):
            raise TermError(f"Fix the coefficient of '{term}' at a finite number, not {value!r}.")
        grown = self.add(field, term)
        # The value belongs to the term as the user spelt it, which may differ by a factor.
        old = grown.find(field, term)
        terms = [term if each == old else each for each in grown.equations[field]]
        fixed = {**self.fixed, field: {**self.fixed[field], term: float(value)}}
        return self._of(self.space, {**self.equations, field: terms}, fixed)

    def only(self, *fields: str) -> "Library":
        """With the equations of these fields alone. The others become supplied."""
        return self._of(self.space, {field: self._terms(field) for field in fields}, self.fixed)

    def __str__(self) -> str:
        lines = []
        for field, terms in self.equations.items():
            fixed = self.fixed[field]
            listed = (f"{term} = {fixed[term]:g}" if term in fixed else str(term) for term in terms)
            lines.append(f"{field} ({len(terms)} terms): {', '.join(listed)}")
        return "\n".join(lines)

    def __repr__(self) -> str:
        sizes = ", ".join(f"{len(terms)} for {field}" for field, terms in self.equations.items())
        return f"<Library of terms in {self.space.dimensions}D: {sizes}>"

    def _terms(self, field: str) -> tuple[Term, ...]:
        if field not in self.equations:
            raise TermError(
                f"The library has no equation for {field!r}. {choices(field, self.equations)}"
            )
        return self.equations[field]

    @classmethod
    def _of(
        cls,
        space: Space,
        equations: Mapping[str, Iterable[Term]],
        fixed: Mapping[str, Mapping[Term, float]],
    ) -> "Library":
        """From terms that need no checking."""
        library = object.__new__(cls)
        library._fill(space, equations, fixed)
        return library

    def _fill(
        self,
        space: Space,
        equations: Mapping[str, Iterable[Term]],
        fixed: Mapping[str, Mapping[Term, float]],
    ) -> None:
        terms = {field: tuple(each) for field, each in equations.items()}
        if not terms:
            raise TermError("A library needs an equation. Name at least one field to evolve.")
        for field, each in terms.items():
            if not each:
                raise TermError(
                    f"No term is left for {field}. Allow more terms, or do not evolve {field}."
                )
        kept = {
            field: {term: value for term, value in fixed.get(field, {}).items() if term in each}
            for field, each in terms.items()
        }
        for name, value in (("space", space), ("equations", terms), ("fixed", kept)):
            object.__setattr__(self, name, value)


def _space(fields: Fields, dimensions: int) -> Space:
    return fields if isinstance(fields, Space) else Space.from_ranks(dimensions, fields)


def _listed(items: Iterable[str | Term]) -> Iterable[str | Term]:
    return [items] if isinstance(items, str) else items


def _names(names: Names, space: Space) -> tuple[str, ...]:
    return tuple(dict.fromkeys(space[str(name)].name for name in _listed(names)))


def _conserved(names: Names | None, space: Space) -> tuple[str, ...]:
    return _names(filter(is_density, space.ranks) if names is None else names, space)


def _evolved(names: Names | None, space: Space) -> tuple[str, ...]:
    evolved = _names(space.ranks if names is None else names, space)
    if not evolved:
        raise TermError(f"evolve names no field. {choices('', space.ranks)}")
    return evolved


def _check_independent(field: str, terms: list[Term], space: Space) -> None:
    span = Span()
    for term in terms:
        vector = coordinates(term, space)
        if not span.add(term, vector):
            weights = span.express(vector) or {}
            identity = " ".join(f"{weight:+.4g} {other}" for other, weight in weights.items())
            raise TermError(
                f"The terms for {field} are dependent whatever the data: {term} = "
                f"{identity.removeprefix('+')}. Remove one of these first."
            )
