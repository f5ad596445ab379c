"""A closed set of equations with coefficients, and its file."""

import json
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from importlib import resources
from os import PathLike
from typing import TYPE_CHECKING, Any

from hydrodask.errors import InputError
from hydrodask.model.equation import Entry, Equation, aligned, finite_number
from hydrodask.model.inference import infer_space
from hydrodask.storage import files
from hydrodask.terms.errors import TermError, choices
from hydrodask.terms.expression import Term
from hydrodask.terms.matching import are_equal, term_for
from hydrodask.terms.space import Space, rank_name

if TYPE_CHECKING:
    import numpy as np
    import pandas as pd
    import sympy
    from matplotlib.figure import Figure
    from numpy.typing import ArrayLike

    from hydrodask.model.stability import Stability

MODEL_FORMAT = "hydrodask-model"
MODEL_VERSION = 1
_OWN_KEYS = ("format", "version", "dimensions", "fields", "pseudo", "equations")

EquationLike = Equation | Mapping[Any, float] | Sequence[Mapping[str, Any]]


@dataclass(frozen=True, init=False, repr=False)
class Model:
    """Equations ∂t field = Σ coefficient * term, as in `Model({"rho": {"div(p)": -1.0}, ...})`.

    `fields` (name to rank) and `dimensions` are inferred where they are left out. `info` holds
    whatever else is known (units, box, origin), and stands at the top level of the file.
    """

    equations: dict[str, Equation]
    space: Space
    info: dict[str, Any]

    def __init__(
        self,
        equations: Mapping[str, EquationLike],
        *,
        fields: Mapping[str, int] | Space | None = None,
        dimensions: int | None = None,
        info: Mapping[str, Any] | None = None,
    ) -> None:
        if not isinstance(equations, Mapping) or not equations:
            raise InputError(
                'A model needs "equations": for each field, its terms with their coefficients.'
            )
        listed = {field: _as_json(field, each) for field, each in equations.items()}
        with _as_input_error():
            if not isinstance(fields, Space):
                texts = {field: _texts(each) for field, each in listed.items()}
                fields = infer_space(texts, fields, dimensions)
            built = {
                fields[field].name: Equation.from_json(field, each, fields)
                for field, each in listed.items()
            }
        self._fill(built, fields, info or {})

    @classmethod
    def load(cls, path: str | PathLike[str]) -> "Model":
        data = files.read_json(path, format=MODEL_FORMAT, version=MODEL_VERSION)
        with _as_input_error(f"{path}: "):
            return cls.from_json(data)

    @classmethod
    def example(cls, name: str) -> "Model":
        """One of the models that come with the package."""
        folder = resources.files("hydrodask.model") / "examples"
        known = {
            each.name.removesuffix(".json"): each
            for each in folder.iterdir()
            if each.name.endswith(".json")
        }
        if name not in known:
            raise InputError(f"There is no example model {name!r}. {choices(name, sorted(known))}")
        return cls.from_json(json.loads(known[name].read_text(encoding="utf-8")))

    @classmethod
    def from_json(cls, data: Mapping[str, Any]) -> "Model":
        fields, dimensions = data.get("fields"), data.get("dimensions")
        model = cls(data.get("equations", {}), fields=fields, dimensions=dimensions, info=data)
        pseudo = data.get("pseudo", [])
        if not isinstance(pseudo, list) or not all(name in model.space for name in pseudo):
            raise InputError(f'"pseudo" lists some of the model\'s fields, not {pseudo!r}.')
        if not pseudo:
            return model
        specs = tuple(replace(spec, pseudo=spec.name in pseudo) for spec in model.space.fields)
        return cls(model.equations, fields=Space(model.space.dimensions, specs), info=data)

    def to_json(self) -> dict[str, Any]:
        pseudo = [spec.name for spec in self.space.fields if spec.pseudo]
        return {
            "format": MODEL_FORMAT,
            "version": MODEL_VERSION,
            "dimensions": self.space.dimensions,
            "fields": self.space.ranks,
            **({"pseudo": pseudo} if pseudo else {}),
            "equations": {field: each.to_json() for field, each in self.equations.items()},
            **self.info,
        }

    def save(self, path: str | PathLike[str]) -> None:
        files.write_json(path, self.to_json())

    @property
    def supplied(self) -> tuple[str, ...]:
        """The fields that terms use but no equation evolves."""
        entries = (entry for each in self.equations.values() for entry in each.entries)
        used = set().union(*(entry.term.fields for entry in entries))
        return tuple(name for name in self.space.ranks if name in used - set(self.equations))

    def in_space(self, space: Space) -> "Model":
        """The same equations among the fields of some data. Fields it has no use for are left."""
        needed = [*self.equations, *self.supplied]
        for name in needed:
            if name not in space:
                raise InputError(
                    f"The model needs a field {name!r}, and the data hold only "
                    f"{', '.join(space.ranks)}. Use data that have it, or rename it in the model."
                )
        home = Space(space.dimensions, tuple(space[name] for name in needed))
        held = ", ".join(f"{spec.name} is {rank_name(spec.rank)}" for spec in home.fields)
        with _as_input_error(f"The model does not fit {space.dimensions}D data where {held}. "):
            return Model(self.equations, fields=home, info=self.info)

    def with_coefficients(self, values: Mapping[str, Mapping[Any, float]]) -> "Model":
        """With these coefficients, by field and term. A term that is not there yet is added."""
        equations = dict(self.equations)
        for field, changes in values.items():
            if field not in equations:
                raise InputError(
                    f"The model has no equation for {field!r}. {choices(field, equations)}"
                )
            entries = {str(entry.term): entry for entry in equations[field].entries}
            for text, value in changes.items():
                entry = entries.get(str(text)) or self._entry(field, text, entries)
                number = finite_number(value, f"The coefficient of '{text}' for {field}")
                entries[str(entry.term)] = replace(entry, coefficient=number)
            equations[field] = Equation(field, tuple(entries.values()))
        model = object.__new__(Model)
        model._fill(equations, self.space, self.info)
        return model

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
    ) -> "np.ndarray":
        """Complex rates (wavenumbers, modes), for the state and direction of `stability`."""
        from hydrodask.model.stability import dispersion

        found = self.stability(means=means)
        along = found.direction if direction is None else direction
        return dispersion(self, found.state, wavenumbers, along)

    def plot(self, *, means: Mapping[str, Any] | None = None) -> "Figure":
        """The dispersion relation, for the state and direction of `stability`."""
        from hydrodask.report.figures import dispersion

        return dispersion(self, self.stability(means=means))

    def to_latex(self) -> str:
        return aligned([row for each in self.equations.values() for row in each.latex_rows])

    def to_pandas(self) -> "pd.DataFrame":
        """One row a term, indexed by field and term."""
        import pandas as pd

        tables = {field: each.to_pandas() for field, each in self.equations.items()}
        return pd.concat(tables, names=["field", "term"])

    def to_sympy(self) -> "list[sympy.Eq]":
        """One equation for each independent component, such as p_x(t, x, y)."""
        return [eq for each in self.equations.values() for eq in each.to_sympy(self.space)]

    def __str__(self) -> str:
        return "\n".join(map(str, self.equations.values()))

    def __repr__(self) -> str:
        return f"<Model in {self.space.dimensions}D\n{self}>"

    def _repr_latex_(self) -> str:
        return f"$${self.to_latex()}$$"

    def _entry(self, field: str, text: str | Term, entries: Mapping[str, Entry]) -> Entry:
        with _as_input_error():
            term = term_for(field, text, self.space)
        same = (entry for entry in entries.values() if are_equal(entry.term, term, self.space))
        return next(same, Entry(term, 0.0))

    def _fill(self, equations: dict[str, Equation], space: Space, info: Mapping[str, Any]) -> None:
        info = {key: value for key, value in info.items() if key not in _OWN_KEYS}
        for name, value in (("equations", equations), ("space", space), ("info", info)):
            object.__setattr__(self, name, value)


@contextmanager
def _as_input_error(prefix: str = "") -> Iterator[None]:
    try:
        yield
    except (TermError, InputError) as error:
        raise InputError(f"{prefix}{error}") from None


def _as_json(field: str, equation: EquationLike) -> Sequence[Any]:
    if isinstance(equation, Equation):
        # A subclass may add to its JSON, but a model keeps the terms alone.
        return Equation.to_json(equation)
    if isinstance(equation, Mapping):
        return [{"term": text, "coefficient": value} for text, value in equation.items()]
    if isinstance(equation, list | tuple):
        return equation
    raise InputError(
        f"The equation for {field} must list terms with their coefficients, not be {equation!r}."
    )


def _texts(entries: Sequence[Any]) -> list[str]:
    terms = (entry.get("term") for entry in entries if isinstance(entry, Mapping))
    return [str(term) for term in terms if isinstance(term, str | Term)]
