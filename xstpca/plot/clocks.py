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


class CalendarTicks(Locator):
    """Ticks on whole years, months, days or hours, for an axis in days since 1970."""

    def __init__(self, calendar: str) -> None:
        self.calendar, self.pattern = calendar, "%Y"

    def _date(self, day: float) -> Any:
        return cftime.num2date(day, _EPOCH, self.calendar)

    def __call__(self) -> Sequence[float]:
        assert self.axis is not None
        return self.tick_values(*sorted(self.axis.get_view_interval()))

    def tick_values(self, vmin: float, vmax: float) -> Sequence[float]:
        span, years = vmax - vmin, (self._date(vmin).year, self._date(vmax).year)
        if span > 900:
            self.pattern = "%Y"
            chosen = MaxNLocator(_MOST_TICKS, integer=True, steps=[1, 2, 5, 10]).tick_values(*years)
            days = [first_day(int(y), self.calendar) for y in chosen if years[0] <= y <= years[1]]
        elif span > 75:
            self.pattern = "%Y-%m"
            step = next(step for step in (1, 2, 3, 6) if span / 30 / step <= _MOST_TICKS)
            starts = [
                cftime.datetime(year, month, 1, calendar=self.calendar)
                for year in range(years[0], years[1] + 1)
                for month in range(1, 13, step)
            ]
            days = list(cftime.date2num(starts, _EPOCH, self.calendar))
        else:
            self.pattern = "%Y-%m-%d" if span > 2 else "%m-%d %H:%M"
            hours = next(own for own in (1, 3, 6, 12, 24, 48, 120, 240, 480) if 6 * span <= own)
            days = list(np.arange(np.ceil(vmin * 24 / hours), vmax * 24 / hours) * hours / 24)
        return [float(day) for day in days if vmin <= day <= vmax]

    def text(self, day: float, _: Any = None) -> str:
        return str(self._date(day + 1e-6).strftime(self.pattern))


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
        return MONTHS[int(phase * 12 + 1e-6) % 12]
    if period == "day":
        return "{:02d}:{:02d}".format(*divmod(round(phase * 1440), 60))
    return f"phase {phase:.2g}"


def phase_axis(ax: Axes, period: str | None) -> None:
    ax.set_xlim(0, 1)
    if period is None:
        ax.set_xlabel("Phase")
        return
    ticks = np.arange(6) / 6 if period == "year" else np.arange(4) / 4
    ax.set_xticks(ticks, [phase_text(tick, period) for tick in ticks])
