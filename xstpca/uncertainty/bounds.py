"""The limits of filled and predicted values: given, declared, or shown by the data."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np

Limits = tuple[float | None, float | None]

# Values crowd against a limit in either of two ways. All thresholds are judgements.
# They pile up: this share of them lies within that share of their range from it.
_PILE_SHARE = 0.04
_PILE_WIDTH = 0.01
# Or they are skewed: their far tail is so many times as long as the near one, and the near one
# ends within that share of the far one's length from the limit.
_TAIL_RATIO = 1.4
_MOST_CLEARANCE = 0.5
_TAIL_QUANTILE = 0.01
# Noise puts at most this share of the values beyond a limit, and by no more than that share of
# the far tail's length, outliers aside.
_MOST_BEYOND = 0.15
_MOST_OVERSHOOT = 0.25
# Limits are rounded to so many digits, which undoes the rounding of a pretransform.
_DIGITS = 12
_PERCENT = ("%", "percent")
# The zero of these scales is no limit of what they measure.
_RELATIVE_UNITS = re.compile(r".*(celsius|fahrenheit|(deg|degrees?|°)[cf])|[cf℃℉]")


def checked_bounds(bounds: Any) -> Any:
    """The option ``bounds``, with pairs as tuples of floats."""
    if isinstance(bounds, Mapping):
        return {str(name): _checked_pair(pair) for name, pair in bounds.items()}
    return _checked_pair(bounds)


def _checked_pair(pair: Any) -> Limits | str | None:
    if pair is None or (isinstance(pair, str) and pair == "auto"):
        return pair
    is_pair = isinstance(pair, tuple | list | np.ndarray) and np.shape(pair) == (2,)
    if not is_pair or not all(end is None or isinstance(end, Real) for end in pair):
        raise ValueError(
            f'bounds must be "auto", None, or (low, high) with None for an open end, not {pair!r}.'
        )
    low = -np.inf if pair[0] is None else float(pair[0])
    high = np.inf if pair[1] is None else float(pair[1])
    if not low < high:
        raise ValueError(f"bounds must be (low, high) with low below high, not {pair!r}.")
    return _as_limits(low, high)


def _as_limits(low: float, high: float) -> Limits:
    return float(low) if np.isfinite(low) else None, float(high) if np.isfinite(high) else None


def by_species(bounds: Any, species: Sequence[str]) -> list[Limits | str | None]:
    """Species that a mapping leaves out get "auto"."""
    if not isinstance(bounds, Mapping):
        return [bounds] * len(species)
    if unknown := [name for name in bounds if name not in species]:
        raise ValueError(f'bounds names "{unknown[0]}", which is not in {list(species)}.')
    return [bounds.get(name, "auto") for name in species]


def automatic_limits(
    values: np.ndarray, extremes: tuple[float, float], declared: tuple[float, float], units: str
) -> Limits:
    """The ``declared`` range, narrowed to zero or to a whole where a sample of ``values`` crowds.

    If a few observations lie beyond such a limit, the furthest of them, in ``extremes``, is it.
    """
    low, high = declared
    lowest, highest = (float(f"{extreme:.{_DIGITS}g}") for extreme in extremes)
    units = "".join(units.lower().replace("_", " ").split())
    if not len(values) or _RELATIVE_UNITS.fullmatch(units):
        return _as_limits(low, high)
    if _crowds_against_zero(values):
        low = max(low, min(0.0, lowest))
    whole = 100.0 if units in _PERCENT else 1.0
    is_fraction = np.mean(values < 0) <= _MOST_BEYOND and highest <= (1 + _MOST_OVERSHOOT) * whole
    if is_fraction and _crowds_against_zero(whole - values):
        high = min(high, max(whole, highest))
    return _as_limits(low, high)


def _crowds_against_zero(values: np.ndarray) -> bool:
    near, median, far = np.quantile(values, [_TAIL_QUANTILE, 0.5, 1 - _TAIL_QUANTILE])
    if np.mean(values < 0) > _MOST_BEYOND or far <= 0 or near < -_MOST_OVERSHOOT * far:
        return False
    piles_up = np.mean(np.abs(values) <= _PILE_WIDTH * far) >= _PILE_SHARE
    far_tail = far - median
    is_skewed = far_tail > _TAIL_RATIO * (median - near) and near < _MOST_CLEARANCE * far_tail
    return bool(piles_up or is_skewed)
