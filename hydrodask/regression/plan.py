"""Where and when the fields of one run are sampled, and which block each sample belongs to."""

import math
from dataclasses import dataclass

import numpy as np

from hydrodask.fields.bases import Basis
from hydrodask.fields.derivatives import Sampler, read_frames
from hydrodask.fields.gaps import close_holes
from hydrodask.fields.kernel import whole_number_above
from hydrodask.fields.resampling import cell_centres
from hydrodask.fields.smoothing import Window, plan_windows, smoothing_matrices, typical_step
from hydrodask.regression.moments import BlockLayout
from hydrodask.storage.fields import FieldStore

TIME_BLOCKS = 64
TILES_PER_AXIS = {1: 16, 2: 4, 3: 2}
_WINDOW_BYTES = 2**26
LONGEST_WINDOW = 1024
_WINDOW_FRAMES = (32, 256, LONGEST_WINDOW)
_MODES_PER_WINDOW = 48
_SPACING_IN_SIGMAS = 0.75
_MOST_POINTS_PER_AXIS = 2048


@dataclass(frozen=True)
class Run:
    """One record, with its cut-offs in time (an angular frequency) and along each axis."""

    store: FieldStore
    names: tuple[str, ...]
    span: tuple[float, float]
    cutoff: float
    wavenumbers: tuple[float, ...]

    @property
    def bases(self) -> list[Basis]:
        return Basis.for_each_axis(self.store.domain, self.store.nodes, self.wavenumbers)

    @property
    def windows(self) -> list[Window]:
        _, usual, longest = _WINDOW_FRAMES
        wanted = 2 * _MODES_PER_WINDOW / (self.cutoff * typical_step(self.store.time))
        frames = min(max(64 * whole_number_above(wanted / 64), usual), longest)
        return plan_windows(self.store.time, self.span, window_frames(self.store, frames))

    @property
    def interior(self) -> list[tuple[float, float]]:
        """The part of each axis that is sampled. Near an open edge the fields are distorted."""
        domain, sigma = self.store.domain, self.store.attrs.get("sigma", 0.0)
        ranges = []
        for (lower, upper), cut in zip(domain.bounds, domain.cut, strict=True):
            length = upper - lower
            trim = min(max(2 * sigma, 0.05 * length), 0.25 * length) if cut else 0.0
            ranges.append((lower + trim, upper - trim))
        return ranges

    @property
    def points(self) -> list[np.ndarray]:
        """A lattice that divides into equal tiles, about as fine as the fields have detail."""
        sigma, tiles = self.store.attrs.get("sigma"), TILES_PER_AXIS[self.store.domain.dimensions]
        points = []
        for basis, (lower, upper) in zip(self.bases, self.interior, strict=True):
            count = min(len(basis.nodes), 1.5 * len(basis.wavenumbers()), _MOST_POINTS_PER_AXIS)
            if sigma:
                count = min(count, (upper - lower) / (_SPACING_IN_SIGMAS * sigma))
            points.append(cell_centres(lower, upper, tiles * whole_number_above(count / tiles)))
        return points

    def times(self, window: Window) -> np.ndarray:
        """Two samples per period of the cut-off, and no more than there are frames."""
        step = typical_step(self.store.time[window.start : window.stop])
        spacing = max(min(np.pi / self.cutoff, (self.span[1] - self.span[0]) / TIME_BLOCKS), step)
        count = whole_number_above((window.last - window.first) / spacing)
        return cell_centres(window.first, window.last, count)

    def sampler(self, window: Window, times: np.ndarray, points: list[np.ndarray]) -> Sampler:
        frames = read_frames(self.store, window.start, window.stop, self.names)
        time = self.store.time[window.start : window.stop]
        frames = close_holes(frames, [time, *self.store.nodes])
        return Sampler(frames, self.bases, points, *smoothing_matrices(time, self.cutoff, times))

    def layout(self, samples: int, time_blocks: int) -> BlockLayout:
        dimensions = self.store.domain.dimensions
        return BlockLayout(min(samples, time_blocks), (TILES_PER_AXIS[dimensions],) * dimensions)


def window_frames(store: FieldStore, wanted: int) -> int:
    values = sum(store.domain.dimensions**rank for rank in store.ranks.values())
    return affordable_frames(8 * values * math.prod(map(len, store.nodes)), wanted)


def affordable_frames(frame_bytes: int, wanted: int = _WINDOW_FRAMES[1]) -> int:
    """The budget is fixed, since results must not depend on the machine."""
    return max(min(wanted, _WINDOW_BYTES // frame_bytes), _WINDOW_FRAMES[0])
