"""The units of coefficients."""

import re
from collections.abc import Iterable, Mapping

from hydrodask.model.derived import POSITION, Definition, evaluate, formula_of
from hydrodask.model.noise import Noise
from hydrodask.terms.expression import Term
from hydrodask.terms.formula import NAME, SYMBOLS, Formula
from hydrodask.terms.space import rate_of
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
    order: int = 1,
    derived: Mapping[str, Definition] | None = None,
) -> str:
    """The unit that gives coefficient * term the unit of ∂t^order field, such as "m² s⁻¹".

    Units are written like "m^-2", "m/s" or "1". An unknown one (empty, or missing) shows as L, T
    or [name]. A pure number gives "".
    """
    units = _Units(field_units, length_unit or "L", time_unit or "T", derived or {})
    factors = [(units.of(name), -degree) for name, degree in term.field_powers.items()]
    return _text(
        (units.length, term.derivative_order), (units.time, -order), (units.of(field), 1), *factors
    )


def noise_unit(
    field: str,
    noise: Noise,
    field_units: Mapping[str, str],
    *,
    dimensions: int,
    length_unit: str = "",
    time_unit: str = "",
    order: int = 1,
) -> str:
    """The unit of the amplitude. White noise has that of 1 / sqrt(volume * time)."""
    units = _Units(field_units, length_unit or "L", time_unit or "T", {})
    return _text(
        (units.length, dimensions / 2 + noise.conserved),
        (units.time, 0.5 - order),
        (units.of(field), 1),
        (units.of(noise.density) if noise.density else {}, -0.5),
    )


def product_unit(factors: Iterable[tuple[str, float]]) -> str:
    """The unit of a product of powers, such as "m² s⁻¹" for [("m", 2), ("s", -1)]."""
    return _text(*((_powers(unit), power) for unit, power in factors))


_Powers = dict[str, float]


class _Units:
    def __init__(
        self, fields: Mapping[str, str], length: str, time: str, derived: Mapping[str, Definition]
    ) -> None:
        self.length, self.time = _powers(length), _powers(time)
        self._fields, self._derived = fields, derived

    def of(self, name: str) -> _Powers:
        if base := rate_of(name):
            return _product((self.of(base), 1), (self.time, -1))
        definition = self._derived.get(name, None if NAME.fullmatch(name) else name)
        if definition == POSITION:
            return self.length
        if definition is None or self._fields.get(name) or not (formula := formula_of(definition)):
            return _powers(self._fields.get(name) or f"[{name}]")
        return self._of_formula(formula)

    def _of_formula(self, formula: Formula) -> _Powers:
        """A number in a formula is pure, and so is a sum that holds one."""
        if formula.operator == "name":
            if formula.value in SYMBOLS and formula.value not in self._fields:
                return {"t": self.time, "pi": {}}.get(formula.value, self.length)
            return self.of(formula.value)
        parts = [self._of_formula(each) for each in formula.operands]
        match formula.operator:
            case "*" | "/":
                return _product((parts[0], 1), (parts[1], 1 if formula.operator == "*" else -1))
            case "^" if not formula.operands[1].names:
                return _product((parts[0], float(evaluate(formula.operands[1].text, {}, (), 0))))
            case "sqrt":
                return _product((parts[0], 0.5))
            case "+" | "-" | "min" | "max" | "abs" | "negative" if all(parts):
                return parts[0]
        return {}


def _powers(unit: str) -> _Powers:
    return _product(*(({base: 1.0}, power) for base, power in _factors(unit)))


def _product(*factors: tuple[_Powers, float]) -> _Powers:
    total: _Powers = {}
    for powers, exponent in factors:
        for base, power in powers.items():
            total[base] = total.get(base, 0) + exponent * power
    return total


def _text(*factors: tuple[_Powers, float]) -> str:
    def raised(base: str, power: float) -> str:
        if power != int(power):
            return f"{base}^{power:g}"
        return base if power == 1 else base + superscript(int(power))

    return " ".join(raised(base, power) for base, power in _product(*factors).items() if power)


def _factors(unit: str) -> list[tuple[str, int]]:
    text = unit.translate(_PLAIN_DIGITS).replace("**", "^").strip().removeprefix("1").strip()
    if _FACTOR.sub("", text):
        # What cannot be taken apart is still right as a whole.
        return [(unit if unit.startswith("[") else f"({unit})", 1)]
    return [
        (base, int(power or 1) * (-1 if divided else 1))
        for divided, base, power in _FACTOR.findall(text)
    ]
