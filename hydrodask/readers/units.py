"""Units as files state them: in a column's name, under many spellings."""

import re
import unicodedata
from functools import lru_cache

_BRACKETED = re.compile(r"(.+?)\s*[(\[{]([^()\[\]{}]*)[)\]}]")
_SUFFIXED = re.compile(
    r"(.+?)(?:\s*/\s*|\s+in\s+|[\s_.,-]+)"
    r"((?:[nuμmck]?m|px|pix|pixels?|microns?)(?:[/_]?(?:s|min|frame))?"
    r"|[mμu]?s|sec|seconds|min|h|deg|degrees|°|rad|radians)",
    re.IGNORECASE,
)
_SPEED = re.compile(r"(\w+)(?:\s*/\s*|[ ._])(\w+?)(?:\^?-1)?")
_SPELLINGS = {
    "µm": "μm um micron microns micrometer micrometre",
    "px": "px pix pixel pixels",
    "s": "s sec second seconds",
    "cm": "cm",
    "µs": "μs us usec",
    "ms": "msec millisecond milliseconds",
    "min": "min minute minutes",
    "h": "hr hour hours",
    "frame": "frame frames",
    "radians": "rad radian radians",
    "degrees": "deg degree degrees ° o",
}
ANGLE_UNITS = ("radians", "degrees")
METRES = {"nm": 1e-9, "µm": 1e-6, "mm": 1e-3, "cm": 1e-2, "m": 1.0, "km": 1e3}
SECONDS = {"µs": 1e-6, "ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0}


@lru_cache(maxsize=4096)
def split_unit(name: str) -> tuple[str, str]:
    """("x", "µm") from "x (µm)", "x [µm]", "x/µm" or "x_µm"."""
    text = unicodedata.normalize("NFKC", name).strip()
    match = len(text) <= 200 and (_BRACKETED.fullmatch(text) or _SUFFIXED.fullmatch(text))
    return (match[1], tidy_unit(match[2])) if match else (text, "")


def tidy_unit(text: str) -> str:
    """One spelling for each of the units that have several."""
    unit = unicodedata.normalize("NFKC", text).strip().strip("()[]").strip().removeprefix("in ")
    return next((tidy for tidy, words in _SPELLINGS.items() if unit.lower() in words.split()), unit)


def convert_speed(unit: str, length: str, time: str) -> tuple[float | None, str]:
    """The factor that puts a speed in `length` per `time` where those are known, and its new unit.

    The factor is None if the lengths differ but do not convert, as pixels and metres do.
    """
    if not (match := _SPEED.fullmatch(unit[:50])):
        return 1.0, unit
    over, under, factor = tidy_unit(match[1]), tidy_unit(match[2]), 1.0
    if over in METRES and length in METRES:
        over, factor = length, METRES[over] / METRES[length]
    elif {over, length} & METRES.keys() and "px" in (over, length):
        return None, unit
    if under in SECONDS and time in SECONDS:
        under, factor = time, factor * SECONDS[time] / SECONDS[under]
    return factor, f"{over}/{under}"
