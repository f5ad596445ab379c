"""The table of a study: a recording and its conditions in each row."""

import csv
import io
import math
import os
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from hydrodask.errors import InputError
from hydrodask.readers.formats import expand
from hydrodask.storage import files

SOURCE = "source"
# The names that a study's own tables and dataset use.
_TAKEN = (
    *("field", "term", "coefficient", "stderr", "unit", "scatter", "grade", "replicates"),
    *("condition", "parameter", "parameter_unit", "value", "value_stderr", "value_scatter"),
)
_QUANTITY = re.compile(
    r"([-+]?(?:\d+[.,]?\d*|[.,]\d+)(?:[eE][-+]?\d+)?)\s*([^\W\d_]\S*|[%°]\w*|/\S+)?"
)
_EXAMPLE = "Write a header such as source,density and then a line for each recording."

Condition = tuple[float | str, ...]


@dataclass(frozen=True)
class StudyRow:
    """`number` counts the recordings from 1. Rows with equal `condition`s are replicates."""

    number: int
    source: Any
    condition: Condition
    label: str


@dataclass(frozen=True)
class StudyTable:
    """`units` has the unit that follows the numbers of each column, or ""."""

    path: str | None
    columns: tuple[str, ...]
    units: tuple[str, ...]
    rows: tuple[StudyRow, ...]

    @property
    def conditions(self) -> list[Condition]:
        """Ascending if they are numbers, and otherwise in the table's order."""
        found = list(dict.fromkeys(row.condition for row in self.rows))
        return found if any(isinstance(value, str) for value in found[0]) else sorted(found)

    def describe(self, condition: Condition) -> str:
        listed = zip(self.columns, condition, self.units, strict=True)
        return ", ".join(f"{name} = {spelt(value)} {unit}".strip() for name, value, unit in listed)


def spelt(value: float | str) -> str:
    return value if isinstance(value, str) else f"{value:.12g}"


def read_table(table: files.PathLike | pd.DataFrame) -> StudyTable:
    """From a CSV file, whose sources are relative to it, or from a data frame."""
    path = None if isinstance(table, pd.DataFrame) else os.fspath(table)
    if isinstance(table, pd.DataFrame):
        header = list(map(str, table.columns))
        records = [(f"Row {n}", list(row)) for n, row in enumerate(table.to_numpy(object), 1)]
    else:
        header, records = _read_csv(os.fspath(table))
    place = _source_column(path or "The table", header)
    columns = [name for index, name in enumerate(header) if index != place]
    if not records:
        raise InputError(f"{path or 'The table'} lists no recordings. {_EXAMPLE}")
    labels, sources, cells = [], [], []
    for where, record in records:
        if len(record) != len(header):
            raise InputError(
                f"{where} has {len(record)} entries, but the header has {len(header)}. Put text "
                "that holds a comma in double quotes."
            )
        for name, cell in zip(header, record, strict=True):
            if _is_blank(cell):
                raise InputError(f"{where} has no {name}. Fill it in, or delete the row.")
        source = record.pop(place)
        named = isinstance(source, str | os.PathLike)
        labels.append(f"{where} ({source})" if named else where)
        sources.append(_located(os.fspath(source), path, where) if named else source)
        cells.append(record)
    _check_distinct(sources, labels)
    parsed = [_column(name, [row[i] for row in cells], labels) for i, name in enumerate(columns)]
    conditions = zip(*(values for values, _ in parsed), strict=True)
    rows = map(StudyRow, range(1, len(sources) + 1), sources, conditions, labels)
    found = StudyTable(path, tuple(columns), tuple(unit for _, unit in parsed), tuple(rows))
    if len(found.conditions) < 2:
        which = (
            "Row 1 is the only one" if len(labels) == 1 else f"Rows 1 to {len(labels)} all agree"
        )
        raise InputError(
            f"{path or 'The table'} has only one condition, {found.describe(found.conditions[0])}. "
            f"{which}. Add a row with another, or give these recordings to learn or fit."
        )
    return found


def _read_csv(path: str) -> tuple[list[str], list[tuple[str, list[Any]]]]:
    content = files.read_bytes(path)
    try:
        text = content.decode(
            "utf-16" if content[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig"
        )
        first = next((line for line in text.splitlines() if line.strip()), "")
        delimiter = max(",;\t", key=first.count)
        reader = csv.reader(
            io.StringIO(text, newline=None), delimiter=delimiter, skipinitialspace=True
        )
        lines = [(reader.line_num, [cell.strip() for cell in row]) for row in reader]
    except (UnicodeDecodeError, csv.Error):
        raise InputError(f"{path} is no table in Unicode text. Save it as CSV UTF-8.") from None
    lines = [(number, row) for number, row in lines if any(row)]
    if not lines:
        raise InputError(f"{path} is empty. {_EXAMPLE}")
    (_, header), *rest = lines
    return header, [
        (f"Row {n} of {path}, on line {line}", row) for n, (line, row) in enumerate(rest, 1)
    ]


def _source_column(table: str, header: Sequence[str]) -> int:
    lowered = [name.lower() for name in header]
    if SOURCE not in lowered or len(header) < 2:
        raise InputError(
            f"{table} needs a column {SOURCE} and one for each condition, but it has "
            f"{', '.join(header)[:200] or 'none'}. {_EXAMPLE}"
        )
    for name in header:
        if not name or name in _TAKEN or lowered.count(name.lower()) > 1:
            fault = "is a name that the results use" if name in _TAKEN else "is blank or repeated"
            raise InputError(f"{table}: the heading {name!r} {fault}. Rename that column.")
    return lowered.index(SOURCE)


def _is_blank(cell: Any) -> bool:
    if isinstance(cell, str):
        return not cell.strip()
    return cell is None or cell is pd.NA or (isinstance(cell, float) and math.isnan(cell))


def _located(source: str, table: str | None, where: str) -> str:
    if table and "://" not in source and not Path(source).expanduser().is_absolute():
        folder = files.split(table)[0] if files.is_remote(table) else str(Path(table).parent)
        source = source if folder == "." else files.join(folder, source)
    try:
        if not (files.exists(source) if files.is_remote(source) else expand([source])):
            raise InputError(f"{source}: no such file or folder.")
    except InputError as error:
        relative = " Paths are relative to the table." if table else ""
        raise InputError(f"{where}: {error}{relative}") from None
    return source


def _check_distinct(sources: Sequence[Any], labels: Sequence[str]) -> None:
    seen: dict[Any, str] = {}
    for source, label in zip(sources, labels, strict=True):
        first = seen.setdefault(
            files.locate(source) if isinstance(source, str) else id(source), label
        )
        if first != label:
            raise InputError(
                f"{label} names the same recording as {first}. It would pass for a replicate of "
                "itself, so delete one of them."
            )


def _column(name: str, cells: Sequence[Any], labels: Sequence[str]) -> tuple[list[Any], str]:
    """Numbers and their one unit if every cell is a quantity, and otherwise text."""
    texts = [str(cell).strip() for cell in cells]
    matches = [match for text in texts if (match := _QUANTITY.fullmatch(text))]
    # 10,000 may be ten or ten thousand, and 1a and 1b are names.
    unclear = any(re.fullmatch(r"[-+]?[1-9]\d{0,2},\d{3}", match[1]) for match in matches)
    named = all(
        match[2] and match[0] == match[1] + match[2] and len(match[2]) == 1 for match in matches
    )
    if len(matches) < len(texts) or unclear or (named and len({m[2] for m in matches}) > 1):
        return texts, ""
    values = [float(match[1].replace(",", ".")) for match in matches]
    # Zero is zero in any unit.
    units = [(m[2] or "", label) for m, v, label in zip(matches, values, labels, strict=True) if v]
    for unit, label in units:
        if unit != units[0][0]:
            raise InputError(
                f"{label} gives {name} in {unit or 'no unit'}, but {units[0][1]} in "
                f"{units[0][0] or 'no unit'}. Convert the column to one unit."
            )
    return values, units[0][0] if units else ""
