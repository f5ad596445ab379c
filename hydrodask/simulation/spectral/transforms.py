"""Transforms between retained modes and grid values, through reused FFTW plans.

Three things make them quick:

- Two real fields share one complex transform, which FFTW vectorises far better than a real one.
- Lines that hold only padding are skipped.
- A wall axis of n cells is sampled at every second cell centre of the mirrored box. Those n
  points are the n cell centres again, half of them seen in the mirror, so one plain FFT of length
  n serves for sines and cosines alike. Pointwise products do not mind the order.

Plans are estimated, not measured, so that a run repeats bit for bit in every process.
"""

import math
from collections.abc import Sequence

import numpy as np
import pyfftw
from numpy.lib.stride_tricks import as_strided

from hydrodask.compiling import njit
from hydrodask.simulation.spectral.basis import ModeBasis, Parity

# Sums may be reordered to vectorise. NaN and infinity must survive, since they signal blow-up.
kernel = njit(cache=True, nogil=True, error_model="numpy", fastmath={"contract", "reassoc"})

# One transformed quantity: the row of amplitudes it comes from or adds to, the derivative taken of
# it on the way, and its own parity on the grid.
Channel = tuple[int, tuple[int, ...], Parity]


class _Transform:
    """Buffers, plans and index tables. An instance belongs to one thread at a time.

    Channels pass two at a time through the same buffers, which therefore stay in the cache.
    """

    def __init__(
        self,
        basis: ModeBasis,
        shape: tuple[int, ...],
        channels: Sequence[Channel],
        *,
        forward: bool,
    ) -> None:
        sizes = np.array(shape)[:, None]
        images = basis.mirrors[:, :, None] * basis.numbers
        # Where each mode, and its opposite, falls in the padded spectrum: (2, images, modes).
        self._slots = np.array(
            [[np.ravel_multi_index(tuple(n % sizes), shape) for n in s] for s in (images, -images)],
            dtype=np.uint32,
        )
        # The first sample of a wall axis lies half a cell from the wall.
        half_cells = np.array(basis.walls)[:, None] * np.pi / (2 * sizes)
        self._phases = np.exp((-1j if forward else 1j) * np.sum(images * half_cells, axis=1))
        weights = (1 / math.prod(shape) if forward else basis.multiplicity) / (2 * len(images))
        self._pairs = [
            (
                np.array([row for row, _, _ in pair], dtype=np.int64),
                np.array([weights * basis.symbol(orders) for _, orders, _ in pair]),
                np.array([np.prod(basis.mirrors**odd, axis=1) for _, _, odd in pair], dtype=float),
            )
            for pair in (channels[first : first + 2] for first in range(0, len(channels), 2))
        ]
        self._work = np.empty((2, basis.size), dtype=complex)

        stages = [pyfftw.zeros_aligned(shape, complex) for _ in range(len(shape) + 1)]
        self._plans = []
        for axis in sorted(range(len(shape)), reverse=forward):
            ends = [_occupied(stage, axis, basis.highest) for stage in stages[axis : axis + 2]]
            self._plans.append(
                pyfftw.FFTW(
                    *(ends[::-1] if forward else ends),
                    axes=(axis,),
                    direction="FFTW_FORWARD" if forward else "FFTW_BACKWARD",
                    flags=("FFTW_ESTIMATE",),
                )
            )
        self._spectrum = stages[0].reshape(-1)
        self._interleaved = stages[-1].reshape(-1).view(float)


class ToGrid(_Transform):
    """Values of derivatives of the rows of an array of amplitudes."""

    def __init__(
        self, basis: ModeBasis, shape: tuple[int, ...], channels: Sequence[Channel]
    ) -> None:
        super().__init__(basis, shape, channels, forward=False)
        self._values = np.empty((len(channels), math.prod(shape)))

    def __call__(self, amplitudes: np.ndarray) -> np.ndarray:
        """(channels, points), valid until the next call."""
        tables = self._phases, self._slots, self._work, self._spectrum
        for index, pair in enumerate(self._pairs):
            norms = _scatter(amplitudes, *pair, *tables)
            for plan in self._plans:
                plan.execute()
            _unpair(self._interleaved, *norms, self._values, 2 * index)
        return self._values


class ToModes(_Transform):
    """Sums of derivatives of values on the grid, as amplitudes."""

    def __init__(
        self, basis: ModeBasis, shape: tuple[int, ...], channels: Sequence[Channel]
    ) -> None:
        super().__init__(basis, shape, channels, forward=True)

    def __call__(self, values: np.ndarray, out: np.ndarray) -> None:
        """Add to `out`."""
        tables = self._phases, self._slots, self._work, self._spectrum
        for index, pair in enumerate(self._pairs):
            norms = _pair(values, 2 * index, self._interleaved)
            for plan in self._plans:
                plan.execute()
            _gather(out, *pair, *tables, *norms)


def cell_order(basis: ModeBasis) -> np.ndarray:
    """For each sample of the unpadded grid, the flat index of its node."""
    cells = []
    for size, wall in zip(basis.shape, basis.walls, strict=True):
        index = np.arange(size)
        cells.append(np.minimum(2 * index, 2 * (size - index) - 1) if wall else index)
    return np.ravel_multi_index(np.ix_(*cells), basis.shape).ravel()


def mirror_signs(shape: tuple[int, ...], parity: Parity) -> np.ndarray:
    """The sign that a quantity of this parity takes at each sample: -1 in an odd mirror."""
    signs = np.ones(())
    for size, odd in zip(shape, parity, strict=True):
        signs = np.multiply.outer(signs, np.where(2 * np.arange(size) < size, 1.0, -1.0) ** odd)
    return signs.ravel()


def _occupied(stage: np.ndarray, axis: int, highest: tuple[int, ...]) -> np.ndarray:
    """The lines along `axis` that hold retained modes: both ends of every later axis."""
    shape, strides = list(stage.shape[: axis + 1]), list(stage.strides[: axis + 1])
    later = zip(
        stage.shape[axis + 1 :], stage.strides[axis + 1 :], highest[axis + 1 :], strict=True
    )
    for size, stride, top in later:
        width = top + 1
        if 2 * width <= size:
            shape += [2, width]
            strides += [(size - width) * stride, stride]
        else:
            shape.append(size)
            strides.append(stride)
    return as_strided(stage, shape, strides)


# Each of a pair is scaled to unit size first. Otherwise the round-off of a fourth derivative in
# small units would swamp its partner.


@kernel
def _normaliser(values: np.ndarray) -> tuple[float, float]:
    total = 0.0
    for index in range(values.size):
        total += values[index] * values[index]
    norm = math.sqrt(total)
    return norm, 1 / norm if norm > 0 else 0.0


@kernel
def _scatter(
    amplitudes: np.ndarray, rows: np.ndarray, symbols: np.ndarray, signs: np.ndarray,
    phases: np.ndarray, slots: np.ndarray, work: np.ndarray, spectrum: np.ndarray,
) -> tuple[float, float]:  # fmt: skip
    """Fill in the spectrum of first + i second. A lone channel is its own partner."""
    _, images, modes = slots.shape
    for channel in range(rows.size):
        target, symbol, source = work[channel], symbols[channel], amplitudes[rows[channel]]
        for mode in range(modes):
            target[mode] = symbol[mode] * source[mode]
    first, second = work[0], work[rows.size - 1]
    first_norm, first_scale = _normaliser(first.view(np.float64))
    second_norm, second_scale = _normaliser(second.view(np.float64))
    for slot in slots.ravel():
        spectrum[slot] = 0
    for image in range(images):
        p, q = first_scale * signs[0, image], second_scale * signs[-1, image]
        here, opposite, phase = slots[0, image], slots[1, image], phases[image]
        for mode in range(modes):
            a, b = first[mode], second[mode]
            plus = complex(p * a.real - q * b.imag, p * a.imag + q * b.real)
            minus = complex(p * a.real + q * b.imag, q * b.real - p * a.imag)
            if images > 1:
                plus *= phase[mode]
                minus *= phase[mode].conjugate()
            spectrum[here[mode]] += plus
            spectrum[opposite[mode]] += minus
    return first_norm, second_norm


@kernel
def _unpair(interleaved: np.ndarray, p: float, q: float, values: np.ndarray, channel: int) -> None:
    first = values[channel]
    if channel + 1 == len(values):
        for point in range(first.size):
            first[point] = p * interleaved[2 * point]
    else:
        second = values[channel + 1]
        for point in range(first.size):
            first[point] = p * interleaved[2 * point]
            second[point] = q * interleaved[2 * point + 1]


@kernel
def _pair(values: np.ndarray, channel: int, interleaved: np.ndarray) -> tuple[float, float]:
    first, second = values[channel], values[min(channel + 1, len(values) - 1)]
    first_norm, p = _normaliser(first)
    second_norm, q = _normaliser(second)
    for point in range(first.size):
        interleaved[2 * point] = p * first[point]
        interleaved[2 * point + 1] = q * second[point]
    return first_norm, second_norm


@kernel
def _gather(
    out: np.ndarray, rows: np.ndarray, symbols: np.ndarray, signs: np.ndarray,
    phases: np.ndarray, slots: np.ndarray, work: np.ndarray, spectrum: np.ndarray,
    first_norm: float, second_norm: float,
) -> None:  # fmt: skip
    _, images, modes = slots.shape
    first, second = work[0], work[1]
    work[:] = 0
    for image in range(images):
        p, q = first_norm * signs[0, image], second_norm * signs[-1, image]
        here, opposite, phase = slots[0, image], slots[1, image], phases[image]
        for mode in range(modes):
            plus = spectrum[here[mode]] * phase[mode]
            minus = spectrum[opposite[mode]].conjugate() * phase[mode]
            first[mode] += complex(p * (plus.real + minus.real), p * (plus.imag + minus.imag))
            second[mode] += complex(q * (plus.imag - minus.imag), q * (minus.real - plus.real))
    for channel in range(rows.size):
        target, symbol, value = out[rows[channel]], symbols[channel], work[channel]
        for mode in range(modes):
            target[mode] += symbol[mode] * value[mode]
