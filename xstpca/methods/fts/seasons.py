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
_QUARTERS_OF_YEAR = ("JFM", "AMJ", "JAS", "OND")
_QUARTERS_OF_DAY = {
    f"{hour:02d}-{hour + 6:02d}": (hour / 24, hour / 24 + 0.25) for hour in (0, 6, 12, 18)
}
# Of the midpoint rule that averages the splines over a season: far more than there are knots.
_QUADRATURE_POINTS = 1024


def season_splines(
    seasons: Seasons | None, period: str, n_phases: int
) -> tuple[list[str], np.ndarray]:
    """The seasons' names, and the average (season, spline) of each spline over each."""
    if seasons is None:
        seasons = _QUARTERS_OF_YEAR if period == "year" else _QUARTERS_OF_DAY
    if not isinstance(seasons, Mapping):
        names = [seasons] if isinstance(seasons, str) else seasons
        seasons = {name: _span_of_months(name, period, n_phases) for name in names}
    if not seasons:
        raise ValueError("seasons is empty. Name at least one, or leave the argument out.")
    averages = []
    for name, span in seasons.items():
        start, length = _start_and_length(name, span)
        phases = start + length * (np.arange(_QUADRATURE_POINTS) + 0.5) / _QUADRATURE_POINTS
        averages.append(cycle_basis(phases, INTERVALS).mean(axis=0))
    return [str(name) for name in seasons], np.array(averages)


def _span_of_months(name: Any, period: str, n_phases: int) -> tuple[float, float]:
    """Start and end, as shares of the year, of a run of months' initials."""
    first_months = []
    if isinstance(name, str) and 2 <= len(name) <= 12 and period == "year":
        two_years = _MONTHS * 2
        first_months = [month for month in range(12) if two_years.startswith(name.upper(), month)]
    if len(first_months) != 1:
        raise ValueError(
            f'Cannot read the season {name!r}. Give months\' initials such as "JJA" (yearly cycles '
            'only), or shares of the cycle such as {"summer": (0.42, 0.67)}.'
        )
    if len(name) == 12:
        return 0.0, 1.0
    month_days = (30,) * 12 if n_phases == 360 else _MONTH_DAYS
    edges = np.cumsum([0, *month_days])
    first = first_months[0]
    last = (first + len(name) - 1) % 12
    return edges[first] / edges[-1], edges[last + 1] / edges[-1]


def _start_and_length(name: str, span: Any) -> tuple[float, float]:
    """A season that ends before it starts wraps round within its cycle."""
    try:
        start, end = (float(edge) for edge in span)
    except (TypeError, ValueError):
        start = end = np.nan
    if not (0 <= start < 1 and 0 <= end <= 1 and start != end):
        raise ValueError(
            f"Season {name!r} must be (start, end), two different shares of the cycle from 0 to 1, "
            f"not {span!r}."
        )
    wraps = end < start
    return start, end - start + wraps
