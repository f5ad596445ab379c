"""CSV, TSV and whitespace-separated text."""

import re
from collections.abc import Callable, Iterator
from contextlib import closing
from itertools import chain, count, islice
from pathlib import Path

import numpy as np

from hydrodask.errors import InputError
from hydrodask.readers.columns import usual_role
from hydrodask.readers.prefetch import read_ahead
from hydrodask.readers.recording import Recording
from hydrodask.readers.tables import numbers
from hydrodask.readers.tables.cells import WHITESPACE, Dialect, parse_block, split_line
from hydrodask.readers.tables.interpreting import table_format
from hydrodask.readers.tables.sniffing import MAX_TITLE_LINES, Layout, sniff
from hydrodask.readers.tables.table import Chunk, Table, Wanted
from hydrodask.readers.text import LEGACY_ENCODING, file_encoding, read_blocks, read_lines

_HEAD_CHARACTERS = 2**22
# A quotation mark that is still open after this much text opened no cell.
_MOST_HELD_BYTES = 2**25
_MOST_LINES_OF_WORDS = 3
_TOTALS = re.compile(r"(?:(?:grand )?totals?|sum|mean|average|median):?", re.IGNORECASE)


def text_table(
    recording: Recording, path: Path, *, place: str = "", encoding: str = "", titles: int = 0
) -> Table:
    """The first `titles` lines are known to be neither the header nor rows."""
    place, given = place or str(path), encoding or recording.options.encoding
    asked = {name for name in recording.options.columns.values() if name and not name.isdecimal()}
    encoding = given or file_encoding(path)
    layout = sniff([""] * titles + _head(path, encoding, place)[titles:], place, asked)
    if not given and encoding == LEGACY_ENCODING:
        recording.note(
            "Columns", "The text is not UTF-8 and is read as cp1252; --encoding changes that."
        )
    if not layout.headed and (lines := sum(bool(line.strip()) for line in layout.above)):
        recording.note(
            "Columns", f"There is no header; the {lines} lines above the rows count as titles."
        )
    elif len(layout.above) > 1:
        recording.note("Columns", f"The rows begin at line {len(layout.above) + 1}.")
    dialect = _dialect(recording, layout, path, encoding)

    def read(wanted: Wanted) -> Iterator[Chunk]:
        blocks = read_blocks(path, encoding)
        return read_ahead(_read(recording, blocks, len(layout.above), dialect, wanted))

    return Table(place, dialect.names, read, layout.headed, layout.above)


TEXT_TABLE = table_format("a text table", bool, text_table)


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


def _dialect(recording: Recording, layout: Layout, path: Path, encoding: str) -> Dialect:
    names, rows = list(layout.names), layout.sample
    columns = [[row[i] for row in rows if i < len(row)] for i in range(len(names))]
    decimals = {i: mark for i, cells in enumerate(columns) if (mark := numbers.decimal_mark(cells))}
    values = [[cell for cell in cells if not numbers.is_missing(cell)] for cells in columns]
    numeric = {i for i, cells in enumerate(values) if cells and all(map(numbers.is_number, cells))}
    decimal = max(".,", key=list(decimals.values()).count) if decimals else None
    if decimal is None and (doubtful := [c for i in numeric for c in values[i] if "," in c]):
        decimal = ","
        recording.warn(
            f"the comma in numbers such as {doubtful[0]} is taken as a decimal comma. "
            "If it groups thousands, save the file without grouping."
        )
    elif decimal is None and any("." in cell for i in numeric for cell in values[i]):
        decimal = "."
    elif decimal == ",":
        recording.note("Columns", "Numbers have a decimal comma.")
    day_first = False
    for index, cells in enumerate(values):
        if cells and index not in numeric and numbers.clock_seconds(cells[0], False) is not None:
            names[index] += "" if "(" in names[index] else " (s)"
            if usual_role(names[index]) == "time" and numbers.DAY_OR_MONTH.match(cells[0]):
                day_first = numbers.is_day_first(read_lines(path, encoding), layout.place)
                order = "day" if day_first else "month"
                recording.note("Time", f"Dates such as {cells[0]} start with the {order}.")
    full = [i for i in numeric if len(values[i]) >= 0.9 * len(rows)]
    return Dialect(
        layout.place,
        names,
        layout.delimiter,
        decimals,
        decimal,
        whole=frozenset(i for i in numeric if all(re.fullmatch(r"-?\d+", c) for c in values[i])),
        numeric=frozenset(numeric),
        fewest_cells=None if layout.delimiter == WHITESPACE else max(full, default=0) + 1,
        day_first=day_first,
        on_words=_word_lines(recording, layout),
    )


def _word_lines(recording: Recording, layout: Layout) -> Callable[[str, list[str]], None]:
    """Lets a repeated header and a short footer pass, but not a table of something else."""
    above, seen = {tuple(split_line(line, layout.delimiter)) for line in layout.above}, count(1)

    def judge(place: str, cells: list[str]) -> None:
        fault = f"{' '.join(cells).strip()[:60]!r} holds no numbers"
        if (cells[0].lstrip("\ufeff"), *cells[1:]) in above:
            recording.note("Columns", "Repeats of the header among the rows are passed over.")
        # Other column names mean that what follows must not be read under the first header.
        elif next(seen) > _MOST_LINES_OF_WORDS or sum(bool(usual_role(c)) for c in cells) >= 2:
            raise InputError(
                f"{place}: {fault}. Keep one table in a file, and start any remark with #."
            )
        else:
            recording.warn(f"{fault}, so it is passed over.", place)

    return judge


def _without_totals(recording: Recording, block: bytes, dialect: Dialect) -> bytes:
    """A spreadsheet's last rows of sums would otherwise pass for particles."""
    end = len(block)
    while end:
        start = block.rfind(b"\n", 0, end - 1) + 1
        cells = list(filter(None, split_line(block[start:end].decode(), dialect.delimiter)))
        if cells and not _TOTALS.fullmatch(cells[0]):
            break
        if cells:
            recording.warn(f"the row {cells[0]!r} at the end is passed over.")
            block = block[:start]
        end = start
    return block


def _read(
    recording: Recording, blocks: Iterator[bytes], start: int, dialect: Dialect, wanted: Wanted
) -> Iterator[Chunk]:
    line, held = 1, b""
    for piece in chain(blocks, [b""]):
        block, held = held + piece, b""
        if line <= start:
            *skipped, block = block.split(b"\n", start - line + 1)
            line += len(skipped)
        if piece and b'"' in block and block.count(b'"') % 2 and len(block) < _MOST_HELD_BYTES:
            held = block  # A quoted cell may go on in the next block.
        elif block:
            yield parse_block(_without_totals(recording, block, dialect), dialect, wanted, line)
            line += int(np.count_nonzero(np.frombuffer(block, np.uint8) == ord("\n")))
            if len(dialect.names) - 1 in wanted and numbers.ends_mid_number(block):
                recording.warn(
                    f"line {line}: the last number is shorter than those above "
                    "it, so the file may be truncated. If so, copy it again or delete that line."
                )
