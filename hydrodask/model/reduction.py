"""Any model as plain first-order polynomial equations with the same small waves."""

from collections import defaultdict
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from hydrodask.errors import InputError
from hydrodask.model.derived import POSITION, ingredients, with_derived
from hydrodask.model.law import Law
from hydrodask.terms import expression
from hydrodask.terms.expansion import coordinates
from hydrodask.terms.expression import Term
from hydrodask.terms.space import FieldSpec, Space, rate_of
from hydrodask.terms.substitution import Weighted, substitute

if TYPE_CHECKING:
    from hydrodask.model.model import Model

# Relative to a field's value. Central differences are then good to ten digits.
_NUDGE = 1e-5


def stored_name(name: str) -> str:
    """Where it must be a plain name, the rate dt(u) is called dt_u."""
    return f"dt_{base}" if (base := rate_of(name)) else name


def reduced(model: "Model", values: Mapping[str, Any]) -> "Model":
    """With first rates as fields, and each formula replaced by its tangent at uniform `values`.

    A relation that must be solved for, v = f, becomes ∂t v = f - v, with the same still states.
    """
    if not (model.orders or model.relations or model.derived):
        return model
    law, dimensions = Law.of(model), model.space.dimensions
    _check_uniform(law)
    names = [*law.state_fields, *law.form.solved]
    specs = {n: FieldSpec(stored_name(n), law.space[n].rank, law.space[n].pseudo) for n in names}
    space = Space(dimensions, tuple(specs.values()))
    fields = {name: expression.field_term(spec) for name, spec in specs.items()}
    sums: dict[str, list[Weighted]] = {n: [(fields[n], ())] for n in names if rate_of(n)}
    numbers: list[float] = []
    for name, tangent in _tangents(law, values).items():
        terms = [fields[used] if used else expression.product() for used in tangent]
        sums[name] = [(term, (len(numbers) + k,)) for k, term in enumerate(terms)]
        numbers += tangent.values()
    equations = {}
    for name in (*law.form.rates, *law.form.solved):
        total: dict[Term, float] = defaultdict(float)
        if name in law.form.solved:
            total[fields[name]] = -1.0
        for term, coefficient in law.terms(name):
            for part, places in substitute(term, sums, dimensions):
                if coordinates(part, space):
                    total[part] += coefficient * float(np.prod([numbers[k] for k in places]))
        equations[stored_name(name)] = total
    incompressible = map(stored_name, law.incompressible)
    return type(model)(equations, fields=space, info=model.info, incompressible=incompressible)


def _check_uniform(law: Law) -> None:
    varying = list(law.signals)
    for name, formula in law.derived.items():
        if formula == POSITION or any(
            n not in law.space and n != "pi" for n in ingredients(formula)
        ):
            varying.append(name)
    if varying:
        raise InputError(
            f"The model depends on position or time, through {varying[0]}, so it has no "
            "homogeneous state to perturb. Simulate it instead."
        )


def _tangents(law: Law, values: Mapping[str, Any]) -> dict[str, dict[str, float]]:
    """For each formula, its slope along each field, and under "" its value where they vanish."""
    used = {name for formula in law.derived.values() for name in ingredients(formula)}
    point = {n: float(values.get(n, 0.0)) for n in law.space.ranks if n in used - set(law.derived)}

    def at(**changes: float) -> dict[str, np.ndarray]:
        arrays = {name: np.array(value) for name, value in (point | changes).items()}
        return with_derived(law.derived, arrays, (), 0.0, check=False)

    tangents = {name: {"": float(at()[name])} for name in law.derived}
    for field, value in point.items():
        nudge = _NUDGE * (abs(value) or 1.0)
        above, below = at(**{field: value + nudge}), at(**{field: value - nudge})
        for name, tangent in tangents.items():
            tangent[field] = float(above[name] - below[name]) / (2 * nudge)
            tangent[""] -= tangent[field] * value
    for name, tangent in tangents.items():
        if not np.isfinite(list(tangent.values())).all():
            where = ", ".join(f"{field} = {value:g}" for field, value in point.items())
            raise InputError(f"{name} has no finite slope at {where}. Give other means.")
    return tangents
