"""Which solver suits a run. The choice rests on the terms and the data, never on coefficients."""

import numpy as np

from hydrodask.errors import InputError
from hydrodask.model.derived import POSITION, evaluate, ingredients
from hydrodask.model.law import Law
from hydrodask.simulation.trajectory import Grid, State
from hydrodask.terms.space import AXES

SPECTRAL, VOLUMES, DEDALUS = "spectral", "volumes", "dedalus"
SOLVERS = ("auto", "builtin", SPECTRAL, VOLUMES, DEDALUS)

# Below this share of its mean a density is as good as absent, and ripples would make it negative.
_EMPTY = 0.02
# A field with more of its rms than this in its last cells' zigzag has an edge that modes ring at.
_ROUGH = 0.03


def check_solver(name: str) -> None:
    if name not in SOLVERS:
        raise InputError(
            f"There is no solver {name!r}. Choose builtin or dedalus, or one of the two built-in "
            "methods, spectral and volumes."
        )


def choose_solver(asked: str, law: Law, state: State, grid: Grid) -> str:
    """Spectral for smooth fields in a periodic or walled box, and finite volumes otherwise."""
    check_solver(asked)
    if asked in (VOLUMES, DEDALUS):
        return asked
    obstacle = _obstacle_to_modes(law, state, grid)
    if asked == SPECTRAL and obstacle:
        raise InputError(f"The spectral solver cannot run this: {obstacle}. Use --solver volumes.")
    if obstacle:
        return VOLUMES
    if asked == SPECTRAL or law.incompressible or law.form.solved or law.form.derivative_order > 4:
        return SPECTRAL
    return VOLUMES if _forms_shocks(law) or _has_fronts(law, state, grid) else SPECTRAL


def _obstacle_to_modes(law: Law, state: State, grid: Grid) -> str | None:
    domain = grid.domain
    if not domain.is_plain or any(domain.cut):
        return "it needs a box with each axis periodic or between walls"
    for axis, nodes in enumerate(grid.nodes):
        offsets = nodes - domain.even_nodes(axis, len(nodes))
        # On a periodic axis it does not matter where the nodes begin.
        offsets = offsets - offsets[0] * domain.periodic[axis]
        if np.abs(offsets).max() > 1e-3 * domain.lengths[axis] / len(nodes):
            return "the nodes are not the centres of equal cells"
    known = dict(state)
    for name, formula in law.derived.items():
        if formula == POSITION:
            return "the position does not repeat beyond the box"
        values = evaluate(formula, known, grid.nodes, 1.0, check=False)
        for axis in range(domain.dimensions):
            placed = AXES[axis] in ingredients(formula) and AXES[axis] not in law.space
            if placed and not _repeats(formula, values, known, grid, axis):
                return f"{formula} does not repeat beyond the box"
        known[name] = values
    return None


def _repeats(formula: str, here: np.ndarray, known: State, grid: Grid, axis: int) -> bool:
    nodes, domain = list(grid.nodes), grid.domain
    if domain.periodic[axis]:
        images = [nodes[axis] + domain.lengths[axis]]
    else:
        images = [2 * wall - nodes[axis] for wall in domain.bounds[axis]]
    for nodes[axis] in images:
        there = evaluate(formula, known, nodes, 1.0, check=False)
        if not np.abs(there - here).max() <= 1e-4 * np.abs(there).max():
            return False
    return True


def _forms_shocks(law: Law) -> bool:
    """Waves whose speed depends on the fields steepen, if nothing of higher order resists."""
    return law.form.inviscid_order == 1 and is_nonlinear(law, derivatives=1)


def _has_fronts(law: Law, state: State, grid: Grid) -> bool:
    for name in set(grid.densities) & set(law.form.rates):
        values = state[name]
        if values.mean() <= 0 or values.min() > _EMPTY * values.mean():
            continue
        zigzags = (np.diff(values, 4, axis) / 16 for axis in range(values.ndim))
        rough = any(each.size and each.std() > _ROUGH * values.std() for each in zigzags)
        # Growth, or a mobility that changes sign, amplifies the faintest negative ripple.
        if rough or is_nonlinear(law, derivatives=0):
            return True
    return False


def is_nonlinear(law: Law, *, derivatives: int) -> bool:
    """Whether a term with at least so many derivatives is nonlinear in the evolved fields."""
    weights = dict.fromkeys(law.form.rates, 1)
    for name, formula in law.derived.items():
        weights[name] = 2 * any(weights.get(used) for used in ingredients(formula))
    return any(
        sum(weights.get(name, 0) * power for name, power in term.field_powers.items()) > 1
        for term in law.form.terms
        if term.derivative_order >= derivatives
    )
