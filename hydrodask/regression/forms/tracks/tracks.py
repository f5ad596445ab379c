"""One piece of the record in memory: its tracks, their windows, and what each particle sees."""

import math
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations_with_replacement
from typing import Any, Literal

import numpy as np

from hydrodask.domain import AXES, Domain
from hydrodask.fields.spreading import unit_vectors
from hydrodask.model.derived import ARITHMETIC
from hydrodask.particles.links import link
from hydrodask.regression.forms.tracks.neighbours import Mesh
from hydrodask.regression.forms.tracks.pieces import BLOCKS, GROUPS, Piece
from hydrodask.storage.layout import FrameBatch
from hydrodask.storage.particles import ParticleStore
from hydrodask.terms.formula import parse_formula

# What a particle carries from frame to frame besides its position. A director has no head or tail.
State = Literal["none", "heading", "director", "velocity"]

# Simpson's rule gets a negative weight once one step is twice as long as the other.
_MOST_UNEVEN = 2.0
# Single precision is ample for a wave, and several times as fast.
_RULES = ARITHMETIC | {
    "sin": lambda angle: np.sin(np.float32(angle)),
    "cos": lambda angle: np.cos(np.float32(angle)),
}
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)


@dataclass(frozen=True)
class Record:
    """The runs, and how to read them.

    Every `stride`-th frame is used. A window starts at least `margin` from every side and wall. A
    step above `max_speed` is a jump between two identities. Windows overlap by a step, unless
    they are `abutting`, which halves the work and loses little. `sharpness` is the mean cosine of
    the error of a heading.
    """

    stores: tuple[ParticleStore, ...]
    domains: tuple[Domain, ...]
    species: tuple[str, ...]
    orientation: tuple[str, ...]
    seed: int
    state: State = "none"
    stride: int = 1
    margin: float = 0.0
    max_speed: float = math.inf
    abutting: bool = False
    sharpness: float = 1.0

    @property
    def gain(self) -> float:
        """What a measured state is multiplied by, so that its mean is the true one."""
        return 1 / self.sharpness if self.state == "heading" else 1.0

    @property
    def dimensions(self) -> int:
        return self.domains[0].dimensions

    @property
    def turning(self) -> Literal["turn", "axis"]:
        """The channel that holds the law of the state."""
        return "axis" if self.state == "director" else "turn"

    @property
    def lag(self) -> int:
        """Frames from an instrument to its step, so that the two share no error of measurement."""
        return 2 if self.state == "velocity" else 1


@dataclass(frozen=True)
class _Particles:
    position: np.ndarray
    frame: np.ndarray
    species: np.ndarray
    heading: np.ndarray


class Tracks:
    """The followed observations of a piece. Vectors are shaped (component, observation).

    `after` is the same particle in the next frame, or negative, and `step` leads there. `heading`
    holds the state. With a velocity, which belongs between two frames, positions move there too.
    """

    def __init__(self, piece: Piece, record: Record) -> None:
        self.piece, self.record, self.domain = piece, record, record.domains[piece.run]
        batch = _read(piece, record)
        self.time = np.asarray(batch.time, dtype=float)
        self.interval = np.append(np.diff(self.time), np.nan)
        ticket = _lottery(batch.columns["id"], record.seed)
        followed = (ticket < piece.share) & (batch.columns["id"] >= 0)
        # The neighbours' velocities need their tracks as well.
        self.batch = batch if record.state == "velocity" else _subset(batch, followed)
        links = link(self.batch, self.domain, max_gap=0, max_speed=record.max_speed)
        self.before, self.after, self.frame = links.before, links.after, links.frame
        velocity = np.where(self.after >= 0, links.slope.take(self.after, axis=1), np.nan)
        self.step = velocity * self.interval[self.frame]
        self._own = self._particles(self.batch)
        if record.state == "velocity":
            middle = self._own.position + np.nan_to_num(self.step) / 2
            self._own = _Particles(middle, self.frame, self._own.species, velocity)
        else:
            ticket, followed = ticket[followed], followed[followed]
        self._crowd = self._own if self.batch is batch else self._particles(batch)
        self.position, self.heading = self._own.position, self._own.heading
        self.species, self.followed = self._own.species, followed
        self.group = (ticket * (GROUPS / piece.share)).astype(np.int64) % GROUPS
        self._known: dict[Any, Any] = {}

    @cached_property
    def block(self) -> np.ndarray:
        """The block of time of each frame."""
        first, last = self.piece.blocks
        along = np.minimum((np.arange(len(self.time)) + 0.5) / self.own_frames, 1 - 1e-9)
        return (first + (last - first) * along).astype(np.int64) + BLOCKS * self.piece.held_out

    @property
    def own_frames(self) -> int:
        return math.ceil((self.piece.stop - self.piece.start) / self.record.stride)

    @cached_property
    def interior(self) -> np.ndarray:
        """Which observations are too far from every side and wall to reach one within a window."""
        domain, margin = self.domain, self.record.margin
        inside = self.followed.copy()
        for values, (lower, upper), periodic in zip(
            self.position, domain.bounds, domain.periodic, strict=True
        ):
            if not periodic:
                inside &= (values >= lower + margin) & (values <= upper - margin)
        if domain.arena is not None:
            inside &= domain.arena.distance(*self.position[:2]) >= margin
        return inside

    @cached_property
    def windows(self) -> np.ndarray:
        """Four rows of observations: the instrument's, and the three that bound two later steps.

        A window is chosen by where it starts, so the choice cannot favour any step.
        """
        starts = np.arange(len(self.time)) < self.own_frames
        if self.record.abutting:
            starts[1::2] = False
        chain = [np.flatnonzero(self.interior & starts[self.frame])]
        for _ in range(self.record.lag + 2):
            chain.append(np.where(chain[-1] >= 0, self.after[chain[-1]], -1))
        windows = np.array([chain[0], *chain[-3:]])
        with np.errstate(invalid="ignore"):
            even = np.abs(np.diff(np.log(self.interval), append=0)) < math.log(_MOST_UNEVEN)
        whole = (windows[3] >= 0) & even[self.frame[windows[1]]]
        if self.record.state != "none":
            whole &= np.isfinite(self.heading[0])[windows].all(axis=0)
        return windows[:, whole]

    def profile(self, formula: str) -> np.ndarray:
        """A formula of x, y and z at each observation."""
        if formula not in self._known:
            self._known[formula] = evaluate_profile(formula, self.position)
        return self._known[formula]

    def field(self, name: str, source: int, width: float, earlier: int = 0) -> np.ndarray:
        """The "density", "gradient", "polarity" or "nematic" order of the others of one species.

        With `earlier`, it is the whole field of so many frames before, at the present position.
        """
        key = (name, source, width, earlier)
        if key not in self._known:
            mesh, frame = Mesh(self.domain, width), np.maximum(self.frame - earlier, 0)
            if name == "gradient":
                grids = self._grids("density", source, width)
                density = self.field("density", source, width)
                self._known[key] = mesh.slope_at(grids, self.position, frame, density)
            else:
                own = None if earlier else self._weights(self._own, name, source)
                grids = self._grids(name, source, width)
                self._known[key] = mesh.at(grids, self.position, frame, own)
        return self._known[key]

    def _grids(self, name: str, source: int, width: float) -> np.ndarray:
        key, crowd = (name, source, width), self._crowd
        if key not in self._known:
            weights = self._weights(crowd, name, source)
            mesh = Mesh(self.domain, width)
            self._known[key] = mesh.spread(crowd.position, crowd.frame, weights, len(self.time))
        return self._known[key]

    def _weights(self, particles: _Particles, name: str, source: int) -> np.ndarray:
        key = (id(particles), name, source)
        if key not in self._known:
            weights = np.ones((1, len(particles.frame)))
            if name == "polarity":
                weights = particles.heading * self.record.gain
            elif name == "nematic":
                weights = nematic_order(particles.heading)
            counted = (particles.species == source) & np.isfinite(weights[0])
            self._known[key] = weights if counted.all() else np.where(counted, weights, 0.0)
        return self._known[key]

    def _particles(self, batch: FrameBatch) -> _Particles:
        record, columns = self.record, batch.columns
        position = np.array([columns[axis] for axis in self.domain.axes], dtype=float)
        frame = np.repeat(np.arange(len(batch.count), dtype=np.int32), batch.count)
        heading = np.empty((0, len(frame)))
        if record.state in ("heading", "director"):
            heading = _heading(batch, record)
        species = columns.get("species", np.zeros(len(frame), np.int8))
        return _Particles(position, frame, species, heading)


def evaluate_profile(formula: str, position: np.ndarray) -> np.ndarray:
    axes = dict(zip(AXES, position, strict=False))
    return parse_formula(formula).fold(
        lambda leaf: axes[str(leaf.value)] if leaf.operator == "name" else leaf.value, _RULES
    )


def index_pairs(dimensions: int) -> list[tuple[int, ...]]:
    return list(combinations_with_replacement(range(dimensions), 2))


def nematic_order(heading: np.ndarray) -> np.ndarray:
    """d n n - I, in the order of `index_pairs`."""
    d = len(heading)
    return np.array([d * heading[i] * heading[j] - (i == j) for i, j in index_pairs(d)])


def _heading(batch: FrameBatch, record: Record) -> np.ndarray:
    if record.orientation == ("theta",):
        heading = np.empty((2, len(batch.columns["theta"])))
        unit_vectors(batch.columns["theta"], heading[0], heading[1])
        return heading if record.dimensions == 2 else np.sign(heading[:1])
    heading = np.array([batch.columns[name] for name in record.orientation], dtype=float)
    with np.errstate(invalid="ignore"):
        return heading / np.linalg.norm(heading, axis=0)


def _read(piece: Piece, record: Record) -> FrameBatch:
    axes = record.domains[piece.run].axes
    names = [*axes, "id"]
    if record.state in ("heading", "director"):
        names += record.orientation
    if len(record.species) > 1:
        names.append("species")
    batch = record.stores[piece.run].read(piece.start, piece.end, names)
    used = np.arange(len(batch.count)) % record.stride == 0
    seen = np.logical_and.reduce([np.isfinite(batch.columns[axis]) for axis in axes])
    batch = _subset(batch, seen & np.repeat(used, batch.count))
    if used.all():
        return batch
    return FrameBatch(batch.time[used], batch.frame[used], batch.count[used], batch.columns)


def _subset(batch: FrameBatch, kept: np.ndarray) -> FrameBatch:
    if kept.all():
        return batch
    index = np.flatnonzero(kept)
    count = np.diff(np.searchsorted(index, batch.offsets))
    columns = {name: values[index] for name, values in batch.columns.items()}
    return FrameBatch(batch.time, batch.frame, count, columns)


def _lottery(ids: np.ndarray, seed: int) -> np.ndarray:
    """A number in [0, 1) for each id, the same in every piece."""
    mixed = (ids.astype(np.int64).view(np.uint64) + np.uint64(seed % 2**32 << 32)) * _GOLDEN
    mixed = (mixed ^ (mixed >> np.uint64(29))) * _GOLDEN
    return (mixed >> np.uint64(40)).astype(np.float32) / np.float32(2**24)
