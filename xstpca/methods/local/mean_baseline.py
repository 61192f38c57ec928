"""A plain mean for the local field to build on, where the modes would only mislead it.

Modes that are fitted to a short record take up each day's weather, and carry it to other places
less well than kriging does.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from xstpca._stored import stored
from xstpca.basis.design import CovariateEncoder, is_missing
from xstpca.layout.axes import Axes, Window
from xstpca.methods.baseline import Baseline
from xstpca.methods.modes import Modes
from xstpca.uncertainty.climatology import Climatology

# Ridges on the covariates' slopes, for each station. The last leaves the covariates out.
_RIDGES = np.array([0.01, 0.03, 0.1, 0.3, 1.0, 3.0, 1e12])


@stored("network-mean")
class NetworkMean:
    """The mean of all stations through the year and the day, plus the effect of any covariates.

    ``slopes`` (column, species) go with the columns of the ``encoder``.
    """

    climatology: Climatology
    encoder: CovariateEncoder
    slopes: np.ndarray

    @classmethod
    def fit(cls, climatology: Climatology, axes: Axes, station_means: np.ndarray) -> NetworkMean:
        """``station_means`` (species, station) are NaN where a station has no values."""
        columns = {name: values[axes.inside] for name, values in axes.covariates.items()}
        usable = {name: values for name, values in columns.items() if not is_missing(values).all()}
        encoder = CovariateEncoder.fit(usable, int(axes.inside.sum()), quiet=True)
        design = encoder.encode(axes.covariates, axes.space.size)
        slopes = [_ridge_slopes(design, means) for means in station_means]
        return cls(climatology, encoder, np.stack(slopes, axis=1))

    def values(self, axes: Axes, window: Window) -> np.ndarray:
        columns = {name: values[window.places] for name, values in axes.covariates.items()}
        effects = self.encoder.encode(columns, len(window.places)) @ self.slopes
        return np.asarray(self.climatology.mean(axes.days[window.steps]) + effects.T)


def _ridge_slopes(design: np.ndarray, means: np.ndarray) -> np.ndarray:
    """With the ridge that predicts each station best from the others."""
    has_mean = np.isfinite(means)
    n_stations = int(has_mean.sum())
    if n_stations < 3 or not design.shape[1]:
        return np.zeros(design.shape[1])
    design = design[has_mean] - design[has_mean].mean(axis=0)
    response = means[has_mean] - means[has_mean].mean()
    left, singular_values, right = np.linalg.svd(design, full_matrices=False)
    inverses = singular_values / (singular_values**2 + n_stations * _RIDGES[:, None])
    projections = left.T @ response
    residuals = response - inverses * singular_values * projections @ left.T
    leverages = 1 / n_stations + inverses * singular_values @ left.T**2
    best = np.argmin(np.sum((residuals / (1 - leverages)) ** 2, axis=1))
    return np.asarray(inverses[best] * projections @ right)


@dataclass(frozen=True)
class MeanBaseline(Baseline[Modes]):
    network_mean: NetworkMean

    def values(self, axes: Axes, window: Window) -> np.ndarray:
        return self.network_mean.values(axes, window)

    def predict(self, axes: Axes, at: Axes) -> tuple[np.ndarray, None]:
        return self.network_mean.values(at, at.whole()), None
