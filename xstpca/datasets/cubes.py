"""Simulated satellite cubes. Amplitudes and scales are made up to look plausible."""

from __future__ import annotations

import numpy as np
import pandas as pd
import xarray as xr
from scipy import ndimage

_SENSOR_NOISE_STD = 0.1  # K


def _smooth_noise(
    rng: np.random.Generator, shape: tuple[int, ...], widths: tuple[float, ...]
) -> np.ndarray:
    """White noise, blurred by a Gaussian of ``widths`` cells and scaled to unit variance."""
    noise = ndimage.gaussian_filter(rng.standard_normal(shape), widths)
    return np.asarray(noise / noise.std())


def _lake_mask(u: np.ndarray, v: np.ndarray) -> np.ndarray:
    """A ragged shore, a peninsula from the north, and two islands, on the square of ±1."""
    angle = np.arctan2(v, u)
    water = np.hypot(u, v) < 0.86 + 0.08 * np.sin(3 * angle + 1) + 0.04 * np.cos(7 * angle)
    peninsula = (np.abs(u - 0.15 + 0.15 * v) < 0.06) & (v > 0.2)
    water &= ~peninsula
    islands = ((-0.4, -0.2, 0.13), (0.35, -0.4, 0.09))
    for east, north, radius in islands:
        water &= np.hypot(u - east, v - north) > radius
    return water


def lake(
    n_years: int = 8, size: int = 40, *, cloud_cover: float = 0.45, random_state: int = 0
) -> xr.Dataset:
    """Monthly surface temperature of a lake with islands, seen through clouds.

    Three patterns, a seasonal cycle and short-lived eddies make the truth; the sensor adds 0.1 K
    of noise.

    Parameters
    ----------
    n_years
        The length of the record.
    size
        Pixels along each side.
    cloud_cover
        The share of the lake's values that is missing.
    random_state
        The seed.

    Returns
    -------
    Dataset
        ``lswt`` (time, lat, lon) with gaps, its noise-free ``truth``, and the mask ``lake``.

    Examples
    --------
    >>> xstpca.datasets.lake(n_years=2, size=12).lswt.dims
    ('time', 'lat', 'lon')
    """
    if not 0 <= cloud_cover < 1:
        raise ValueError(f"cloud_cover must be at least 0 and below 1, not {cloud_cover!r}.")
    rng = np.random.default_rng(random_state)
    time = pd.date_range("2010-01-01", periods=12 * n_years, freq="MS") + pd.Timedelta(days=14)
    v, u = np.meshgrid(*[np.linspace(-1, 1, size)] * 2, indexing="ij")
    water = _lake_mask(u, v)
    shape = (len(time), size, size)

    season = 2 * np.pi * np.asarray(time.day_of_year)[:, None, None] / 365.25
    truth = 297 + 0.8 * u + 1.2 * np.cos(season - 0.8 * v)
    patterns = 0.6 * np.ones_like(u), 0.5 * np.sin(2 * v + u), 0.35 * np.cos(3 * u) * v
    for pattern in patterns:
        scores = _smooth_noise(rng, shape[:1], (1.5,))
        truth = truth + scores[:, None, None] * pattern
    eddy_widths = (0.6, size / 12, size / 12)
    truth += 0.2 * _smooth_noise(rng, shape, eddy_widths)
    truth = np.where(water, truth, np.nan)

    # Clouds are smooth patches, with ragged edges, and some months have more of them than others.
    cloud = _smooth_noise(rng, shape, (0, size / 10, size / 10))
    monthly_cloudiness = 0.7 * rng.standard_normal((len(time), 1, 1))
    cloud += monthly_cloudiness + 0.2 * rng.standard_normal(shape)
    is_clear = cloud <= np.quantile(cloud[:, water], 1 - cloud_cover)
    observed = np.where(is_clear, truth + _SENSOR_NOISE_STD * rng.standard_normal(shape), np.nan)

    dims = ("time", "lat", "lon")
    kelvin = {"units": "K"}
    return xr.Dataset(
        {
            "lswt": (
                dims,
                np.float32(observed),
                {"long_name": "lake surface temperature", **kelvin},
            ),
            "truth": (dims, np.float32(truth), {"long_name": "noise-free temperature", **kelvin}),
            "lake": (dims[1:], np.int8(water), {"long_name": "1 on the lake, 0 on land"}),
        },
        {
            "time": time,
            "lat": ("lat", v[:, 0] - 5, {"standard_name": "latitude", "units": "degrees_north"}),
            "lon": ("lon", u[0] + 30, {"standard_name": "longitude", "units": "degrees_east"}),
        },
        {"title": "A simulated lake"},
    )
