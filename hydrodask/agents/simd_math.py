"""Trigonometry and normal deviates in plain float32 arithmetic, so that loops over them vectorise.

Calls to the C library do not vectorise, and would take most of a particle step.
"""

import math

import numpy as np
from numba import float32, int32, uint32

from hydrodask.compiling import njit

# Taylor coefficients, highest first, good to 6e-8 on [-π/2, π/2].
_SINE = tuple(np.float32((-1) ** k / math.factorial(2 * k + 1)) for k in range(5, -1, -1))
_COSINE = tuple(np.float32((-1) ** k / math.factorial(2 * k)) for k in range(6, -1, -1))

_ARTANH = tuple(np.float32(2 / (2 * k + 1)) for k in range(4, -1, -1))
_ROOT_HALF_BITS = int(np.float32(math.sqrt(0.5)).view(np.int32))


@njit(cache=True, nogil=True, inline="always")
def unit_vector(turns: np.float32) -> tuple[np.float32, np.float32]:
    """Cosine and sine for |turns| ≤ 1/2, from polynomials in the half angle."""
    half = float32(math.pi) * turns
    square = half * half
    s, c = _SINE, _COSINE
    sine = s[3] + square * (s[2] + square * (s[1] + square * s[0]))
    sine = half * (s[5] + square * (s[4] + square * sine))
    cosine = c[3] + square * (c[2] + square * (c[1] + square * c[0]))
    cosine = c[6] + square * (c[5] + square * (c[4] + square * cosine))
    return (cosine - sine) * (cosine + sine), float32(2) * sine * cosine


@njit(cache=True, nogil=True, inline="always", error_model="numpy")
def _logarithm(value: np.float32) -> np.float32:
    """Split off a power of two, then log m = 2 artanh((m - 1) / (m + 1)) for m near 1."""
    bits = np.float32(value).view(np.int32)
    exponent = int32(int32(bits - _ROOT_HALF_BITS) >> 23)
    mantissa = np.int32(bits - (exponent << 23)).view(np.float32)
    ratio = (mantissa - float32(1)) / (mantissa + float32(1))
    square = ratio * ratio
    a = _ARTANH
    series = a[4] + square * (a[3] + square * (a[2] + square * (a[1] + square * a[0])))
    return ratio * series + float32(exponent) * float32(math.log(2))


@njit(cache=True, nogil=True, inline="always")
def _mix(a: np.uint32, b: np.uint32, shift: int) -> tuple[np.uint32, np.uint32]:
    a = uint32(a + b)
    return a, uint32((uint32(b << shift) | uint32(b >> (32 - shift))) ^ a)


@njit(cache=True, nogil=True, inline="always")
def threefry(counter: np.uint32, key0: np.uint32, key1: np.uint32) -> tuple[np.uint32, np.uint32]:
    """Two random words from the Threefry-2x32 generator of 20 rounds, at (counter, 0)."""
    key2 = uint32(key0 ^ key1 ^ 0x1BD11BDA)
    a, b = uint32(counter + key0), uint32(key1)
    for group in range(1, 6):
        odd = group % 2 == 1
        a, b = _mix(a, b, 13 if odd else 17)
        a, b = _mix(a, b, 15 if odd else 29)
        a, b = _mix(a, b, 26 if odd else 16)
        a, b = _mix(a, b, 6 if odd else 24)
        key0, key1, key2 = key1, key2, key0
        a, b = uint32(a + key0), uint32(b + key1 + uint32(group))
    return a, b


@njit(cache=True, nogil=True, error_model="numpy")
def fill_normal(out: np.ndarray, key0: np.uint32, key1: np.uint32, deviation: float) -> None:
    """Fill a float32 array of even length by the Box-Muller transform."""
    pairs = len(out) // 2
    first, second = out[:pairs], out[pairs:]
    factor = float32(-2 * deviation**2)
    for i in range(pairs):
        a, b = threefry(uint32(i), uint32(key0), uint32(key1))
        uniform = (float32(int32(a >> 1)) + float32(0.5)) * float32(2.0**-31)
        radius = np.sqrt(factor * _logarithm(uniform))
        cosine, sine = unit_vector(float32(int32(b)) * float32(2.0**-32))
        first[i], second[i] = radius * cosine, radius * sine
