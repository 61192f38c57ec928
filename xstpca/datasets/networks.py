"""Simulated station networks over time, the model of King et al. among them."""

import numpy as np
import pandas as pd
import xarray as xr
from scipy.signal import lfilter

from xstpca.fields.covariance import Lags, correlation

# For each mode: the intercepts' variance and range (km), the slopes', and a cycle's own variance.
_KING_FIELDS = np.array(
    [
        [0.070, 150.0, 0.030, 450.0, 0.010],
        [0.020, 250.0, 0.008, 400.0, 0.004],
        [0.008, 400.0, 0.000, np.nan, 0.002],
    ]
)
_KING_NOISE = 0.06
_EXACT_UP_TO = 1500  # stations; larger fields are sums of random waves


def king_network(
    n_stations: int = 100, n_years: int = 8, missing: float = 0.2, *, random_state: int = 0
) -> xr.Dataset:
    """One-in-three-day samples drawn from the model of King et al. (2018).

    Three seasonal shapes have scores a + t·b + e, with t = 1/n_years, ..., 1. The intercepts a and
    slopes b are fields with Gaussian correlation; the third shape has no slopes. The noise is
    independent, with variance 0.06.

    Parameters
    ----------
    n_stations
        Stations, scattered over 3,000 km by 1,500 km.
    n_years
        Years from 2003 on.
    missing
        The share of station-years without data. A tenth of the other samples is lost too.

    Returns
    -------
    Dataset
        `value` (station, time) with gaps and noise, and the truth: `signal` (station, time),
        `shape` (mode, time) with mean square one over a year, `intercept` and `slope`
        (station, mode), and by mode `intercept_variance`, `intercept_range`, `slope_variance`,
        `slope_range` and `cycle_variance`.
    """
    _check(n_stations, n_years, missing)
    rng = np.random.default_rng(random_state)
    position = rng.uniform(size=(n_stations, 2)) * [3000, 1500]
    time = pd.date_range("2003-01-01", f"{2002 + n_years}-12-31", freq="3D")
    year, angle = np.asarray(time.year - 2003), _angle(time)
    shapes = np.stack([np.ones(len(time)), 2**0.5 * np.cos(angle), 2**0.5 * np.sin(angle)])
    intercept, slope = (
        np.column_stack([_field(rng, position, *row[k : k + 2]) for row in _KING_FIELDS])
        for k in (0, 2)
    )
    t = np.arange(1, n_years + 1)[:, None, None] / n_years
    own = rng.normal(size=(n_years, n_stations, 3)) * np.sqrt(_KING_FIELDS[:, 4])
    scores = intercept + t * slope + own
    signal = (
        0.9 + 0.4 * np.cos(angle - 0.3) + sum(scores[year, :, k].T * shapes[k] for k in range(3))
    )
    value = signal + rng.normal(size=signal.shape) * _KING_NOISE**0.5
    absent = rng.uniform(size=(n_stations, n_years)) < missing
    value[absent[:, year] | (rng.uniform(size=value.shape) < 0.1)] = np.nan
    names = (
        "intercept_variance",
        "intercept_range",
        "slope_variance",
        "slope_range",
        "cycle_variance",
    )
    return xr.Dataset(
        {
            "value": (("station", "time"), value),
            "signal": (("station", "time"), signal),
            "shape": (("mode", "time"), shapes),
            "intercept": (("station", "mode"), intercept),
            "slope": (("station", "mode"), slope),
            **{name: ("mode", _KING_FIELDS[:, k].copy()) for k, name in enumerate(names)},
        },
        coords={
            "station": _names(n_stations),
            "x": ("station", position[:, 0], {"units": "km"}),
            "y": ("station", position[:, 1], {"units": "km"}),
            "time": time,
            "mode": [1, 2, 3],
        },
    )


def air_quality_network(
    n_stations: int = 40, n_years: int = 6, missing: float = 0.25, *, random_state: int = 0
) -> xr.Dataset:
    """Daily particle concentrations with seasons, falling trends, and weather that stations share.

    Parameters
    ----------
    n_stations
        Stations, scattered over about 600 km by 650 km.
    n_years
        Years from 2012 on.
    missing
        Roughly the share of values that is lost: to late starts, early closures and outages.

    Returns
    -------
    Dataset
        `pm10` (station, time) with gaps, its complete `truth`, and the covariate `elevation`.
    """
    _check(n_stations, n_years, missing)
    rng = np.random.default_rng(random_state)
    position = rng.uniform(size=(n_stations, 2)) * [600, 650]
    time = pd.date_range("2012-01-01", f"{2011 + n_years}-12-31")
    elevation = 500 * np.exp(_field(rng, position, 0.15, 150) + 0.4 * rng.normal(size=n_stations))
    level = 3.1 - elevation / 2500 + _field(rng, position, 0.04, 200)
    level += 0.06 * rng.normal(size=n_stations)
    winter, decline = (
        0.2 + _field(rng, position, 0.02, 250),
        _field(rng, position, 3e-4, 300) - 0.03,
    )
    years = np.arange(len(time)) / 365.25
    logs = level[:, None] + np.outer(winter, np.cos(_angle(time) - 0.4)) + np.outer(decline, years)
    shocks = _waves(rng, position, 350.0) @ rng.normal(size=(256, len(time)))
    weather = 0.27 * shocks + 0.06 * rng.normal(size=shocks.shape)
    logs += lfilter([1], [1, -0.7], weather) + 0.08 * rng.normal(size=logs.shape)
    truth = np.exp(logs)
    share = np.linspace(0, 1, len(time))
    late, early = np.maximum(rng.uniform(-2, 2, (2, n_stations, 1)), 0) * missing / 2
    weeks = np.arange(len(time)) // 7
    outage = (rng.uniform(size=(n_stations, weeks[-1] + 1)) < missing / 2)[:, weeks]
    lost, units = (share < late) | (share > 1 - early) | outage, {"units": "ug m-3"}
    return xr.Dataset(
        {
            "pm10": (("station", "time"), np.where(lost, np.nan, truth), units),
            "truth": (("station", "time"), truth, units),
            "elevation": ("station", elevation, {"units": "m"}),
        },
        coords={
            "station": _names(n_stations),
            "lon": ("station", 6 + position[:, 0] / 70, {"units": "degrees_east"}),
            "lat": ("station", 48 + position[:, 1] / 111, {"units": "degrees_north"}),
            "time": time,
        },
    )


def _check(n_stations: int, n_years: int, missing: float) -> None:
    if n_stations < 1 or n_years < 1:
        raise ValueError(f"n_stations and n_years must be at least 1, not {n_stations}, {n_years}.")
    if not 0 <= missing < 1:
        raise ValueError(f"missing must be a share from 0 to below 1, not {missing}.")


def _names(count: int) -> list[str]:
    return [f"S{i:03d}" for i in range(count)]


def _angle(time: pd.DatetimeIndex) -> np.ndarray:
    return np.asarray(2 * np.pi * (time.day_of_year - 1) / (365 + time.is_leap_year))


def _waves(rng: np.random.Generator, position: np.ndarray, length: float) -> np.ndarray:
    """Columns (station, 256) whose random sums have variance one and Gaussian correlation."""
    angles = position @ rng.normal(size=(2, 128)) * 2**0.5 / length
    return np.hstack([np.cos(angles), np.sin(angles)]) / 128**0.5


def _field(
    rng: np.random.Generator, position: np.ndarray, variance: float, length: float
) -> np.ndarray:
    """A draw with Gaussian correlation of range `length`."""
    if variance == 0:
        return np.zeros(len(position))
    if len(position) > _EXACT_UP_TO:
        return variance**0.5 * _waves(rng, position, length) @ rng.normal(size=256)
    matrix = correlation(Lags.among(position), "gaussian", length) + 1e-8 * np.eye(len(position))
    return variance**0.5 * np.linalg.cholesky(matrix) @ rng.normal(size=len(position))
