"""The values of packed numerals, rounded exactly as `float` rounds them.

A numeral is an integer significand times a power of ten. Their product is formed in double-double
arithmetic (Dekker, 1971), which is precise enough to settle the rounding of all but near ties.
"""

from __future__ import annotations

from fractions import Fraction

import numpy as np

from xstpca._compiled import compiled, inlined

_ZERO, _NINE, _MINUS = b"09-"
_POINT, _COMMA = b".,"
# Below this, a significand has room for another digit in 64 bits.
_SIGNIFICAND_LIMIT = 10**17
# Within these powers of ten, no partial product overflows or underflows.
_LARGEST_POWER = 200
# Multiplying by this splits a double into halves whose products are exact.
_SPLIT_FACTOR = 2.0**27 + 1
# The product's relative error is below 2**-102; this leaves a wide margin.
_PRODUCT_ERROR = 2.0**-90


def _double_double(number: Fraction) -> tuple[float, float]:
    return float(number), float(number - Fraction(float(number)))


_POWERS_OF_TEN = np.array(
    [_double_double(Fraction(10) ** power) for power in range(-_LARGEST_POWER, _LARGEST_POWER + 1)]
)


def numeral_values(numerals: np.ndarray) -> np.ndarray:
    """Of an array of bytes; zero where one is empty."""
    characters = np.ascontiguousarray(numerals).view(np.uint8).reshape(-1, numerals.itemsize)
    values = np.empty(len(numerals))
    _fill_values(values, characters)
    is_unsettled = np.isnan(values)
    values[is_unsettled] = [float(text.replace(b",", b".")) for text in numerals[is_unsettled]]
    return values


@compiled()
def _halves(number: float) -> tuple[float, float]:
    scaled = _SPLIT_FACTOR * number
    upper = scaled - (scaled - number)
    return upper, number - upper


@compiled()
def _product_error(first: float, second: float) -> float:
    """Exactly what rounding takes from ``first * second``."""
    first_upper, first_lower = _halves(first)
    second_upper, second_lower = _halves(second)
    error = first_upper * second_upper - first * second
    error += first_upper * second_lower
    error += first_lower * second_upper
    return error + first_lower * second_lower


@compiled()
def _nearest_double(significand: int, power: int) -> float:
    """To ``significand * 10**power``; NaN if the rounding is in doubt."""
    if abs(power) > _LARGEST_POWER:
        return np.nan
    scale = _POWERS_OF_TEN[power + _LARGEST_POWER, 0]
    scale_rest = _POWERS_OF_TEN[power + _LARGEST_POWER, 1]
    leading = float(significand)
    leading_rest = float(significand - int(leading))
    product = leading * scale
    rest = _product_error(leading, scale) + (leading * scale_rest + leading_rest * scale)
    margin = product * _PRODUCT_ERROR
    lowest = product + (rest - margin)
    highest = product + (rest + margin)
    return lowest if lowest == highest else np.nan


@inlined()
def _exponent(text: np.ndarray) -> int:
    """Of the characters after the "e"."""
    exponent = 0
    for byte in text:
        if _ZERO <= byte <= _NINE:
            exponent = 10 * exponent + (byte - _ZERO)
    return -exponent if text[0] == _MINUS else exponent


@inlined()
def _magnitude(text: np.ndarray) -> float:
    """NaN if it has too many digits, or its rounding is in doubt."""
    significand = 0
    power = 0
    is_fraction = False
    for i in range(len(text)):
        byte = text[i]
        if _ZERO <= byte <= _NINE:
            if significand >= _SIGNIFICAND_LIMIT:
                return np.nan
            significand = 10 * significand + (byte - _ZERO)
            power -= is_fraction
        elif byte in (_POINT, _COMMA):
            is_fraction = True
        elif byte != _MINUS:  # the "e", or the zeros that pad the text
            power += _exponent(text[i + 1 :]) if byte else 0
            break
    return _nearest_double(significand, power)


@compiled()
def _fill_values(values: np.ndarray, characters: np.ndarray) -> None:
    for row in range(len(values)):
        magnitude = _magnitude(characters[row])
        values[row] = -magnitude if characters[row, 0] == _MINUS else magnitude
