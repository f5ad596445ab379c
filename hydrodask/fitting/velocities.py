"""Measured velocities beside the fields that may set them."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.ndimage import gaussian_filter

from hydrodask.estimates.frames import Arrays, Frames
from hydrodask.estimates.split import Stretch
from hydrodask.fitting.shots import read_frames
from hydrodask.fitting.starting import Derivatives
from hydrodask.fitting.uncertainty import BLOCKS, Groupings
from hydrodask.model.model import Model

# Widths, in cells, that are tried on binned data.
_SMOOTHINGS = (0.0, 1.0, 2.0, 4.0)
# A width is tried only if the grid is this many times as long, so that a pattern survives it.
_FEWEST_WIDTHS = 16


@dataclass(frozen=True)
class _RunFrames:
    """Frames of one run."""

    run: int
    frames: Frames
    time: np.ndarray
    arrays: Arrays


@dataclass(frozen=True, eq=False)
class Velocities:
    """`carriers` gives the density of each velocity. A place counts by the mass that is there."""

    pieces: tuple[_RunFrames, ...]
    carriers: Mapping[str, str]

    @classmethod
    def sample(
        cls,
        runs: Sequence[Frames],
        stretches: Sequence[Stretch],
        carriers: Mapping[str, str],
        count: int,
    ) -> "Velocities":
        """About `count` frames, evenly spread."""
        step = max(sum(map(len, stretches)) // count, 1)
        chosen: dict[int, list[int]] = {}
        for stretch in stretches:
            indices = range(stretch.start + min(step, len(stretch)) // 2, stretch.stop, step)
            chosen.setdefault(stretch.run, []).extend(indices)
        pieces = (
            _RunFrames(run, runs[run], runs[run].time[indices], read_frames(runs[run], indices))
            for run, indices in chosen.items()
            if indices
        )
        return cls(tuple(pieces), carriers)

    def smoothed(self, cells: float) -> "Velocities":
        """Each density and its flux, averaged over neighbouring cells."""
        if not cells:
            return self
        pieces = []
        for piece in self.pieces:
            arrays, domain = dict(piece.arrays), piece.frames.domain
            modes = ["wrap" if wraps else "reflect" for wraps in domain.periodic]
            axes = tuple(range(-domain.dimensions, 0))
            for velocity, density in self.carriers.items():
                known = np.isfinite(arrays[density]) & np.isfinite(arrays[velocity]).all(axis=1)
                mass = np.where(known, arrays[density], 0)
                parts = (known * 1.0, mass, mass[:, None] * np.nan_to_num(arrays[velocity]))
                cover, mass, flux = (
                    gaussian_filter(p, cells, mode=modes, axes=axes) for p in parts
                )
                with np.errstate(all="ignore"):
                    arrays[density] = np.where(known, mass / cover, arrays[density])
                    arrays[velocity] = np.where(known[:, None], flux / mass[:, None], np.nan)
            pieces.append(replace(piece, arrays=arrays))
        return replace(self, pieces=tuple(pieces))

    def best_smoothing(self) -> float:
        """The width in cells at which the densities tell most about the velocities.

        Counts in small bins are noisy, and noise in the density flattens any relation to it.
        """
        frames = self.pieces[0].frames
        if frames.sigma is not None:
            return 0.0
        shortest = min(map(len, frames.nodes))
        widths = [each for each in _SMOOTHINGS if _FEWEST_WIDTHS * each <= shortest]
        return min(widths, key=lambda cells: self.smoothed(cells)._left_by_cubic())

    def column(self, name: str, arrays: Sequence[Arrays] | None = None) -> np.ndarray:
        """A field at every sampled place, shaped (place, *components)."""
        columns = []
        for piece, own in zip(self.pieces, arrays or [p.arrays for p in self.pieces], strict=True):
            values = own[name]
            if values.ndim > 1 + len(piece.frames.nodes):
                values = np.moveaxis(values, 1, -1)
            columns.append(values.reshape(-1, *values.shape[1 + len(piece.frames.nodes) :]))
        return np.concatenate(columns)

    @cached_property
    def masses(self) -> dict[str, np.ndarray]:
        """The share of each velocity's mass at each place. Zero where a field is not known."""
        volumes = np.concatenate(
            [
                np.tile(np.ravel(math.prod(np.ix_(*map(np.gradient, p.frames.nodes)))), len(p.time))
                for p in self.pieces
            ]
        )
        masses = {}
        for velocity, density in self.carriers.items():
            known = np.isfinite(self.column(velocity)).all(axis=1)
            mass = np.nan_to_num(self.column(density)).clip(min=0) * volumes * known
            masses[velocity] = mass / (mass.sum() or 1)
        return masses

    def mean(self, velocity: str) -> np.ndarray:
        return self.masses[velocity] @ np.nan_to_num(self.column(velocity))

    def predicted(self, model: Model) -> dict[str, np.ndarray]:
        arrays = []
        for piece in self.pieces:
            derivatives = Derivatives(piece.arrays, piece.frames.nodes, model.space)
            with np.errstate(all="ignore"):
                derivatives.define(model, piece.time)
            arrays.append(derivatives.arrays)
        return {velocity: self.column(velocity, arrays) for velocity in self.carriers}

    def gaps(self, predicted: Mapping[str, np.ndarray]) -> np.ndarray:
        """Residuals, whose squares add up to a mean squared error of the velocity."""
        parts = []
        for velocity, mass in self.masses.items():
            gap = np.sqrt(mass / len(self.masses))[:, None] * (
                predicted[velocity] - self.column(velocity)
            )
            parts.append(np.where(np.isfinite(gap), gap, 0).ravel())
        return np.concatenate(parts)

    @cached_property
    def motion(self) -> float:
        """The mean squared velocity."""
        return float(np.sum(self.gaps(dict.fromkeys(self.carriers, np.zeros(1))) ** 2))

    @cached_property
    def variance(self) -> float:
        return float(np.sum(self.gaps({name: self.mean(name) for name in self.carriers}) ** 2))

    @cached_property
    def places(self) -> Groupings:
        """For each place, its period among all the frames, its part along x, and its run."""
        total, first, labels = sum(len(piece.time) for piece in self.pieces), 0, []
        for piece in self.pieces:
            nodes = piece.frames.nodes
            frame, node = np.indices((len(piece.time), *map(len, nodes)))[:2].reshape(2, -1)
            period, part = (first + frame) * BLOCKS // total, node * BLOCKS // len(nodes[0])
            labels.append([period, part, np.full(len(frame), piece.run)])
            first += len(piece.time)
        return tuple(np.hstack(labels))

    @cached_property
    def groupings(self) -> Groupings:
        """The same for each residual."""
        components = self.pieces[0].frames.domain.dimensions
        return tuple(np.tile(np.repeat(p, components), len(self.carriers)) for p in self.places)

    def _left_by_cubic(self) -> float:
        predicted = {}
        for velocity, density in self.carriers.items():
            root = np.sqrt(self.masses[velocity])[:, None]
            values = np.nan_to_num(self.column(density))
            powers = np.vander(values / (np.abs(values).max() or 1), 4)
            measured = np.nan_to_num(self.column(velocity))
            predicted[velocity] = powers @ np.linalg.lstsq(root * powers, root * measured)[0]
        return float(np.sum(self.gaps(predicted) ** 2)) / (self.variance or 1)
