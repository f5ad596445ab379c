"""The record, cut into pieces of time. Each is one task, and the cuts depend on the data alone."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from hydrodask.estimates.split import Stretch
from hydrodask.storage.particles import ParticleStore

# Errors come from the scatter between blocks of time, and between groups of particles.
BLOCKS = 24
GROUPS = 16
# Frames that a piece reads past its own: enough to end the last window that starts in it.
HALO = 4
_OBSERVATIONS = 400_000
_FEWEST_FRAMES = 8
_MOST_FRAMES = 2000
_FEWEST_PIECES = 4
# Every particle of a sampled frame is read, as a neighbour, though only some are followed.
_READ_PER_FOLLOWED = 3


@dataclass(frozen=True)
class Piece:
    """The windows that start in frames start:stop of a run, and end before frame `end`.

    They fall evenly into the blocks of time from `blocks[0]` to `blocks[1]`. Of the tracks, a
    `share` is followed.
    """

    run: int
    start: int
    stop: int
    end: int
    observations: int
    held_out: bool
    blocks: tuple[float, float] = (0, BLOCKS)
    share: float = 1.0


def cut(
    stores: Sequence[ParticleStore], stretches: Sequence[Stretch], held_out: bool, stride: int = 1
) -> list[Piece]:
    pieces = []
    for stretch in stretches:
        offsets = stores[stretch.run].offsets
        if len(stretch) < HALO * stride:
            continue
        per_frame = (offsets[stretch.stop] - offsets[stretch.start]) / len(stretch)
        frames = np.clip(_OBSERVATIONS / per_frame, _FEWEST_FRAMES * stride, _MOST_FRAMES)
        count = max(1, round(len(stretch) / frames))
        edges = np.linspace(stretch.start, stretch.stop, count + 1).round().astype(int).tolist()
        for start, stop in pairwise(edges):
            end = min(stop + HALO * stride, stretch.stop)
            observations = int(offsets[stop] - offsets[start]) // stride
            pieces.append(Piece(stretch.run, start, stop, end, observations, held_out))
    return _in_blocks(pieces)


def sample(pieces: Sequence[Piece], observations: int, frames: int | None = None) -> list[Piece]:
    """About so many observations, from all along the record. `frames` shortens each piece."""
    if frames is not None:
        pieces = [_shortened(piece, frames) for piece in pieces]
    total = sum(piece.observations for piece in pieces)
    if total <= observations:
        return _in_blocks(pieces)
    count = math.ceil(len(pieces) * _READ_PER_FOLLOWED * observations / total)
    count = min(len(pieces), max(count, _FEWEST_PIECES))
    kept = [pieces[int((index + 0.5) * len(pieces) / count)] for index in range(count)]
    share = min(1.0, observations / sum(piece.observations for piece in kept))
    return _in_blocks([replace(piece, share=share) for piece in kept])


def _shortened(piece: Piece, frames: int) -> Piece:
    if piece.stop - piece.start <= frames:
        return piece
    stop, halo = piece.start + frames, max(piece.end - piece.stop, HALO)
    observations = piece.observations * frames // (piece.stop - piece.start)
    return replace(piece, stop=stop, end=min(stop + halo, piece.end), observations=observations)


def _in_blocks(pieces: Sequence[Piece]) -> list[Piece]:
    edges = np.cumsum([0, *(piece.stop - piece.start for piece in pieces)], dtype=float)
    edges *= BLOCKS / max(edges[-1], 1)
    return [
        replace(piece, blocks=(float(first), float(last)))
        for piece, (first, last) in zip(pieces, pairwise(edges), strict=True)
    ]
