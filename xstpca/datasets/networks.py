"""Simulated station networks over time, the model of King et al. among them.

The numbers in the formulas define the data sets: to change one, or the order of the random draws,
changes what a seed gives.
"""

import numpy as np
import pandas as pd
import xarray as xr
from scipy.signal import lfilter

from xstpca.fields.covariance import Lags, correlation

# The true parameters of `king_network` by mode, under their names in its result. Ranges are in km.
_KING_PARAMETERS = {
    "intercept_variance": (0.070, 0.020, 0.008),
    "intercept_range": (150.0, 250.0, 400.0),
    "slope_variance": (0.030, 0.008, 0.000),
    "slope_range": (450.0, 400.0, np.nan),
    "cycle_variance": (0.010, 0.004, 0.002),
}
_KING_NOISE_VARIANCE = 0.06
# The share of single samples that is lost, besides whole station-years.
_KING_LOST_SHARE = 0.1

# The correlation of the weather from one day to the next, in `air_quality_network`.
_WEATHER_AUTOCORRELATION = 0.7
_KM_PER_DEGREE_LATITUDE = 111
_KM_PER_DEGREE_LONGITUDE = 70  # at 51°N, the middle of that network

# An exact draw costs the cube of the number of stations, so larger fields are sums of random waves.
_MOST_STATIONS_EXACT = 1500
# Each frequency gives a cosine and a sine wave. More of them come closer to the exact covariance.
_N_FREQUENCIES = 128
_N_WAVES = 2 * _N_FREQUENCIES
# A Gaussian correlation matrix is nearly singular; this keeps its Cholesky factor from failing.
_JITTER = 1e-8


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
    random_state
        The seed.

    Returns
    -------
    Dataset
        `value` (station, time) with gaps and noise, and the truth: `signal` (station, time),
        `shape` (mode, time) with mean square one over a year, `intercept` and `slope`
        (station, mode), and by mode `intercept_variance`, `intercept_range`, `slope_variance`,
        `slope_range` and `cycle_variance`.

    Examples
    --------
    >>> xstpca.datasets.king_network(n_stations=10, n_years=2).value.dims
    ('station', 'time')
    """
    _check_arguments(n_stations, n_years, missing)
    rng = np.random.default_rng(random_state)
    position = rng.uniform(size=(n_stations, 2)) * [3000, 1500]
    time = pd.date_range("2003-01-01", f"{2002 + n_years}-12-31", freq="3D")
    year = np.asarray(time.year - 2003)
    angle = _angle_in_year(time)
    shapes = np.stack([np.ones(len(time)), 2**0.5 * np.cos(angle), 2**0.5 * np.sin(angle)])

    parameters = {name: np.array(by_mode) for name, by_mode in _KING_PARAMETERS.items()}
    intercept = _fields_by_mode(
        rng, position, parameters["intercept_variance"], parameters["intercept_range"]
    )
    slope = _fields_by_mode(rng, position, parameters["slope_variance"], parameters["slope_range"])
    t = np.arange(1, n_years + 1)[:, None, None] / n_years
    cycle_effect = rng.normal(size=(n_years, n_stations, 3)) * np.sqrt(parameters["cycle_variance"])
    scores = intercept + t * slope + cycle_effect
    seasonal_mean = 0.9 + 0.4 * np.cos(angle - 0.3)
    signal = seasonal_mean + sum(scores[year, :, k].T * shapes[k] for k in range(3))

    value = signal + rng.normal(size=signal.shape) * _KING_NOISE_VARIANCE**0.5
    is_year_lost = rng.uniform(size=(n_stations, n_years)) < missing
    is_sample_lost = rng.uniform(size=value.shape) < _KING_LOST_SHARE
    value[is_year_lost[:, year] | is_sample_lost] = np.nan
    return xr.Dataset(
        {
            "value": (("station", "time"), value),
            "signal": (("station", "time"), signal),
            "shape": (("mode", "time"), shapes),
            "intercept": (("station", "mode"), intercept),
            "slope": (("station", "mode"), slope),
            **{name: ("mode", by_mode) for name, by_mode in parameters.items()},
        },
        coords={
            "station": _station_names(n_stations),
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
    random_state
        The seed.

    Returns
    -------
    Dataset
        `pm10` (station, time) with gaps, its complete `truth`, and the covariate `elevation`.

    Examples
    --------
    >>> xstpca.datasets.air_quality_network(n_stations=10, n_years=1).pm10.dims
    ('station', 'time')
    """
    _check_arguments(n_stations, n_years, missing)
    rng = np.random.default_rng(random_state)
    position = rng.uniform(size=(n_stations, 2)) * [600, 650]
    time = pd.date_range("2012-01-01", f"{2011 + n_years}-12-31")
    terrain = _gaussian_field(rng, position, variance=0.15, range_km=150)
    elevation = 500 * np.exp(terrain + 0.4 * rng.normal(size=n_stations))

    # On the log scale, each station has a level, a winter peak and a trend per year.
    level = 3.1 - elevation / 2500 + _gaussian_field(rng, position, variance=0.04, range_km=200)
    level += 0.06 * rng.normal(size=n_stations)
    winter_peak = 0.2 + _gaussian_field(rng, position, variance=0.02, range_km=250)
    trend = _gaussian_field(rng, position, variance=3e-4, range_km=300) - 0.03
    season = np.cos(_angle_in_year(time) - 0.4)
    years = np.arange(len(time)) / 365.25
    log_values = level[:, None] + np.outer(winter_peak, season) + np.outer(trend, years)

    # The weather is AR(1) in time, with innovations that are mostly regional. Noise comes on top.
    regional = _waves(rng, position, range_km=350.0) @ rng.normal(size=(_N_WAVES, len(time)))
    innovations = 0.27 * regional + 0.06 * rng.normal(size=regional.shape)
    autoregression = [1, -_WEATHER_AUTOCORRELATION]
    log_values += lfilter([1], autoregression, innovations) + 0.08 * rng.normal(
        size=log_values.shape
    )
    truth = np.exp(log_values)

    # Late starts and early closures, as shares of the record, and outages of a week.
    elapsed = np.linspace(0, 1, len(time))
    late_start, early_end = np.maximum(rng.uniform(-2, 2, (2, n_stations, 1)), 0) * missing / 2
    weeks = np.arange(len(time)) // 7
    is_outage = (rng.uniform(size=(n_stations, weeks[-1] + 1)) < missing / 2)[:, weeks]
    is_lost = (elapsed < late_start) | (elapsed > 1 - early_end) | is_outage

    lon = 6 + position[:, 0] / _KM_PER_DEGREE_LONGITUDE
    lat = 48 + position[:, 1] / _KM_PER_DEGREE_LATITUDE
    units = {"units": "ug m-3"}
    return xr.Dataset(
        {
            "pm10": (("station", "time"), np.where(is_lost, np.nan, truth), units),
            "truth": (("station", "time"), truth, units),
            "elevation": ("station", elevation, {"units": "m"}),
        },
        coords={
            "station": _station_names(n_stations),
            "lon": ("station", lon, {"units": "degrees_east"}),
            "lat": ("station", lat, {"units": "degrees_north"}),
            "time": time,
        },
    )


def _check_arguments(n_stations: int, n_years: int, missing: float) -> None:
    if n_stations < 1 or n_years < 1:
        raise ValueError(f"n_stations and n_years must be at least 1, not {n_stations}, {n_years}.")
    if not 0 <= missing < 1:
        raise ValueError(f"missing must be a share from 0 to below 1, not {missing}.")


def _station_names(count: int) -> list[str]:
    return [f"S{i:03d}" for i in range(count)]


def _angle_in_year(time: pd.DatetimeIndex) -> np.ndarray:
    return np.asarray(2 * np.pi * (time.day_of_year - 1) / (365 + time.is_leap_year))


def _waves(rng: np.random.Generator, position: np.ndarray, range_km: float) -> np.ndarray:
    """Columns (station, wave) whose random sums have variance one and Gaussian correlation."""
    angles = position @ rng.normal(size=(2, _N_FREQUENCIES)) * 2**0.5 / range_km
    return np.hstack([np.cos(angles), np.sin(angles)]) / _N_FREQUENCIES**0.5


def _gaussian_field(
    rng: np.random.Generator, position: np.ndarray, variance: float, range_km: float
) -> np.ndarray:
    """A draw of a random field with Gaussian correlation, of shape (station,)."""
    n_stations = len(position)
    if variance == 0:
        return np.zeros(n_stations)
    if n_stations > _MOST_STATIONS_EXACT:
        return variance**0.5 * _waves(rng, position, range_km) @ rng.normal(size=_N_WAVES)
    matrix = correlation(Lags.among(position), "gaussian", range_km) + _JITTER * np.eye(n_stations)
    return variance**0.5 * np.linalg.cholesky(matrix) @ rng.normal(size=n_stations)


def _fields_by_mode(
    rng: np.random.Generator, position: np.ndarray, variances: np.ndarray, ranges_km: np.ndarray
) -> np.ndarray:
    """Independent fields, of shape (station, mode)."""
    fields = [
        _gaussian_field(rng, position, variance, range_km)
        for variance, range_km in zip(variances, ranges_km, strict=True)
    ]
    return np.column_stack(fields)
