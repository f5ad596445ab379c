"""Initial states: from a frame of data, or from noise about a model's mean state."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from hydrodask.domain import Domain
from hydrodask.errors import InputError
from hydrodask.estimates.frames import Arrays, GridFrames
from hydrodask.fields.resampling import fill_masked, resample
from hydrodask.geometry.parity import is_odd
from hydrodask.geometry.sides import PERIODIC, WALL
from hydrodask.model.law import Law
from hydrodask.model.model import Model
from hydrodask.model.reduction import stored_name
from hydrodask.simulation.planning import GridLike, parse_grid, resolved_shape, whole_numbers
from hydrodask.simulation.spectral.basis import ModeBasis
from hydrodask.simulation.spectral.series import from_series, to_series
from hydrodask.simulation.spectral.setup import Converter
from hydrodask.simulation.spectral.system import build_system
from hydrodask.simulation.trajectory import Grid, State
from hydrodask.storage.fields import FieldStore
from hydrodask.storage.layout import field_dataset, field_ranks
from hydrodask.terms.space import is_density, rate_name

NOISE = 0.01
# The noise stops at this share of the modes, short of those that tell of a grid too coarse.
_NOISE_REACH = 0.75
# So many waves across the box are drawn first, so that a seed gives them at any resolution.
_LONG_WAVES = 8
# The polynomial through this many frames gives a first rate.
_FRAMES_FOR_A_RATE = 5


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
    domain = domain or source.without_open_sides()
    own = tuple(frame.sizes[axis] for axis in source.axes)
    shape = own if grid is None else parse_grid(grid, source.dimensions)
    nodes = tuple(domain.nodes(axis, size) for axis, size in enumerate(shape))
    return _moved(frame, Grid(domain, nodes)), domain


def _moved(frame: xr.Dataset, grid: Grid) -> State:
    """One frame on other nodes."""
    axes, domain = grid.domain.axes, grid.domain
    own = tuple(frame.sizes[axis] for axis in axes)
    filled = frame[list(field_ranks(frame))].compute().copy()
    for name in filled.data_vars:
        variable = filled[name].transpose(..., *axes)
        components = variable.to_numpy().reshape(-1, *own)
        if np.isfinite(components).any():
            values = np.stack([fill_masked(component) for component in components])
            filled[name] = variable.copy(data=values.reshape(variable.shape))
    # Sampling on a coarser grid would fold short waves into long ones. They are cut off instead.
    fine = grid.shape if any(domain.cut) else tuple(map(max, own, grid.shape))
    nodes = [domain.nodes(axis, size) for axis, size in enumerate(fine)]
    moved = resample(filled, grid.nodes if fine == grid.shape else nodes)
    state = {str(name): variable.to_numpy() for name, variable in moved.data_vars.items()}
    if fine == grid.shape:
        return state
    return {
        name: _truncated(values, ModeBasis(domain, grid.shape)) for name, values in state.items()
    }


class MovedFrames(GridFrames):
    """A store's frames on the grid of a simulation."""

    grid: Grid

    def __init__(self, store: FieldStore, grid: Grid) -> None:
        vars(self).update(store=store, grid=grid)

    @property
    def domain(self) -> Domain:
        return self.grid.domain

    @property
    def nodes(self) -> tuple[np.ndarray, ...]:
        return self.grid.nodes

    def read(self, start: int, stop: int, names: Sequence[str] | None = None) -> Arrays:
        store = self.store
        arrays = store.read(start, stop, names)
        if all(map(np.array_equal, store.nodes, self.nodes)):
            return arrays
        frames = field_dataset(
            arrays, time=store.time[start:stop], nodes=store.nodes, domain=store.domain
        )
        states = [_moved(frames.isel(time=index), self.grid) for index in range(stop - start)]
        return {name: np.stack([state[name] for state in states]) for name in arrays}

    def first_state(self, model: Model) -> State:
        """The first frame. A rate that is not stored comes from the frames after it."""
        names = [*model.equations, *model.supplied]
        state = {name: values[0] for name, values in self.read(0, 1, names).items()}
        for name, values in state.items():
            if not np.isfinite(values).any():
                raise InputError(f"The first frame has no value of {name}. Start from a later one.")
        for name in model.orders:
            if (stored := stored_name(rate_name(name))) in self.ranks:
                state[rate_name(name)] = self.read(0, 1, [stored])[stored][0]
                continue
            time = self.time[:_FRAMES_FOR_A_RATE] - self.time[0]
            unit = time[-1] or 1.0
            powers = np.vander(time / unit, increasing=True)
            weights = np.linalg.inv(powers)[1] / unit if len(time) > 1 else np.zeros(1)
            state[rate_name(name)] = np.tensordot(weights, self.read(0, len(time), [name])[name], 1)
        return state


def tiled(data: xr.Dataset, tile: GridLike) -> xr.Dataset:
    """The first frame, repeated along each axis. Beyond a wall it goes on as its mirror image."""
    own = Domain.from_attrs(data.attrs)
    counts = whole_numbers(tile, own.dimensions, "copies", 1, "--tile 2")
    if not own.is_plain:
        raise InputError(
            "Only a plain box can be tiled, and these data have an arena or given sides."
        )
    state, domain = initial_state(data)
    for axis, count in enumerate(counts):
        for name, values in state.items():
            image, place = values, axis - own.dimensions
            if domain.mirrored[axis]:
                image = np.flip(values, place).copy()
                for index in np.ndindex(values.shape[: -own.dimensions]):
                    image[index] *= -1 if is_odd(index, axis) else 1
            state[name] = np.concatenate([(values, image)[k % 2] for k in range(count)], place)
    bounds = zip(domain.bounds, counts, strict=True)
    domain = Domain(tuple((a, a + (b - a) * n) for (a, b), n in bounds), domain.boundaries)
    nodes = [domain.nodes(k, data.sizes[axis] * counts[k]) for k, axis in enumerate(domain.axes)]
    arrays = {name: values[None] for name, values in state.items()}
    time = data["time"].to_numpy()[:1]
    larger = field_dataset(arrays, time=time, nodes=nodes, domain=domain, attrs=data.attrs)
    for name in arrays:
        larger[name].attrs = dict(data[name].attrs)
    return larger


def noisy_state(
    model: Model,
    domain: Domain,
    shape: tuple[int, ...],
    *,
    seed: int = 0,
    noise: float = NOISE,
    means: Mapping[str, Any] | None = None,
) -> State:
    """The mean state plus noise, whose rms is `noise` times each field's scale.

    The scale is the field's entry in `info["scales"]`, else its mean, else 1. The noise has every
    wavelength down to the model's own resolution, so a finer grid starts from the same state.
    """
    state = mean_state(model, means)
    ripples = unit_noise(model, domain, shape, seed)
    scales = model.info.get("scales") or {}
    for name, mean in state.items():
        for index in np.ndindex(mean.shape):
            # No mean flow goes through a wall.
            pseudo, walls = model.space[name].pseudo, np.flatnonzero(domain.mirrored).tolist()
            mean[index] *= not any(is_odd(index, axis, pseudo) for axis in walls)
        size = noise * (scales.get(name) or np.linalg.norm(mean) or 1.0)
        size *= name in model.equations
        state[name] = mean.reshape(mean.shape + (1,) * len(shape)) + size * ripples[name]
    return state


def unit_noise(model: Model, domain: Domain, shape: tuple[int, ...], seed: int) -> State:
    """For each field, random waves with no mean and an rms of 1."""
    box = Domain(domain.bounds, tuple(WALL if each else PERIODIC for each in domain.mirrored))
    basis, random = ModeBasis(box, shape), np.random.default_rng(seed)
    system = build_system(model, basis.walls, {})
    finest = ModeBasis(box, resolved_shape(model, domain) or shape).highest
    long = _LONG_WAVES * np.where(basis.walls, 2, 1)
    top = np.maximum((_NOISE_REACH * np.array(finest)).astype(int), long)
    # A grid far coarser than the model's has no use for all those draws.
    top = np.minimum(top, np.maximum(4 * np.array(basis.highest), long))
    amplitudes = np.zeros((len(system.unknowns), basis.size), dtype=complex)
    usable = (basis.reach > 0) & (basis.reach <= _NOISE_REACH)
    for reach in (long[:, None], top[:, None]):
        draws = random.normal(size=(len(system.unknowns), *(2 * reach.ravel() + 1), 2)) @ [1, 1j]
        inside = usable & (np.abs(basis.numbers) <= reach).all(axis=0)
        amplitudes[:, inside] = draws[:, *(basis.numbers + reach)[:, inside]]
        usable &= ~inside
    state = Converter(system, basis).to_state(amplitudes)
    return {name: values / (np.sqrt(np.mean(values**2)) or 1.0) for name, values in state.items()}


def mean_state(model: Model, given: Mapping[str, Any] | None = None) -> dict[str, np.ndarray]:
    """Each field's `given` mean, or that in `info["means"]`, or else 1 for a density and 0."""
    known, means = model.info.get("means") or {}, {}
    for spec in map(model.space.__getitem__, Law.of(model).state_fields):
        shape = (model.space.dimensions,) * spec.rank
        default = float(is_density(spec.name) and not spec.rank)
        try:
            mean = np.array({**known, **(given or {})}.get(spec.name, default), dtype=float)
        except (TypeError, ValueError):
            mean = np.array(np.nan)
        if not np.isfinite(mean).all() or (mean.shape != shape and mean.any()):
            raise InputError(
                f'There is no usable mean for {spec.name!r}. At the start, or under "means" in the '
                "model, give a number for each scalar and a list of components for each vector."
            )
        means[spec.name] = mean if mean.shape == shape else np.zeros(shape)
    return means


def _truncated(values: np.ndarray, basis: ModeBasis) -> np.ndarray:
    components = values.shape[: -len(basis.shape)]
    result = np.empty(components + basis.shape)
    for index in np.ndindex(components):
        parity = [index.count(axis) % 2 for axis in range(len(basis.shape))]
        result[index] = from_series(to_series(values[index], basis, parity), basis, parity)
    return result
