"""One run as fields on a grid, read a few frames at a time. Each is small to send to a task."""

import hashlib
import uuid
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from hydrodask.domain import Domain
from hydrodask.estimates.recent import RecentFrames
from hydrodask.fields.definitions import Recipe, rank_of
from hydrodask.fields.kernel import Kernel, whole_number_above
from hydrodask.fields.summation import sum_frames, to_fields
from hydrodask.particles.cleaning import TrackPlan, clean_frames, plan_tracks
from hydrodask.storage.fields import FieldStore
from hydrodask.storage.layout import FrameBatch
from hydrodask.storage.particles import ParticleStore

Arrays = dict[str, np.ndarray]

# At this spacing the kernel has fallen to 4e-4 at the grid's shortest wave.
_NODES_PER_SIGMA = 1.25
_RECENT = RecentFrames(2**27)


class Frames(ABC):
    """`sigma` is the width of the kernel that made the fields from particles, or else None."""

    sigma: float | None

    @property
    @abstractmethod
    def time(self) -> np.ndarray: ...

    @property
    @abstractmethod
    def domain(self) -> Domain: ...

    @property
    @abstractmethod
    def nodes(self) -> tuple[np.ndarray, ...]: ...

    @property
    @abstractmethod
    def ranks(self) -> dict[str, int]: ...

    @property
    @abstractmethod
    def densities(self) -> tuple[str, ...]:
        """The fields that count something, and so cannot be negative."""

    @property
    @abstractmethod
    def attrs(self) -> dict[str, Any]:
        """The store's attributes, with `length_unit` and `time_unit` where they are known."""

    @abstractmethod
    def read(self, start: int, stop: int, names: Sequence[str] | None = None) -> Arrays:
        """Frames start:stop, shaped (time, *components, *grid). NaN where nothing is known."""

    def read_pair(self, first: int, last: int) -> tuple[Arrays, Arrays]:
        """The start of a forecast and what it should arrive at, shaped (*components, *grid)."""
        start, end = (self.read(index, index + 1) for index in (first, last))
        return _only_frame(start), _only_frame(end)

    @property
    @abstractmethod
    def identity(self) -> str:
        """Equal for the same recording wherever it is stored, and different for another."""


@dataclass(frozen=True)
class GridFrames(Frames):
    """Fields as they are stored."""

    store: FieldStore

    @property
    def sigma(self) -> float | None:  # type: ignore[override]
        return self.store.attrs.get("sigma")

    @property
    def time(self) -> np.ndarray:
        return self.store.time

    @property
    def domain(self) -> Domain:
        return self.store.domain

    @property
    def nodes(self) -> tuple[np.ndarray, ...]:
        return self.store.nodes

    @property
    def ranks(self) -> dict[str, int]:
        return self.store.ranks

    @property
    def densities(self) -> tuple[str, ...]:
        marks = self.store.variable_attrs
        return tuple(name for name in self.ranks if marks[name].get("density"))

    @property
    def attrs(self) -> dict[str, Any]:
        return self.store.attrs

    def read(self, start: int, stop: int, names: Sequence[str] | None = None) -> Arrays:
        return self.store.read(start, stop, names)

    @cached_property
    def identity(self) -> str:
        last = len(self.time) - 1
        samples = [self.read(index, index + 1) for index in (0, last // 2, last)]
        return _digest(self.time, *(each[name] for each in samples for name in sorted(each)))


@dataclass(frozen=True)
class ParticleFrames(Frames):
    """Particles, summed with a Gaussian kernel onto an even grid whenever frames are asked for.

    With `followed`, a pair of frames holds only the tracks that are present in both. That suits
    tracks that blink or stray out of focus, whose loss is no part of the law.
    """

    store: ParticleStore
    kernel: Kernel
    recipe: Recipe
    plan: TrackPlan
    followed: bool = False
    token: str = field(default_factory=lambda: uuid.uuid4().hex, init=False, compare=False)

    @classmethod
    def of(
        cls,
        store: ParticleStore,
        domain: Domain,
        sigma: float,
        fields: str | Sequence[str] | None = None,
        *,
        followed: bool = False,
        settings: Mapping[str, Any] | None = None,
    ) -> "ParticleFrames":
        """Of the user's `settings`, `max_gap` and `max_speed` act on the tracks."""
        species = store.attrs.get("species", ())
        recipe = Recipe.choose(fields, store.variables, domain.dimensions, species)
        plan = TrackPlan(domain)
        limits = {name: (settings or {}).get(name) for name in ("max_gap", "max_speed")}
        if "j" in recipe.sums or any(limits.values()):
            plan = plan_tracks(store, domain, velocities="j" in recipe.sums, **limits)
        return cls(store, _EvenKernel(domain, float(sigma)), recipe, plan, followed)

    @property
    def sigma(self) -> float:  # type: ignore[override]
        return self.kernel.sigma

    @property
    def time(self) -> np.ndarray:
        return self.store.time

    @property
    def domain(self) -> Domain:
        return self.kernel.domain

    @property
    def nodes(self) -> tuple[np.ndarray, ...]:
        return tuple(self.kernel.nodes)

    @property
    def ranks(self) -> dict[str, int]:
        recipe = self.recipe
        return {name + suffix: rank_of(name) for suffix in recipe.species for name in recipe.names}

    @property
    def densities(self) -> tuple[str, ...]:
        return tuple(
            name for suffix in self.recipe.species if (name := "rho" + suffix) in self.ranks
        )

    @property
    def attrs(self) -> dict[str, Any]:
        return self.store.attrs

    def read(self, start: int, stop: int, names: Sequence[str] | None = None) -> Arrays:
        frames = {index: _RECENT.get((self.token, index)) for index in range(start, stop)}
        if absent := [index for index, frame in frames.items() if frame is None]:
            fresh = self._summed(self._batch(absent[0], absent[-1] + 1), self.recipe, None)
            for index in absent:
                frame = {name: values[index - absent[0]].copy() for name, values in fresh.items()}
                frames[index] = frame
                _RECENT.put((self.token, index), frame)
        wanted = self.ranks if names is None else names
        return {name: np.array([x[name] for x in frames.values() if x]) for name in wanted}

    def read_noise(self, start: int, stop: int, seed: int) -> Arrays:
        """The same sums with a random sign for each particle: counting noise and nothing else.

        A velocity is a ratio and no sum, and is left out.
        """
        batch = self._batch(start, stop)
        signs = [
            np.random.default_rng([seed, start + index]).integers(2, size=count) * 2.0 - 1
            for index, count in enumerate(batch.count)
        ]
        batch = replace(batch, columns={**batch.columns, _SIGN: np.concatenate(signs)})
        sums = tuple(name for name in self.recipe.names if name != "v")
        recipe = replace(_SignedRecipe(**asdict(self.recipe)), names=sums)
        return self._summed(batch, recipe, [n + s for s in recipe.species for n in sums])

    def read_pair(self, first: int, last: int) -> tuple[Arrays, Arrays]:
        if not (self.followed and "id" in self.store.variables):
            return super().read_pair(first, last)
        batches = [self._batch(index, index + 1, "id") for index in (first, last)]
        both = np.intersect1d(batches[0].columns["id"], batches[1].columns["id"])
        pair = []
        for batch in batches:
            kept = np.isin(batch.columns["id"], both[both >= 0])
            columns = {name: column[kept] for name, column in batch.columns.items()}
            batch = replace(batch, count=np.array([kept.sum()]), columns=columns)
            pair.append(_only_frame(self._summed(batch, self.recipe, None)))
        return pair[0], pair[1]

    @cached_property
    def identity(self) -> str:
        last = len(self.time) - 1
        samples = [self.store.read(index, index + 1, ["x"]) for index in (0, last // 2, last)]
        return _digest(self.time, *(batch.columns["x"] for batch in samples))

    def _batch(self, start: int, stop: int, *also: str) -> FrameBatch:
        first, last = max(start - self.plan.halo, 0), min(stop + self.plan.halo, len(self.time))
        variables = dict.fromkeys((*self.recipe.columns, *self.plan.variables, *also))
        batch = self.store.read(first, last, variables)
        return clean_frames(batch, slice(start - first, stop - first), self.plan)[0]

    def _summed(self, batch: FrameBatch, recipe: Recipe, names: Sequence[str] | None) -> Arrays:
        fields = to_fields(sum_frames(batch, self.kernel, recipe), self.kernel, recipe)
        return {name: fields[name] for name in (self.ranks if names is None else names)}


_SIGN = "random sign"


class _SignedRecipe(Recipe):
    def weights(self, columns: Mapping[str, np.ndarray]) -> np.ndarray:
        return super().weights(columns) * columns[_SIGN]


class _EvenKernel(Kernel):
    """Evenly spaced nodes at open sides too, and no more of them than sums and forecasts need."""

    @property
    def shape(self) -> tuple[int, ...]:
        sizes = (_NODES_PER_SIGMA * length / self.sigma for length in self.domain.lengths)
        return tuple(max(8, 4 * whole_number_above(size / 4)) for size in sizes)

    @property
    def nodes(self) -> list[np.ndarray]:
        return [self.domain.even_nodes(axis, size) for axis, size in enumerate(self.shape)]


def _only_frame(arrays: Arrays) -> Arrays:
    return {name: values[0] for name, values in arrays.items()}


def _digest(*arrays: np.ndarray) -> str:
    # Single precision, so that rounding in the last digits does not make another recording.
    digest = hashlib.sha256()
    for each in arrays:
        digest.update(np.asarray(each, np.float32).tobytes())
    return digest.hexdigest()[:32]
