"""A model's equations for small departures from a uniform state, and their rates λ(k)."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import linear_sum_assignment

from hydrodask.errors import InputError
from hydrodask.model.reduction import reduced
from hydrodask.model.states import State, evolved_components, uniform_state
from hydrodask.terms.expansion import Index, Orders, expand

if TYPE_CHECKING:
    from hydrodask.model.model import Model

# Branches are followed over at least this many steps, however few wavenumbers are asked for.
_FOLLOWED_STEPS = 400


@dataclass(frozen=True, eq=False)
class Linearisation:
    """∂t δ = Σ coefficients[t] * matrices[t, o] @ ∂^orders[o] δ, with terms t in model order.

    The rows of a `transverse` vector, given by its first, have no part along the wavevector. The
    last `instant` rows have no rate: they are relations, solved for each wave.
    """

    components: tuple[tuple[str, Index], ...]
    orders: np.ndarray
    matrices: np.ndarray
    coefficients: np.ndarray
    transverse: tuple[int, ...] = ()
    instant: int = 0

    def operator(self, wavevectors: ArrayLike) -> np.ndarray:
        """The matrix of ∂t δ for wavevectors shaped (..., dimensions), shaped (..., m, m).

        It acts on the components that are free: for an incompressible vector, those across k.
        """
        matrix = np.tensordot(self._symbols(wavevectors), self._summed, 1)
        matrix, free = self._across(matrix, np.asarray(wavevectors, dtype=float))
        if not self.instant:
            return matrix
        rates, relations = matrix[..., :free, :], matrix[..., free:, :]
        followers = np.linalg.pinv(relations[..., free:]) @ relations[..., :free]
        return rates[..., :free] - rates[..., free:] @ followers

    def rates(self, wavevectors: ArrayLike) -> np.ndarray:
        """λ for wavevectors shaped (..., dimensions), the fastest growing first."""
        rates = np.linalg.eigvals(self.operator(wavevectors))
        return -np.sort(-rates, axis=-1)

    def speeds(self, direction: np.ndarray) -> np.ndarray:
        """The wave speeds along a unit vector that the terms with one derivative give."""
        first = self.orders.sum(axis=1) == 1
        flux = np.tensordot(self.orders[first] @ direction, self._summed[first], 1)
        flux, free = self._across(flux, direction)
        return -np.linalg.eigvals(flux[:free, :free])

    def _across(self, matrix: np.ndarray, wavevectors: np.ndarray) -> tuple[np.ndarray, int]:
        """The matrix without the longitudinal parts, and how many of its rows have a rate."""
        size, dimensions = len(self.components), wavevectors.shape[-1]
        free = size - self.instant - sum(first < size - self.instant for first in self.transverse)
        if not self.transverse:
            return matrix, free
        basis = np.zeros((*wavevectors.shape[:-1], size, size)) + np.eye(size)
        frame = np.linalg.qr(wavevectors[..., None], mode="complete")[0]
        for first in self.transverse:
            basis[..., first : first + dimensions, first : first + dimensions] = frame
        basis = np.delete(basis, self.transverse, axis=-1)
        return basis.swapaxes(-1, -2) @ matrix @ basis, free

    @cached_property
    def natural_wavenumber(self) -> float:
        """Where the entries come nearest to one size, if each field may take its own unit."""
        orders, rows, columns = np.nonzero(self._summed)
        unit = np.eye(len(self.components))
        design = np.column_stack(
            [self.orders.sum(axis=1)[orders], np.ones(len(rows)), unit[rows] - unit[columns]]
        )
        sizes = np.log(np.abs(self._summed[orders, rows, columns]))
        return float(np.exp(np.linalg.lstsq(design, -sizes, rcond=None)[0][0]))

    @cached_property
    def _summed(self) -> np.ndarray:
        total = np.tensordot(self.coefficients, self.matrices, 1)
        # Terms that cancel, as ρ p and p do at the threshold, leave only rounding error.
        size = np.tensordot(np.abs(self.coefficients), np.abs(self.matrices), 1)
        return np.where(np.abs(total) > 1e-11 * size, total, 0.0)

    def _symbols(self, wavevectors: ArrayLike) -> np.ndarray:
        powers = np.prod(np.asarray(wavevectors, dtype=float)[..., None, :] ** self.orders, axis=-1)
        return powers * 1j ** self.orders.sum(axis=1)


def linearise(model: "Model", state: Mapping[str, Any]) -> Linearisation:
    """About uniform values of the fields (zero where not given). Supplied ones stay as they are."""
    solved = set(model.relations) - set(model.substituted)
    model = reduced(model, state)
    values, components = uniform_state(model, state), evolved_components(model)
    place = {key: i for i, key in enumerate(components)}
    entries = [(field, entry) for field, each in model.equations.items() for entry in each.entries]
    shape = (len(entries), len(place), len(place))
    by_order: dict[Orders, np.ndarray] = {(0,) * model.space.dimensions: np.zeros(shape)}
    for t, (field, entry) in enumerate(entries):
        for index, polynomial in expand(entry.term, model.space).items():
            for monomial, weight in polynomial.items() if (field, index) in place else ():
                sizes = [0.0 if any(j.orders) else values[j.field][j.component] for j in monomial]
                for i, jet in enumerate(monomial):
                    slope = weight * math.prod(sizes[:i] + sizes[i + 1 :])
                    if slope and jet[:2] in place:
                        matrices = by_order.setdefault(jet.orders, np.zeros(shape))
                        matrices[t, place[field, index], place[jet[:2]]] += slope
    return Linearisation(
        tuple(components),
        np.array(list(by_order)),
        np.stack(list(by_order.values()), axis=1),
        np.array([entry.coefficient for _, entry in entries], dtype=float),
        tuple(place[name, (0,)] for name in model.incompressible),
        sum(name in solved for name, _ in components),
    )


def dispersion(
    model: "Model",
    state: Mapping[str, Any],
    wavenumbers: ArrayLike,
    direction: ArrayLike | None = None,
    *,
    follow: bool = False,
) -> np.ndarray:
    """λ, shaped (wavenumbers, modes) with the fastest growing first, along x unless told.

    With `follow`, each column is one branch, continued through crossings.
    """
    d = model.space.dimensions
    along = np.eye(d)[0] if direction is None else np.asarray(direction, dtype=float)
    if along.shape != (d,) or not 0 < np.linalg.norm(along) < math.inf:
        raise InputError(f"A direction is {d} finite numbers, not all zero; got {direction!r}.")
    if isinstance(state, State) and state.frequency:
        raise InputError("A state that turns has no dispersion relation. Use a stationary one.")
    linear, along = linearise(model, state), along / np.linalg.norm(along)
    wavenumbers = np.asarray(wavenumbers, dtype=float)
    if not np.isfinite(wavenumbers).all():
        raise InputError("The wavenumbers must be finite.")
    if not follow or wavenumbers.size < 2:
        return linear.rates(np.multiply.outer(wavenumbers, along))
    least, span = wavenumbers.min(), np.ptp(wavenumbers)
    # Wavenumbers that nearly coincide would make the extrapolation wild.
    places = np.unique(np.round((wavenumbers - least) / (span or 1.0) * _FOLLOWED_STEPS))
    between = np.setdiff1d(np.arange(_FOLLOWED_STEPS + 1), places) / _FOLLOWED_STEPS
    path = np.union1d(wavenumbers, least + span * between)
    rates = _followed(path, linear.rates(np.outer(path, along)))
    return rates[np.searchsorted(path, wavenumbers)]


def _followed(path: np.ndarray, rates: np.ndarray) -> np.ndarray:
    """Each branch goes on to the rate nearest to where it was heading."""
    for i in range(1, len(path)):
        expected = rates[i - 1]
        if i > 1:
            ahead = (path[i] - path[i - 1]) / (path[i - 1] - path[i - 2])
            expected = expected + ahead * (rates[i - 1] - rates[i - 2])
        rates[i] = rates[i, linear_sum_assignment(np.abs(expected[:, None] - rates[i]) ** 2)[1]]
    return rates[:, np.argsort(-rates.real.max(axis=0), kind="stable")]
