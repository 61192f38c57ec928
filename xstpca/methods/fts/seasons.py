"""Seasons as weights over a cycle."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from xstpca.basis.cyclic import cycle_basis
from xstpca.methods.fts.sums import INTERVALS

Seasons = str | Sequence[str] | Mapping[str, tuple[float, float]]

_MONTHS = "JFMAMJJASOND"
_MONTH_DAYS = (31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31)
_QUARTER_DAYS = {
    f"{hour:02d}-{hour + 6:02d}": (hour / 24, hour / 24 + 0.25) for hour in (0, 6, 12, 18)
}
_POINTS = 1024


def season_splines(
    seasons: Seasons | None, period: str, n_phases: int
) -> tuple[list[str], np.ndarray]:
    """The seasons' names, and the average (season, spline) of each spline over each."""
    if seasons is None:
        seasons = ("JFM", "AMJ", "JAS", "OND") if period == "year" else _QUARTER_DAYS
    if not isinstance(seasons, Mapping):
        names = [seasons] if isinstance(seasons, str) else seasons
        seasons = {name: _months(name, period, n_phases) for name in names}
    if not seasons:
        raise ValueError("seasons is empty. Name at least one, or leave the argument out.")
    averages = []
    for name, span in seasons.items():
        start, length = _span(name, span)
        phases = start + length * (np.arange(_POINTS) + 0.5) / _POINTS
        averages.append(cycle_basis(phases, INTERVALS).mean(axis=0))
    return [str(name) for name in seasons], np.array(averages)


def _months(name: Any, period: str, n_phases: int) -> tuple[float, float]:
    """The span of a run of months' initials."""
    runs = isinstance(name, str) and 2 <= len(name) <= 12 and period == "year"
    starts = [k for k in range(12) if runs and (_MONTHS * 2).startswith(name.upper(), k)]
    if len(starts) != 1:
        raise ValueError(
            f'Cannot read the season {name!r}. Give months\' initials such as "JJA" (yearly cycles '
            'only), or shares of the cycle such as {"summer": (0.42, 0.67)}.'
        )
    days = np.cumsum([0, *([30] * 12 if n_phases == 360 else _MONTH_DAYS)])
    first, after = starts[0], (starts[0] + len(name) - 1) % 12 + 1
    return (0.0, 1.0) if len(name) == 12 else (days[first] / days[-1], days[after] / days[-1])


def _span(name: str, span: Any) -> tuple[float, float]:
    """Start and length. A season that ends before it starts wraps round within its cycle."""
    try:
        start, end = (float(edge) for edge in span)
    except (TypeError, ValueError):
        start = end = np.nan
    if not (0 <= start < 1 and 0 <= end <= 1 and start != end):
        raise ValueError(
            f"Season {name!r} must be (start, end), two different shares of the cycle from 0 to 1, "
            f"not {span!r}."
        )
    return start, end - start + (end < start)
