"""Rounding of filled values and error bars to the binary digits that mean something.

The digits beyond are as good as random, and no compression could shorten them.
"""

from __future__ import annotations

from typing import Literal

import numpy as np

#: Which digits a file gets.
FileDigits = Literal["all", "meaningful"]

#: Smaller maps keep all their digits, since their files are small in any case.
MOST_EXACT_PIXELS = 10_000
# A filled value keeps digits down to this share of its error, or up to half of that. Rounding then
# adds at most 1 / (24 × 32²) to the RMSE, which is 0.004%.
_ERROR_SHARE = 1 / 32
# An error bar keeps so many digits after its first, and so changes by at most 0.4%.
_STD_BITS = 7


def _bits(values: np.ndarray) -> np.ndarray:
    return values.view(f"u{values.itemsize}")


def rounded_to_error(values: np.ndarray, std: np.ndarray) -> np.ndarray:
    """To multiples of a power of two. A value whose ``std`` is 0 or unknown stays as it is."""
    step = np.multiply(std, _ERROR_SHARE, dtype=values.dtype)
    n_fraction_bits = np.finfo(values.dtype).nmant
    _bits(step)[...] &= ~_bits(np.zeros(1, values.dtype)) << n_fraction_bits
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        rounded = np.rint(values / step)
        rounded *= step
    np.copyto(rounded, values, where=~np.isfinite(rounded))
    return np.asarray(rounded)


def rounded_std(std: np.ndarray) -> np.ndarray:
    n_dropped = np.finfo(std.dtype).nmant - _STD_BITS
    bits = _bits(std) + (1 << n_dropped - 1)
    bits >>= n_dropped
    bits <<= n_dropped
    return np.asarray(bits.view(std.dtype))
