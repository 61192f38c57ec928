"""Simulated data whose errors have a known size and correlation."""

import numpy as np
import xarray as xr
from scipy.ndimage import gaussian_filter

from xstpca.validation.metrics import Z90


def smooth_noise(shape, width, seed):
    noise = gaussian_filter(np.random.default_rng(seed).normal(size=shape), width, mode="wrap")
    return noise / noise.std()


def cube(n_steps=120, side=14, memory=2, seed=0):
    """(cloudy, true): days of weather with unit variance and a `memory` in days, and some noise."""
    shape = n_steps, side, side
    values = 10 + smooth_noise(shape, (memory, 2.5, 2.5), seed)
    values += 0.1 * smooth_noise(shape, 0, seed + 1)
    coords = {
        "time": xr.date_range("2020-01-01", periods=n_steps),
        "lat": 40 + 0.5 * np.arange(side),
        "lon": 0.5 * np.arange(side),
    }
    true = xr.DataArray(values, coords, name="v", attrs={"units": "K"})
    return true.where(smooth_noise(shape, (0, 2, 2), seed + 2) > -0.4), true


def network(n_stations=30, n_steps=200, seed=0, freq="D", level_std=0.0):
    """(gappy, true): weather with unit variance and a range of 1.5°, and outages of some steps."""
    rng = np.random.default_rng(seed)
    xy = rng.uniform(0, 3, (n_stations, 2))
    root = np.linalg.cholesky(np.exp(-np.linalg.norm(xy[:, None] - xy, axis=-1) / 1.5))
    shape = n_steps, n_stations
    values = smooth_noise(shape, (1, 0), seed + 1) @ root.T + 0.1 * rng.normal(size=shape)
    values += level_std * rng.normal(size=n_stations)
    coords = {
        "time": xr.date_range("2020-01-01", periods=n_steps, freq=freq),
        "station": [f"s{k}" for k in range(n_stations)],
        "lon": ("station", 5 + xy[:, 0]),
        "lat": ("station", 45 + xy[:, 1]),
    }
    true = xr.DataArray(values, coords, ("time", "station"), "v")
    return true.where(smooth_noise(shape, (3, 0), seed + 2) > -0.8), true


def places(lon, lat):
    return xr.Dataset(coords={"lon": ("point", lon), "lat": ("point", lat)})


def coverage(estimate, std, true, where=True):
    """The share of `true` within 90% intervals."""
    error = (estimate - true).where(where)
    return float((abs(error) <= Z90 * std).sum() / error.count())


# Where the choice of settings is not under test, these spare its time.
UNTUNED = {"method": "fpca", "n_modes": 2, "smoothing": 3000.0}
