"""The names of each species' fields. A name follows from the label, so runs agree on it."""

import hashlib
import re
import unicodedata
from collections.abc import Sequence

import xarray as xr

from hydrodask.errors import InputError

_LONGEST = 16
_SIGNS = {"+": "plus", "-": "minus", "−": "minus", "*": "star", "'": "prime", "′": "prime"}
# Spaces, brackets and stops only part words, as does a hyphen inside one.
_SEPARATORS = re.compile(r"[\s_.,:;/()\[\]]|(?<=[^\W_])-(?=[^\W_])")


def suffixes(labels: Sequence[str]) -> tuple[str, ...]:
    """`_A`, `_alpha`, `_CD4plus`: names become part of terms, so they are letters and digits."""
    if len(labels) < 2:
        return ("",)
    names = [_spelled(str(label)) for label in labels]
    return tuple(
        f"_{name}" if name and names.count(name) == 1 else f"_{name}{_digest(str(label))}"
        for name, label in zip(names, labels, strict=True)
    )


def naming_notes(endings: Sequence[str], labels: Sequence[str]) -> list[str]:
    """Which fields are whose, unless their names say so."""
    pairs = list(zip(labels, endings, strict=True)) if len(endings) > 1 else []
    if all(ending == f"_{label}" for label, ending in pairs):
        return []
    listed = ", ".join(f"{label!r} is rho{ending}" for label, ending in pairs)
    return [f"The density of the species {listed}."]


def check_same_species(runs: Sequence[xr.Dataset]) -> None:
    """Fields of one name must stand for one label in every run."""
    seen: dict[str, tuple[int, str]] = {}
    for number, run in enumerate(runs, start=1):
        for name, field in run.data_vars.items():
            if label := field.attrs.get("species"):
                first, earlier = seen.setdefault(str(name), (number, label))
                if earlier.replace("_", " ") != label.replace("_", " "):
                    raise InputError(
                        f"{name} is the species {earlier!r} in run {first}, but {label!r} in run "
                        f"{number}. If they are the same, spell them alike."
                    )


def _spelled(label: str) -> str:
    letters = _SEPARATORS.sub("", unicodedata.normalize("NFKD", label))
    return "".join(map(_spelled_letter, letters))[:_LONGEST]


def _spelled_letter(letter: str) -> str:
    if letter.isascii() and letter.isalnum():
        return letter
    if unicodedata.combining(letter):
        return ""
    if greek := re.fullmatch(r"GREEK (SMALL|CAPITAL) LETTER (\w+)", unicodedata.name(letter, "")):
        name = greek[2].replace("LAMDA", "LAMBDA")
        return name.lower() if greek[1] == "SMALL" else name.title()
    return _SIGNS.get(letter, "" if letter.isascii() else f"u{ord(letter):x}")


def _digest(label: str) -> str:
    return hashlib.sha256(label.encode(errors="replace")).hexdigest()[:6]
