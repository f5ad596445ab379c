"""The exception of the term algebra."""

from collections.abc import Iterable
from difflib import get_close_matches


class TermError(ValueError):
    """A term or library that cannot be. The message names the cause and the remedy."""


def choices(name: str, known: Iterable[str]) -> str:
    """The sentence that follows "unknown name": the likely slip, else what there is."""
    known = list(known)
    close = [each for each in known if each.lower() == str(name).lower()]
    close = close or get_close_matches(str(name), known, n=1)
    if close:
        return f"Did you mean {close[0]!r}?"
    return f"Choose among {', '.join(known)}."
