"""`compare`: which coefficients differ between runs, and by how many errors."""

import math
import os
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import pandas as pd

from hydrodask.errors import InputError
from hydrodask.model.model import Model
from hydrodask.pipeline.folder import Folder
from hydrodask.pipeline.record import chosen_model, read_record
from hydrodask.pipeline.result import Result
from hydrodask.report.tables import across
from hydrodask.storage import files
from hydrodask.terms.space import Space

# Among a dozen coefficients, chance alone puts one this far apart in about 3% of comparisons.
DIFFERENT = 3.0

Measured = tuple[float, float]


@dataclass(frozen=True)
class _Run:
    label: str
    model: Model
    grade: str | None


def compare(*runs: "files.PathLike | Result | Model") -> pd.DataFrame:
    """The coefficients of results, their folders or model files, side by side.

    Returns:
        A row for each field and term, and for each named unknown (whose field is ""). The columns
        "coefficient N" and "stderr N" belong to run N, from 1. `errors_apart` is the largest
        difference between two runs over their joint standard error, and `differs` says whether
        that exceeds 3. `attrs` holds the `runs`, their `grades`, and `warnings`.
    """
    if len(runs) < 2:
        raise InputError("A comparison takes at least two results. Name their folders.")
    opened = [_open(each, number) for number, each in enumerate(runs, start=1)]
    models = [each.model for each in opened]
    space = _shared_space(opened)
    rows = _parameter_rows(models)
    for name in dict.fromkeys(name for model in models for name in model.all_equations):
        for row in across([model.all_equations.get(name) for model in models], space):
            owner, entry = next((m, e) for m, e in zip(models, row.cells, strict=True) if e)
            values = [(e.coefficient, e.stderr or math.nan) if e else None for e in row.cells]
            rows.append(_row(name, str(row.term), owner.unit(name, entry.term), values))
    table = pd.DataFrame(rows).set_index(["field", "term"])
    table.attrs = {
        "runs": [each.label for each in opened],
        "grades": [each.grade or "not validated" for each in opened],
        "warnings": _warnings(opened, table),
    }
    return table


def _open(run: Any, number: int) -> _Run:
    if isinstance(run, Model):
        return _Run(f"model {number}", run, run.info.get("grade"))
    if isinstance(run, Result):
        run = run.out
    if not isinstance(run, str | os.PathLike):
        raise InputError(f"Expected results, folders or models, not a {type(run).__name__}.")
    if files.is_file(run):
        return _Run(os.fspath(run), model := Model.load(run), model.info.get("grade"))
    folder = Folder(files.locate(run))
    record, chosen = read_record(folder), chosen_model(folder)
    if chosen is None:
        raise InputError(f"{run} holds no equations to compare. {record['verdict']}")
    return _Run(os.fspath(run), chosen, record["grade"])


def _shared_space(runs: Sequence[_Run]) -> Space:
    """The fields of all runs, once it is clear that their coefficients mean the same."""
    seen: dict[str, tuple[Any, str]] = {}
    specs = {}
    for run in runs:
        model, info = run.model, run.model.info
        traits = {
            "number of dimensions": model.space.dimensions,
            "length unit": info.get("length_unit"),
            "time unit": info.get("time_unit"),
            **{f"rank of {n}": str(rank) for n, rank in model.space.ranks.items()},
            **{f"order in time of {n}": str(e.order) for n, e in model.all_equations.items()},
        }
        if info.get("length_unit") and info.get("time_unit"):
            traits |= {f"unit of {n}": unit for n, unit in info.get("field_units", {}).items()}
        for trait, value in traits.items():
            first, label = seen.setdefault(trait, (value, run.label)) if value else (value, "")
            if value != first:
                raise InputError(
                    f"These coefficients cannot be compared: the {trait} is {first} in {label}, "
                    f"but {value} in {run.label}. Read both with the same units and fields."
                )
        specs.update({spec.name: spec for spec in model.space.fields})
    return Space(runs[0].model.space.dimensions, tuple(specs.values()))


def _parameter_rows(models: Sequence[Model]) -> list[dict[str, Any]]:
    named = [model.info.get("parameters") or {} for model in models]
    units = {name: unit for each in named for name, unit in each.get("units", {}).items()}
    return [
        _row("", name, unit, [_parameter(each, name) for each in named])
        for name, unit in units.items()
        if name.isidentifier()
    ]


def _parameter(saved: dict[str, Any], name: str) -> Measured | None:
    if name not in saved.get("values", ()):
        return None
    return saved["values"][name], saved["errors"][name] or math.nan


def _row(field: str, term: str, unit: str, values: Sequence[Measured | None]) -> dict[str, Any]:
    row: dict[str, Any] = {"field": field, "term": term}
    for number, measured in enumerate(values, start=1):
        row[f"coefficient {number}"], row[f"stderr {number}"] = measured or (math.nan, math.nan)
    pairs = combinations(filter(None, values), 2)
    gaps = [abs(a - b) / math.hypot(da, db) for (a, da), (b, db) in pairs]
    apart = max(filter(math.isfinite, gaps), default=math.nan)
    return row | {"unit": unit, "errors_apart": apart, "differs": apart > DIFFERENT}


def _warnings(runs: Sequence[_Run], table: pd.DataFrame) -> list[str]:
    warnings = [
        f"The model of {run.label} failed its checks, so its coefficients may mean nothing."
        for run in runs
        if run.grade == "none"
    ]
    partial = table.filter(like="coefficient").isna().any(axis=1)
    if unshared := [f"{term} (for {name})" for name, term in table.index[partial] if name]:
        warnings.append(
            f"Not every run has {', '.join(unshared)}. A coefficient depends on the other terms "
            "beside it, so a difference may come from that alone. hydrodask study fits the same "
            "terms to all."
        )
    widths = sorted({run.model.info["sigma"] for run in runs if run.model.info.get("sigma")})
    if widths and not math.isclose(widths[0], widths[-1], rel_tol=0.05):
        warnings.append(
            f"The kernel widths differ, from {widths[0]:.3g} to {widths[-1]:.3g}, and nonlinear "
            "coefficients depend on them. Give every run the same --sigma."
        )
    if len({bool(run.model.info.get("time_unit")) for run in runs}) > 1:
        warnings.append("Only some of the runs name their units. Check that they are the same.")
    return warnings
