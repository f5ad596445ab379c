"""An equation's field and terms in one frame, as amplitudes of waves."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import combinations

import numpy as np
from scipy import sparse

from hydrodask.regression.forms.increments.lattice import Lattice
from hydrodask.terms.expansion import (
    Orders,
    Polynomial,
    by_parts,
    combine,
    differentiate,
    expand,
)
from hydrodask.terms.expression import Term, field_term
from hydrodask.terms.program import Program
from hydrodask.terms.space import Space, rate_name

# The values that are held at once while terms are evaluated.
_BATCH_VALUES = 2**22
_TERMS_PER_BATCH = (4, 32)


def replica_name(name: str) -> str:
    """The field that holds only the counting noise of this one."""
    return f"noise of {name}"


@dataclass(frozen=True)
class Law:
    """What is regressed: the `order`-th rate of `field` on `terms`. Order 0 is the field itself.

    A `solenoidal` law is tested by its curl, in which a pressure has no part.
    """

    field: str
    terms: tuple[Term, ...]
    order: int = 1
    solenoidal: bool = False

    @cached_property
    def rates(self) -> np.ndarray:
        """Which terms hold the first rate. They are linear in it."""
        return np.array([rate_name(self.field) in term.fields for term in self.terms], bool)


@dataclass(frozen=True)
class _Batch:
    """Row i is the sum over `mixing` of ∂^orders (matrix[i] @ the program's polynomials)."""

    program: Program
    mixing: dict[Orders, sparse.csr_array]
    rows: int


class Columns:
    """Evaluates a law on the waves at `places`, which index a flattened transform.

    Products of `counted` fields lose each particle's product with itself.
    """

    def __init__(
        self, law: Law, space: Space, lattice: Lattice, places: np.ndarray, counted: frozenset[str]
    ) -> None:
        self.law, self.lattice, self.places = law, lattice, places
        size = int(np.clip(_BATCH_VALUES // (16 * lattice.valid.size), *_TERMS_PER_BATCH))
        terms = (*law.terms, field_term(space[law.field]))
        self.batches = [
            _compile(terms[start : start + size], law.field, law.solenoidal, space, counted)
            for start in range(0, len(terms), size)
        ]
        self.count = len(terms)
        self.symbols = {
            orders: lattice.symbol(orders).ravel()[places]
            for batch in self.batches
            for orders in batch.mixing
        }
        self.scale = np.full(len(places), lattice.scale)
        if law.solenoidal:
            self.scale /= np.maximum(lattice.wavenumber.ravel()[places], lattice.longest)

    def __call__(self, frame: Mapping[str, np.ndarray], jets: dict) -> np.ndarray:
        """Shaped (terms and then the field, components, waves). `jets` caches this frame's."""
        rows = np.concatenate([self._rows(batch, frame, jets) for batch in self.batches])
        return np.asarray((rows * self.scale).reshape(self.count, -1, len(self.places)))

    def _rows(self, batch: _Batch, frame: Mapping[str, np.ndarray], jets: dict) -> np.ndarray:
        lattice = self.lattice
        values = np.empty((len(batch.program.jets), lattice.valid.size))
        for row, jet in zip(values, batch.program.jets, strict=True):
            if jet not in jets:
                jets[jet] = lattice.derivative(frame[jet.field][jet.component], jet.orders).ravel()
            row[:] = jets[jet]
        inner = batch.program.run(values)
        if lattice.spectral:
            waves = self._waves(inner)
            rows = np.zeros((batch.rows, len(self.places)), complex)
            for orders, matrix in batch.mixing.items():
                rows += matrix @ waves * self.symbols[orders]
            return rows
        total = np.zeros((batch.rows, *lattice.shape))
        for orders, matrix in batch.mixing.items():
            used = np.flatnonzero(np.diff(matrix.indptr))
            total[used] += lattice.derivative(
                (matrix @ inner)[used].reshape(-1, *lattice.shape), orders
            )
        return self._waves(total)

    def _waves(self, values: np.ndarray) -> np.ndarray:
        spectra = self.lattice.transform(values.reshape(-1, *self.lattice.shape))
        return spectra.reshape(len(spectra), -1)[:, self.places]


@lru_cache(maxsize=256)
def _compile(
    terms: tuple[Term, ...], field: str, solenoidal: bool, space: Space, counted: frozenset[str]
) -> _Batch:
    rows = [each for term in terms for each in _components(term, field, solenoidal, space)]
    inner: dict[tuple, int] = {}
    entries: dict[Orders, list[tuple[float, int, int]]] = {}
    for row, polynomial in enumerate(rows):
        # Derivatives are taken after products wherever they can be, which amplifies least noise.
        for orders, part in by_parts(polynomial, space.dimensions).items():
            factor = next(iter(part.values()))
            key = tuple((monomial, value / factor) for monomial, value in part.items())
            entries.setdefault(orders, []).append((factor, row, inner.setdefault(key, len(inner))))
    mixing = {}
    for orders, listed in entries.items():
        values, *places = zip(*listed, strict=True)
        mixing[orders] = sparse.csr_array((values, places), shape=(len(rows), len(inner)))
    polynomials = [_without_self_pairs(dict(key), counted) for key in inner] or [{}]
    return _Batch(Program.compile(polynomials), mixing, len(rows))


def _components(term: Term, field: str, solenoidal: bool, space: Space) -> list[Polynomial]:
    tensor = expand(term, space)
    parts = [
        _without_rate(tensor[each], field) for each in space[field].components(space.dimensions)
    ]
    if not solenoidal:
        return parts
    return [
        combine([(1.0, differentiate(parts[j], i)), (-1.0, differentiate(parts[i], j))])
        for i, j in combinations(range(space.dimensions), 2)
    ]


def _without_rate(polynomial: Polynomial, field: str) -> Polynomial:
    """The field in place of its rate. The stencil in time differentiates the whole term."""
    rate = rate_name(field)
    return {
        tuple(jet._replace(field=field) if jet.field == rate else jet for jet in monomial): value
        for monomial, value in polynomial.items()
    }


def _without_self_pairs(polynomial: Polynomial, counted: frozenset[str]) -> Polynomial:
    """The real part of the polynomial of field + i replica.

    In the replica each particle has a random sign, so on average only its product with itself
    survives in a product of two, and i² takes that away.
    """
    parts = [(1.0, polynomial)]
    for monomial, value in polynomial.items():
        places = [place for place, jet in enumerate(monomial) if jet.field in counted]
        for count in range(2, len(places) + 1, 2):
            for chosen in combinations(places, count):
                jets = (
                    jet._replace(field=replica_name(jet.field)) if place in chosen else jet
                    for place, jet in enumerate(monomial)
                )
                parts.append(((-1.0) ** (count // 2), {tuple(sorted(jets)): value}))
    return combine(parts)
