"""Tables for a paper. They compile under pdflatex with amsmath, whatever users name things."""

import math
import re
import unicodedata
from collections.abc import Sequence

from hydrodask.fitting.parameters import Parameters
from hydrodask.model.digits import format_number
from hydrodask.model.equation import Equation
from hydrodask.model.model import Model
from hydrodask.terms import typeset
from hydrodask.terms.expression import Term

_SPECIAL = {
    **{sign: "\\" + sign for sign in "#$%&_{}"},
    **{sign: f"{{{sign}}}" for sign in "[]*"},  # A row that starts so would join the \\ above.
    **{sign: rf"\ensuremath{{{sign}}}" for sign in "<>|"},
    "\\": r"\textbackslash{}",
    "^": r"\textasciicircum{}",
    "~": r"\textasciitilde{}",
    "ß": r"\ss{}",
    "ø": r"\o{}",
    "Ø": r"\O{}",
    "ł": r"\l{}",
    "µ": r"\ensuremath{\mu}",
    "°": r"\ensuremath{^\circ}",
    "×": r"\ensuremath{\times}",
    "·": r"\ensuremath{\cdot}",
    "±": r"\ensuremath{\pm}",
    "−": r"\ensuremath{-}",
    "–": "--",
}
_ACCENTS = dict(zip("\u0300\u0301\u0302\u0303\u0308\u030a\u030c\u0327", "`'^~\"rvc", strict=True))
_GREEK = re.compile(r"GREEK (SMALL|CAPITAL) LETTER (\w+)")
_GREEK_CAPITALS = "ΓΔΘΛΞΠΣΥΦΨΩ"
_RAISED = str.maketrans("⁰¹²³⁴⁵⁶⁷⁸⁹⁻", "0123456789-")
_POWER = re.compile("([⁰¹²³⁴⁵⁶⁷⁸⁹⁻]+)")


def text(words: str) -> str:
    """Any text as itself. A letter that LaTeX lacks shows as its code point."""
    pieces = _POWER.split(" ".join(str(words).split()))
    return "".join(
        rf"\ensuremath{{^{{{piece.translate(_RAISED)}}}}}" if odd else "".join(map(_letter, piece))
        for piece, odd in zip(pieces, [False, True] * len(pieces), strict=False)
    )


def formula(source: str) -> str:
    """LaTeX of our own making, in which only the letters of field names may be foreign."""
    return "$" + "".join(c if c.isascii() else rf"\mbox{{{_letter(c)}}}" for c in source) + "$"


def term(value: Term) -> str:
    return formula(typeset.render(value, typeset.LATEX))


def left_side(model: Model, equation: Equation) -> str:
    return formula(equation.parts(latex=True, rank=model.space[equation.field].rank)[0])


def number(value: float, stderr: float | None = None) -> str:
    return f"${format_number(value, stderr, latex=True)}$" if math.isfinite(value) else "--"


def table(heads: Sequence[Sequence[str]], rows: Sequence[Sequence[str]], remark: str) -> str:
    """A `tabular` of cells that are LaTeX already, under a comment."""

    def lines(listed: Sequence[Sequence[str]]) -> list[str]:
        return [*(" & ".join(cells) + r" \\" for cells in listed), r"\hline"]

    comment = "% " + " ".join(remark.encode("ascii", "backslashreplace").decode().split())
    start = rf"\begin{{tabular}}{{{'l' * len(heads[0])}}}"
    return "\n".join([comment, start, r"\hline", *lines(heads), *lines(rows), "\\end{tabular}\n"])


def model_table(model: Model, remark: str) -> str:
    """A row for each coefficient, with its error in brackets and its unit."""
    rows = [
        [
            "" if place else left_side(model, equation),
            term(entry.term),
            number(entry.coefficient, entry.stderr) + (" (fixed)" if entry.fixed else ""),
            text(model.unit(name, entry.term)),
        ]
        for name, equation in model.all_equations.items()
        for place, entry in enumerate(equation.entries)
    ]
    return table([["Equation", "Term", "Coefficient", "Unit"]], rows, remark)


def parameter_table(parameters: Parameters, remark: str) -> str:
    errors = parameters.errors
    rows = [
        [name_of(name), number(value, errors[name]), text(parameters.units[name])]
        for name, value in parameters.values.items()
    ]
    rows += [[name_of(n), f"{number(value)} (fixed)", ""] for n, value in parameters.fixed.items()]
    return table([["Unknown", "Value", "Unit"]], rows, remark)


def name_of(unknown: str) -> str:
    return formula(typeset.LATEX.symbol(unknown, 0)) if unknown.isidentifier() else text(unknown)


def _letter(letter: str) -> str:
    if letter in _SPECIAL:
        return _SPECIAL[letter]
    if letter.isascii() and letter.isprintable():
        return letter
    base, *marks = list(unicodedata.normalize("NFD", letter))
    if base.isascii() and base.isalpha() and len(marks) == 1 and marks[0] in _ACCENTS:
        return f"\\{_ACCENTS[marks[0]]}{{{base}}}"
    greek = _GREEK.fullmatch(unicodedata.name(letter, ""))
    if greek and (letter in _GREEK_CAPITALS or ("α" <= letter <= "ω" and letter != "ο")):
        name = greek[2].lower().replace("lamda", "lambda")
        return rf"\ensuremath{{\{name.title() if greek[1] == 'CAPITAL' else name}}}"
    return f"{{[U+{ord(letter):04X}]}}"
