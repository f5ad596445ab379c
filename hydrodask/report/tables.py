"""The rows of the report's tables."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass

import xarray as xr

from hydrodask.domain import Domain
from hydrodask.model.equation import Entry, Equation
from hydrodask.report.headline import Headline
from hydrodask.report.notation import span, units_of, with_unit
from hydrodask.storage.layout import field_ranks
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
) -> tuple[list[str], dict[str, list[Row]]] | None:
    """Column titles, and the rows of each field: what was learned, then the other values."""
    learned = headline.model or headline.candidates
    if learned is None:
        return None
    space, names = learned.space, [*headline.equations, *headline.lacking]
    columns: dict[str, Mapping[str, Equation]] = {}
    if headline.candidates:
        listed = headline.candidates.equations.items()
        columns["learned, sparsest"] = {name: each[0] for name, each in listed if each}
    columns[f"learned, {headline.stamp}"] = headline.equations
    for title, values in references.items():
        columns[title] = {n: _equation(n, values[n], space) for n in names if n in values}
    rows = {name: across([each.get(name) for each in columns.values()], space) for name in names}
    return list(columns), rows


def ranks(fields: xr.Dataset, headline: Headline) -> dict[str, int]:
    """Of every field that the page may name."""
    return field_ranks(fields) | (headline.model.space.ranks if headline.model else {})


def facts(fields: xr.Dataset, headline: Headline, runs: int) -> dict[str, str]:
    """The record and the settings, in brief."""
    attrs, time = fields.attrs, fields["time"].to_numpy()
    model, candidates = headline.model, headline.candidates
    domain = Domain.from_attrs(attrs)
    length, duration = (f" {unit}" if unit else "" for unit in units_of(attrs))
    first = " (run 1)" if runs > 1 else ""
    sides = zip(domain.axes, domain.bounds, domain.boundaries, strict=True)
    listed = {
        f"Record{first}": f"{len(time):,} frames, t = {span(time[0], time[-1])}{duration}",
        f"Box{first}": "; ".join(
            f"{axis} from {span(*bounds)}{length}, {boundary}" for axis, bounds, boundary in sides
        ),
    }
    if domain.arena:
        share = domain.inner_volume / domain.volume
        listed[f"Arena{first}"] = f"{share:.0%} of the box, outlined in the pictures"
    listed[f"Grid{first}"] = " × ".join(str(fields.sizes[axis]) for axis in domain.axes)
    listed["Fields"] = ", ".join(
        with_unit(name, fields[name].attrs.get("units", "")) for name in field_ranks(fields)
    )
    if "sigma" in attrs:
        listed["Kernel width σ"] = f"{attrs['sigma']:.3g}{length}"
    if "particles_per_kernel" in attrs:
        listed["Particles per kernel"] = f"{attrs['particles_per_kernel']:.3g}"
    if model and (own := model.info.get("sigma")) and own != attrs.get("sigma"):
        listed["σ of the model's fit"] = f"{own:.3g}{length}"
    if candidates:
        listed["Learning window"] = "; ".join(
            f"t = {span(*window)}{duration}" for window in candidates.windows
        )
        listed["Cut-off"] = f"{candidates.cutoff:.3g} rad per{duration or ' time unit'}"
        listed["Library"] = ", ".join(
            f"{len(terms)} terms for {name}" for name, terms in candidates.library.equations.items()
        )
    return listed


def _equation(name: str, values: Mapping[str, float], space: Space) -> Equation:
    """The values of the terms that these fields can form."""
    entries = []
    for text, value in values.items():
        with suppress(TermError):
            entries.append(Entry(term_for(name, text, space), value))
    return Equation(name, tuple(entries))
