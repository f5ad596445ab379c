"""Numbers as they are typed in cells: decimal commas, grouped thousands, clock times."""

import math
import re
from collections.abc import Iterable
from datetime import UTC, datetime
from functools import lru_cache

from dateutil.parser import parse

from hydrodask.errors import InputError
from hydrodask.readers.labels import MISSING_WORDS

# Typographic minus signs, Fortran's exponent, and the spaces and apostrophes that group digits.
_PLAIN = str.maketrans("−–Dd\xa0\u202f’", "--ee  '")
_NUMBER = re.compile(r"[+-]?(?:\d+(?:[.,]\d+|\.)?|[.,]\d+)(?:[eE][+-]?\d+)?", re.ASCII)
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([., '])\d{3}(?:\1\d{3})*(?:(?!\1)([.,])\d+)?", re.ASCII)
_NOT_FINITE = re.compile(r"[+-]?(?:inf|infinity|∞|nan|nan\(ind\)|1\.#(?:inf|qnan|ine)0*)", re.I)
_SPREADSHEET_ERRORS = ("#div/0!", "#value!", "#num!", "#ref!")
_CLOCK = re.compile(r"(?:(\d{1,9}):)?(\d{1,9}):([0-5]\d(?:[.,]\d+)?)", re.ASCII)
# Whole dates only, since dateutil fills in from today whatever a text leaves out.
_DATE = re.compile(
    r"(?:\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.]\d{2,4}|\d\d?[-. ]+[a-z]{3,9}[-. ]+\d{2,4}"
    r"|[a-z]{3,9}\.? \d\d?,? \d{4})(?:[T ,].{0,40})?|\d\d?:\d\d[\d:.]* ?[ap]m",
    re.ASCII | re.IGNORECASE,
)
DAY_OR_MONTH = re.compile(r"(?<![\d./-])(\d\d?)([-/.])(\d\d?)\2(\d{4}|\d\d)\b(,? \d\d?:)?")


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


def ends_mid_number(block: bytes) -> bool:
    """Whether the text stops, with no line end, at fewer decimals than all earlier rows have."""
    if block.endswith(b"\n"):
        return False
    endings = [re.search(rb"(?:[.,]\d*)?$", line[-40:]) for line in block[-8192:].split(b"\n")[1:]]
    *before, last = [len(ending[0]) for ending in endings if ending] or [0]
    return len(before) >= 5 and last < min(before) == max(before)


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


@lru_cache(maxsize=1024)
def clock_seconds(cell: str, day_first: bool) -> float | None:
    """Seconds from "0:01:02.5", "01:02.5" or a date; None for any other text."""
    # "01:02" may be minutes or hours.
    if (clock := _CLOCK.fullmatch(cell)) and (clock[1] or not clock[3].isdecimal()):
        return 3600 * int(clock[1] or 0) + 60 * int(clock[2]) + float(clock[3].replace(",", "."))
    if not _DATE.fullmatch(cell):
        return None
    try:
        ambiguous = bool(DAY_OR_MONTH.match(cell))
        moment = parse(cell, default=datetime(1970, 1, 1), dayfirst=day_first and ambiguous)
        return (moment if moment.tzinfo else moment.replace(tzinfo=UTC)).timestamp()
    except (ValueError, ArithmeticError):  # dateutil computes in decimals, of 28 digits.
        return None


def is_day_first(lines: Iterable[str], place: str) -> bool:
    """Whether dates such as 01/02/2024 start with the day, from all the dates of a file."""
    dates = {found.groups() for line in lines for found in DAY_OR_MONTH.finditer(line)}
    firsts, seconds = ({int(date[i]) for date in dates} for i in (0, 2))
    if max(firsts) > 12 or max(seconds) > 12:
        return max(firsts) > 12
    # Within one day the order changes no interval. Times of day run on into the next day.
    if len(firsts) == len(seconds) == 1 or all(date[1] == "." for date in dates):
        return all(date[1] != "/" for date in dates)
    if all(date[4] for date in dates) and 1 in (len(firsts), len(seconds)):
        return len(seconds) == 1
    raise InputError(
        f"{place}: its dates may start with the day or with the month. Write them as in "
        "2024-02-01, or go by frame numbers with --dt and --columns time=none."
    )
