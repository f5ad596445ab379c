"""A closed set of equations with coefficients, and its file."""

import dataclasses
import json
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from importlib import resources
from os import PathLike
from typing import TYPE_CHECKING, Any

from hydrodask import plotting
from hydrodask.domain import Domain
from hydrodask.errors import InputError
from hydrodask.model import printing
from hydrodask.model.arguments import (
    EquationLike,
    as_input_error,
    as_listed,
    completed,
    items_of,
    names_of,
    orders_of,
    texts_of,
)
from hydrodask.model.checking import all_derived, check_model, fields_used
from hydrodask.model.derived import Definition, definition_of, ingredients
from hydrodask.model.document import (
    MODEL_FORMAT,
    MODEL_VERSION,
    OWN_KEYS,
    arguments_from,
    to_document,
)
from hydrodask.model.equation import Entry, Equation, aligned, finite_number
from hydrodask.model.guess_ranks import infer_space
from hydrodask.model.noise import Noise
from hydrodask.model.units import coefficient_unit
from hydrodask.storage import files
from hydrodask.terms.errors import choices
from hydrodask.terms.expression import Term
from hydrodask.terms.matching import are_equal, term_for
from hydrodask.terms.space import FieldSpec, Space, rank_name

if TYPE_CHECKING:
    import numpy as np
    import pandas as pd
    import sympy
    from matplotlib.figure import Figure
    from numpy.typing import ArrayLike

    from hydrodask.model.stability import Stability

__all__ = ["MODEL_FORMAT", "MODEL_VERSION", "Model", "Noise"]

_EXAMPLES = resources.files("hydrodask.model") / "examples"


@dataclass(frozen=True, init=False, repr=False)
class Model:
    """Equations ∂t field = Σ coefficient * term, as in `Model({"rho": {"div(p)": -1.0}, ...})`.

    An equation may also be text, such as "0.1*lap(u) - u". `fields` (name to rank) and
    `dimensions` are inferred where they are left out.

    - `orders={"u": 2}` makes the left side ∂t² u. The first rate is then the term `dt(u)`.
    - `relations` set a field by the others at once: field = Σ coefficient * term.
    - `incompressible` vectors have no divergence, and their equation gains a pressure.
    - `noise` adds a `Noise` to an equation in time.
    - `derived` fields are a formula, "position" or a `Signal`. The attribute also holds the
      formulas that stand in terms, and lists each field after those that it uses.
    - `geometry` is the `Domain` in which the model holds.

    A field with no equation, relation or formula is an input, taken from the recording. `info`
    holds whatever else is known (units, means, origin), and stands at the top level of the file.
    """

    equations: dict[str, Equation]
    space: Space
    info: dict[str, Any]
    relations: dict[str, Equation]
    incompressible: tuple[str, ...]
    noise: dict[str, Noise]
    derived: dict[str, Definition]
    geometry: Domain | None

    def __init__(
        self,
        equations: Mapping[str, EquationLike],
        *,
        fields: Mapping[str, int] | Space | None = None,
        dimensions: int | None = None,
        info: Mapping[str, Any] | None = None,
        orders: Mapping[str, int] | None = None,
        relations: Mapping[str, EquationLike] | None = None,
        incompressible: str | Iterable[str] | None = None,
        noise: Mapping[str, Noise] | None = None,
        derived: Mapping[str, Definition] | None = None,
        geometry: Domain | None = None,
    ) -> None:
        if not isinstance(equations, Mapping) or not equations:
            raise InputError(
                'A model needs "equations": for each field, its terms with their coefficients.'
            )
        orders = orders_of(equations, orders)
        listed = {field: as_listed(field, each) for field, each in equations.items()}
        related = {
            field: as_listed(field, each) for field, each in items_of("relations", relations)
        }
        # A formula that is its own name is found again in the terms.
        named = {n: definition_of(n, each) for n, each in items_of("derived", derived) if n != each}
        with as_input_error():
            if not isinstance(fields, Space):
                if dimensions is None and geometry is not None:
                    dimensions = geometry.dimensions
                texts = {field: texts_of(each) for field, each in (listed | related).items()}
                fields = infer_space(texts, fields, dimensions, named)
            space = completed(fields, named)
            for field in [*listed, *related]:
                if field not in space:
                    raise InputError(f"There is no field {field!r}. {choices(field, space.ranks)}")
            built = {f: Equation.from_json(f, each, space, orders[f]) for f, each in listed.items()}
            set_by = {f: Equation.from_json(f, each, space, 0) for f, each in related.items()}
            vars(self).update(
                equations=built,
                space=space,
                info={key: value for key, value in (info or {}).items() if key not in OWN_KEYS},
                relations=set_by,
                incompressible=names_of(incompressible),
                noise={
                    field: Noise.from_json(field, each) for field, each in items_of("noise", noise)
                },
                derived=all_derived(named, [*built.values(), *set_by.values()], space),
                geometry=geometry,
            )
            check_model(self)

    @classmethod
    def load(cls, path: str | PathLike[str]) -> "Model":
        data = files.read_json(path, format=MODEL_FORMAT, version=MODEL_VERSION)
        with as_input_error(f"{path}: "):
            return cls.from_json(data)

    @classmethod
    def example(cls, name: str) -> "Model":
        """One of the models that come with the package."""
        if name not in (known := cls.example_names()):
            raise InputError(f"There is no example model {name!r}. {choices(name, known)}")
        return cls.from_json(json.loads((_EXAMPLES / f"{name}.json").read_text(encoding="utf-8")))

    @staticmethod
    def example_names() -> list[str]:
        names = (each.name for each in _EXAMPLES.iterdir())
        return sorted(name.removesuffix(".json") for name in names if name.endswith(".json"))

    @classmethod
    def from_json(cls, data: Mapping[str, Any]) -> "Model":
        model = cls(**arguments_from(data))
        pseudo = data.get("pseudo", [])
        if not isinstance(pseudo, list) or not all(name in model.space for name in pseudo):
            raise InputError(f'"pseudo" lists some of the model\'s fields, not {pseudo!r}.')
        if not pseudo:
            return model
        specs = (FieldSpec(name, rank, name in pseudo) for name, rank in model.space.ranks.items())
        return model.replace(fields=Space(model.space.dimensions, tuple(specs)))

    def to_json(self) -> dict[str, Any]:
        return to_document(self)

    def save(self, path: str | PathLike[str]) -> None:
        files.write_json(path, self.to_json())

    @property
    def orders(self) -> dict[str, int]:
        """The fields that have a second rate, each with its order, 2."""
        return {field: each.order for field, each in self.equations.items() if each.order > 1}

    @property
    def all_equations(self) -> dict[str, Equation]:
        """The equations in time, then the relations."""
        return self.equations | self.relations

    @property
    def supplied(self) -> tuple[str, ...]:
        """The inputs: fields that the model uses but gives no equation, relation or formula."""
        used = {
            *fields_used(self.all_equations.values()),
            *(n.density for n in self.noise.values()),
        }
        used.update(*map(ingredients, self.derived.values()))
        used -= {*self.equations, *self.relations, *self.derived}
        return tuple(name for name in self.space.ranks if name in used)

    @property
    def substituted(self) -> tuple[str, ...]:
        """The fields whose relation gives them outright. The others must be solved for."""
        return tuple(
            name
            for name, relation in self.relations.items()
            if name not in self.incompressible and name not in fields_used([relation])
        )

    @property
    def diffusivity(self) -> float:
        """The diffusion that simulations add to every equation, to resolve shocks."""
        return finite_number(self.info.get("diffusivity") or 0.0, "The model's diffusivity")

    def pressure_name(self, field: str) -> str:
        name = "P" if len(self.incompressible) == 1 else f"P_{field}"
        while name in self.space:
            name += "_0"
        return name

    def replace(self, **changes: Any) -> "Model":
        """A copy with other values for any of the arguments of `Model`."""
        names = ("equations", "info", "relations", "incompressible", "noise", "derived", "geometry")
        arguments = {name: getattr(self, name) for name in names} | changes
        if "orders" not in changes:
            arguments["orders"] = {f: 2 for f in self.orders if f in arguments["equations"]} or None
        arguments.setdefault("dimensions", self.space.dimensions)
        if "fields" not in changes:
            gone = set(self.derived) - set(arguments["derived"] or ())
            specs = tuple(spec for spec in self.space.fields if spec.name not in gone)
            arguments["fields"] = Space(arguments["dimensions"], specs)
        return Model(**arguments)

    def in_space(self, space: Space) -> "Model":
        """The same equations among the fields of some data. Fields it has no use for are left."""
        needed = [*self.equations, *self.supplied]
        for name in needed:
            if name not in space:
                raise InputError(
                    f"The model needs a field {name!r}, and the data hold only "
                    f"{', '.join(space.ranks)}. Use data that have it, or rename it in the model."
                )
        specs = [space[name] for name in needed] + [self.space[name] for name in self.relations]
        held = ", ".join(f"{spec.name} is {rank_name(spec.rank)}" for spec in specs)
        with as_input_error(f"The model does not fit {space.dimensions}D data where {held}. "):
            return self.replace(fields=Space(space.dimensions, tuple(specs)))

    def with_coefficients(self, values: Mapping[str, Mapping[Any, float]]) -> "Model":
        """With these coefficients, by field and term. A term that is not there yet is added.

        A coefficient that changes loses its error, which belonged to the fitted value.
        """
        changed, grown = {}, False
        for field, changes in values.items():
            equation = self._equation(field)
            entries = {str(entry.term): entry for entry in equation.entries}
            for text, value in changes.items():
                entry = entries.get(str(text)) or self._entry(field, text, entries.values())
                number = finite_number(value, f"The coefficient of '{text}' for {field}")
                if number != entry.coefficient:
                    entry = Entry(entry.term, number, fixed=entry.fixed, extra=entry.extra)
                entries[str(entry.term)] = entry
            grown |= len(entries) > len(equation.entries)
            changed[field] = dataclasses.replace(equation, entries=tuple(entries.values()))
        model = self._with(changed)
        # Only a new term can make the model unsound, and fits change coefficients very often.
        return model.replace() if grown else model

    def add(self, field: str, term: str | Term, coefficient: float) -> "Model":
        """With one more term in an equation. If it is there already, the coefficients add up."""
        entry = self._entry(field, term, self._equation(field).entries)
        number = finite_number(coefficient, f"The coefficient of '{term}' for {field}")
        return self.with_coefficients({field: {entry.term: entry.coefficient + number}})

    def remove(self, field: str, *terms: str | Term) -> "Model":
        """Without these terms of an equation, under any spelling."""
        equation = self._equation(field)
        unwanted = [self._entry(field, text, equation.entries) for text in terms]
        for entry in unwanted:
            if entry not in equation.entries:
                advice = choices(str(entry.term), equation.coefficients)
                raise InputError(f"The model has no term '{entry.term}' for {field}. {advice}")
        entries = tuple(entry for entry in equation.entries if entry not in unwanted)
        return self._with({field: dataclasses.replace(equation, entries=entries)}).replace()

    def unit(self, field: str, term: str | Term) -> str:
        """The physical unit of a term's coefficient. An unknown one shows as L, T or [field]."""
        equation = self._equation(field)
        known = self.info.get("field_units") or {}
        return coefficient_unit(
            field,
            term if isinstance(term, Term) else self._entry(field, term, equation.entries).term,
            {name: str(known.get(name) or "") for name in self.space.ranks},
            length_unit=str(self.info.get("length_unit") or ""),
            time_unit=str(self.info.get("time_unit") or ""),
            order=equation.order,
            derived=self.derived,
        )

    def stability(self, *, means: Mapping[str, Any] | None = None) -> "Stability":
        """Homogeneous states and their linear stability, by default at `info["means"]`."""
        from hydrodask.model.stability import analyse

        return analyse(self, means)

    def dispersion(
        self,
        wavenumbers: "ArrayLike",
        *,
        means: Mapping[str, Any] | None = None,
        direction: "ArrayLike | None" = None,
        follow: bool = False,
    ) -> "np.ndarray":
        """Complex rates (wavenumbers, modes), for the state and direction of `stability`.

        At each wavenumber the fastest growing comes first. With `follow`, a column is one branch.
        """
        from hydrodask.model.stability import dispersion

        found = self.stability(means=means)
        along = found.direction if direction is None else direction
        return dispersion(self, found.state, wavenumbers, along, follow=follow)

    def plot(
        self,
        *,
        means: Mapping[str, Any] | None = None,
        wavenumbers: "ArrayLike | None" = None,
        direction: "ArrayLike | None" = None,
        **options: Any,
    ) -> "Figure":
        """Each branch of the dispersion relation, for the state of `stability`.

        `wavenumbers` is the largest, a range, or all of them. The direction is by default that in
        which waves grow fastest.
        """
        found = self.stability(means=means)
        return plotting.draw(
            "dispersion", self, found, wavenumbers=wavenumbers, direction=direction, **options
        )

    @property
    def latex_rows(self) -> list[str]:
        """The whole model as rows for an `aligned` environment."""
        return printing.latex_rows(self)

    def to_latex(self) -> str:
        return aligned(self.latex_rows)

    def to_pandas(self) -> "pd.DataFrame":
        """One row a term of an equation or relation, with its error and its unit."""
        import pandas as pd

        tables = {
            field: each.to_pandas().assign(unit=[self.unit(field, e.term) for e in each.entries])
            for field, each in self.all_equations.items()
        }
        return pd.concat(tables, names=["field", "term"])

    def to_sympy(self) -> "list[sympy.Eq]":
        """The drift of each independent component, such as p_x(t, x, y).

        Derived fields are substituted, and so are the relations that give a field outright.
        """
        from hydrodask.model.symbolic import Symbols

        symbols = Symbols(self.space, self)
        return [eq for each in self.equations.values() for eq in symbols.equations(each)]

    def __str__(self) -> str:
        return printing.as_text(self)

    def __repr__(self) -> str:
        return f"<Model in {self.space.dimensions}D\n{self}>"

    def _repr_latex_(self) -> str:
        return f"$${self.to_latex()}$$"

    def _equation(self, field: str) -> Equation:
        equations = self.all_equations
        if field not in equations:
            raise InputError(
                f"The model has no equation for {field!r}. {choices(field, equations)}"
            )
        return equations[field]

    def _entry(self, field: str, text: str | Term, entries: Iterable[Entry]) -> Entry:
        with as_input_error():
            term = term_for(field, text, self.space)
        same = (entry for entry in entries if are_equal(entry.term, term, self.space))
        return next(same, Entry(term, 0.0))

    def _with(self, changed: Mapping[str, Equation]) -> "Model":
        """With some equations or relations exchanged, unchecked."""
        model = object.__new__(Model)
        vars(model).update(
            vars(self),
            info=dict(self.info),
            equations={field: changed.get(field, each) for field, each in self.equations.items()},
            relations={field: changed.get(field, each) for field, each in self.relations.items()},
        )
        return model
