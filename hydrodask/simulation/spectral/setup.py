"""A checked simulation task, and what solvers that use modes do around their steps."""

import functools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from hydrodask.domain import Domain
from hydrodask.errors import InputError
from hydrodask.model.law import Law
from hydrodask.model.model import Model
from hydrodask.parallel import worker_memory
from hydrodask.simulation.checks import checked_field, checked_times, given_field
from hydrodask.simulation.spectral.basis import ModeBasis
from hydrodask.simulation.spectral.exponential import MATRICES, WORKSPACE_ROWS
from hydrodask.simulation.spectral.system import System, split_law
from hydrodask.simulation.spectral.transforms import ToGrid, ToModes, cell_order, mirror_signs
from hydrodask.simulation.trajectory import RUNAWAY, Ending, State, Supply, reason_for

_OUTER_MODES = 0.8
_COARSE_TAIL = 0.03


@dataclass(frozen=True)
class Setup:
    """`initial` holds the departure from the system's reference state, (rows, modes)."""

    system: System
    basis: ModeBasis
    times: np.ndarray
    converter: "Converter"
    initial: np.ndarray
    supply: Supply | None
    law: Law

    def relation_system(self, name: str) -> System:
        """The right side of a relation that is solved for, on the same rows."""
        rows = zip(self.system.unknowns, self.system.reference, strict=True)
        means = {field: mean for (field, _), mean in rows}
        return split_law(self.law, self.basis.walls, means, (name,))

    @functools.cached_property
    def field_of_row(self) -> np.ndarray:
        fields = self.system.fields
        return np.array([fields.index(name) for name, _ in self.system.unknowns])

    @functools.cached_property
    def ceiling(self) -> float:
        """The rms above which a field has blown up."""
        size = max(self._sizes(self.initial).max(), *map(abs, self.system.reference))
        return RUNAWAY * size if size else math.inf

    @functools.cached_property
    def _bands(self) -> np.ndarray:
        """Weights for a mean square: over all modes, all but the mean, and the outer ones."""
        return self.basis.multiplicity * (self.basis.reach > np.array([[-1], [0], [_OUTER_MODES]]))

    def _sizes(self, amplitudes: np.ndarray) -> np.ndarray:
        """The rms of each field in each of those bands."""
        powers = self._bands @ (amplitudes.real**2 + amplitudes.imag**2).T
        return np.sqrt([np.bincount(self.field_of_row, power) for power in powers])

    def tail(self, amplitudes: np.ndarray) -> float:
        """The largest share of an evolved field's rms variation that lies in the outer modes."""
        whole, varying, outer = self._sizes(amplitudes)
        # What is left of a pattern that has died out may be as rough as it likes.
        floor = 1e-6 * max(whole.max(), *map(abs, self.system.reference), 1e-300)
        shares = outer / np.maximum(varying, floor)
        shares[self.field_of_row[[*self.system.supplied, *self.system.computed]]] = 0
        return float(shares.max())

    def with_supplied(self, given: Mapping[str, np.ndarray]) -> np.ndarray:
        """The initial amplitudes, with those of the supplied rows taken from `given`."""
        state = self.converter.to_state(self.initial)
        names = {self.system.unknowns[row][0] for row in self.system.supplied}
        state |= {name: checked_field(given, name, state[name].shape) for name in names}
        return self.converter.to_amplitudes(state)

    def ending(self, outcome: str, time: float, steps: int, step: float, tail: float) -> Ending:
        warnings = []
        if tail > _COARSE_TAIL:
            finer = ",".join(str(2 * size) for size in self.basis.shape)
            warnings.append(
                f"The grid of {grid_text(self.basis.shape)} is too coarse: up to {tail:.0%} of a "
                f"field's variation lay in the outer fifth of its modes. Try --grid {finer}, or "
                "--diffusivity if the model forms shocks."
            )
        reason = reason_for(outcome, time, steps, step)
        return Ending(
            outcome=outcome, reason=reason, end_time=time, steps=steps, tail=tail,
            warnings=tuple(warnings),
        )  # fmt: skip


class Converter:
    """Between whole fields on the domain's nodes and the amplitudes of the system's rows."""

    def __init__(self, system: System, basis: ModeBasis) -> None:
        self._system, self._basis = system, basis
        zero = (0,) * len(basis.shape)
        channels = [(row, zero, parity) for row, parity in enumerate(system.parities)]
        self._to_grid = ToGrid(basis, basis.shape, channels)
        self._to_modes = ToModes(basis, basis.shape, channels)
        self._cells = cell_order(basis)
        self._samples = np.argsort(self._cells)
        self._signs = np.array([mirror_signs(basis.shape, parity) for parity in system.parities])
        self._reference = np.array(system.reference)[:, None]

    def to_amplitudes(self, state: Mapping[str, np.ndarray]) -> np.ndarray:
        values = np.array([state[name][index].ravel() for name, index in self._system.unknowns])
        samples = (values - self._reference).take(self._cells, axis=1) * self._signs
        amplitudes = np.zeros((len(values), self._basis.size), dtype=complex)
        self._to_modes(samples, amplitudes)
        return amplitudes

    def to_state(self, amplitudes: np.ndarray) -> State:
        return self.assemble(self.to_rows(amplitudes))

    def to_rows(self, amplitudes: np.ndarray) -> np.ndarray:
        """Each row's departure from the reference state, on the nodes."""
        samples = self._to_grid(amplitudes) * self._signs
        return samples.take(self._samples, axis=1).reshape(-1, *self._basis.shape)

    def assemble(self, rows: np.ndarray) -> State:
        """Whole fields from such departures."""
        shape, system = self._basis.shape, self._system
        state: State = {}
        for (name, index), mean, values in zip(
            system.unknowns, system.reference, rows, strict=True
        ):
            if name not in state:
                state[name] = np.zeros((len(shape),) * len(index) + shape)
            state[name][index] = state[name][index[::-1]] = values + mean
            if len(index) == 2 and index[0] == index[1]:
                state[name][-1, -1] -= state[name][index]
        return state


def pose(
    model: Model,
    state: Mapping[str, np.ndarray],
    domain: Domain,
    times: Sequence[float] | np.ndarray,
    *,
    diffusivity: float,
    supplied: Supply | None,
) -> Setup:
    """Check the inputs of a run and put them in the solvers' terms."""
    dimensions = model.space.dimensions
    check_domain(model, domain)
    times, law = checked_times(times), Law.of(model, diffusivity)
    names = law.state_fields
    shape = np.shape(given_field(state, names[0]))[-dimensions:]
    if len(shape) < dimensions or min(shape) < 3:
        raise InputError(
            f"The grid is {shape}. Give at least 3 nodes on each of {dimensions} axes."
        )
    state = {n: checked_field(state, n, (dimensions,) * model.space[n].rank + shape) for n in names}
    basis = ModeBasis(domain, shape)
    means = {name: float(values.mean()) for name, values in state.items()}
    system = split_law(law, basis.walls, means, tuple(law.form.rates))
    for name in law.computed_fields:
        state[name] = np.zeros((dimensions,) * law.space[name].rank + shape)
    converter = Converter(system, basis)
    supply = supplied if system.supplied else None
    return Setup(system, basis, times, converter, converter.to_amplitudes(state), supply, law)


def check_domain(model: Model, domain: Domain) -> None:
    if domain.dimensions != model.space.dimensions:
        raise InputError(
            f"The model is {model.space.dimensions}D but the box is {domain.dimensions}D. Give a "
            "box and an initial state of the model's dimension."
        )
    if domain.has_open_side:
        raise InputError("An open boundary cannot be simulated. Choose periodic or wall.")


def check_size(system: System, basis: ModeBasis, *, ranks: int | None = None) -> None:
    """Refuse a grid whose arrays would not fit, in the built-in solver or on `ranks` of Dedalus."""
    rows, dimensions = len(system.unknowns), len(basis.shape)
    padded = math.prod(basis.padded(system.degree))
    channels = len(system.jets) + len(system.products)
    needed = 8 * math.prod(basis.shape) * rows * (2 * dimensions + 10)
    if ranks is None:
        # Two propagators, and the arrays that build a third.
        needed += (
            16 * basis.size * (rows**2 * (4 * MATRICES + 4) + rows * WORKSPACE_ROWS + channels)
        )
        needed += 8 * padded * (channels + 4 * (dimensions + 1))
    else:
        # Dedalus holds every intermediate of an expression as a field on the mirrored box.
        operands = sum(len(m) + 1 for each in system.products.values() for m in each)
        needed += 8 * len(basis.mirrors) * padded * (3 * rows + channels + operands) // ranks
    available = worker_memory()
    if needed > available:
        shrink = (available / needed) ** (1 / dimensions)
        smaller = ",".join(str(max(4, int(0.9 * shrink * size))) for size in basis.shape)
        raise InputError(
            f"A grid of {grid_text(basis.shape)} needs about {needed / 1e9:,.1f} GB for this "
            f"model, and a worker has {available / 1e9:,.1f} GB. Use --grid {smaller} or smaller."
        )


def grid_text(shape: Sequence[int]) -> str:
    return " x ".join(map(str, shape)) + " nodes"
