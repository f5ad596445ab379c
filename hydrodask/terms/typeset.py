"""Terms as a physicist writes them, in Unicode or LaTeX."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

from hydrodask.terms.formula import NAME, Formula, parse_formula
from hydrodask.terms.space import rate_of

if TYPE_CHECKING:
    from hydrodask.terms.expression import Term

_GREEK_NAMES = (
    "alpha beta gamma delta epsilon zeta eta theta kappa lambda mu nu xi rho sigma tau phi chi "
    "psi omega pi Gamma Theta Phi Psi Omega"
)
_GREEK = dict(zip(_GREEK_NAMES.split(), "αβγδεζηθκλμνξρστφχψωπΓΘΦΨΩ", strict=True))
_SUPERSCRIPTS = str.maketrans("0123456789-", "⁰¹²³⁴⁵⁶⁷⁸⁹⁻")

# How tightly a rendered piece holds together. A piece is bracketed where a tighter one is needed.
_LOOSE, _JUXTAPOSED, _PREFIXED, _TIGHT = range(4)
_Piece = tuple[str, int]


@dataclass(frozen=True)
class Style:
    symbol: Callable[[str, int], str]
    power: Callable[[str, int], str]
    forms: Mapping[str, str]


def superscript(number: int) -> str:
    return str(number).translate(_SUPERSCRIPTS)


def _unicode_symbol(name: str, rank: int) -> str:
    stem, mark, label = name.partition("_")
    return _GREEK.get(stem, stem) + mark + label


def _latex_symbol(name: str, rank: int) -> str:
    stem, _, label = name.partition("_") if name[0] != "_" else (name, "", "")
    stem, label = (part.replace("_", r"\_") for part in (stem, label))
    if stem in _GREEK:
        symbol = rf"\boldsymbol{{\{stem}}}" if rank else f"\\{stem}"
    elif rank:
        symbol = rf"\mathbf{{{stem}}}"
    else:
        symbol = stem if len(stem) == 1 else rf"\mathrm{{{stem}}}"
    return rf"{{{symbol}_{{\mathrm{{{label}}}}}}}" if label else symbol


# Each form in Unicode, then in LaTeX.
_FORMS = {
    "grad": ("∇{}", r"\nabla {}"),
    "div": ("∇·{}", r"\nabla \cdot {}"),
    "curl": ("∇×{}", r"\nabla \times {}"),
    "lap": ("Δ", r"\Delta"),
    "partial": ("∂{}", r"\partial_{{{}}}"),
    "acts": ("{}{}", "{} {}"),
    "advect": ("({}·∇){}", r"({} \cdot \nabla) {}"),
    "perp": ("{}⊥", r"{{{}}}_{{\perp}}"),
    "transpose": ("{}ᵀ", r"{{{}}}^{{\mathsf{{T}}}}"),
    "traceless": ("[{}]ˢᵀ", r"[{}]^{{\mathrm{{ST}}}}"),
    "dot": ("{}·{}", r"{} \cdot {}"),
    "ddot": ("{}:{}", "{} : {}"),
    "cross": ("{}×{}", r"{} \times {}"),
    "outer": ("{}⊗{}", r"{} \otimes {}"),
    "indexed": ("{}_{}", "{{{}}}_{{{}}}"),
    "unit": ("e_{}", r"\mathbf{{e}}_{{{}}}"),
    "delta": ("δ", r"\delta"),
    "epsilon": ("ε", r"\epsilon"),
    "times": (" ", r"\, "),
    "function": ("{}", r"\mathrm{{{}}}"),
    "raised": ("{}^{}", "{{{}}}^{{{}}}"),
}
UNICODE = Style(
    _unicode_symbol,
    lambda base, exponent: base + superscript(exponent),
    {name: forms[0] for name, forms in _FORMS.items()},
)
LATEX = Style(
    _latex_symbol,
    lambda base, exponent: f"{base}^{{{exponent}}}",
    {name: forms[1] for name, forms in _FORMS.items()},
)


def render(term: "Term", style: Style) -> str:
    return _piece(term, style)[0]


def render_formula(formula: Formula, style: Style) -> str:
    forms = style.forms
    return formula.render(
        lambda name: style.symbol(name, 0), forms["times"], forms["function"].format,
        forms["raised"],
    )  # fmt: skip


def _field(term: "Term", style: Style) -> _Piece:
    if NAME.fullmatch(term.name):
        return style.symbol(term.name, term.rank), _TIGHT
    if base := rate_of(term.name):
        return f"{style.forms['partial'].format('t')} {style.symbol(base, term.rank)}", _PREFIXED
    formula = parse_formula(term.name)
    text = render_formula(formula, style)
    if term.name == f"({formula})":
        return f"({text})", _TIGHT
    return text, _LOOSE if formula.operator in ("/", "^") else _TIGHT


def _held(term: "Term", style: Style, needed: int = _TIGHT) -> str:
    text, binding = _piece(term, style)
    return text if binding >= needed else f"({text})"


def _piece(term: "Term", style: Style) -> _Piece:
    forms, operands = style.forms, term.operands
    match term.operator:
        case "field":
            return _field(term, style)
        case "unit":
            return forms["unit"].format(term.name[1]), _TIGHT
        case "delta" | "epsilon":
            return forms[term.operator], _TIGHT
        case "product" if not operands:
            return "1", _TIGHT
        case "product":
            # A derivative is bracketed unless it comes last, so that it acts on nothing else.
            parts = [_held(each, style) for each in operands[:-1]]
            return forms["times"].join([*parts, _held(operands[-1], style, _JUXTAPOSED)]), _LOOSE
        case "power":
            base, binding = _piece(operands[0], style)
            plain = binding == _TIGHT and not base.startswith("|")
            return style.power(base if plain else f"({base})", term.exponent), _TIGHT
        case "lap" | "dx" | "dy" | "dz":
            return _repeated_derivative(term, style), _PREFIXED
        case "grad" | "div" | "curl":
            return forms[term.operator].format(_held(operands[0], style)), _PREFIXED
        case "perp" | "transpose":
            return forms[term.operator].format(_held(operands[0], style)), _TIGHT
        case "traceless":
            return forms["traceless"].format(render(operands[0], style)), _TIGHT
        case "advect":
            return forms["advect"].format(*(_held(each, style) for each in operands)), _JUXTAPOSED
        case "contract":
            indices = term.name.split("->")[0].split(",")
            parts = [
                forms["indexed"].format(_held(each, style), letters)
                for each, letters in zip(operands, indices, strict=True)
            ]
            return forms["times"].join(parts), _LOOSE
    left, right = operands
    if term.operator == "dot" and left == right and left.rank == 1:
        return style.power(f"|{render(left, style)}|", 2), _TIGHT
    if term.operator == "dot" and left.operator == "unit":
        return forms["indexed"].format(_held(right, style), left.name[1]), _TIGHT
    return forms[term.operator].format(_held(left, style), _held(right, style, _PREFIXED)), _LOOSE


def _repeated_derivative(term: "Term", style: Style) -> str:
    inner, count = term, 0
    while inner.operator == term.operator:
        inner, count = inner.operands[0], count + 1
    partial = term.operator != "lap"
    symbol = style.forms["partial"].format(term.operator[1]) if partial else style.forms["lap"]
    symbol = style.power(symbol, count) if count > 1 else symbol
    operand = _held(inner, style, _PREFIXED if inner.operator in ("dx", "dy", "dz") else _TIGHT)
    # "∂x u" needs the gap that "Δu" does not.
    return f"{symbol} {operand}" if partial else style.forms["acts"].format(symbol, operand)
