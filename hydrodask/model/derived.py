"""Derived fields: formulas of scalar fields, position and time; the position; given signals."""

import operator
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hydrodask.errors import InputError
from hydrodask.storage import files
from hydrodask.terms.errors import TermError, choices
from hydrodask.terms.formula import NUMBER, Formula, parse_formula
from hydrodask.terms.space import AXES

POSITION = "position"

ARITHMETIC: dict[str, Callable] = {
    "+": operator.add, "-": operator.sub, "*": operator.mul, "/": operator.truediv,
    "^": operator.pow, "negative": operator.neg,
}  # fmt: skip
_RULES: dict[str, Callable] = ARITHMETIC | {
    "sin": np.sin, "cos": np.cos, "tan": np.tan, "atan": np.arctan, "sinh": np.sinh,
    "cosh": np.cosh, "tanh": np.tanh, "exp": np.exp, "log": np.log, "sqrt": np.sqrt, "abs": np.abs,
    "sign": np.sign, "step": lambda value: np.heaviside(value, 0.0), "min": np.minimum,
    "max": np.maximum, "atan2": np.arctan2,
}  # fmt: skip


@dataclass(frozen=True)
class Signal:
    """A value that is the same everywhere, given at some times and linear between them."""

    time: tuple[float, ...]
    value: tuple[float, ...]

    def __post_init__(self) -> None:
        try:
            table = np.array([self.time, self.value], dtype=float)
        except (TypeError, ValueError):
            table = np.empty(0)
        if table.ndim != 2 or table.shape[1] < 2 or not np.isfinite(table).all():
            raise InputError("A signal needs as many finite times as values, and at least two.")
        if (backward := np.diff(table[0]) <= 0).any():
            raise InputError(
                f"The times of a signal must ascend, but do not after "
                f"t = {table[0, backward.argmax()]:g}. Sort them and drop repeats."
            )
        object.__setattr__(self, "time", tuple(table[0].tolist()))
        object.__setattr__(self, "value", tuple(table[1].tolist()))

    @classmethod
    def load(cls, path: files.PathLike) -> "Signal":
        """From a text file with a time and a value on each line, perhaps under a header."""
        lines = files.read_bytes(path).decode("utf-8-sig", errors="replace").splitlines()
        rows: list[list[float]] = []
        headers = 0
        for number, line in enumerate(lines, 1):
            cells = re.split(r"\s*[,;]\s*|\s+", line.partition("#")[0].strip())
            numeric = [bool(NUMBER.fullmatch(re.sub("^[-+]", "", cell))) for cell in cells]
            if numeric == [True, True]:
                rows.append([float(cell) for cell in cells])
            elif any(cells) and (any(numeric) or rows or (headers := headers + 1) > 1):
                raise InputError(
                    f"{path}, line {number}: expected a time and a value, as in 0.5,1.2, but got "
                    f"{line[:60]!r}."
                )
        try:
            return cls(tuple(row[0] for row in rows), tuple(row[1] for row in rows))
        except InputError as error:
            raise InputError(f"{path}: {error}") from None

    def check_covers(self, times: ArrayLike, name: str) -> None:
        first, last = self.time[0], self.time[-1]
        slack = 1e-9 * (last - first)
        if np.min(times) < first - slack or np.max(times) > last + slack:
            raise InputError(
                f"The signal {name} is given from t = {first:.10g} to {last:.10g}, but is needed "
                f"from {np.min(times):.10g} to {np.max(times):.10g}. Extend it, or use less time."
            )

    def __str__(self) -> str:
        return f"a signal given from t = {self.time[0]:g} to {self.time[-1]:g}"


Definition = str | Signal


def definition_of(name: str, given: Any) -> Definition:
    """A definition as a model keeps it, from a user's or a file's."""
    if isinstance(given, Mapping) and set(given) == {"time", "value"}:
        return Signal(given["time"], given["value"])
    if not isinstance(given, str | Signal):
        raise InputError(
            f'The derived field {name} is a formula such as "rho/(1+rho)", "position", or a signal '
            f'{{"time": [...], "value": [...]}}, not {given!r}.'
        )
    return given


def formula_of(definition: Definition) -> Formula | None:
    if isinstance(definition, Signal) or definition == POSITION:
        return None
    try:
        return parse_formula(definition)
    except TermError as error:
        raise InputError(str(error)) from None


def ingredients(definition: Definition) -> tuple[str, ...]:
    """The names that a definition uses, which may be x, y, z, t and pi."""
    formula = formula_of(definition)
    return formula.names if formula else ()


def evaluate(
    formula: Definition,
    arrays: Mapping[str, np.ndarray],
    nodes: Sequence[np.ndarray],
    time: ArrayLike,
    *,
    name: str = "",
    check: bool = True,
) -> np.ndarray:
    """A derived field, shaped (*time.shape, *components, *grid) like the `arrays`.

    It is NaN wherever a field that it uses is. With `check`, any other value that is not finite
    raises an InputError that names the place.
    """
    time, grid = np.asarray(time, dtype=float), tuple(map(len, nodes))
    axes = np.meshgrid(*nodes, indexing="ij", sparse=True)
    moments = time.reshape(time.shape + (1,) * len(grid))
    if isinstance(formula, Signal):
        formula.check_covers(time, name)
        return np.interp(moments, formula.time, formula.value) + np.zeros(grid)
    if (parsed := formula_of(formula)) is None:
        return np.stack(np.broadcast_arrays(*axes)) + 0 * moments[..., None]
    known = {**dict(zip(AXES, axes, strict=False)), "t": moments, "pi": np.float64(np.pi), **arrays}
    for each in parsed.names:
        if each not in known:
            raise InputError(
                f"Formula {formula!r}: There is no field {each!r}. {choices(each, known)}"
            )
    with np.errstate(all="ignore"):
        values = parsed.fold(
            lambda leaf: known[leaf.value] if leaf.operator == "name" else np.float64(leaf.value),
            _RULES,
        ) + np.zeros(time.shape + grid)
    if check and not np.isfinite(values).all():
        _check_finite(f"{name} = {formula}" if name and name != formula else formula, values, known)
    return values


def _check_finite(label: str, values: np.ndarray, known: Mapping[str, np.ndarray]) -> None:
    used = parse_formula(label.rpartition(" = ")[2]).names
    shown = [name for name in dict.fromkeys(["t", *AXES, *used]) if name in known and name != "pi"]
    columns = {name: np.broadcast_to(known[name], values.shape) for name in shown}
    faulty = ~np.isfinite(values) & np.all([np.isfinite(each) for each in columns.values()], axis=0)
    if faulty.any():
        first = tuple(np.argwhere(faulty)[0])
        place = ", ".join(f"{name} = {column[first]:.6g}" for name, column in columns.items())
        raise InputError(
            f"The term {label} is not finite at {faulty.sum():,} of {faulty.size:,} points, first "
            f"where {place}. Change the formula so that it holds on all the data."
        )


def with_derived(
    derived: Mapping[str, Definition],
    arrays: Mapping[str, np.ndarray],
    nodes: Sequence[np.ndarray],
    time: ArrayLike,
    *,
    check: bool = True,
) -> dict[str, np.ndarray]:
    """The arrays with the `derived` fields of a model or a library added."""
    arrays = dict(arrays)
    for name, definition in derived.items():
        arrays[name] = evaluate(definition, arrays, nodes, time, name=name, check=check)
    return arrays
