"""Numbers as they are typed in cells: decimal commas, grouped thousands, clock times."""

import math
import re
from collections.abc import Iterable
from datetime import UTC, datetime

from hydrodask.readers.labels import MISSING_WORDS

# Typographic minus signs, Fortran's exponent, and the spaces and apostrophes that group digits.
_PLAIN = str.maketrans(
    {"−": "-", "–": "-", "D": "e", "d": "e", "\xa0": " ", "\u202f": " ", "’": "'"}
)
_NUMBER = re.compile(r"[+-]?(?:\d+(?:[.,]\d+|\.)?|[.,]\d+)(?:[eE][+-]?\d+)?", re.ASCII)
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([., '])\d{3}(?:\1\d{3})*(?:(?!\1)([.,])\d+)?", re.ASCII)
_NOT_FINITE = re.compile(r"[+-]?(?:inf|infinity|∞|nan|nan\(ind\)|1\.#(?:inf|qnan|ine)0*)", re.I)
_SPREADSHEET_ERRORS = ("#div/0!", "#value!", "#num!", "#ref!")
_CLOCK = re.compile(r"(\d+):([0-5]\d):([0-5]\d(?:[.,]\d+)?)", re.ASCII)
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d(?:[T ].*)?", re.ASCII)


def is_number(cell: str) -> bool:
    text = cell.translate(_PLAIN)
    return bool(_NUMBER.fullmatch(text) or _GROUPED.fullmatch(text) or _NOT_FINITE.fullmatch(text))


def is_missing(cell: str) -> bool:
    return cell.lower() in MISSING_WORDS or cell.lower() in _SPREADSHEET_ERRORS


def decimal_mark(cells: Iterable[str]) -> str | None:
    """The mark that most cells prove to be decimal. "1,234" alone proves nothing."""
    marks = [mark for cell in cells if (mark := _proven_mark(cell.translate(_PLAIN)))]
    return max(".,", key=marks.count) if marks else None


def _proven_mark(text: str) -> str | None:
    if grouped := _GROUPED.fullmatch(text):
        return grouped[2]
    return next((mark for mark in ".," if mark in text), None) if _NUMBER.fullmatch(text) else None


def parse_number(cell: str, decimal: str | None) -> float:
    """NaN for a missing value; ValueError for anything that this decimal mark does not explain."""
    text = cell.translate(_PLAIN)
    if is_missing(cell) or _NOT_FINITE.fullmatch(text):
        return math.nan
    mark = decimal or _proven_mark(text)
    grouped = _GROUPED.fullmatch(text)
    if grouped and grouped[1] != mark and (mark or grouped[1] in " '"):
        text = text.replace(grouped[1], "")
    if not _NUMBER.fullmatch(text) or ("." if mark == "," else ",") in text:
        raise ValueError(cell)
    return float(text.replace(",", "."))


def clock_seconds(cell: str) -> float | None:
    """Seconds from "0:01:02.5" or an ISO 8601 date; None for any other text."""
    if clock := _CLOCK.fullmatch(cell):
        return 3600 * int(clock[1]) + 60 * int(clock[2]) + float(clock[3].replace(",", "."))
    if not _ISO_DATE.fullmatch(cell):
        return None
    try:
        moment = datetime.fromisoformat(cell)
    except ValueError:
        return None
    return (moment if moment.tzinfo else moment.replace(tzinfo=UTC)).timestamp()
