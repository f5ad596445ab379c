"""Find the delimiter, the header and the first data row from the top of a text table."""

import re
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass

from hydrodask.errors import InputError
from hydrodask.readers.columns import usual_role
from hydrodask.readers.damage import check_limit
from hydrodask.readers.tables.cells import COMMENT, WHITESPACE, split_line
from hydrodask.readers.tables.numbers import is_missing, is_number
from hydrodask.readers.tables.table import NoRows, position_names
from hydrodask.readers.tables.wide import split_wide_name
from hydrodask.readers.text import LONG_FORM
from hydrodask.readers.units import split_unit

MAX_COLUMNS = 100_000
MAX_TITLE_LINES = 10_000
_SAMPLE_ROWS = 200
_SAMPLE_CHARACTERS = 40_000
_DELIMITERS = ("\t", ";", "|", ",")
_COMMENT_START = re.compile(r"^[\s#%/]+?(?:(?=[^\s#%/])|(?=\t))(?:columns?\s*:\s*)?", re.I)
_BRACKETS = re.compile(r"[(\[].*[)\]]")
_UNIT = re.compile(
    r"[(\[].*[)\]]|[-#1]?|(?:[nuµμmck]?m|px|pixels?|microns?|[mµμu]?s|sec|seconds|min|h|frames?"
    r"|deg|degrees|°|rad|radians)(?:/\w+)?",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class Layout:
    """The top of a table. `above` holds all the lines before the first data row."""

    place: str
    delimiter: str
    names: list[str]
    headed: bool
    above: Sequence[str]
    sample: list[list[str]]


def sniff(lines: Sequence[str], place: str, asked: Collection[str] = ()) -> Layout:
    """`asked` holds the column names that the user gave, which help to find the header."""
    # Settings above an evident header may look more like rows than the rows do.
    candidates = _candidate_rows(lines, _evident_header(lines)) or _candidate_rows(lines, 0)
    delimiter = _choose_delimiter([lines[i] for i in candidates])
    rows = {i: split_line(lines[i], delimiter) for i in candidates}
    rows = {i: cells for i, cells in rows.items() if _numbers(cells) >= 2}
    if not rows:
        raise NoRows(
            f"{place}: found no rows of numbers, so it has no frames. Expected a table with a "
            "header such as frame,id,x,y and a row for each particle in each frame."
        )
    width = Counter(map(len, reversed(rows.values()))).most_common(1)[0][0]
    check_limit(place, width, MAX_COLUMNS, "columns", LONG_FORM)
    typical = sorted(map(_numbers, rows.values()))[len(rows) // 2]
    start = next(i for i, row in rows.items() if len(row) == width or _numbers(row) >= typical)
    header = _find_header(lines[:start], delimiter, width, asked)
    if header is None:
        if rows[start] == [str(n) for n in range(width)]:  # pandas' header for unnamed columns
            start += 1
        sample = [cells for i, cells in rows.items() if i >= start]
        return Layout(place, delimiter, position_names(width), False, lines[:start], sample)
    line, names = header
    # Whatever holds a value below the header is data, even if it is too damaged to be parsed.
    start = next((i for i in range(line + 1, start) if _has_data(lines[i], delimiter)), start)
    sample = [cells for i, cells in rows.items() if i >= start]
    for text in lines[line + 1 : start]:
        names = _with_units(names, _header_cells(text, delimiter, len(names)))
    names = _fit(names, sample, lines[start], f"{place}, line {start + 1}", width)
    return Layout(place, delimiter, names, True, lines[:start], sample)


def _numbers(cells: Sequence[str]) -> int:
    return sum(map(is_number, cells))


def _evident_header(lines: Sequence[str]) -> int:
    """The first line that names x, y and a clock, unless it is a comment; else 0."""
    for index, line in enumerate(lines):
        words = re.findall(r'[^\s,;|"#%]+', line[:4000]) if "x" in line.lower() else []
        roles = set(map(usual_role, words))
        if {"x", "y"} <= roles and roles & {"frame", "time"} and not _numbers(words):
            return 0 if COMMENT.match(line) else index
    return 0


def _candidate_rows(lines: Sequence[str], first: int) -> list[int]:
    """Enough lines that might be data for them to outnumber any titles among them."""
    found: list[int] = []
    characters = 0
    for index, line in enumerate(lines[first:], first):
        if not COMMENT.match(line) and re.search(r"(?:^|[\s,;|\"])[-+−.]?\d|nan|NaN", line):
            found.append(index)
            characters += len(line)
            if len(found) >= _SAMPLE_ROWS or (characters > _SAMPLE_CHARACTERS and len(found) > 20):
                break
    return found


def _choose_delimiter(lines: Sequence[str]) -> str:
    def score(rows: list[list[str]]) -> int:
        return sum(count for count in map(_numbers, rows) if count >= 2)

    split = {d: [split_line(line, d) for line in lines if d in line] for d in _DELIMITERS}
    best = max(_DELIMITERS, key=lambda delimiter: score(split[delimiter]))
    rows, spaced = split[best], [split_line(line, WHITESPACE) for line in lines]
    if 2 * score(rows) < score(spaced):
        return WHITESPACE
    # Spaces win only if the best delimiter leaves numbers stuck together, or is used as padding.
    stuck = any(any(map(_is_several_numbers, cells)) for cells in rows)
    padded = best == "\t" and _widths(rows) > _widths(spaced) == 1
    return WHITESPACE if padded or (stuck and score(spaced) > score(rows)) else best


def _is_several_numbers(cell: str) -> bool:
    words = cell.split()
    return len(words) > 1 and _numbers(words) == len(words) and not is_number(cell)


def _widths(rows: list[list[str]]) -> int:
    return len({len(cells) for cells in rows if _numbers(cells) >= 2})


def _has_data(line: str, delimiter: str) -> bool:
    cells = split_line(line, delimiter)
    if COMMENT.match(line) or not line.strip():
        return False
    if all(map(is_missing, cells)):
        return len(cells) > 1 and not {"-", "--"} & set(cells)
    return _numbers(cells) > 0 and not all(_UNIT.fullmatch(cell) for cell in cells)


def _header_cells(line: str, delimiter: str, width: int) -> list[str]:
    """A header in a comment is often spaced differently from its rows."""
    commented = COMMENT.match(line)
    if commented and line.lstrip()[0] != '"':
        line = _COMMENT_START.sub("", line)
        if delimiter == "\t" and line.count("\t") == width:
            line = line.removeprefix("\t")
    options = []
    for mark in (delimiter, *((",", "\t", WHITESPACE) if commented else ("\t", WHITESPACE))):
        cells = split_line(line, mark)
        if mark == WHITESPACE and len(cells) != width:
            cells = _join_units(cells)
        options.append(cells)
    fitting = next((cells for cells in options if len(cells) == width), options[0])
    return options[0] if len(options[0]) > 1 and delimiter in ",;|" else fitting


def _join_units(words: list[str]) -> list[str]:
    cells: list[str] = []
    for word in words:
        if cells and _BRACKETS.fullmatch(word) and not _BRACKETS.fullmatch(cells[-1]):
            cells[-1] += f" {word}"
        else:
            cells.append(word)
    return cells


def _find_header(
    lines: Sequence[str], delimiter: str, width: int, asked: Collection[str]
) -> tuple[int, list[str]] | None:
    """The line with the most known names; failing that, the last line of words that fits."""
    best, best_rank = None, (0, 0, 0, 0)
    for index, line in enumerate(lines):
        cells = _header_cells(line, delimiter, width)
        if len(cells) < 2 or 2 * _numbers(cells) > len(cells):
            continue
        known = sum(bool(c in asked or usual_role(c) or split_wide_name(c)) for c in cells[:200])
        fits, plain = len(cells) == width, not COMMENT.match(line)
        if known >= 2 and (fits or plain):
            rank = (2, known + 2 * fits, plain, -index)
        elif fits and plain and not all(_UNIT.fullmatch(cell) for cell in cells):
            rank = (1, sum(map(bool, cells)), plain, index)
        else:
            continue
        if rank > best_rank:
            best, best_rank = (index, cells), rank
    return best


def _with_units(names: list[str], cells: list[str]) -> list[str]:
    """Move a row of units into the names."""
    if len(cells) != len(names) or 2 * sum(bool(_UNIT.fullmatch(c)) for c in cells) <= len(cells):
        return names
    units = ["" if cell in "-#1" else cell.strip("()[] ") for cell in cells]
    return [
        f"{name} ({unit})" if unit and not split_unit(name)[1] else name
        for name, unit in zip(names, units, strict=True)
    ]


def _fit(
    names: list[str], sample: list[list[str]], first_row: str, place: str, width: int
) -> list[str]:
    """One name for each cell of a row."""
    filled = [max(i for i, cell in enumerate(cells) if cell) + 1 for cells in sample]
    used = sorted(filled)[len(filled) // 2]
    while len(names) > width and not names[-1]:
        names = names[:-1]
    if used == len(names) + 1 and first_row.startswith('"') and sample[0][0] != sample[-1][0]:
        return ["", *names]  # R writes quoted row names, and no header for them.
    if used > len(names):
        raise InputError(
            f"{place}: the header has {len(names)} names but the rows have {used} values. Give "
            "each column one name. Decimal commas need another delimiter, such as semicolons."
        )
    return names + [""] * (width - len(names))
