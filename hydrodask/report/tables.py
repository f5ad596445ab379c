"""The rows of the report's tables."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import xarray as xr

from hydrodask.domain import Domain
from hydrodask.errors import InputError
from hydrodask.model.equation import Entry, Equation
from hydrodask.regression.candidates import Candidates
from hydrodask.report.headline import Headline
from hydrodask.report.notation import units_of, with_unit
from hydrodask.terms.errors import TermError
from hydrodask.terms.expression import Term
from hydrodask.terms.matching import are_equal, term_for
from hydrodask.terms.space import Space

# Values to show beside the learned ones: by label, field and term.
References = Mapping[str, Mapping[str, Mapping[str, float]]]


@dataclass(frozen=True)
class Row:
    """A term, and its entry in each column's equation, if it has one there."""

    term: Term
    cells: list[Entry | None]


def across(equations: Sequence[Equation | None], space: Space) -> list[Row]:
    """A row per term, in order of first appearance. Spellings of one term share a row."""
    rows: list[Row] = []
    for column, equation in enumerate(equations):
        for entry in equation.entries if equation else ():
            row = next((row for row in rows if row.term == entry.term), None)
            row = row or next((row for row in rows if are_equal(row.term, entry.term, space)), None)
            if row is None:
                rows.append(row := Row(entry.term, [None] * len(equations)))
            row.cells[column] = entry
    return rows


def beside_references(
    headline: Headline, references: References
) -> tuple[list[str], dict[str, list[Row]]]:
    """Column titles, and the rows of each field: what was learned, then the other values."""
    candidates, space = headline.candidates, headline.candidates.space
    sparsest = {name: each[0] for name, each in candidates.equations.items() if each}
    learned: dict[str, Mapping[str, Equation]] = {
        "learned, sparsest": sparsest,
        f"learned, {headline.stamp}": headline.equations,
    }
    columns: list[tuple[str, Mapping[str, Equation]]] = [
        *((title, each) for title, each in learned.items() if each),
        *(
            (title, {n: _equation(n, each[n], space) for n in candidates.equations if n in each})
            for title, each in references.items()
        ),
    ]
    rows = {
        name: across([each.get(name) for _, each in columns], space)
        for name in candidates.equations
    }
    return [title for title, _ in columns], rows


def facts(fields: xr.Dataset, candidates: Candidates) -> dict[str, str]:
    """The record and the settings, in brief."""
    attrs, time = fields.attrs, fields["time"].to_numpy()
    domain = Domain.from_attrs(attrs)
    length, duration = (f" {unit}" if unit else "" for unit in units_of(attrs))
    first = " (run 1)" if len(candidates.windows) > 1 else ""
    sides = zip(domain.axes, domain.bounds, domain.boundaries, strict=True)
    units = candidates.info["field_units"]
    listed = {
        f"Record{first}": f"{len(time):,} frames, t = {time[0]:.5g} to {time[-1]:.5g}{duration}",
        f"Box{first}": "; ".join(
            f"{axis} from {lower:.4g} to {upper:.4g}{length}, {boundary}"
            for axis, (lower, upper), boundary in sides
        ),
        f"Grid{first}": " × ".join(str(fields.sizes[axis]) for axis in domain.axes),
        "Fields": ", ".join(with_unit(name, unit) for name, unit in units.items()),
    }
    if "sigma" in attrs:
        listed["Kernel width σ"] = f"{attrs['sigma']:.3g}{length}"
    if "particles_per_kernel" in attrs:
        listed["Particles per kernel"] = f"{attrs['particles_per_kernel']:.3g}"
    return listed | {
        "Learning window": "; ".join(
            f"t = {start:.5g} to {stop:.5g}{duration}" for start, stop in candidates.windows
        ),
        "Cut-off": f"{candidates.cutoff:.3g} rad per{duration or ' time unit'}",
        "Library": ", ".join(
            f"{len(terms)} terms for {name}" for name, terms in candidates.library.equations.items()
        ),
    }


def _equation(name: str, values: Mapping[str, float], space: Space) -> Equation:
    entries = []
    for text, value in values.items():
        try:
            entries.append(Entry(term_for(name, text, space), value))
        except TermError as error:
            raise InputError(f"A reference value does not fit these fields. {error}") from None
    return Equation(name, tuple(entries))
