"""The rows of one segment of frames: every column integrated against every test function."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from hydrodask.fields.bases import Basis, apply_along
from hydrodask.fields.derivatives import Frames, Sampler
from hydrodask.fields.gaps import close_holes
from hydrodask.regression.forms.strong import LEAST_DENSITY
from hydrodask.regression.forms.weak.integrands import Integrands
from hydrodask.regression.forms.weak.splines import Splines
from hydrodask.regression.forms.weak.supports import Supports
from hydrodask.terms.expansion import Jet
from hydrodask.terms.program import Program

_SLAB_POINTS = 2**16
# Derivatives that stay on noisy fields keep wavenumbers up to this many times the test functions'.
_INNER_BAND = 2.0
# The most that a test function may have of its weight on masked places, and on sparse ones.
_MASKED_SHARE = 1e-3
_SPARSE_SHARE = 0.1
# A velocity is still worth integrating at this share of the density that makes a place sparse.
_THINNEST = 0.01


@dataclass(frozen=True, eq=False)
class Integrator:
    """What all segments of a run share."""

    supports: Supports
    integrands: Integrands
    bases: Sequence[Basis]
    program: Program

    @classmethod
    def of(cls, supports: Supports, integrands: Integrands) -> "Integrator":
        run = supports.run
        limits = [_INNER_BAND * each for each in run.wavenumbers] if supports.noise else None
        bases = Basis.for_each_axis(run.store.domain, run.store.nodes, limits)
        overlaps: dict[tuple[int, int | None, int | None], float] = {}

        def covariance(first: Jet, second: Jet) -> float:
            level = supports.noise.get(first[:2], 0.0) if first[:2] == second[:2] else 0.0
            if not (level and any(first.orders + second.orders)):
                return level**2
            total = level**2
            for basis in bases:
                # None stands for the value as it is stored, which no basis has filtered.
                a, b = (
                    jet.orders[basis.axis] if any(jet.orders) else None for jet in (first, second)
                )
                if (basis.axis, a, b) not in overlaps:
                    products = _operator(basis, a) * _operator(basis, b)
                    odd = ((a or 0) + (b or 0)) % 2
                    overlaps[basis.axis, a, b] = 0.0 if odd else np.median(products.sum(axis=1))
                total *= overlaps[basis.axis, a, b]
            return total

        return cls(supports, integrands, bases, integrands.unbiased(covariance))


@dataclass(frozen=True, eq=False)
class Segment:
    """Frames with their test functions. `splines` are for time and then each axis of space."""

    integrator: Integrator
    stored: Frames
    splines: tuple[Splines, ...]

    @cached_property
    def frames(self) -> Frames:
        return close_holes(self.stored, [each.nodes for each in self.splines])

    @cached_property
    def smoothed(self) -> "Segment":
        """The same with most of the noise taken out, and a little of the signal."""
        values = dict(self.frames.values)
        for key, level in self.integrator.supports.noise.items():
            fit = values[key]
            for axis, splines in enumerate(self.splines):
                fit = splines.smooth(fit, axis)
            # The noise that is left would count twice in a replica, so the variance is matched.
            share = np.clip((values[key].var() - level**2) / (fit.var() or 1.0), 0, 1)
            values[key] = fit.mean() + math.sqrt(share) * (fit - fit.mean())
        return replace(self, stored=replace(self.frames, values=values))

    def replica(self, random: np.random.Generator) -> "Segment":
        """The smoothed fields with fresh noise of the measured size, and the same holes."""
        values = dict(self.smoothed.stored.values)
        for key, level in self.integrator.supports.noise.items():
            values[key] = values[key] + level * random.standard_normal(values[key].shape)
        return replace(self, stored=replace(self.stored, values=values))

    def jets(self, wanted: Sequence[Jet], times: slice | np.ndarray) -> np.ndarray:
        """Values (jet, time, *grid). Undifferentiated ones are taken as they are stored."""
        frames = self.frames
        result = np.empty((len(wanted), len(self.splines[0].nodes[times]), *self._grid))
        derived = [jet for jet in wanted if any(jet.orders) or jet.field in frames.quotients]
        arrays = self._sample(derived, times, _THINNEST * LEAST_DENSITY)[0] if derived else []
        found = dict(zip(derived, arrays, strict=True))
        for row, jet in zip(result, wanted, strict=True):
            row[...] = found[jet] if jet in found else frames.values[jet[:2]][times]
        return result

    def integrals(self) -> np.ndarray:
        """Shaped (integral, test function in time, *test functions in space)."""
        integrands, program = self.integrator.integrands, self.integrator.program
        in_time, *in_space = self.splines
        result = np.zeros((len(integrands.orders), *map(len, self.splines)))
        for times in self._slabs:
            jets = self.jets(program.jets, times)
            values = program.run(jets.reshape(len(jets), -1)).reshape(-1, *jets.shape[1:])
            # Integrals that agree in their first axes share those products.
            partial: dict[tuple[int, ...], np.ndarray] = {}
            for total, source, orders in zip(
                result, integrands.source, integrands.orders, strict=True
            ):
                array = values[source]
                for axis, splines in enumerate(in_space, start=1):
                    key = (source, *orders[1 : axis + 1])
                    if key not in partial:
                        partial[key] = apply_along(splines.weights[orders[axis]], array, axis)
                    array = partial[key]
                total += apply_along(in_time.weights[orders[0]][:, times], array, 0)
        return result

    def usable(self) -> np.ndarray:
        """Which test functions lie clear of masks, and of places too empty to have a velocity."""
        usable = np.ones([*map(len, self.splines)], dtype=bool)
        if self.frames.masked is not None:
            usable &= self._share(self.frames.masked) <= _MASKED_SHARE
        if self.frames.quotients:
            dense = [self._sample([], times, LEAST_DENSITY)[1] for times in self._slabs]
            usable &= self._share(~np.concatenate(dense)) <= _SPARSE_SHARE  # type: ignore[arg-type]
        return usable

    @property
    def _grid(self) -> tuple[int, ...]:
        return tuple(len(each.nodes) for each in self.splines[1:])

    @property
    def _slabs(self) -> list[slice]:
        size = max(_SLAB_POINTS // math.prod(self._grid), 1)
        return [slice(start, start + size) for start in range(0, len(self.splines[0].nodes), size)]

    def _sample(
        self, jets: Sequence[Jet], times: slice | np.ndarray, least_density: float
    ) -> tuple[list[np.ndarray], np.ndarray | None]:
        values = {key: array[times] for key, array in self.frames.values.items()}
        unsmoothed = np.eye(len(self.splines[0].nodes[times]))
        nodes = [each.nodes for each in self.splines[1:]]
        masked = None if self.frames.masked is None else self.frames.masked[times]
        frames = Frames(values, masked, self.frames.quotients)
        sampler = Sampler(frames, self.integrator.bases, nodes, unsmoothed, unsmoothed)
        return sampler.sample(slice(None), jets, [], least_density)

    def _share(self, marked: np.ndarray) -> np.ndarray:
        share = marked.astype(float)
        for axis, splines in enumerate(self.splines):
            weights = np.abs(splines.weights[0])
            share = apply_along(weights / weights.sum(axis=1, keepdims=True), share, axis)
        return share


def _operator(basis: Basis, order: int | None) -> np.ndarray:
    """The matrix (node, node) that gives a derivative."""
    identity = np.eye(len(basis.nodes))
    if order is None:
        return identity
    return basis.synthesis(basis.nodes, order) @ basis.analyse(identity, 0)
