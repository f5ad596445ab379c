"""The user's limits on coefficients."""

import math
import re
from collections.abc import Mapping, Sequence

from hydrodask.errors import InputError
from hydrodask.terms.errors import TermError
from hydrodask.terms.expansion import expand
from hydrodask.terms.library import Library
from hydrodask.terms.parser import parse

# Per field and term, the lowest and the highest value allowed.
Limits = Mapping[str, Mapping[str, tuple[float, float]]]

UNBOUNDED = (-math.inf, math.inf)

_BOUND = re.compile(r"\s*(\w+)\s*:(.+?)([<>])=?([^<>]+)")
_BOUND_REMEDY = 'Write each as "equation: term <= value" or with >=, as in "p: dot(p,p)*p <= 0".'


def parse_bounds(texts: str | Sequence[str], library: Library) -> Limits:
    """Two texts may bound one term on both sides."""
    if not isinstance(texts, Sequence):
        raise InputError(f"The bounds {texts!r} are not a list of texts. {_BOUND_REMEDY}")
    bounds: dict[str, dict[str, tuple[float, float]]] = {}
    for text in [texts] if isinstance(texts, str) else texts:
        name, spelling, upper, value = _split(text)
        try:
            term, factor = library_term(library, name, spelling)
        except TermError as error:
            raise InputError(f"In the bound {text!r}: {error}") from None
        if term in map(str, library.fixed.get(name, {})):
            raise InputError(f"The coefficient of '{term}' for {name} is fixed. Drop its bound.")
        low, high = bounds.setdefault(name, {}).get(term, UNBOUNDED)
        if upper == (factor > 0):
            high = min(high, value * factor)
        else:
            low = max(low, value * factor)
        if low > high:
            raise InputError(f"The bounds on '{term}' for {name} leave no value. Widen them.")
        bounds[name][term] = (low, high)
    return bounds


def library_term(library: Library, name: str, spelling: str) -> tuple[str, float]:
    """The library's term for a spelling, and how many times that term the spelling is."""
    term, space = library.find(name, spelling), library.space
    ours, theirs = expand(term, space), expand(parse(spelling, space), space)
    index, monomial = next((i, m) for i, each in ours.items() for m, value in each.items() if value)
    return str(term), theirs[index][monomial] / ours[index][monomial]


def _split(text: object) -> tuple[str, str, bool, float]:
    """The equation, the term, whether the bound is an upper one, and its value."""
    match = _BOUND.fullmatch(text) if isinstance(text, str) else None
    try:
        if match and math.isfinite(value := float(match[4])):
            return match[1], match[2].strip(), match[3] == "<", value
    except ValueError:
        pass
    raise InputError(f"Cannot read the bound {text!r}. {_BOUND_REMEDY}")
