"""Initial states: from a frame of data, or from noise about a model's mean state."""

from collections.abc import Sequence
from numbers import Integral

import numpy as np
import xarray as xr

from hydrodask.domain import Domain
from hydrodask.errors import InputError
from hydrodask.fields.resampling import fill_masked, resample
from hydrodask.model.model import Model
from hydrodask.simulation.basis import Basis
from hydrodask.simulation.problem import Converter
from hydrodask.simulation.series import from_series, to_series
from hydrodask.simulation.system import build_system
from hydrodask.simulation.trajectory import State
from hydrodask.storage.fields import FieldStore
from hydrodask.storage.layout import field_dataset, field_ranks
from hydrodask.terms.space import is_density

GridLike = int | str | Sequence[int]

NOISE = 0.01
# The noise has this many waves across the box, so that a finer grid starts from the same state.
_NOISE_WAVES = 8


def parse_grid(grid: GridLike, dimensions: int) -> tuple[int, ...]:
    """Nodes per axis, from one number for all or from "64,32"."""
    given = grid.split(",") if isinstance(grid, str) else np.ravel(grid).tolist()
    whole = all(isinstance(n, Integral) or str(n).strip().isdecimal() for n in given)
    sizes = tuple(map(int, given)) if whole else ()
    if len(sizes) not in (1, dimensions) or min(sizes) < 4:
        raise InputError(
            f"Expected a number of nodes, at least 4, once or for each of the {dimensions} axes, "
            f"but got {grid!r}. Write, for example, --grid 64."
        )
    return sizes * (dimensions // len(sizes))


def closed(domain: Domain) -> Domain:
    """The domain with its open axes made periodic."""
    return Domain(domain.bounds, tuple("periodic" if b == "open" else b for b in domain.boundaries))


def initial_state(
    frame: xr.Dataset, grid: GridLike | None = None, domain: Domain | None = None
) -> tuple[State, Domain]:
    """One frame (or the first) on the nodes of a domain that can be simulated.

    Open axes become periodic, unless a `domain` with the same box says otherwise. Masked places
    take the nearest value. The grid defaults to the data's.
    """
    if "time" in frame.dims:
        frame = frame.isel(time=0)
    source = Domain.from_attrs(frame.attrs)
    domain = domain or closed(source)
    own = tuple(frame.sizes[axis] for axis in source.axes)
    shape = own if grid is None else parse_grid(grid, source.dimensions)
    filled = frame[list(field_ranks(frame))].compute().copy()
    for name in filled.data_vars:
        variable = filled[name].transpose(..., *source.axes)
        components = variable.to_numpy().reshape(-1, *own)
        if np.isfinite(components).any():
            values = np.stack([fill_masked(component) for component in components])
            filled[name] = variable.copy(data=values.reshape(variable.shape))
    # Sampling on a coarser grid would fold short waves into long ones. They are cut off instead.
    fine = tuple(map(max, own, shape))
    moved = resample(filled, [domain.nodes(axis, size) for axis, size in enumerate(fine)])
    state = {str(name): variable.to_numpy() for name, variable in moved.data_vars.items()}
    if fine != shape:
        state = {name: _truncated(values, Basis(domain, shape)) for name, values in state.items()}
    return state, domain


class StoredFrames:
    """The frames of a store as states on a basis's nodes, read as they are needed."""

    def __init__(self, store: FieldStore, names: tuple[str, ...], basis: Basis) -> None:
        self.store, self._names, self._basis = store, names, basis
        self._recent: dict[int, State] = {}

    def state(self, index: int) -> State:
        if index not in self._recent:
            store = self.store
            frame = field_dataset(
                store.read(index, index + 1, self._names),
                time=store.time[index : index + 1],
                nodes=store.nodes,
                domain=store.domain,
            )
            self._recent = {i: state for i, state in self._recent.items() if i == index - 1}
            self._recent[index] = initial_state(frame, self._basis.shape, self._basis.domain)[0]
        return self._recent[index]

    def at(self, time: float) -> State:
        """Linear between frames."""
        known = self.store.time
        index = int(np.clip(np.searchsorted(known, time), 1, len(known) - 1))
        share = (time - known[index - 1]) / (known[index] - known[index - 1])
        before, after = self.state(index - 1), self.state(index)
        return {name: (1 - share) * before[name] + share * after[name] for name in before}


def noisy_state(
    model: Model, domain: Domain, shape: tuple[int, ...], *, seed: int = 0, noise: float = NOISE
) -> State:
    """The model's mean state plus smooth noise, whose rms is `noise` times each field's scale.

    The scale is the field's entry in `info["scales"]`, else its mean, else 1.
    """
    means, scales = mean_state(model), model.info.get("scales") or {}
    basis = Basis(domain, shape)
    system = build_system(model, basis.walls, {})
    converter = Converter(system, basis)
    top = _NOISE_WAVES * np.where(basis.walls, 2, 1)[:, None]
    random = np.random.default_rng(seed)
    draws = random.normal(size=(len(system.unknowns), *(2 * top.ravel() + 1), 2)) @ [1, 1j]
    inside = (np.abs(basis.numbers) <= top).all(axis=0) & (basis.reach > 0) & (basis.reach <= 0.75)
    amplitudes = np.zeros((len(system.unknowns), basis.size), dtype=complex)
    amplitudes[:, inside] = draws[:, *(basis.numbers + top)[:, inside]]
    noises = converter.to_state(amplitudes)
    for (name, index), parity in zip(system.unknowns, system.parities, strict=True):
        if any(parity):
            # No mean flow goes through a wall.
            means[name][index] = means[name][index[::-1]] = 0
    state = {}
    for name, values in noises.items():
        mean = np.asarray(means[name], dtype=float)
        scale = scales.get(name) or np.linalg.norm(mean) or 1.0
        rms = np.sqrt(np.mean(values**2)) or 1.0
        state[name] = mean.reshape(mean.shape + (1,) * len(shape)) + noise * scale / rms * values
    return state


def mean_state(model: Model) -> dict[str, np.ndarray]:
    """Each field's entry in `info["means"]`; without one, 1 for a density and 0 otherwise."""
    given = model.info.get("means") or {}
    means = {}
    for spec in model.space.fields:
        shape = (model.space.dimensions,) * spec.rank
        default = float(is_density(spec.name) and not spec.rank)
        try:
            mean = np.array(given.get(spec.name, default), dtype=float)
        except (TypeError, ValueError, AttributeError):
            mean = np.array(np.nan)
        if not np.isfinite(mean).all() or (mean.shape != shape and mean.any()):
            raise InputError(
                f'The model\'s info gives no usable mean for {spec.name!r}. Under "means", give '
                "a number for each scalar and a list of components for each vector."
            )
        means[spec.name] = mean if mean.shape == shape else np.zeros(shape)
    return means


def _truncated(values: np.ndarray, basis: Basis) -> np.ndarray:
    components = values.shape[: -len(basis.shape)]
    result = np.empty(components + basis.shape)
    for index in np.ndindex(components):
        parity = [index.count(axis) % 2 for axis in range(len(basis.shape))]
        result[index] = from_series(to_series(values[index], basis, parity), basis, parity)
    return result
