"""One equation: a field, or its first or second rate, = Σ coefficient * term."""

import dataclasses
import math
import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import TYPE_CHECKING, Any

from hydrodask.errors import InputError
from hydrodask.model.digits import format_number
from hydrodask.terms import typeset
from hydrodask.terms.expression import Term
from hydrodask.terms.matching import term_for
from hydrodask.terms.space import Space

if TYPE_CHECKING:
    import pandas as pd
    import sympy

_OPTIONAL = ("stderr", "importance", "regressed")
_TERMS_PER_LINE = 4


@dataclass(frozen=True)
class Entry:
    """`regressed` is the coefficient before calibration; `extra` keeps a file's unknown keys."""

    term: Term
    coefficient: float
    stderr: float | None = None
    importance: float | None = None
    fixed: bool = False
    regressed: float | None = None
    extra: Mapping[str, Any] = dataclasses.field(default_factory=dict, compare=False, repr=False)

    def to_json(self) -> dict[str, Any]:
        data: dict[str, Any] = {"term": str(self.term), "coefficient": float(self.coefficient)}
        for key in _OPTIONAL:
            value = getattr(self, key)
            if value is not None:
                data[key] = float(value) if math.isfinite(value) else None
        if self.fixed:
            data["fixed"] = True
        return {**data, **self.extra}

    @classmethod
    def from_json(cls, field: str, data: Any, space: Space) -> "Entry":
        if not isinstance(data, Mapping) or not {"term", "coefficient"} <= set(data):
            raise InputError(
                f'Each term for {field} is like {{"term": "lap({field})", "coefficient": 0.1}}, '
                f"not {data!r}."
            )
        rest = dict(data)
        term = term_for(field, rest.pop("term"), space)
        numbers = {key: rest.pop(key, None) for key in ("coefficient", *_OPTIONAL)}
        given = {
            key: finite_number(value, f"The {key} of '{term}' for {field}")
            for key, value in numbers.items()
            if value is not None or key == "coefficient"
        }
        if given.get("stderr", 0) < 0:
            raise InputError(f"The stderr of '{term}' for {field} is negative. Give its size.")
        return cls(term, fixed=rest.pop("fixed", False) is True, extra=rest, **given)


@dataclass(frozen=True, repr=False)
class Equation:
    """`order` counts the derivatives in time on the left. A relation has none."""

    field: str
    entries: tuple[Entry, ...]
    order: int = dataclasses.field(default=1, kw_only=True)

    @property
    def coefficients(self) -> dict[str, float]:
        return {str(entry.term): entry.coefficient for entry in self.entries}

    @property
    def latex(self) -> str:
        left, *parts = self.parts(latex=True)
        return f"{left} = {' '.join(parts)}"

    @property
    def latex_rows(self) -> list[str]:
        """Rows for an `aligned` environment, short enough for a page."""
        left, *parts = self.parts(latex=True)
        return rows_of(left, parts)

    def to_latex(self) -> str:
        return aligned(self.latex_rows)

    def to_pandas(self) -> "pd.DataFrame":
        """One row a term."""
        import pandas as pd

        numbers = ["coefficient", *_OPTIONAL]
        rows = [entry.to_json() | {"fixed": entry.fixed} for entry in self.entries]
        table = pd.DataFrame(rows, columns=["term", *numbers, "fixed"])
        return table.astype(dict.fromkeys(numbers, float) | {"fixed": bool}).set_index("term")

    def to_sympy(self, space: Space) -> "list[sympy.Eq]":
        """One equation for each independent component."""
        from hydrodask.model.symbolic import Symbols

        return Symbols(space).equations(self)

    def to_json(self) -> Any:
        return [entry.to_json() for entry in self.entries]

    @staticmethod
    def from_json(field: str, data: Sequence[Any], space: Space, order: int = 1) -> "Equation":
        entries = tuple(Entry.from_json(field, each, space) for each in data)
        terms = [entry.term for entry in entries]
        for term in terms:
            if terms.count(term) > 1:
                raise InputError(f"Term '{term}' stands twice for {field}. Add the two up.")
        return Equation(field, entries, order=order)

    def __str__(self) -> str:
        left, *parts = self.parts(latex=False)
        return f"{left} = {' '.join(parts)}"

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {self}>"

    def _repr_latex_(self) -> str:
        return f"$${self.to_latex()}$$"

    def parts(self, *, latex: bool, rank: int = 0) -> list[str]:
        """The left side, then each term with its sign."""
        style = typeset.LATEX if latex else typeset.UNICODE
        rank = self.entries[0].term.rank if self.entries else rank
        parts: list[str] = []
        for entry in self.entries:
            size = format_number(abs(entry.coefficient), entry.stderr, latex=latex)
            pieces = [size, typeset.render(entry.term, style)]
            text = style.forms["times"].join(piece for piece in pieces if piece != "1") or "1"
            sign = "-" if entry.coefficient < 0 else "+"
            parts.append(f"{sign} {text}" if parts else sign.strip("+") + text)
        left, rate = style.symbol(self.field, rank), style.forms["partial"].format("t")
        if self.order:
            left = f"{style.power(rate, self.order) if self.order > 1 else rate} {left}"
        return [left, *(parts or ["0"])]


def rows_of(left: str, parts: Sequence[str]) -> list[str]:
    rows = [" ".join(parts[i : i + _TERMS_PER_LINE]) for i in range(0, len(parts), _TERMS_PER_LINE)]
    return [f"{left} &= {rows[0]}", *(rf"&\quad {row}" for row in rows[1:])]


def aligned(rows: Sequence[str]) -> str:
    return "\\begin{aligned}\n" + " \\\\\n".join(rows) + "\n\\end{aligned}"


def finite_number(value: Any, what: str) -> float:
    numeric = isinstance(value, Real) and not isinstance(value, bool)
    if not (numeric and abs(value) <= sys.float_info.max):
        raise InputError(f"{what} must be a finite number, not {value!r}.")
    return float(value)
