"""The simulation of Palummo et al. (2024, section 5)."""

from __future__ import annotations

import numpy as np
import xarray as xr
from scipy.spatial import KDTree

# By mode: the number of half-periods along x, y and time, and the standard deviation of the scores.
_HALF_PERIODS = ((1, 1, 2), (1, 3, 2), (4, 2, 3))
_SCORE_STDS = (0.4, 0.3, 0.2)
# The standard deviation of the noise, as a share of the signal's range.
_NOISE_SHARE = 0.1
# Dependent censoring hides half of the Voronoi cells of this many random seeds.
_N_SEEDS = 40
# Distances in time count this much more, so that cells are wide in space and brief in time.
_TIME_WEIGHT = 8.0
CENSORINGS = ("independent", "dependent", None)


def cosine_fields(
    n_samples: int = 50,
    size: int = 15,
    *,
    censoring: str | None = "independent",
    random_state: int = 0,
) -> xr.Dataset:
    """Noisy sums of three cosine waves over the unit square and unit time, half of them hidden.

    The noise has a standard deviation of a tenth of the signal's range.

    Parameters
    ----------
    n_samples
        The number of statistical units.
    size
        Points along x, y and time.
    censoring
        "independent" hides each value with probability one half. "dependent" draws 40 seeds in
        space and time for each sample, with distances in time weighted by 8, and hides the cells
        nearest to 20 of them. None hides nothing.
    random_state
        The seed.

    Returns
    -------
    Dataset
        ``value`` (sample, time, y, x) with gaps, ``complete`` without them, the noise-free
        ``truth``, and its ``true_components`` (of mean square near one) and ``true_scores`` by
        ``wave``. Fit it with ``sample_dim="sample"``.

    Examples
    --------
    >>> xstpca.datasets.cosine_fields(n_samples=5, size=6).value.dims
    ('sample', 'time', 'y', 'x')
    """
    if censoring not in CENSORINGS:
        raise ValueError(f"censoring must be one of {list(CENSORINGS)}, not {censoring!r}.")
    if n_samples < 1 or size < 2:
        raise ValueError(f"n_samples must be at least 1 and size 2, not {n_samples} and {size}.")
    rng = np.random.default_rng(random_state)
    axis = np.linspace(0, 1, size)
    t, y, x = np.meshgrid(axis, axis, axis, indexing="ij")
    # A product of three cosines has mean square 1/8.
    waves = 8**0.5 * np.stack(
        [
            np.cos(a * np.pi * x) * np.cos(b * np.pi * y) * np.cos(c * np.pi * t)
            for a, b, c in _HALF_PERIODS
        ]
    )
    scores = rng.standard_normal((n_samples, len(_HALF_PERIODS))) * _SCORE_STDS
    truth = np.tensordot(scores, waves, 1)
    complete = truth + _NOISE_SHARE * np.ptp(truth) * rng.standard_normal(truth.shape)
    hidden = np.zeros(truth.shape, bool)
    if censoring == "independent":
        hidden = rng.random(truth.shape) < 0.5
    elif censoring == "dependent":
        hidden = np.stack([_patches(np.stack([t, y, x], -1), rng) for _ in range(n_samples)])
    dims = ("sample", "time", "y", "x")
    return xr.Dataset(
        {
            "value": (dims, np.where(hidden, np.nan, complete), {"long_name": "observed signal"}),
            "complete": (dims, complete, {"long_name": "signal with noise"}),
            "truth": (dims, truth, {"long_name": "noise-free signal"}),
            "true_components": (("wave", *dims[1:]), waves),
            "true_scores": (("sample", "wave"), scores),
        },
        {"sample": np.arange(n_samples), "wave": [1, 2, 3], "time": axis, "y": axis, "x": axis},
        {"title": "Simulated cosine fields"},
    )


def _patches(points: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Whether each of ``points`` (..., time-y-x) lies nearest to one of the hidden seeds."""
    stretch = np.array([_TIME_WEIGHT, 1, 1])
    seeds = rng.random((_N_SEEDS, 3))
    _, nearest = KDTree(seeds * stretch).query(points * stretch)
    return np.asarray(nearest < _N_SEEDS // 2)
