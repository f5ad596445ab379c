"""The units of coefficients."""

import re
from collections import Counter
from collections.abc import Mapping

from hydrodask.terms.expression import Term
from hydrodask.terms.typeset import superscript

_PLAIN_DIGITS = str.maketrans("⁰¹²³⁴⁵⁶⁷⁸⁹⁻", "0123456789-")
_FACTOR = re.compile(r"(/?)\s*([^\W\d]+|%)\^?(-?[0-9]+)?[\s·*]*")


def coefficient_unit(
    field: str,
    term: Term,
    field_units: Mapping[str, str],
    *,
    length_unit: str = "",
    time_unit: str = "",
) -> str:
    """The unit that gives coefficient * term the unit of ∂t field, such as "m² s⁻¹".

    Units are written like "m^-2", "m/s" or "1". An unknown one (empty, or missing) shows as L, T
    or [name]. A pure number gives "".
    """
    powers: Counter[str] = Counter()

    def include(unit: str, fallback: str, exponent: int) -> None:
        for base, power in _factors(unit or fallback):
            powers[base] += exponent * power

    include(length_unit, "L", term.derivative_order)
    include(time_unit, "T", -1)
    include(field_units.get(field, ""), f"[{field}]", 1)
    for name, degree in term.field_powers.items():
        include(field_units.get(name, ""), f"[{name}]", -degree)
    return " ".join(
        base + (superscript(power) if power != 1 else "") for base, power in powers.items() if power
    )


def _factors(unit: str) -> list[tuple[str, int]]:
    text = unit.translate(_PLAIN_DIGITS).replace("**", "^").strip().removeprefix("1").strip()
    if _FACTOR.sub("", text):
        # What cannot be taken apart is still right as a whole.
        return [(unit if unit.startswith("[") else f"({unit})", 1)]
    return [
        (base, int(power or 1) * (-1 if divided else 1))
        for divided, base, power in _FACTOR.findall(text)
    ]
