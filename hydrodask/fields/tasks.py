"""The work of one coarse-graining task: read frames, clean their tracks, sum the kernel."""

import math
from dataclasses import astuple, dataclass, fields, replace
from functools import reduce
from operator import add

import numpy as np

from hydrodask.fields.definitions import Recipe
from hydrodask.fields.kernel import Kernel
from hydrodask.fields.summation import Sums, sum_frames, to_fields
from hydrodask.particles.cleaning import TrackCounts, TrackPlan, clean_frames
from hydrodask.storage.fields import FieldStore
from hydrodask.storage.layout import FrameBatch
from hydrodask.storage.particles import ParticleStore

# An auxiliary variable (time, counter). Each chunk enters its counts at its first frame.
TALLY = "cleaning"
COUNTERS = (*(field.name for field in fields(TrackCounts)), "outside")


@dataclass(frozen=True)
class ChunkWork:
    """`most_observations` bounds what one task holds; a chunk with more is taken in parts."""

    store: ParticleStore
    plan: TrackPlan
    kernel: Kernel
    recipe: Recipe
    most_observations: int

    @property
    def variables(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys((*self.recipe.columns, *self.plan.variables)))

    def parts(self, start: int, stop: int) -> int:
        first, last = self._with_halo(start, stop)
        observations = self.store.offsets[last] - self.store.offsets[first]
        # Following tracks takes several times the memory of the columns themselves.
        return math.ceil(observations * (2 if self.plan.halo else 1) / self.most_observations)

    def sum_part(self, start: int, stop: int, part: int, parts: int) -> tuple[Sums, TrackCounts]:
        first, last = self._with_halo(start, stop)
        if parts == 1:
            batch = self.store.read(first, last, self.variables)
        elif self.plan.halo:
            batch = self._share_of_tracks(first, last, part, parts)
        else:
            batch = self._share_of_rows(first, last, part, parts)
        cleaned, counts = clean_frames(batch, slice(start - first, stop - first), self.plan)
        return sum_frames(cleaned, self.kernel, self.recipe), counts

    def finish(self, *parts: tuple[Sums, TrackCounts]) -> dict[str, np.ndarray]:
        sums, counts = (reduce(add, each) for each in zip(*parts, strict=True))
        tally = np.zeros((len(sums.outside), len(COUNTERS)), dtype=np.int64)
        tally[0] = (*astuple(counts), sums.outside.sum())
        return {**to_fields(sums, self.kernel, self.recipe), TALLY: tally}

    def whole(self, start: int, stop: int) -> dict[str, np.ndarray]:
        return self.finish(self.sum_part(start, stop, 0, 1))

    def _with_halo(self, start: int, stop: int) -> tuple[int, int]:
        return max(start - self.plan.halo, 0), min(stop + self.plan.halo, len(self.store.time))

    def _share_of_rows(self, first: int, last: int, part: int, parts: int) -> FrameBatch:
        offsets = self.store.offsets[first : last + 1]
        begin, end = (
            offsets[0] + (offsets[-1] - offsets[0]) * n // parts for n in (part, part + 1)
        )
        columns = self.store.read_observations(begin, end, self.variables)
        count = np.diff(np.clip(offsets, begin, end))
        return FrameBatch(self.store.time[first:last], self.store.frame[first:last], count, columns)

    def _share_of_tracks(self, first: int, last: int, part: int, parts: int) -> FrameBatch:
        """Whole tracks, picked by id from each share of the rows in turn."""
        count, pieces = np.zeros(last - first, dtype=np.int64), []
        for index in range(parts):
            batch = self._share_of_rows(first, last, index, parts)
            # Scrambled, since ids are often multiples of something.
            scrambled = batch.columns["id"].astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15)
            rows = np.flatnonzero((scrambled >> np.uint64(33)) % np.uint64(parts) == part)
            count += np.diff(np.searchsorted(rows, batch.offsets))
            pieces.append({name: column[rows] for name, column in batch.columns.items()})
        columns = {name: np.concatenate([piece[name] for piece in pieces]) for name in pieces[0]}
        return replace(batch, count=count, columns=columns)


def tally_remarks(store: FieldStore) -> tuple[list[str], list[str]]:
    """Notes and warnings on what cleaning did to the particles behind these fields."""
    if TALLY not in store.variable_attrs:
        return [], []
    *counted, outside = store.read(0, len(store.time), [TALLY])[TALLY].sum(axis=0).tolist()
    counts, warnings = TrackCounts(*counted), []
    if outside:
        place = "box" if store.domain.arena is None else "arena"
        warnings.append(f"{outside:,} positions lie outside the {place} and were left out.")
    if counts.bridged > 0.01 * counts.observations:
        warnings.append(
            f"{counts.bridged / counts.observations:.0%} of the positions are interpolated across "
            "gaps in tracks. Those obey continuity by construction, and some may join different "
            "individuals. Compare with --max-gap 0."
        )
    return counts.notes(), warnings
