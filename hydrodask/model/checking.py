"""Whether the parts of a model fit together."""

from collections.abc import Iterable, Mapping
from graphlib import CycleError, TopologicalSorter
from typing import TYPE_CHECKING

from hydrodask.errors import InputError
from hydrodask.model.derived import POSITION, Definition, formula_of, ingredients
from hydrodask.model.equation import Equation
from hydrodask.terms.errors import choices
from hydrodask.terms.space import Space, rank_name, rate_of

if TYPE_CHECKING:
    from hydrodask.model.model import Model


def fields_used(equations: Iterable[Equation]) -> list[str]:
    entries = (entry for equation in equations for entry in equation.entries)
    return list(dict.fromkeys(name for entry in entries for name in sorted(entry.term.fields)))


def all_derived(
    named: Mapping[str, Definition], equations: Iterable[Equation], space: Space
) -> dict[str, Definition]:
    """The named derived fields and the formulas in terms, each after those that it uses."""
    unnamed = space.formulas(fields_used(equations))
    if not named:
        return dict(unnamed)
    needs = {
        name: [used for used in ingredients(each) if used in named] for name, each in named.items()
    }
    return {name: named[name] for name in _in_order(needs)} | unnamed


def check_model(model: "Model") -> None:
    space = model.space
    for name in model.relations:
        if name in model.equations:
            raise InputError(f"{name} has both an equation in time and a relation. Keep one.")
    for name, definition in model.derived.items():
        if name in model.equations or name in model.relations:
            raise InputError(f"{name} has both an equation and a formula. Keep one.")
        rank = int(definition == POSITION)
        if space[name].rank != rank:
            raise InputError(
                f"The derived field {name} is {rank_name(rank)}, not {rank_name(space[name].rank)}."
            )
        if formula := formula_of(definition):
            space.check_formula(formula)
    for name in fields_used(model.all_equations.values()):
        if (base := rate_of(name)) and model.orders.get(base) != 2:
            raise InputError(
                f"{name} can stand in a model only if {base} has a second rate. Give "
                f'"orders": {{"{base}": 2}}, or write out the rate.'
            )
    for name in model.incompressible:
        _check_among("is incompressible", name, model.all_equations)
        if space[name].rank != 1 or space.dimensions == 1:
            raise InputError(f"Only a vector in 2D or 3D can be incompressible, and {name} is not.")
    for name, noise in model.noise.items():
        _check_among("has noise", name, model.equations)
        if noise.density and (noise.density not in space or space[noise.density].rank):
            raise InputError(
                f"The noise of {name} grows with {noise.density!r}, which is no scalar field of "
                f"the model. {choices(noise.density, space.ranks)}"
            )
    if model.geometry is not None and model.geometry.dimensions != space.dimensions:
        raise InputError(
            f"The model is {space.dimensions}D but its geometry {model.geometry.dimensions}D."
        )
    definition_order(model)


def definition_order(model: "Model") -> list[str]:
    """The fields that relations and formulas define, each after the others that it uses."""
    uses = {name: fields_used([each]) for name, each in model.relations.items()}
    uses = {name: [used for used in each if used != name] for name, each in uses.items()}
    for name, definition in model.derived.items():
        uses[name] = [used for used in ingredients(definition) if used in model.space]
    return _in_order({name: [used for used in each if used in uses] for name, each in uses.items()})


def _in_order(needs: Mapping[str, Iterable[str]]) -> list[str]:
    try:
        return list(TopologicalSorter(needs).static_order())
    except CycleError as error:
        raise InputError(
            f"These fields are defined by each other: {' from '.join(error.args[1])}. Give one of "
            "them in terms of other fields."
        ) from None


def _check_among(what: str, name: str, equations: Mapping[str, Equation]) -> None:
    if name not in equations:
        raise InputError(f"{name!r} {what} but has no equation. {choices(name, equations)}")
