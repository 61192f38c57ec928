"""Python's and pandas' own types in coordinates and attributes, as plain parts and back."""

from __future__ import annotations

import datetime
from collections.abc import Callable
from dataclasses import dataclass
from decimal import Decimal
from pathlib import Path, PurePath
from typing import Any

import cftime
import numpy as np
import pandas as pd


@dataclass(frozen=True)
class _Codec:
    """How values of the ``types`` are taken apart, and built again from those ``parts``."""

    types: Any
    parts: Callable[[Any], tuple]
    build: Callable[..., Any]


def _zone(value: Any) -> str | None:
    """The name of the time zone; UTC, which keeps the instants, for a zone that has none."""
    if value.tzinfo is None:
        return None
    try:
        pd.Timestamp(0, tz=str(value.tzinfo))
    except (KeyError, ValueError, OSError):
        return "UTC"
    return str(value.tzinfo)


def _instant_parts(value: Any) -> tuple[Any, str | None]:
    in_utc = value if value.tzinfo is None else value.tz_convert(None)
    return in_utc.to_numpy(), _zone(value)


def _in_zone(in_utc: Any, zone: str | None) -> Any:
    return in_utc if zone is None else in_utc.tz_localize("UTC").tz_convert(zone)


def _cftime_parts(value: Any) -> tuple:
    time_of_day = value.hour, value.minute, value.second, value.microsecond
    return value.calendar, value.year, value.month, value.day, *time_of_day


def _build_cftime(calendar: str, *fields: int) -> Any:
    # cftime has a class for each calendar, which only its conversions pick.
    date_class: Any = type(cftime.num2date(0, "days since 2000-01-01", calendar))
    return date_class(*fields)


def _build_extension(items: np.ndarray, dtype: str) -> Any:
    return pd.Index(pd.array(items, dtype=dtype))


# A subclass comes before its base. The keys are part of the file format.
_CODECS = {
    "NaT": _Codec(type(pd.NaT), lambda _: (), lambda: pd.NaT),
    "NA": _Codec(type(pd.NA), lambda _: (), lambda: pd.NA),
    "timestamp": _Codec(
        pd.Timestamp, _instant_parts, lambda utc, zone: _in_zone(pd.Timestamp(utc), zone)
    ),
    "datetime": _Codec(
        datetime.datetime,
        lambda value: _instant_parts(pd.Timestamp(value)),
        lambda utc, zone: _in_zone(pd.Timestamp(utc), zone).to_pydatetime(),
    ),
    "date": _Codec(datetime.date, lambda value: (value.isoformat(),), datetime.date.fromisoformat),
    "time": _Codec(datetime.time, lambda value: (value.isoformat(),), datetime.time.fromisoformat),
    "cftime": _Codec(cftime.datetime, _cftime_parts, _build_cftime),
    "pandas-timedelta": _Codec(pd.Timedelta, lambda value: (value.to_numpy(),), pd.Timedelta),
    "timedelta": _Codec(
        datetime.timedelta,
        lambda value: (value.days, value.seconds, value.microseconds),
        datetime.timedelta,
    ),
    "period": _Codec(
        pd.Period,
        lambda value: (value.ordinal, value.freqstr),
        lambda ordinal, freq: pd.Period(ordinal=ordinal, freq=freq),
    ),
    "interval": _Codec(pd.Interval, lambda v: (v.left, v.right, v.closed), pd.Interval),
    "complex": _Codec(complex, lambda value: (value.real, value.imag), complex),
    "decimal": _Codec(Decimal, lambda value: (str(value),), Decimal),
    "path": _Codec(PurePath, lambda value: (str(value),), Path),
    "range": _Codec(range, lambda value: (value.start, value.stop, value.step), range),
    "set": _Codec(set, tuple, lambda *items: set(items)),
    "frozenset": _Codec(frozenset, tuple, lambda *items: frozenset(items)),
    "timestamps": _Codec(
        pd.arrays.DatetimeArray,
        lambda values: _instant_parts(pd.DatetimeIndex(values)),
        lambda utc, zone: _in_zone(pd.DatetimeIndex(utc), zone),
    ),
    "categorical": _Codec(
        pd.Categorical,
        lambda values: (values.codes, np.asarray(values.categories), values.ordered),
        pd.Categorical.from_codes,
    ),
    "extension": _Codec(
        pd.api.extensions.ExtensionArray,
        lambda values: (np.asarray(values, object), str(values.dtype)),
        _build_extension,
    ),
}


def describe(value: Any) -> tuple[str, tuple] | None:
    """The name of the value's type and its parts, or None if it is of no type known here."""
    name = next((name for name, codec in _CODECS.items() if isinstance(value, codec.types)), None)
    if name is None:
        return None
    parts = _CODECS[name].parts(value)
    build(name, parts)  # what could not be read back must fail now, while it can be left out
    return name, parts


def build(name: str, parts: tuple) -> Any:
    return _CODECS[name].build(*parts)
