"""Tracks made fit for coarse-graining: gaps bridged, identity jumps cut, velocities found."""

import math
from dataclasses import astuple, dataclass, replace
from itertools import pairwise
from numbers import Integral, Real

import numpy as np

from hydrodask.domain import Domain
from hydrodask.errors import InputError
from hydrodask.particles.bridging import bridge, gap_ends
from hydrodask.particles.links import JUMP, NONE, REPEATED, differentiate, link
from hydrodask.particles.sense import JUMP_FACTOR, SUSTAINED_QUANTILE
from hydrodask.storage.layout import VELOCITIES, FrameBatch
from hydrodask.storage.particles import ParticleStore

DEFAULT_MAX_GAP = 16
_SAMPLE_PLACES = 4
_SAMPLE_OBSERVATIONS = 100_000
_NO_VELOCITIES = (
    "The particles have no velocities, and no ids that follow them from one frame to the next. "
    "Name the columns with --columns id=NAME or vx=NAME,vy=NAME, or link the positions into tracks "
    "first (trackpy.link does that)."
)


class UntrackedError(InputError):
    """Velocities were wanted of positions that nothing links."""


@dataclass(frozen=True)
class TrackPlan:
    """How every part of one record is cleaned.

    `velocities` is "none" if they are not wanted, and otherwise their source: "file",
    "positions", or "both" where positions fill in what the file leaves blank. `top_speed` is the
    fastest that particles are seen to keep up, and a step above `max_speed` is an identity jump.
    """

    domain: Domain
    velocities: str = "none"
    max_gap: int = 0
    max_speed: float = math.inf
    top_speed: float = math.inf

    @property
    def differentiates(self) -> bool:
        return self.velocities in ("positions", "both")

    @property
    def halo(self) -> int:
        """The frames needed on each side of those to be cleaned."""
        return max(self.max_gap + 1, 2) if self.max_gap or self.differentiates else 0

    @property
    def variables(self) -> tuple[str, ...]:
        """The columns that cleaning needs. It carries any others along."""
        stored = VELOCITIES[: self.domain.dimensions] if self.velocities in ("file", "both") else ()
        return (*self.domain.axes, *(("id",) if self.halo else ()), *stored)

    def notes(self) -> list[str]:
        notes = {
            "file": ["Velocities are the file's own."],
            "positions": ["Velocities were computed from positions."],
            "both": ["Velocities are the file's own, or come from positions where it has none."],
        }.get(self.velocities, [])
        if self.max_gap:
            notes.append(f"Tracks are followed across gaps of up to {self.max_gap} frames.")
        if math.isfinite(self.max_speed):
            notes.append(f"A step faster than {self.max_speed:.3g} counts as an identity jump.")
        return notes


@dataclass(frozen=True)
class TrackCounts:
    """What cleaning did. The counts of the parts of a record add up to those of the whole."""

    observations: int = 0
    gaps: int = 0
    hurried_gaps: int = 0
    bridged: int = 0
    jumps: int = 0
    lost: int = 0
    repeated: int = 0
    without_velocity: int = 0

    def __add__(self, other: "TrackCounts") -> "TrackCounts":
        return TrackCounts(*(a + b for a, b in zip(astuple(self), astuple(other), strict=True)))

    def notes(self) -> list[str]:
        def share(count: int) -> str:
            return f"{count / max(self.observations, 1):.1%} of the {self.observations:,} read"

        sentences = [
            (
                self.gaps,
                f"Bridged {self.gaps:,} gaps in tracks with {self.bridged:,} interpolated "
                f"positions ({share(self.bridged)}).",
            ),
            (
                self.hurried_gaps,
                f"{self.hurried_gaps:,} of those gaps are crossed faster than particles are seen "
                "to move, and may join two different particles. That keeps mass in balance but "
                "disturbs the velocity field; a lower max_speed cuts them.",
            ),
            (self.jumps, f"Dropped {self.jumps:,} identity jumps, cutting the track at each."),
            (self.lost, f"{self.lost:,} tracks are lost before the record ends."),
            (
                self.repeated,
                f"{self.repeated:,} observations share their id with another in the same frame, "
                "and were not followed.",
            ),
            (
                self.without_velocity,
                f"{self.without_velocity:,} observations have no velocity "
                f"({share(self.without_velocity)}).",
            ),
        ]
        return [sentence for count, sentence in sentences if count]


def plan_tracks(
    store: ParticleStore,
    domain: Domain,
    *,
    velocities: bool,
    max_gap: int | None = None,
    max_speed: float | None = None,
) -> TrackPlan:
    """Decide how to clean a record, from a sample of it that depends on nothing but the record."""
    if max_gap is not None and not (isinstance(max_gap, Integral) and max_gap >= 0):
        raise InputError(f"Give max_gap as a whole number of frames, 0 or more, not {max_gap!r}.")
    if max_speed is not None and not (isinstance(max_speed, Real) and max_speed > 0):
        raise InputError(f"Give max_speed as a positive speed, or inf for none, not {max_speed!r}.")
    tracked = "id" in store.variables and len(store.count) > 1
    source = _velocity_source(store, domain, tracked) if velocities else "none"
    if not tracked:
        return TrackPlan(domain, source)
    if max_gap is None:
        max_gap = 0 if _loses_nobody(store) else DEFAULT_MAX_GAP
    plan = TrackPlan(domain, source, int(max_gap))
    if not plan.halo:
        return plan
    top_speed = _top_speed(store, plan)
    max_speed = float(max_speed or JUMP_FACTOR * top_speed)
    return replace(plan, max_speed=max_speed, top_speed=top_speed)


def clean_frames(batch: FrameBatch, keep: slice, plan: TrackPlan) -> tuple[FrameBatch, TrackCounts]:
    """Clean the frames `keep` of a batch that holds `plan.halo` more on each side, if there are."""
    frames = range(len(batch.count))[keep]
    start, stop = (int(batch.offsets[index]) for index in (frames.start, frames.stop))
    columns = {name: column[start:stop] for name, column in batch.columns.items()}
    kept = FrameBatch(batch.time[keep], batch.frame[keep], batch.count[keep], columns)
    names = VELOCITIES[: plan.domain.dimensions] if plan.velocities != "none" else ()
    if not plan.halo:
        return kept, TrackCounts(stop - start, without_velocity=int(_blank(columns, names).sum()))

    links = link(batch, plan.domain, max_gap=plan.max_gap, max_speed=plan.max_speed)
    if plan.differentiates:
        computed = differentiate(links, batch.time, start, stop)
        blank = _blank(columns, names) if plan.velocities == "both" else None
        for name, velocity in zip(names, computed, strict=True):
            columns[name] = velocity if blank is None else np.where(blank, velocity, columns[name])
    ends = gap_ends(links) if plan.max_gap else np.empty(0, np.int64)
    frame, filling = bridge(batch, links, ends, frames, plan.domain)
    followed = slice(start, min(stop, int(batch.offsets[-2])))
    crossings = np.linalg.norm(links.slope[:, ends[(start <= ends) & (ends < stop)]], axis=0)
    counts = TrackCounts(
        observations=stop - start,
        gaps=len(crossings),
        hurried_gaps=int(np.sum(crossings > plan.top_speed)),
        bridged=len(frame),
        jumps=int(np.sum(links.before[start:stop] == JUMP)),
        lost=int(np.sum(links.after[followed] == NONE)),
        repeated=int(np.sum(links.before[start:stop] == REPEATED)),
        without_velocity=int(_blank(columns, names).sum()),
    )
    if plan.max_gap:
        places = batch.offsets[frame + 1] - start
        for name, column in columns.items():
            # Whole-pixel positions become floats, whether or not this part of the record has gaps.
            if column.dtype.kind != "f" and filling[name].dtype.kind == "f":
                column = column.astype(float)
            columns[name] = np.insert(column, places, filling[name]) if len(frame) else column
    count = kept.count + np.bincount(frame - frames.start, minlength=len(frames))
    return replace(kept, count=count, columns=columns), counts


def _blank(columns: dict[str, np.ndarray], names: tuple[str, ...]) -> np.ndarray:
    return np.asarray(np.logical_or.reduce([~np.isfinite(columns[name]) for name in names]))


def _velocity_source(store: ParticleStore, domain: Domain, tracked: bool) -> str:
    names = VELOCITIES[: domain.dimensions]
    stored = set(names) <= set(store.variables)
    # A file's velocities are per second or the like, and so cannot be mixed with a count of frames.
    if stored and store.attrs.get("time_unit") not in ("frame", "step"):
        if not tracked:
            return "file"
        samples = (dict(store.read(*frames, names).columns) for frames in sample_stretches(store))
        return "both" if any(_blank(columns, names).any() for columns in samples) else "file"
    if tracked:
        return "positions"
    if stored:
        raise InputError(
            "The particles have velocities but their time is a count of frames or steps, so the "
            "two are in different units. Give the time between frames with --dt or --fps."
        )
    raise UntrackedError(_NO_VELOCITIES)


def sample_stretches(store: ParticleStore) -> list[tuple[int, int]]:
    """A few evenly spread stretches of frames, or all of a small record."""
    total = len(store.count)
    length = max(4, int(_SAMPLE_OBSERVATIONS / np.mean(store.count)))
    if total <= _SAMPLE_PLACES * length:
        return [(0, total)]
    starts = np.linspace(0, total - length, _SAMPLE_PLACES).astype(int).tolist()
    return [(start, start + length) for start in starts]


def _loses_nobody(store: ParticleStore) -> bool:
    """Whether the count never falls, and the ids of a few frames each contain those before."""
    total = store.count.sum()
    if (np.diff(store.count) < 0).any() or store.attrs.get("observations", total) < total:
        return False
    frames = np.unique(np.linspace(0, len(store.count) - 1, 2 * _SAMPLE_PLACES).astype(int))
    ids = (store.read(frame, frame + 1, ("id",)).columns["id"] for frame in frames.tolist())
    return all(np.array_equal(a, b) or np.isin(a, b).all() for a, b in pairwise(ids))


def _top_speed(store: ParticleStore, plan: TrackPlan) -> float:
    """The speed that all but a thousandth of sustained motion stays below.

    A swapped identity makes one fast step and a stray detection two, so the slowest of three steps
    in a row is real motion, even where jumps are common or only a few particles move.
    """
    sustained, linked = [], False
    for frames in sample_stretches(store):
        batch = store.read(*frames, (*plan.domain.axes, "id"))
        links = link(batch, plan.domain, max_gap=plan.max_gap)
        speed = np.linalg.norm(links.slope, axis=0)
        middle = np.flatnonzero((links.before >= 0) & (links.after >= 0))
        three = speed[links.before[middle]], speed[middle], speed[links.after[middle]]
        slowest = np.minimum.reduce(three)
        sustained.append(slowest[slowest > 0])
        linked = linked or bool((links.before >= 0).any())
    if plan.velocities == "positions" and not linked:
        raise UntrackedError(_NO_VELOCITIES)
    speeds = np.concatenate(sustained)
    return float(np.quantile(speeds, SUSTAINED_QUANTILE)) if len(speeds) else math.inf
