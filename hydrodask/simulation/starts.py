"""A start that the user describes field by field: means, arrays, functions and formulas."""

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np

from hydrodask.errors import InputError
from hydrodask.model.derived import evaluate
from hydrodask.model.law import Law
from hydrodask.model.model import Model
from hydrodask.simulation.trajectory import Grid, State
from hydrodask.terms.errors import choices
from hydrodask.terms.formula import NUMBER
from hydrodask.terms.space import AXES, rank_name


def check_names(model: Model, start: Mapping[str, Any]) -> None:
    names = Law.of(model).state_fields
    for name in start:
        if name not in names:
            raise InputError(f"The model does not start from {name!r}. {choices(name, names)}")


def shape_of(model: Model, start: Mapping[str, Any]) -> tuple[int, ...] | None:
    """The grid of the first whole array, if there is one."""
    dimensions = model.space.dimensions
    for name, value in start.items():
        rank = model.space[name].rank
        while rank and isinstance(value, list | tuple) and value:
            value, rank = max(value, key=lambda part: getattr(part, "ndim", 0)), rank - 1
        if hasattr(value, "shape") and len(value.shape) == rank + dimensions:
            return tuple(value.shape[rank:])
    return None


def described(
    model: Model, start: Mapping[str, Any], grid: Grid
) -> tuple[dict[str, np.ndarray], State]:
    """The fields that are given by their means, and those that are given whole."""
    means, state = {}, {}
    for name, value in start.items():
        rank = model.space[name].rank
        if _is_uniform(value, rank):
            means[name] = np.array(value, dtype=float)
            continue
        state[name] = values = _whole(name, value, rank, grid)
        if rank == 2:
            size = 1e-6 * np.nanmax(np.abs(values))
            if (np.abs(values - values.swapaxes(0, 1)) + np.abs(np.trace(values)) > size).any():
                raise InputError(
                    f"The start of {name} is not symmetric and traceless, as {name} is."
                )
    return means, state


def parse_starts(texts: list[str], dimensions: int) -> dict[str, Any]:
    """From texts such as "rho=1.2", "c=exp(-x^2)" and "p.y=sin(x)"."""
    start: dict[str, Any] = {}
    for text in texts:
        target, _, formula = (part.strip() for part in text.partition("="))
        name, _, axis = target.partition(".")
        if not formula or axis not in ("", *AXES[:dimensions]):
            raise InputError(
                f"Expected a field or a component with its mean or its formula, as in --start "
                f"rho=1.2 or --start 'p.x=sin(y)', but got {text!r}."
            )
        value = float(formula) if NUMBER.fullmatch(formula.removeprefix("-")) else formula
        if not axis:
            start[name] = value
            continue
        if not isinstance(start.get(name), list):
            start[name] = [0.0] * dimensions
        start[name][AXES.index(axis)] = value
    return start


def _is_uniform(value: Any, rank: int) -> bool:
    if isinstance(value, list | tuple | np.ndarray) and rank and np.iterable(value):
        return all(_is_uniform(part, rank - 1) for part in value)
    return isinstance(value, Real)


def _whole(name: str, value: Any, rank: int, grid: Grid) -> np.ndarray:
    dimensions = len(grid.shape)
    if callable(value):
        value = value(*np.meshgrid(*grid.nodes, indexing="ij"))
    if isinstance(value, str):
        value = evaluate(value, {}, grid.nodes, 0.0, name=name)
    if rank and isinstance(value, list | tuple) and len(value) == dimensions:
        return np.stack([_whole(name, part, rank - 1, grid) for part in value])
    shape = (dimensions,) * rank + grid.shape
    try:
        values = np.asarray(value, dtype=float)
    except (TypeError, ValueError):
        values = np.empty(0)
    if values.shape != shape and (rank or values.ndim):
        raise InputError(
            f"The start of {name} has shape {values.shape}, but {rank_name(rank)} on this grid has "
            f"{shape}. Give its components first, then x, y and z."
        )
    values = np.broadcast_to(values, shape)
    if not np.isfinite(values[..., grid.domain.inside(grid.nodes)]).all():
        raise InputError(f"The start of {name} holds NaN or infinity. Fill those places first.")
    return values
