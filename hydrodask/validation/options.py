"""The user's options for validation, checked without any data."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral, Real

from hydrodask.errors import InputError
from hydrodask.regression.problem import LEAST_R2
from hydrodask.terms.errors import TermError
from hydrodask.terms.expansion import expand
from hydrodask.terms.library import Library
from hydrodask.terms.parser import parse

# Per field and term, the lowest and the highest value allowed.
Bounds = Mapping[str, Mapping[str, tuple[float, float]]]

UNBOUNDED = (-math.inf, math.inf)
TOLERANCES = {
    "mean": 0.25,
    "std": 0.15,
    "rms": 0.25,
    "wavelength": 0.15,
    "spectrum": 0.3,
    "frequency": 0.65,
    "distribution": 0.25,
    "minimum": 0.0,
    "peaks": 0.5,
    "spacing": 0.25,
    "flow": 0.25,
    "rotation": 0.5,
    "forecast": 1.0,
    "trajectory": 0.1,
    "lasting": 0.5,
    "r2": LEAST_R2,
}

_BOUND = re.compile(r"\s*(\w+)\s*:(.+?)([<>])=?([^<>]+)")
_BOUND_REMEDY = 'Write each as "equation: term <= value" or with >=, as in "p: dot(p,p)*p <= 0".'


@dataclass(frozen=True)
class Options:
    tolerances: Mapping[str, float]
    budget: int | None
    bounds: Bounds
    diffusivity: float
    confirm: bool
    seed: int


def check_options(
    library: Library,
    *,
    tolerances: Mapping[str, float] | None = None,
    budget: int | None = None,
    bounds: str | Sequence[str] = (),
    diffusivity: float = 0.0,
    confirm: bool = True,
    seed: int = 0,
) -> Options:
    for name, value in {"budget": 0 if budget is None else budget, "seed": seed}.items():
        if isinstance(value, bool) or not isinstance(value, Integral) or value < 0:
            raise InputError(f"The {name} is {value!r}. Give a whole number from 0.")
    if not (isinstance(diffusivity, Real) and 0 <= diffusivity < math.inf):
        raise InputError(f"The diffusivity is {diffusivity!r}. Give a finite number from 0.")
    if not isinstance(confirm, bool):
        raise InputError(f"The option confirm is {confirm!r}. Give true or false.")
    allowed = _bounds(bounds, library)
    return Options(_tolerances(tolerances), budget, allowed, float(diffusivity), confirm, seed)


def library_term(library: Library, name: str, spelling: str) -> tuple[str, float]:
    """The library's term for a spelling, and how many times that term the spelling is."""
    term, space = library.find(name, spelling), library.space
    ours, theirs = expand(term, space), expand(parse(spelling, space), space)
    index, monomial = next((i, m) for i, each in ours.items() for m, value in each.items() if value)
    return str(term), theirs[index][monomial] / ours[index][monomial]


def _tolerances(given: Mapping[str, float] | None) -> dict[str, float]:
    if not isinstance(given, Mapping | None):
        raise InputError(f"Tolerances are names with numbers, like {{'std': 0.2}}, not {given!r}.")
    for name, value in (given or {}).items():
        if name not in TOLERANCES:
            known = ", ".join(TOLERANCES)
            raise InputError(f"There is no tolerance {name!r}. Choose from {known}.")
        if isinstance(value, bool) or not isinstance(value, Real) or not value >= 0:
            raise InputError(
                f"The tolerance for {name} is {value!r}. Give a number from 0, or inf to waive it."
            )
    return TOLERANCES | {name: float(value) for name, value in (given or {}).items()}


def _bounds(texts: str | Sequence[str], library: Library) -> Bounds:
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


def _split(text: object) -> tuple[str, str, bool, float]:
    """The equation, the term, whether the bound is an upper one, and its value."""
    match = _BOUND.fullmatch(text) if isinstance(text, str) else None
    try:
        if match and math.isfinite(value := float(match[4])):
            return match[1], match[2].strip(), match[3] == "<", value
    except ValueError:
        pass
    raise InputError(f"Cannot read the bound {text!r}. {_BOUND_REMEDY}")
