"""Ids and species, which files give as numbers or as names."""

import re
import unicodedata

import numpy as np
import pandas as pd

MISSING_WORDS = frozenset(
    ["", "nan", "-nan", "na", "n/a", "#n/a", "#na", "<na>", "null", "none", "-", "--", "?", "."]
)
MAX_SPECIES = 32
# Names get provisional codes above any id that a file could hold.
_FIRST_NAMED_ID = 2**62
_WHOLE_NUMBER = re.compile(r"([+-]?\d{1,18})(?:[.,]0*)?", re.ASCII)


class Labels:
    """Codes for labels as they stream by, renumbered at the end so that row order is immaterial."""

    def __init__(self, *, keep_numbers: bool) -> None:
        self._keep_numbers = keep_numbers
        self._first = _FIRST_NAMED_ID if keep_numbers else 0
        self._codes: dict[str, int] = {}
        self._largest_number = -1

    @property
    def names(self) -> list[str]:
        """The labels that needed a code, in natural order."""
        return sorted(self._codes, key=lambda name: (natural_key(name), name))

    @property
    def first_free(self) -> int:
        """The least final code above all that are in use."""
        return self._largest_number + 1 + len(self._codes)

    def lookalikes(self) -> tuple[str, str] | None:
        """Two names that differ only in case or in a final full stop, as typing slips do."""
        seen: dict[str, str] = {}
        for name in self._codes:
            if (first := seen.setdefault(name.casefold().rstrip("."), name)) != name:
                return first, name
        return None

    def encode(self, values: np.ndarray) -> np.ndarray:
        """Provisional int64 codes, -1 where the label is missing."""
        if self._keep_numbers and (numbers := _whole_numbers(values)) is not None:
            self._largest_number = max(self._largest_number, int(numbers.max()))
            return numbers
        where, distinct = pd.factorize(values)
        return np.array([*map(self._code, distinct), -1], np.int64)[where]

    def settle(self, codes: np.ndarray) -> np.ndarray:
        """Final codes: names follow the largest number, in natural order."""
        if not self._codes:
            return codes
        rank = np.argsort([self._codes[name] for name in self.names])
        named = codes >= self._first
        settled = codes.copy()
        settled[named] = rank[codes[named] - self._first] + self._largest_number + 1
        return settled

    def label(self, code: int) -> str:
        """What the file calls a final code."""
        rank = code - self._largest_number - 1
        return repr(self.names[rank]) if rank >= 0 else str(code)

    def _code(self, label: object) -> int:
        text = label.decode(errors="replace") if isinstance(label, bytes) else str(label)
        name = " ".join(unicodedata.normalize("NFKC", text).split())
        if name.lower() in MISSING_WORDS and name != "Na":  # Sodium
            return -1
        if number := _WHOLE_NUMBER.fullmatch(name):
            name = str(int(number[1]))
            if self._keep_numbers:
                self._largest_number = max(self._largest_number, int(name))
                return int(name)
        return self._codes.setdefault(name, self._first + len(self._codes))


def _whole_numbers(values: np.ndarray) -> np.ndarray | None:
    if values.dtype.kind == "f":
        values = np.where(np.isfinite(values), values, -1)
        if (values != np.rint(values)).any():
            return None
    elif values.dtype.kind not in "iub":
        return None
    if max(abs(float(values.max())), abs(float(values.min()))) >= _FIRST_NAMED_ID:
        return None
    return values.astype(np.int64, copy=False)


def natural_key(text: str) -> list[str | int]:
    """Sorts "dump.20" before "dump.100"."""
    parts = re.split(r"([0-9]{1,30})", text)
    return [int(part) if index % 2 else part for index, part in enumerate(parts)]
