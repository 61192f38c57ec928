"""Axes of time, in any calendar, and of the phase within a cycle."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import cftime
import numpy as np
from matplotlib import dates
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, Locator, MaxNLocator

from xstpca.layout.calendars import first_day

MONTHS = ("Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec")
_EPOCH = "days since 1970-01-01"
_MOST_TICKS = 6
# The days in view above which ticks mark years, or months: two and a half of them, so that at
# least two ticks show. Above the last, ticks are whole days apart and need no hour.
_YEAR_TICKS_ABOVE = 900
_MONTH_TICKS_ABOVE = 75
_DAY_TICKS_ABOVE = 2
# The distances between ticks to choose from: even parts of a year or a day, or whole days.
_MONTH_SPACINGS = (1, 2, 3, 6)
_HOUR_SPACINGS = (1, 3, 6, 12, 24, 48, 120, 240, 480)
# Keeps rounding from labelling a tick with the minute or month before it.
_ROUNDING_GUARD = 1e-6


class CalendarTicks(Locator):
    """Ticks on whole years, months, days or hours, for an axis in days since 1970."""

    def __init__(self, calendar: str) -> None:
        self.calendar = calendar
        self.date_format = "%Y"

    def _date(self, day: float) -> Any:
        return cftime.num2date(day, _EPOCH, self.calendar)

    def __call__(self) -> Sequence[float]:
        assert self.axis is not None
        return self.tick_values(*sorted(self.axis.get_view_interval()))

    def tick_values(self, vmin: float, vmax: float) -> Sequence[float]:
        span = vmax - vmin
        first_year = self._date(vmin).year
        last_year = self._date(vmax).year
        if span > _YEAR_TICKS_ABOVE:
            self.date_format = "%Y"
            locator = MaxNLocator(_MOST_TICKS, integer=True, steps=[1, 2, 5, 10])
            days = [
                first_day(int(year), self.calendar)
                for year in locator.tick_values(first_year, last_year)
                if first_year <= year <= last_year
            ]
        elif span > _MONTH_TICKS_ABOVE:
            self.date_format = "%Y-%m"
            months = next(n for n in _MONTH_SPACINGS if span / 30 / n <= _MOST_TICKS)
            starts = [
                cftime.datetime(year, month, 1, calendar=self.calendar)
                for year in range(first_year, last_year + 1)
                for month in range(1, 13, months)
            ]
            days = list(cftime.date2num(starts, _EPOCH, self.calendar))
        else:
            self.date_format = "%Y-%m-%d" if span > _DAY_TICKS_ABOVE else "%m-%d %H:%M"
            # A quarter of the span, in hours: long labels leave room for four intervals.
            least_hours = 6 * span
            hours = next(n for n in _HOUR_SPACINGS if least_hours <= n)
            multiples = np.arange(np.ceil(vmin * 24 / hours), vmax * 24 / hours)
            days = list(multiples * hours / 24)
        return [float(day) for day in days if vmin <= day <= vmax]

    def text(self, day: float, _: Any = None) -> str:
        return str(self._date(day + _ROUNDING_GUARD).strftime(self.date_format))


def date_axis(ax: Axes, calendar: str | None) -> None:
    """Ticks for datetime64, or with a ``calendar`` for its days since 1970."""
    if calendar is None:
        locator = dates.AutoDateLocator(minticks=3, maxticks=8)
        ax.xaxis.set_major_locator(locator)
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
    else:
        ticks = CalendarTicks(calendar)
        ax.xaxis.set_major_locator(ticks)
        ax.xaxis.set_major_formatter(FuncFormatter(ticks.text))


def phase_text(phase: float, period: str | None) -> str:
    if period == "year":
        return MONTHS[int(phase * 12 + _ROUNDING_GUARD) % 12]
    if period == "day":
        hour, minute = divmod(round(phase * 1440), 60)
        return f"{hour:02d}:{minute:02d}"
    return f"phase {phase:.2g}"


def phase_axis(ax: Axes, period: str | None) -> None:
    ax.set_xlim(0, 1)
    if period is None:
        ax.set_xlabel("Phase")
        return
    ticks = np.arange(6) / 6 if period == "year" else np.arange(4) / 4
    ax.set_xticks(ticks, [phase_text(tick, period) for tick in ticks])
