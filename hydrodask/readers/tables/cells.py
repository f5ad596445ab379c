"""Blocks of delimited text into columns: pyarrow where all is regular, line by line elsewhere."""

import csv
import io
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa
import pyarrow.csv as arrow_csv

from hydrodask.errors import InputError
from hydrodask.readers.columns import LABEL_ROLES
from hydrodask.readers.tables.numbers import clock_seconds, is_missing, is_number, parse_number
from hydrodask.readers.tables.table import Chunk, Wanted

WHITESPACE = " "
COMMENT = re.compile(r"""[ \t]*"?(?:#(?!N/A|DIV/0!|VALUE!|NUM!|REF!)|%|//)""")
_COMMENT_LINES = re.compile(rb"(?m)^" + COMMENT.pattern.encode() + rb".*\n?")
_WORD = re.compile(r'"([^"]*)"(?=\s|$)|(\S+)')
_ARROW_BLOCK = 2**21
_NULLS = ["", "NA", "N/A", "NaN", "nan", "null", "NULL", "None", "#N/A"]


@dataclass(frozen=True)
class Dialect:
    """How the data rows of one file are written."""

    place: str
    names: Sequence[str]
    delimiter: str = WHITESPACE
    # Per column, where the first rows show it; `decimal` serves for the other columns.
    decimals: dict[int, str] = field(default_factory=dict)
    decimal: str | None = "."
    # What the first rows hold, which lets labels be parsed as numbers.
    whole: frozenset[int] = frozenset()
    numeric: frozenset[int] = frozenset()
    # Rows may leave out empty cells after this many. None demands all.
    fewest_cells: int | None = None
    day_first: bool = False
    # Told the place and cells of each line of words among the rows. None refuses such lines.
    on_words: Callable[[str, list[str]], None] | None = None


def split_line(line: str, delimiter: str) -> list[str]:
    if delimiter == WHITESPACE:
        return [quoted or bare for quoted, bare in _WORD.findall(line)]
    if '"' not in line:
        return [cell.strip() for cell in line.split(delimiter)]
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:  # A cell longer than the csv module's limit: this is not the delimiter.
        cells = [line]
    return [cell.strip() for cell in cells]


def parse_block(block: bytes, dialect: Dialect, wanted: Wanted, first_line: int) -> Chunk:
    """The wanted columns of whole lines. `first_line` numbers the lines for messages."""
    chunk = _parse_regular(block, dialect, wanted)
    return _parse_lines(block.decode(), dialect, wanted, first_line) if chunk is None else chunk


def _parse_regular(block: bytes, dialect: Dialect, wanted: Wanted) -> Chunk | None:
    """None unless every row has every cell, and every number is plain."""
    marks = {dialect.decimals.get(index, dialect.decimal) or "." for index in wanted}
    if len(marks) > 1:
        return None
    if dialect.on_words and any(sign in block for sign in (b"#", b"%", b"/")):
        block = _COMMENT_LINES.sub(b"", block)
    if dialect.delimiter == WHITESPACE:
        block = _single_spaced(block)
    quoted, names = b'"' in block, [str(index) for index in range(len(dialect.names))]
    big = len(block) > _ARROW_BLOCK
    reading = arrow_csv.ReadOptions(use_threads=big, block_size=_ARROW_BLOCK, column_names=names)
    parsing = arrow_csv.ParseOptions(delimiter=dialect.delimiter, newlines_in_values=quoted)
    types = {str(index): _arrow_type(dialect, index, role) for index, role in wanted.items()}
    converting = arrow_csv.ConvertOptions(
        column_types=types, include_columns=[*types], null_values=_NULLS, decimal_point=marks.pop()
    )
    try:
        table = arrow_csv.read_csv(pa.BufferReader(block), reading, parsing, converting)
    except pa.ArrowInvalid:
        return None
    # A stray quotation mark swallows the lines after it without any error.
    if quoted and table.num_rows != sum(map(bool, block.split(b"\n"))):
        return None
    return {index: table[str(index)].to_numpy() for index in wanted}


def _arrow_type(dialect: Dialect, index: int, role: str) -> pa.DataType:
    if index in dialect.whole and role in ("frame", *LABEL_ROLES):
        return pa.int64()
    return pa.string() if role in LABEL_ROLES and index not in dialect.numeric else pa.float64()


def _single_spaced(block: bytes) -> bytes:
    text = np.frombuffer(b"\n" + block.replace(b"\t", b" ") + b"\n", np.uint8)
    space, line_end = ord(" "), ord("\n")
    spare = (text[:-1] == space) & ((text[1:] == space) | (text[1:] == line_end))
    return text[:-1][~spare].tobytes().replace(b"\n ", b"\n")


def _parse_lines(text: str, dialect: Dialect, wanted: Wanted, first_line: int) -> Chunk:
    columns: dict[int, list[float | str]] = {index: [] for index in wanted}
    width = len(dialect.names)
    for number, cells in _rows(text, dialect, first_line):
        if dialect.on_words and not any(map(is_number, cells)) and not all(map(is_missing, cells)):
            dialect.on_words(f"{dialect.place}, line {number}", cells)
            continue
        if any(cells) and (len(cells) < (dialect.fewest_cells or width) or any(cells[width:])):
            last = number - first_line >= text.rstrip("\n").count("\n") and len(cells) < width
            remedy = "Mend or delete that line; write NaN for a missing value."
            if last:
                remedy = "The file looks truncated: copy it again, or delete its incomplete end."
            raise InputError(
                f"{dialect.place}, line {number}: expected {width} values but found "
                f"{len(cells)}. {remedy}"
            )
        for index, role in wanted.items():
            cell = cells[index] if index < len(cells) else ""
            columns[index].append(_value(cell, dialect, index, role, number))
    return {
        index: np.array(values, object if wanted[index] in LABEL_ROLES else float)
        for index, values in columns.items()
    }


def _rows(text: str, dialect: Dialect, first_line: int) -> Iterator[tuple[int, list[str]]]:
    lines = (
        "\n" if not line.strip(" \n\xa0\ufeff") or COMMENT.match(line) else line
        for line in io.StringIO(text, newline="\n")
    )
    if dialect.delimiter == WHITESPACE:
        for number, line in enumerate(lines, first_line):
            if cells := split_line(line, WHITESPACE):
                yield number, cells
        return
    reader = csv.reader(lines, delimiter=dialect.delimiter, skipinitialspace=True)
    number = first_line
    try:
        for cells in reader:
            swallowed = sum(cell.count(dialect.delimiter) for cell in cells if "\n" in cell)
            if swallowed >= max(len(dialect.names) - 1, 1):
                raise csv.Error("it runs over whole rows")
            if cells:
                yield number, [cell.strip() for cell in cells]
            number = first_line + reader.line_num
    except csv.Error as error:
        raise InputError(
            f"{dialect.place}, line {number}: a quoted cell does not end ({error}). "
            "Close or delete its quotation mark."
        ) from None


def _value(cell: str, dialect: Dialect, index: int, role: str, line: int) -> float | str:
    decimal = dialect.decimals.get(index, dialect.decimal)
    if role in LABEL_ROLES and (index not in dialect.numeric or cell.isdecimal()):
        return cell
    try:
        number = parse_number(cell, decimal)
    except ValueError:
        if role in LABEL_ROLES:
            return cell
        if role == "time" and (seconds := clock_seconds(cell, dialect.day_first)) is not None:
            return seconds
        mark = {".": " with a decimal point", ",": " with a decimal comma", None: ""}[decimal]
        other = "another column" if role in ("x", "y") else "another column, or none,"
        raise InputError(
            f"{dialect.place}, line {line}: {cell[:40]!r} in the column {dialect.names[index]!r} "
            f"is not a number{mark}. Mend that cell, or give {other} in --columns {role}=NAME."
        ) from None
    return repr(number) if role in LABEL_ROLES else number
