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

import numba
import numpy as np
import pyfftw
from numpy.lib.stride_tricks import as_strided

from hydrodask.simulation.basis import Basis, Parity

# Sums may be reordered to vectorise. NaN and infinity must survive, since they signal blow-up.
kernel = numba.njit(cache=True, nogil=True, error_model="numpy", fastmath={"contract", "reassoc"})

# One transformed quantity: the row of amplitudes it comes from or adds to, the derivative taken of
# it on the way, and its own parity on the grid.
Channel = tuple[int, tuple[int, ...], Parity]


class _Transform:
    """Buffers, plans and index tables. An instance belongs to one thread at a time."""

    def __init__(
        self, basis: Basis, shape: tuple[int, ...], channels: Sequence[Channel], *, forward: bool
    ) -> None:
        sizes = np.array(shape)[:, None]
        images = basis.mirrors[:, :, None] * basis.numbers
        self._slots, self._opposite_slots = (
            np.array([np.ravel_multi_index(tuple(n % sizes), shape) for n in side], dtype=np.uint32)
            for side in (images, -images)
        )
        # The first sample of a wall axis lies half a cell from the wall.
        half_cells = np.array(basis.walls)[:, None] * np.pi / (2 * sizes)
        self._phases = np.exp(1j * np.sum(images * half_cells, axis=1))
        self._rows = np.array([row for row, _, _ in channels], dtype=np.int64)
        self._symbols = np.array([basis.symbol(orders) for _, orders, _ in channels])
        self._signs = np.array(
            [np.prod(basis.mirrors**odd, axis=1) for _, _, odd in channels], float
        )
        self._norms = np.empty(len(channels))
        self._work = np.empty((2, basis.size), dtype=complex)

        pairs = (len(channels) + 1) // 2
        stages = [pyfftw.zeros_aligned((pairs, *shape), complex) for _ in range(len(shape) + 1)]
        self._plans = []
        for axis in range(len(shape)):
            ends = [_occupied(stage, axis, basis.highest) for stage in stages[axis : axis + 2]]
            self._plans.append(
                pyfftw.FFTW(
                    *(ends[::-1] if forward else ends),
                    axes=(axis + 1,),
                    direction="FFTW_FORWARD" if forward else "FFTW_BACKWARD",
                    flags=("FFTW_ESTIMATE",),
                )
            )
        self._spectrum = stages[0].reshape(pairs, -1)
        self._interleaved = stages[-1].reshape(pairs, -1).view(float)


class ToGrid(_Transform):
    """Values of derivatives of the rows of an array of amplitudes."""

    def __init__(self, basis: Basis, shape: tuple[int, ...], channels: Sequence[Channel]) -> None:
        super().__init__(basis, shape, channels, forward=False)
        self._symbols *= basis.multiplicity / (2 * len(basis.mirrors))
        self._mirrored = any(basis.walls)
        self._values = np.empty((len(channels), math.prod(shape)))

    def __call__(self, amplitudes: np.ndarray) -> np.ndarray:
        """(channels, points), valid until the next call."""
        _scatter(
            amplitudes, self._rows, self._symbols, self._signs, self._phases, self._mirrored,
            self._slots, self._opposite_slots, self._work, self._spectrum, self._norms,
        )  # fmt: skip
        for plan in self._plans:
            plan.execute()
        _unpair(self._interleaved, self._norms, self._values)
        return self._values


class ToModes(_Transform):
    """Sums of derivatives of values on the grid, as amplitudes."""

    def __init__(self, basis: Basis, shape: tuple[int, ...], channels: Sequence[Channel]) -> None:
        super().__init__(basis, shape, channels, forward=True)
        self._symbols /= 2 * len(basis.mirrors) * math.prod(shape)
        self._phases = self._phases.conj()
        self._plans.reverse()

    def __call__(self, values: np.ndarray, out: np.ndarray) -> None:
        """Add to `out`."""
        _pair(values, self._norms, self._interleaved)
        for plan in self._plans:
            plan.execute()
        _gather(
            self._spectrum, self._rows, self._symbols, self._signs, self._phases,
            self._slots, self._opposite_slots, self._norms, self._work, out,
        )  # fmt: skip


def cell_order(basis: Basis) -> np.ndarray:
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
    shape, strides = list(stage.shape[: axis + 2]), list(stage.strides[: axis + 2])
    later = zip(
        stage.shape[axis + 2 :], stage.strides[axis + 2 :], highest[axis + 1 :], strict=True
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
    phases: np.ndarray, mirrored: bool, slots: np.ndarray, opposite_slots: np.ndarray,
    work: np.ndarray, spectrum: np.ndarray, norms: np.ndarray,
) -> None:  # fmt: skip
    images, modes = slots.shape
    first, second = work[0], work[1]
    for pair in range(spectrum.shape[0]):
        one, other = 2 * pair, min(2 * pair + 1, rows.size - 1)
        for mode in range(modes):
            first[mode] = symbols[one, mode] * amplitudes[rows[one], mode]
        for mode in range(modes):
            second[mode] = symbols[other, mode] * amplitudes[rows[other], mode]
        norms[one], first_scale = _normaliser(first.view(np.float64))
        norms[other], second_scale = _normaliser(second.view(np.float64))
        target = spectrum[pair]
        for image in range(images):
            for mode in range(modes):
                target[slots[image, mode]] = 0
                target[opposite_slots[image, mode]] = 0
        for image in range(images):
            p, q = first_scale * signs[one, image], second_scale * signs[other, image]
            for mode in range(modes):
                a, b = first[mode], second[mode]
                plus = complex(p * a.real - q * b.imag, p * a.imag + q * b.real)
                minus = complex(p * a.real + q * b.imag, q * b.real - p * a.imag)
                if mirrored:
                    plus *= phases[image, mode]
                    minus *= phases[image, mode].conjugate()
                target[slots[image, mode]] += plus
                target[opposite_slots[image, mode]] += minus


@kernel
def _unpair(interleaved: np.ndarray, norms: np.ndarray, values: np.ndarray) -> None:
    for channel in range(0, norms.size, 2):
        source, first, p = interleaved[channel // 2], values[channel], norms[channel]
        if channel + 1 == norms.size:
            for point in range(first.size):
                first[point] = p * source[2 * point]
        else:
            second, q = values[channel + 1], norms[channel + 1]
            for point in range(first.size):
                first[point] = p * source[2 * point]
                second[point] = q * source[2 * point + 1]


@kernel
def _pair(values: np.ndarray, norms: np.ndarray, interleaved: np.ndarray) -> None:
    for pair in range(interleaved.shape[0]):
        one, other = 2 * pair, min(2 * pair + 1, norms.size - 1)
        first, second, target = values[one], values[other], interleaved[pair]
        norms[one], p = _normaliser(first)
        norms[other], q = _normaliser(second)
        for point in range(first.size):
            target[2 * point] = p * first[point]
            target[2 * point + 1] = q * second[point]


@kernel
def _gather(
    spectrum: np.ndarray, rows: np.ndarray, symbols: np.ndarray, signs: np.ndarray,
    phases: np.ndarray, slots: np.ndarray, opposite_slots: np.ndarray, norms: np.ndarray,
    work: np.ndarray, out: np.ndarray,
) -> None:  # fmt: skip
    images, modes = slots.shape
    for pair in range(spectrum.shape[0]):
        one, other = 2 * pair, min(2 * pair + 1, rows.size - 1)
        source, first, second = spectrum[pair], work[0], work[1]
        work[:] = 0
        for image in range(images):
            p, q = norms[one] * signs[one, image], norms[other] * signs[other, image]
            for mode in range(modes):
                plus = source[slots[image, mode]] * phases[image, mode]
                minus = source[opposite_slots[image, mode]].conjugate() * phases[image, mode]
                first[mode] += complex(p * (plus.real + minus.real), p * (plus.imag + minus.imag))
                second[mode] += complex(q * (plus.imag - minus.imag), q * (minus.real - plus.real))
        for channel in range(one, other + 1):
            target, symbol, value = out[rows[channel]], symbols[channel], work[channel - one]
            for mode in range(modes):
                target[mode] += symbol[mode] * value[mode]
