"""Exact derivatives of stored fields at sample points.

Terms are expanded by the chain rule into products of these derivatives, so no product is ever
transformed and nothing aliases. A velocity j / rho is not band-limited, so its derivatives come
from those of j and rho by the quotient rule. Masked fields are differentiated by local stencils.
"""

import math
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product

import numpy as np

from hydrodask.fields.bases import Basis, apply_along
from hydrodask.fields.resampling import fill_masked
from hydrodask.fields.stencils import Stencils
from hydrodask.geometry.parity import parities
from hydrodask.storage.fields import FieldStore
from hydrodask.terms.expansion import Jet

Component = tuple[str, tuple[int, ...]]

# The filter in time has long, alternating tails. A sample rests on the frames that weigh more.
_WEIGHTY_FRAME = 0.1


def quotient_parts(store: FieldStore, name: str) -> tuple[str, str] | None:
    """The stored numerator and denominator of a field that is their ratio."""
    attrs = store.variable_attrs[name]
    parts = attrs.get("numerator", ""), attrs.get("denominator", "")
    return parts if set(parts) <= set(store.variable_attrs) else None


@dataclass(frozen=True)
class Frames:
    """Finite values (frame, *grid) per stored component, and where any was masked."""

    values: dict[Component, np.ndarray]
    masked: np.ndarray | None
    quotients: dict[str, tuple[str, str]]


def read_frames(store: FieldStore, start: int, stop: int, names: Collection[str]) -> Frames:
    """The band-limited fields behind `names`: a ratio is replaced by its two parts."""
    quotients = {name: parts for name in names if (parts := quotient_parts(store, name))}
    numerators, denominators = ({parts[i] for parts in quotients.values()} for i in (0, 1))
    arrays = store.read(start, stop, sorted({*names, *denominators} - numerators))
    for name, (numerator, denominator) in quotients.items():
        # The ratio itself counts wherever it is known, in case the user has changed it.
        rebuilt = arrays[numerator] = arrays.pop(name) * arrays[denominator][:, None]
        if (unknown := ~np.isfinite(rebuilt)).any():
            np.copyto(rebuilt, store.read(start, stop, [numerator])[numerator], where=unknown)
    values, masked = filled_components(arrays, store.domain.dimensions)
    if masked is not None and store.domain.arena is not None and "sigma" in store.attrs:
        # The kernel holds the particles that lean on the wall, which obey no law of the bulk.
        masked |= ~store.domain.inside(store.nodes, store.attrs["sigma"])
    return Frames(values, masked, quotients)


def filled_components(
    arrays: dict[str, np.ndarray], dimensions: int
) -> tuple[dict[Component, np.ndarray], np.ndarray | None]:
    """The `values` and `masked` of `Frames`, from arrays shaped (frame, *components, *grid)."""
    values, masked = {}, None
    for name, array in arrays.items():
        for component in np.ndindex(array.shape[1 : array.ndim - dimensions]):
            part = np.asarray(array[(slice(None), *component)], dtype=float)
            if not np.isfinite(part.sum()):
                masked = ~np.isfinite(part) if masked is None else masked | ~np.isfinite(part)
                part = fill_masked(part)
            values[name, component] = part
    return values, masked


class Sampler:
    """Smoothed fields of one window, ready to be differentiated on a lattice of points.

    `value` and `rate` are matrices (sample time, frame) from `smoothing_matrices`.
    """

    def __init__(
        self,
        frames: Frames,
        bases: Sequence[Basis],
        points: Sequence[np.ndarray],
        value: np.ndarray,
        rate: np.ndarray,
    ) -> None:
        self._bases, self._points, self._frames = bases, points, frames
        self._stencils = [] if frames.masked is None else [Stencils(basis) for basis in bases]
        weights = np.abs(value)
        self._frames_used = weights > _WEIGHTY_FRAME * weights.max(axis=1, keepdims=True)
        self._synthesis: dict[tuple[int, int, int], np.ndarray] = {}
        self._coefficients = {
            key: [self._analysed(apply_along(each, values, 0), key[1]) for each in (value, rate)]
            for key, values in frames.values.items()
        }

    def _analysed(self, values: np.ndarray, component: tuple[int, ...]) -> np.ndarray:
        for basis, parity in zip(self._bases, parities(component, len(self._bases)), strict=True):
            if self._stencils:
                matrix = self._stencils[basis.axis].analyse(parity)
                values = apply_along(matrix, values, basis.axis + 1)
            else:
                values = basis.analyse(values, basis.axis + 1, parity)
        return values

    def sample(
        self, times: slice, jets: Iterable[Jet], rates: Iterable[Component], least_density: float
    ) -> tuple[list[np.ndarray], np.ndarray | None]:
        """Each jet, then each rate of change, shaped (time, *points); and where they may be used.

        A ratio is not used where its denominator is below `least_density` times that of a typical
        particle's surroundings. None means everywhere.
        """
        cache: dict[tuple, np.ndarray] = {}
        usable = self._unmasked(times)
        zero = (0,) * len(self._bases)

        def stored(key: Component, orders: tuple[int, ...], rate: int = 0) -> np.ndarray:
            # Derivatives that agree in their first axes share those products.
            if not orders:
                return self._coefficients[key][rate][times]
            if (key, orders, rate) not in cache:
                axis = len(orders) - 1
                matrix = self._matrix(axis, orders[-1], parities(key[1], len(zero))[axis])
                cache[key, orders, rate] = apply_along(
                    matrix, stored(key, orders[:-1], rate), axis + 1
                )
            return cache[key, orders, rate]

        inverses = {}
        for _, denominator in self._frames.quotients.values():
            density = stored((denominator, ()), zero)
            grid = tuple(range(1, density.ndim))
            typical = (density**2).sum(grid) / np.maximum(np.abs(density).sum(grid), 1e-300)
            dense = density > least_density * np.expand_dims(typical, grid)
            inverses[denominator] = np.divide(1, density, out=np.zeros_like(density), where=dense)
            usable = dense if usable is None else usable & dense

        def derivative(key: Component, orders: tuple[int, ...], rate: int = 0) -> np.ndarray:
            if key[0] not in self._frames.quotients:
                return stored(key, orders, rate)
            if (key, orders, rate) not in cache:
                numerator, denominator = self._frames.quotients[key[0]]
                total = stored((numerator, key[1]), orders, rate).copy()
                if rate:
                    total -= derivative(key, zero) * stored((denominator, ()), zero, 1)
                for lower in product(*(range(order + 1) for order in orders)):
                    if lower != orders:
                        rest = tuple(a - b for a, b in zip(orders, lower, strict=True))
                        ways = math.prod(map(math.comb, orders, lower))
                        total -= ways * derivative(key, lower) * stored((denominator, ()), rest)
                cache[key, orders, rate] = total * inverses[denominator]
            return cache[key, orders, rate]

        arrays = [derivative((jet.field, jet.component), jet.orders) for jet in jets]
        arrays += [derivative(key, zero, 1) for key in rates]
        # Each closure refers to itself, so all the frames would wait for the garbage collector.
        stored = derivative = None  # type: ignore[assignment]
        return arrays, usable

    def _matrix(self, axis: int, order: int, parity: int) -> np.ndarray:
        if (axis, order, parity) not in self._synthesis:
            matrix = (self._stencils or self._bases)[axis].synthesis(
                self._points[axis], order, parity
            )
            self._synthesis[axis, order, parity] = matrix
        return self._synthesis[axis, order, parity]

    def _unmasked(self, times: slice) -> np.ndarray | None:
        return None if self._frames.masked is None else self._clear[times]

    @cached_property
    def _clear(self) -> np.ndarray:
        """The samples that rest on no masked node."""
        assert self._frames.masked is not None
        touched = apply_along(self._frames_used.astype(np.float32), self._frames.masked, 0)
        for axis, (stencils, points) in enumerate(zip(self._stencils, self._points, strict=True)):
            touched = apply_along(stencils.footprint(points), touched, axis + 1)
        return touched == 0
