"""Small simulated station networks whose truth is known."""

import numpy as np
import pandas as pd
import xarray as xr
from scipy.signal import lfilter
from scipy.spatial.distance import cdist


def persistent(noise, correlation):
    """An autoregression along the first axis, with the variance of `noise`."""
    return lfilter([(1 - correlation**2) ** 0.5], [1, -correlation], noise, axis=0)


def weather(n_steps=300, n_stations=12, freq="D", noise=0.2, seed=0):
    """Unit-variance weather that stations share by distance, plus noise of their own."""
    rng = np.random.default_rng(seed)
    xy = rng.uniform(0, 100, (n_stations, 2))
    root = np.linalg.cholesky(np.exp(-cdist(xy, xy) / 150))
    values = persistent(rng.standard_normal((n_steps, n_stations)) @ root.T, 0.6)
    values += noise * rng.standard_normal(values.shape)
    coords = {
        "time": pd.date_range("2021-01-01", periods=n_steps, freq=freq),
        "station": [f"S{k:02d}" for k in range(n_stations)],
        "x": ("station", xy[:, 0]),
        "y": ("station", xy[:, 1]),
    }
    return xr.DataArray(values, coords, ("time", "station"), name="value")


def with_outages(truth, length=5, share=0.15, seed=1):
    rng = np.random.default_rng(seed)
    runs = rng.random((len(truth) // length + 1, *truth.shape[1:])) < share
    return truth.where(~np.repeat(runs, length, axis=0)[: len(truth)])


def rmse_in_gaps(filled, truth, data):
    return float(np.sqrt(((filled - truth).where(data.isnull()) ** 2).mean()))
