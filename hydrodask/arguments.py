"""Checks of the numbers that users pass, each with one wording."""

import math
from numbers import Integral, Real

from hydrodask.errors import InputError


def check_positive(name: str, value: float | None) -> None:
    """Refuse all but None and a finite number above zero, which may be an array's element."""
    try:
        sound = value is None or 0 < value < math.inf
    except TypeError:
        sound = False
    if not sound:
        raise InputError(f"{name} must be a positive number, not {value!r}.")


def whole_number(name: str, value: object, *, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"Give {name} as a whole number of at least {least}, not {value!r}.")
    return int(value)


def real_number(
    name: str, value: object, *, least: float = -math.inf, above: float = -math.inf
) -> float:
    number = float(value) if isinstance(value, Real) else math.nan
    if not (math.isfinite(number) and number >= least and number > above):
        bound = f" of at least {least:g}" if least > above else ""
        bound = f" above {above:g}" if above > least else bound
        raise InputError(f"Give {name} as a finite number{bound}, not {value!r}.")
    return number
