"""Read what ``average`` is asked for: which steps and which places go into each mean."""

from __future__ import annotations

from dataclasses import dataclass, replace
from datetime import timedelta
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xstpca._runtime import warn
from xstpca.io.tables.addresses import PERIOD_ENDS
from xstpca.layout.axes import Axes, Time, Window
from xstpca.layout.calendars import dates_like, read_time
from xstpca.layout.labels import Data, Labels
from xstpca.layout.places import by_place
from xstpca.uncertainty.sums import Periods

_OVER = ("space", "time")
# The share of a period that air-quality rules commonly require for its mean to be valid.
_COMPLETE_SHARE = 0.75
# In a period of this many days or more, a missing part biases the mean by its season.
_SEASON_DAYS = 85


@dataclass(frozen=True)
class AverageRequest:
    """The arguments of ``average``. ``ends`` holds ``start`` and ``end``, if ``at`` has them.

    ``end_days`` are their `period_days`, where ``at`` has only a part of the record's steps.
    """

    over_space: bool
    over_time: bool
    freq: str | None
    regions: xr.DataArray | str | None
    ends: xr.Dataset | None
    end_days: xr.Dataset | None = None

    @classmethod
    def of(
        cls, over: Any, freq: str | None, regions: Any, data: Data | None, at: Data | None
    ) -> AverageRequest:
        names = [over] if isinstance(over, str) else over
        if not isinstance(names, list | tuple) or not names or not all(n in _OVER for n in names):
            raise ValueError(f'over must be "space", "time" or a list of both, not {over!r}.')
        if regions is not None and "space" not in names:
            raise ValueError('regions say how to average over space. Add "space" to over.')
        source = data if at is None else at
        if isinstance(regions, str) and isinstance(source, xr.Dataset | xr.DataArray):
            regions = source[regions] if regions in _variables(source) else regions
        ends = _period_ends(at)
        if ends is not None and ("time" not in names or freq is not None):
            raise ValueError(
                'at has a start and an end for each point. Use over="time" without freq, or '
                "drop those two."
            )
        return cls("space" in names, "time" in names or freq is not None, freq, regions, ends)

    def without_ends(self, at: Data | None) -> Data | None:
        """The places of ``at``, whose dates must not pass for the times of a prediction."""
        return at if at is None or self.ends is None else at.drop_vars(PERIOD_ENDS)


def _variables(source: Data) -> Any:
    return source.variables if isinstance(source, xr.Dataset) else source.coords


def _period_ends(at: Data | None) -> xr.Dataset | None:
    if not isinstance(at, xr.Dataset | xr.DataArray):
        return None
    present = [name for name in PERIOD_ENDS if name in _variables(at)]
    if len(present) == 1:
        raise ValueError(f'at has "{present[0]}" alone. A period needs both "start" and "end".')
    return xr.Dataset({name: at[name].variable for name in present}) if present else None


@dataclass(frozen=True)
class Groups:
    """The means that steps and places go into.

    Attributes
    ----------
    regions, weights : (place,)
        Each place's mean and its weight in that. None where each place has its own.
    ends : (2, place)
        The first and the last day that count at each place, if those differ.
    """

    periods: Periods
    n_periods: int
    regions: np.ndarray | None = None
    weights: np.ndarray | None = None
    n_regions: int = 0
    ends: np.ndarray | None = None

    def cell_weights(self, window: Window) -> np.ndarray:
        """They broadcast to (time, species, place)."""
        weights = np.ones(1) if self.weights is None else self.weights[window.places]
        if self.ends is None:
            return weights
        first, last = self.ends[:, window.places]
        days = self.periods.days[window.steps, None, None]
        return np.asarray(weights * ((days >= first) & (days <= last)))


@dataclass(frozen=True)
class GroupCoords:
    """The coordinates of periods and of regions, where the result has such dimensions."""

    periods: xr.DataArray | None
    regions: np.ndarray | None


def read_groups(request: AverageRequest, axes: Axes, labels: Labels) -> tuple[Groups, GroupCoords]:
    numbers, period_labels = _periods(request, axes, labels)
    n_periods = numbers[-1] + 1 if period_labels is None else period_labels.size
    groups = Groups(Periods(axes.days, numbers), int(n_periods))
    if request.ends is not None:
        assert axes.time is not None
        days = (
            period_days(request.ends, axes.time) if request.end_days is None else request.end_days
        )
        ends = [by_place(labels.coords, days[name], labels, f'"{name}"') for name in PERIOD_ENDS]
        groups = replace(groups, ends=np.stack(ends))
    if not request.over_space:
        return groups, GroupCoords(period_labels, None)
    regions, names = _regions(request.regions, axes, labels)
    weights = np.zeros(axes.space.size)
    counted = np.flatnonzero((regions >= 0) & axes.inside & axes.space.has_position)
    if not len(counted):
        raise ValueError(
            f"regions marks no place inside the domain{_extent_in_words(labels)}. "
            "Check the mask or the labels."
        )
    weights[counted] = axes.space.averaging_weights(counted)
    n_regions = 1 if names is None else len(names)
    groups = replace(
        groups, regions=regions.clip(0), weights=weights / weights.max(), n_regions=n_regions
    )
    return groups, GroupCoords(period_labels, names)


def _extent_in_words(labels: Labels) -> str:
    """It shows when longitudes count from 0 to 360."""
    names = [name for name in (labels.roles.x, labels.roles.y) if name in labels.coords.variables]
    ranges = [
        f'"{name}" runs from {float(labels.coords[name].min()):g} to '
        f"{float(labels.coords[name].max()):g}"
        for name in names
    ]
    return f", where {' and '.join(ranges)}" if ranges else ""


def _periods(
    request: AverageRequest, axes: Axes, labels: Labels
) -> tuple[np.ndarray, xr.DataArray | None]:
    """The period of each step and, under ``freq``, the periods' labels."""
    time = axes.time
    if not request.over_time:
        return np.arange(axes.shape[0]), None
    if time is None:
        raise ValueError('The data have no time to average over. Use over="space" without freq.')
    if request.freq is None:
        return np.zeros(time.size, int) if time.sample is None else time.sample, None
    if time.calendar is None:
        raise ValueError(f"freq={request.freq!r} needs one record with dates. Leave it out.")
    coordinate = labels.coords[labels.roles.time_coordinate]
    # An index keeps any time zone, whose midnights are then where periods begin.
    index = coordinate.indexes.get(coordinate.name)
    if isinstance(index, pd.DatetimeIndex | xr.CFTimeIndex):
        dates = index.sort_values()
    else:
        dates = dates_like(time.days, coordinate)
    ones = xr.DataArray(np.ones(time.size), {"time": dates}, "time")
    try:
        counts = ones.resample(time=request.freq).sum().fillna(0)
    except (ValueError, TypeError) as error:
        raise ValueError(
            f'freq must be a resampling rule such as "D", "MS", "ME" or "YS", not {request.freq!r}.'
        ) from error
    numbers = np.repeat(np.arange(counts.size), counts.values.astype(int))
    _warn_of_partial_periods(time, numbers, counts.indexes["time"], request.freq)
    return numbers, counts["time"]


def _warn_of_partial_periods(time: Time, numbers: np.ndarray, labels: pd.Index, freq: str) -> None:
    """A record's ends may cut its first and last period short, which their labels do not show."""
    calendar = {"calendar": labels.calendar} if isinstance(labels, xr.CFTimeIndex) else {}
    if isinstance(labels, pd.DatetimeIndex):
        labels = labels.tz_localize(None)  # a clock may skip the midnight that ends a period
    partial = []
    for number in np.unique(numbers[[0, -1]]):
        start, following = xr.date_range(labels[number], periods=2, freq=freq, **calendar)
        length = (following - start) / timedelta(days=1)
        share = (np.ptp(time.days[numbers == number]) + time.spacing) / length
        if length >= _SEASON_DAYS and share < _COMPLETE_SHARE:
            partial.append(f"{share:.0%} of the period labelled {str(start)[:10]}")
    if partial:
        warn(
            f"The times cover only {' and '.join(partial)}. Such a mean is of that part alone, "
            "and does not stand for the whole period."
        )


def period_days(ends: xr.Dataset, record: Time) -> xr.Dataset:
    """The ends as days. Where all are plain dates, each one's whole day counts."""
    first, last = (_days_of(ends[name].compute(), record) for name in PERIOD_ENDS)
    if n_reversed := np.count_nonzero(first > last):
        raise ValueError(f'{n_reversed} points of at have their "end" before their "start".')
    if record.calendar is not None and not (last % 1 > 0).any():
        last = last.copy(data=np.nextafter(last.values + 1, -np.inf))
    earliest, latest = record.reach
    if n_beyond := np.count_nonzero((first < earliest) | (last > latest)):
        warn(
            f"The periods of {n_beyond} points reach beyond the record. Their averages cover the "
            "part within it, and are NaN if there is none. To predict the rest, give at a time."
        )
    # A period without a start or an end is open on that side.
    return xr.Dataset({"start": first.fillna(earliest), "end": last.fillna(latest)})


def _days_of(given: xr.DataArray, record: Time) -> xr.Variable:
    """NaN where none is given."""
    values = np.ravel(given.values)
    is_given = ~pd.isna(values)
    days = np.full(len(values), np.nan)
    if is_given.any():
        time = read_time(xr.DataArray(values[is_given], name=given.name, attrs=given.attrs))
        if (time.calendar is None) != (record.calendar is None):
            kind = "numbers" if record.calendar is None else "dates"
            raise ValueError(
                f'"{given.name}" in at must hold {kind}, as the time of the data does.'
            )
        if time.calendar != record.calendar:
            raise ValueError(
                f'"{given.name}" in at must be in the data\'s calendar, {record.calendar}.'
            )
        days[is_given] = time.days
    return xr.Variable(given.dims, days.reshape(given.shape))


def _regions(given: Any, axes: Axes, labels: Labels) -> tuple[np.ndarray, np.ndarray | None]:
    """Each place's region, or −1 for none; and the regions' names, unless ``given`` is a mask."""
    if given is None:
        return np.zeros(axes.space.size, int), None
    values = by_place(labels.coords, given, labels, "regions")
    if values.dtype == bool:
        return np.where(values, 0, -1), None
    has_label = ~pd.isna(values)
    if values.dtype.kind in "OUST":
        has_label &= values.astype(str) != ""
    names, numbers = np.unique(values[has_label], return_inverse=True)
    regions = np.full(len(values), -1)
    regions[has_label] = numbers
    given_dtype = (labels.coords[given] if isinstance(given, str) else given).dtype
    return regions, names.astype(given_dtype) if given_dtype.kind in "iu" else names
