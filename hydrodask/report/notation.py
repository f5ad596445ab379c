"""How terms, numbers and units are written.

Terms become plain HTML, which unlike MathML needs no font for mathematics and breaks into lines.
"""

import math
import re
from collections.abc import Mapping
from typing import Any

from markupsafe import Markup, escape

from hydrodask.model import printing
from hydrodask.model.digits import format_number
from hydrodask.model.model import Model
from hydrodask.terms import typeset
from hydrodask.terms.expression import Term

ABSENT = "–"
_THIN_SPACE = "\u202f"


def symbol(name: str, rank: int) -> Markup:
    stem, _, label = typeset.UNICODE.symbol(name, rank).partition("_")
    if not stem:
        stem, label = name, ""
    letter = Markup("<b>{}</b>" if rank else "<i>{}</i>").format(stem)
    return letter + Markup("<sub>{}</sub>").format(label) if label else letter


_HTML = typeset.Style(
    lambda name, rank: str(symbol(name, rank)),
    lambda base, exponent: f"{base}<sup>{exponent}</sup>",
    {
        **typeset.UNICODE.forms,
        "partial": "∂<sub><i>{}</i></sub>",
        "perp": "{}<sub>⊥</sub>",
        "transpose": "{}<sup>T</sup>",
        "traceless": "[{}]<sup>ST</sup>",
        "indexed": "{}<sub><i>{}</i></sub>",
        "unit": "<b>e</b><sub><i>{}</i></sub>",
        "times": _THIN_SPACE,
    },
)


def term(value: Term) -> Markup:
    # Field names are the only text of a user's in a term, and `symbol` escapes them.
    return Markup(typeset.render(value, _HTML))


def left_side(name: str, rank: int, order: int = 1) -> Markup:
    rate = Markup("∂<sub><i>{}</i></sub>").format("t" * order) if order else Markup()
    return rate + symbol(name, rank)


def further_terms(model: Model, name: str) -> list[str]:
    """What follows an equation's terms: its pressure and its noise."""
    equation = model.all_equations[name]
    left = equation.parts(latex=False, rank=model.space[name].rank)[0]
    parts = next(line[1:] for line in printing.lines(model) if line[0] == left)
    return [part.replace("- ", "− ") for part in parts[len(equation.entries) :] if part != "0"]


def further_lines(model: Model) -> list[str]:
    """Constraints, and the formulas of derived fields."""
    own = {
        each.parts(latex=False, rank=model.space[name].rank)[0]
        for name, each in model.all_equations.items()
    }
    return [
        f"{left} = {' '.join(rest)}" for left, *rest in printing.lines(model) if left not in own
    ]


def span(start: float, stop: float) -> str:
    """With enough digits to tell the ends apart, however far from zero they lie."""
    size = max(abs(start), abs(stop))
    extra = math.log10(size / abs(stop - start)) if start != stop else 0
    digits = min(5 + max(math.floor(extra), 0), 15)
    return f"{start:.{digits}g} to {stop:.{digits}g}"


def measured(value: float | None, stderr: float | None = None) -> Markup:
    """To the digits that the error justifies."""
    if value is None or not math.isfinite(value):
        return Markup(ABSENT)
    return _with_power(format_number(value, stderr))


def number(value: float | None, digits: int = 3) -> Markup:
    if value is None or math.isnan(value):
        return Markup(ABSENT)
    if math.isinf(value):
        return Markup("∞" if value > 0 else "−∞")
    whole = 10**digits <= abs(value) + 0.5 < 1e5
    return _with_power(f"{value:.0f}" if whole else f"{value + 0.0:.{digits}g}")


def score(value: float | None) -> str:
    """An R²."""
    if value is None or not math.isfinite(value):
        return ABSENT
    return "below −10" if value < -10 else f"{value:.3f}".replace("-", "−")


def share(value: float) -> str:
    """An R² in words, never rounded up to everything."""
    if not value >= 0.005:
        return "none"
    return "over 99%" if value > 0.99 else f"{value:.0%}"


def with_unit(quantity: str, unit: str, prefix: str = "") -> str:
    raised = re.sub(r"\^(-?[0-9]+)", lambda m: typeset.superscript(int(m[1])) * (m[1] != "1"), unit)
    return f"{quantity} ({prefix}{raised})" if unit else quantity


def units_of(info: Mapping[str, Any]) -> tuple[str, str]:
    """The units of length and time in a model's `info` or a dataset's `attrs`."""
    return str(info.get("length_unit") or ""), str(info.get("time_unit") or "")


def _with_power(text: str) -> Markup:
    digits, _, power = text.partition("e")
    shown = escape(digits.replace("-", "−"))
    return (
        shown + Markup("×10<sup>{}</sup>").format(str(int(power)).replace("-", "−"))
        if power
        else shown
    )
