"""Numbers printed to the digits that their errors justify."""

import math

_DIGITS_WITHOUT_ERROR = 4
_MOST_DIGITS = 6


def format_number(value: float, stderr: float | None = None, *, latex: bool = False) -> str:
    """-0.979(4) for -0.9787 ± 0.0041: the bracket is the error in the last digits.

    The error keeps one digit, or two if the first is 1. Far from 1, a power of ten follows.
    """
    digits, _, exponent = _plain(value, stderr).partition("e")
    if not exponent:
        return digits
    return rf"{digits} \times 10^{{{int(exponent)}}}" if latex else f"{digits}e{int(exponent)}"


def _plain(value: float, stderr: float | None) -> str:
    if not stderr or not math.isfinite(stderr):
        return f"{value:.{_DIGITS_WITHOUT_ERROR}g}"
    leading, _, power = f"{stderr:.1e}".partition("e")
    last = int(power) - (float(leading) < 2)
    if abs(value) >= 10.0 ** (last + _MOST_DIGITS):
        return f"{value:.{_MOST_DIGITS}g}"
    error, whole = round(stderr / 10.0**last), round(value / 10.0**last)
    first = last + len(str(max(abs(whole), error))) - 1
    exponent = 0 if first >= -3 and last <= 0 else first
    decimals = exponent - last
    # An error that straddles the point keeps it: 12.3(1.5), not 12.3(15).
    bracket = f"{error / 10:.1f}" if decimals == 1 and error >= 10 else str(error)
    digits = f"{math.copysign(whole, value) / 10**decimals:.{decimals}f}({bracket})"
    return f"{digits}e{exponent}" if exponent else digits
