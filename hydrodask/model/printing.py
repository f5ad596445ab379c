"""A whole model as text and as LaTeX: its equations, constraints, relations and formulas."""

from typing import TYPE_CHECKING

from hydrodask.model.derived import POSITION, formula_of
from hydrodask.model.equation import rows_of
from hydrodask.terms import typeset
from hydrodask.terms.space import AXES

if TYPE_CHECKING:
    from hydrodask.model.model import Model


def lines(model: "Model", *, latex: bool = False) -> list[list[str]]:
    """For each line its left side, then the parts of its right side with their signs."""
    style = typeset.LATEX if latex else typeset.UNICODE
    found = []
    for field, equation in model.all_equations.items():
        rank = model.space[field].rank
        left, *parts = equation.parts(latex=latex, rank=rank)
        parts = parts if equation.entries else []
        if field in model.incompressible:
            pressure = style.symbol(model.pressure_name(field), 0)
            parts.append(f"- {style.forms['grad'].format(pressure)}")
        if field in model.noise:
            label = field if len(model.noise) > 1 else ""
            parts.append(f"+ {model.noise[field].text(latex=latex, label=label)}")
        found.append([left, (parts or ["0"])[0].removeprefix("+ "), *parts[1:]])
        if field in model.incompressible:
            found.append([style.forms["div"].format(style.symbol(field, rank)), "0"])
    for name, definition in model.derived.items():
        if name not in model.space:
            continue
        if formula := formula_of(definition):
            right = typeset.render_formula(formula, style)
        elif definition == POSITION:
            right = f"({', '.join(AXES[: model.space.dimensions])})"
        else:
            right = rf"\mathrm{{{definition}}}".replace(" ", r"\ ") if latex else str(definition)
        found.append([style.symbol(name, model.space[name].rank), right])
    return found


def as_text(model: "Model") -> str:
    return "\n".join(f"{left} = {' '.join(parts)}" for left, *parts in lines(model))


def latex_rows(model: "Model") -> list[str]:
    return [row for left, *parts in lines(model, latex=True) for row in rows_of(left, parts)]
