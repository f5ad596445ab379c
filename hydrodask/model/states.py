"""Homogeneous states: the roots of a model's terms without derivatives."""

from collections.abc import Container, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.linalg import null_space

from hydrodask.errors import InputError
from hydrodask.model.reduction import reduced
from hydrodask.terms.expansion import Index, expand
from hydrodask.terms.space import AXES, is_density, rank_name
from hydrodask.terms.span import collect

if TYPE_CHECKING:
    from hydrodask.model.model import Model

_STARTS = 40
_ITERATIONS = 60
# In units where the terms balance at amplitude one.
_SAME = 1e-4


class State(dict[str, np.ndarray]):
    """A uniform value for each field. One with a `frequency` turns anticlockwise at that rate."""

    frequency: float = 0.0

    def to_json(self) -> dict[str, Any]:
        fields = {name: value.tolist() for name, value in self.items()}
        return {"fields": fields, "frequency": self.frequency}


def evolved_components(model: "Model") -> list[tuple[str, Index]]:
    d = model.space.dimensions
    return [(name, each) for name in model.equations for each in model.space[name].components(d)]


def uniform_state(model: "Model", values: Mapping[str, Any]) -> State:
    """Check given values and fill in zeros. A plain number gives a vector along x."""
    d, state = model.space.dimensions, State()
    for spec in model.space.fields:
        try:
            value = np.array(values.get(spec.name, 0.0), dtype=float)
        except (TypeError, ValueError):
            value = np.array(np.nan)
        if value.ndim == 0 and (spec.rank == 1 or value == 0):
            value = value * np.eye(d)[0] if spec.rank == 1 else np.zeros((d,) * spec.rank)
        if value.shape != (d,) * spec.rank or not np.isfinite(value).all():
            raise InputError(
                f"The uniform value of {spec.name} must be {rank_name(spec.rank)} in {d}D, and "
                f"finite, not {values[spec.name]!r}."
            )
        state[spec.name] = value
    return state


def preferred_axes(model: "Model") -> list[int]:
    """The axes that the model's terms single out."""
    entries = (entry for equation in model.all_equations.values() for entry in equation.entries)
    nodes = [node for entry in entries for node in entry.term.walk()]
    marks = {node.name if node.operator == "unit" else node.operator for node in nodes}
    return [i for i, axis in enumerate(AXES) if marks & {f"d{axis}", f"e{axis}"}]


def homogeneous_states(model: "Model", means: Mapping[str, Any] | None = None) -> list[State]:
    """Uniform states that stand still or turn steadily, the nearest to `means` first.

    What is conserved or supplied keeps its value in `means`, by default the model's own. States
    that a symmetry relates count once, and a continuous family by its members near the means and
    near zero. Roots come from Newton's method with many fixed starts. Negative densities are left
    out. For a model with formulas, only the nearest state is sought.
    """
    given = model.info.get("means", {}) if means is None else means
    states = _polynomial_states(reduced(model, given), given)
    if not model.derived:
        return states
    # Each formula was replaced by its tangent, so this is Newton's method for the nearest state.
    for _ in range(_ITERATIONS):
        if not states:
            break
        last = states[0]
        states = _polynomial_states(reduced(model, last), {**given, **last})
        if states and all(np.allclose(states[0][name], last[name], 1e-8, 0) for name in last):
            return states[:1]
    return []


def _polynomial_states(model: "Model", given: Mapping[str, Any]) -> list[State]:
    mean = uniform_state(model, given)
    system = _UniformSystem.of(model, mean)
    for name in [*model.equations, *model.supplied]:
        held = name in model.supplied or is_density(name)
        if held and name not in given and not system.settles(name):
            raise InputError(
                f"The homogeneous states depend on the mean of {name}, which the equations do not "
                f"settle. Give it, as in means={{{name!r}: 1.0}}."
            )
    states = [system.orient(state) for state in system.solve()]
    states = [s for s in states if all(s[name].min() >= 0 for name in s if is_density(name))]
    return sorted(
        states, key=lambda s: (bool(s.frequency), system.distance(s, given), system.distance(s, s))
    )


@dataclass(frozen=True)
class _UniformSystem:
    """dy/dt = weights @ prod(y**exponents), for the components that change, in natural units."""

    model: "Model"
    mean: State
    free: list[tuple[str, Index]]
    exponents: np.ndarray
    weights: np.ndarray
    scales: dict[str, float]
    rate: float

    @classmethod
    def of(cls, model: "Model", mean: State) -> "_UniformSystem":
        rates = {key: list(_uniform_terms(model, *key)) for key in evolved_components(model)}
        free = [key for key, terms in rates.items() if terms]
        table = collect(
            (
                (row, tuple(factors.count(each) for each in free)),
                weight * np.prod([mean[f][c] for f, c in factors if (f, c) not in free]),
            )
            for row, key in enumerate(free)
            for factors, weight in rates[key]
        )
        monomials = sorted({powers for _, powers in table})
        exponents = np.array(monomials, dtype=int).reshape(len(monomials), len(free))
        weights = np.zeros((len(free), len(monomials)))
        for (row, powers), weight in table.items():
            weights[row, monomials.index(powers)] = weight
        # The amplitudes and the rate that bring all coefficients nearest to one.
        names = list(mean)
        owner = np.eye(len(names))[[names.index(name) for name, _ in free]]
        rows, columns = np.nonzero(weights)
        design = np.column_stack([exponents[columns] @ owner - owner[rows], -np.ones(len(rows))])
        logs = np.linalg.lstsq(design, -np.log(np.abs(weights[rows, columns])), rcond=None)[0]
        weights[rows, columns] *= np.exp(design @ logs)
        scales = dict(zip(names, np.exp(logs[:-1]), strict=True))
        return cls(model, mean, free, exponents, weights, scales, float(np.exp(logs[-1])))

    @property
    def turnable(self) -> bool:
        """Whether a state may be rotated and stay one."""
        changing = {name for name, _ in self.free}
        held = [value for name, value in self.mean.items() if name not in changing and value.ndim]
        return not preferred_axes(self.model) and not any(value.any() for value in held)

    @cached_property
    def laws(self) -> np.ndarray:
        """Sums that the equations keep, as of two species that turn into each other."""
        return null_space(np.vstack([self.weights.T, self._generator().T]), rcond=1e-12).T

    def settles(self, name: str) -> bool:
        """Whether the equations give a scalar field its value, whatever its mean."""
        key = (name, ())
        return key in self.free and not (np.abs(self.laws[:, self.free.index(key)]) > 1e-9).any()

    def solve(self) -> list[State]:
        if not self.free:
            return [self.mean]
        random = np.random.default_rng(0)
        shape = (_STARTS, len(self.free))
        starts = random.normal(size=shape) * 10 ** random.uniform(-1.5, 1.5, (_STARTS, 1))
        starts[:2] = np.zeros(shape[1]), self._pack(self.mean)
        # Half the starts hold whole fields at zero, to find the states that lack them.
        for name in self.mean:
            absent = np.flatnonzero(random.random(_STARTS // 2) < 0.5) + _STARTS // 2
            starts[absent] *= [field != name for field, _ in self.free]
        roots = self._newton(starts)
        neighbours = self._newton(roots[:, :-1] * random.uniform(1.01, 1.02, shape))
        found: list[tuple[np.ndarray, State]] = []
        for i in np.flatnonzero(np.isfinite(roots).all(axis=1)):
            state = self._unpack(roots[i])
            mark = self._invariants(state)
            isolated = _same(mark, self._invariants(self._unpack(neighbours[i])))
            if (isolated or (i < 2 and not state.frequency)) and not any(
                _same(mark, other) for other, _ in found
            ):
                found.append((mark, state))
        return [state for _, state in found]

    def distance(self, state: State, names: Container[str]) -> float:
        """From the means, in the named fields, without rounding error to break a tie."""
        gaps = [
            np.linalg.norm(state[name] - self.mean[name]) / scale
            for name, scale in self.scales.items()
            if name in names
        ]
        return round(float(sum(gaps)), 8)

    def orient(self, state: State) -> State:
        """Turn an ordered state to the direction of the means, or else of x."""
        ordered = [name for name, value in state.items() if value.ndim and value.any()]
        if not ordered or not self.turnable:
            return state
        name = min(ordered, key=lambda each: state[each].ndim)
        turn = _frame(self.mean[name]) @ _frame(state[name]).T
        for each in ordered:
            value = turn @ state[each] if state[each].ndim == 1 else turn @ state[each] @ turn.T
            state[each] = np.where(np.abs(value) > 1e-12 * np.abs(value).max(), value, 0.0)
        return state

    def _newton(self, starts: np.ndarray) -> np.ndarray:
        """Roots (y, frequency), with NaN where a start leads to none."""
        size = len(self.free)
        spin, laws = self._generator(), self.laws
        lowered = np.maximum(self.exponents[:, None, :] - np.eye(size, dtype=int), 0)
        totals = laws @ self._pack(self.mean)
        y = starts
        for _ in range(_ITERATIONS):
            y = np.where(np.abs(y) < 1e8, y, 0.0)
            monomials = np.prod(y[:, None, :] ** self.exponents, axis=-1)
            rates, turned = monomials @ self.weights.T, y @ spin.T
            # The part of the change that is a pure rotation sets the frequency.
            frequency = (rates * turned).sum(axis=1) / ((turned**2).sum(axis=1) + 1e-300)
            residual = np.hstack([rates - frequency[:, None] * turned, y @ laws.T - totals])
            size_of_terms = (np.abs(monomials) @ np.abs(self.weights).T).max(axis=1)
            settled = np.abs(residual).max(axis=1) <= 1e-13 * size_of_terms + 1e-15 * (
                np.abs(totals).sum() + (np.abs(y).max(axis=1) < _SAME)
            )
            if settled.all():
                break
            slopes = self.exponents * np.prod(y[:, None, None, :] ** lowered, axis=-1)
            jacobian = np.zeros((len(y), size + len(laws), size + 1))
            jacobian[:, :size, :size] = self.weights @ slopes - frequency[:, None, None] * spin
            jacobian[:, :size, size] = -turned
            jacobian[:, size:, :size] = laws
            step = (np.linalg.pinv(jacobian, rcond=1e-10) @ residual[..., None])[:, :size, 0]
            y = np.where(settled[:, None], y, y - step)
        return np.where(settled[:, None], np.column_stack([y, frequency]), np.nan)

    def _generator(self) -> np.ndarray:
        """d(y)/d(angle) under rotation of the plane, or zero where states cannot turn."""
        spin = np.zeros((len(self.free),) * 2)
        if self.model.space.dimensions == 2 and self.turnable:
            for i, (name, component) in enumerate(self.free):
                if component and component[-1] == 1:
                    spin[i, i - 1], spin[i - 1, i] = np.array([1, -1]) * self.mean[name].ndim
        return spin

    def _pack(self, state: State) -> np.ndarray:
        return np.array([state[name][index] / self.scales[name] for name, index in self.free])

    def _unpack(self, root: np.ndarray) -> State:
        state = State({name: value.copy() for name, value in self.mean.items()})
        for (name, index), value in zip(self.free, root, strict=False):
            state[name][index] = state[name][index[::-1]] = value * self.scales[name]
        for name in {name for name, _ in self.free}:
            value = state[name]
            if value.ndim == 2:
                value[-1, -1] = -np.trace(value[:-1, :-1])
            if np.abs(value).max() < _SAME * self.scales[name]:
                value[...] = 0
        if abs(root[-1]) > 1e-9 and any(value.ndim and value.any() for value in state.values()):
            state.frequency = float(root[-1] * self.rate)
        return state

    def _invariants(self, state: State) -> np.ndarray:
        """Numbers that the model's symmetries leave alone."""
        d = self.model.space.dimensions
        values = [value / self.scales[name] for name, value in state.items()]
        vectors = [value for value in values if value.ndim == 1]
        vectors += [np.eye(d)[axis] for axis in preferred_axes(self.model)]
        tensors = [np.eye(d), *(value for value in values if value.ndim == 2)]
        return np.array(
            [value for value in values if not value.ndim]
            + [a @ tensor @ b for tensor in tensors for a in vectors for b in vectors]
            + [np.trace(a @ b @ c) for a in tensors for b in tensors for c in tensors]
        )


def _uniform_terms(
    model: "Model", field: str, component: Index
) -> Iterator[tuple[list[tuple[str, Index]], float]]:
    for entry in model.equations[field].entries:
        if entry.coefficient and not entry.term.derivative_order:
            for monomial, weight in expand(entry.term, model.space)[component].items():
                yield [(jet.field, jet.component) for jet in monomial], entry.coefficient * weight


def _same(first: np.ndarray, second: np.ndarray) -> bool:
    return np.allclose(first, second, rtol=_SAME, atol=1e-11 * np.abs(first).max())


def _frame(value: np.ndarray) -> np.ndarray:
    """A rotation whose first column is a vector's direction, or a tensor's main axis."""
    d = len(value)
    if not value.any():
        return np.eye(d)
    if value.ndim == 2:
        levels, axes = np.linalg.eigh(value)
        frame = axes[:, ::-1] if levels[-1] >= -levels[0] * (1 - _SAME) else axes
    else:
        frame = np.linalg.qr(np.column_stack([value, np.eye(d)]))[0]
        frame = frame * np.sign(frame[:, 0] @ value)
    if d > 1:
        frame[:, -1] *= np.sign(np.linalg.det(frame))
    return frame
