"""CSV, TSV and whitespace-separated text."""

import re
from collections.abc import Iterator
from contextlib import closing
from itertools import chain, islice
from pathlib import Path

import numpy as np

from hydrodask.errors import InputError
from hydrodask.readers.columns import usual_role
from hydrodask.readers.options import ReadOptions
from hydrodask.readers.overlap import read_ahead
from hydrodask.readers.recording import Recording
from hydrodask.readers.tables.cells import (
    WHITESPACE,
    Dialect,
    ends_mid_number,
    parse_block,
    split_line,
)
from hydrodask.readers.tables.numbers import clock_seconds, decimal_mark, is_missing, is_number
from hydrodask.readers.tables.sniffing import MAX_TITLE_LINES, Layout, sniff
from hydrodask.readers.tables.table import Chunk, Table, Wanted
from hydrodask.readers.text import LEGACY_ENCODING, file_encoding, read_blocks, read_lines

_HEAD_CHARACTERS = 2**22
_MOST_LINES_OF_WORDS = 3
_TOTALS = re.compile(r"(?:(?:grand )?totals?|sum|mean|average|median):?", re.IGNORECASE)


def text_table(recording: Recording, path: Path, options: ReadOptions, place: str = "") -> Table:
    place = place or str(path)
    asked = {source for source in options.columns.values() if source and not source.isdecimal()}
    layout = sniff(_head(path, options.encoding, place), place, asked)
    if options.encoding is None and file_encoding(path) == LEGACY_ENCODING:
        recording.note("The text is not UTF-8 and is read as cp1252; --encoding changes that.")
    if not layout.headed and (titles := sum(bool(line.strip()) for line in layout.above)):
        recording.note(f"There is no header; the {titles} lines above the rows count as titles.")
    elif layout.start > 1:
        recording.note(f"The rows begin at line {layout.start + 1}.")
    dialect = _dialect(recording, layout, place)

    def read(wanted: Wanted) -> Iterator[Chunk]:
        return read_ahead(_read(recording, path, options.encoding, layout.start, dialect, wanted))

    return Table(place, dialect.names, read, layout.headed, layout.above)


def _head(path: Path, encoding: str | None, place: str) -> list[str]:
    lines: list[str] = []
    characters = 0
    with closing(read_lines(path, encoding)) as source:
        for line in islice(source, MAX_TITLE_LINES):
            if line.count("\0") > 1 and len(lines) < 10:
                raise InputError(
                    f"{place}: it is neither text nor a binary format that hydrodask reads. "
                    "Export the tracks as CSV with the columns frame, id, x and y."
                )
            lines.append(line.rstrip("\n"))
            characters += len(line)
            if characters > _HEAD_CHARACTERS and len(lines) > 10:
                break
    return lines


def _dialect(recording: Recording, layout: Layout, place: str) -> Dialect:
    names, rows = list(layout.names), layout.sample
    columns = [[row[i] for row in rows if i < len(row)] for i in range(len(names))]
    decimals = {i: mark for i, cells in enumerate(columns) if (mark := decimal_mark(cells))}
    values = [[cell for cell in cells if not is_missing(cell)] for cells in columns]
    numeric = {i for i, cells in enumerate(values) if cells and all(map(is_number, cells))}
    decimal = max(".,", key=list(decimals.values()).count) if decimals else None
    if decimal is None and (doubtful := [c for i in numeric for c in values[i] if "," in c]):
        decimal = ","
        recording.warn(
            f"{place}: the comma in numbers such as {doubtful[0]} is taken as a decimal comma. "
            "If it groups thousands, save the file without grouping."
        )
    elif decimal is None and any("." in cell for i in numeric for cell in values[i]):
        decimal = "."
    elif decimal == ",":
        recording.note("Numbers have a decimal comma.")
    for index, cells in enumerate(values):
        if cells and clock_seconds(cells[0]) is not None and "(" not in names[index]:
            names[index] += " (s)"
    full = [i for i in numeric if len(values[i]) >= 0.9 * len(rows)]
    return Dialect(
        place,
        names,
        layout.delimiter,
        decimals,
        decimal,
        whole=frozenset(i for i in numeric if all(re.fullmatch(r"-?\d+", c) for c in values[i])),
        numeric=frozenset(numeric),
        fewest_cells=None if layout.delimiter == WHITESPACE else max(full, default=0) + 1,
        on_words=_WordLines(recording, layout, place),
    )


class _WordLines:
    """Lets a repeated header and a short footer pass, but not a table of something else."""

    def __init__(self, recording: Recording, layout: Layout, place: str) -> None:
        self._recording, self._place, self._seen = recording, place, 0
        self._above = {tuple(split_line(line, layout.delimiter)) for line in layout.above}

    def __call__(self, line: int, cells: list[str]) -> None:
        if (cells[0].lstrip("\ufeff"), *cells[1:]) in self._above:
            self._recording.note("The header is repeated among the rows; repeats are passed over.")
            return
        self._seen += 1
        where = f"{self._place}, line {line}: {' '.join(cells).strip()[:60]!r} holds no numbers"
        # Other column names mean that what follows must not be read under the first header.
        if self._seen > _MOST_LINES_OF_WORDS or sum(bool(usual_role(c)) for c in cells) >= 2:
            raise InputError(
                f"{where}. Keep one table in a file, and start any remark among its rows with #."
            )
        self._recording.warn(f"{where}, so it is passed over.")


def _without_totals(recording: Recording, block: bytes, dialect: Dialect) -> bytes:
    """A spreadsheet's last rows of sums would otherwise pass for particles."""
    end = len(block)
    while end:
        start = block.rfind(b"\n", 0, end - 1) + 1
        cells = list(filter(None, split_line(block[start:end].decode(), dialect.delimiter)))
        if cells and not _TOTALS.fullmatch(cells[0]):
            break
        if cells:
            recording.warn(f"{dialect.place}: the row {cells[0]!r} at the end is passed over.")
            block = block[:start]
        end = start
    return block


def _read(
    recording: Recording,
    path: Path,
    encoding: str | None,
    start: int,
    dialect: Dialect,
    wanted: Wanted,
) -> Iterator[Chunk]:
    line, held = 1, b""
    for piece in chain(read_blocks(path, encoding), [b""]):
        block, held = held + piece, b""
        if line <= start:
            *skipped, block = block.split(b"\n", start - line + 1)
            line += len(skipped)
        if piece and b'"' in block and block.count(b'"') % 2 and len(block) <= len(piece):
            held = block  # A quoted cell may go on in the next block.
        elif block:
            yield parse_block(_without_totals(recording, block, dialect), dialect, wanted, line)
            line += int(np.count_nonzero(np.frombuffer(block, np.uint8) == ord("\n")))
            if len(dialect.names) - 1 in wanted and ends_mid_number(block):
                recording.warn(
                    f"{dialect.place}, line {line}: the last number is shorter than those above "
                    "it, so the file may be truncated. If so, copy it again or delete that line."
                )
