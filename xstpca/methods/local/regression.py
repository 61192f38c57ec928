"""The slopes of the data on covariates that vary in time.

A covariate is worth what it adds to the neighbours. So a local field estimates hidden values of the
data and of each covariate alike, and the data's errors are regressed on the covariates'. One that
is noisy on the scale of the gaps gets a small slope, however well it fits at large.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse

from xstpca.fields.gaussian import Observations, PointSupport
from xstpca.fields.markov import MarkovField
from xstpca.fields.stations import StationField
from xstpca.geometry.dense import DenseSpace
from xstpca.geometry.space import Space
from xstpca.layout.axes import Axes, Window
from xstpca.layout.scaling import Regression
from xstpca.layout.screen import closest_stations
from xstpca.methods.fit_data import FitData
from xstpca.methods.local.grid import GridTile
from xstpca.methods.local.stations import positions_of

# The weights of three contrasts, each over the data's own variance in it: the errors in gaps, those
# at new sites, and the anomalies themselves. The last only settles what the others leave open, such
# as the slope on a covariate that is the same everywhere.
_WEIGHTS = {"gaps": 1.0, "sites": 1.0, "anomalies": 0.02}
# The cells that the errors in gaps are measured on, which bounds the time.
_TRIAL_CELLS = 500_000
# Slopes lean towards zero as if by so many values, and by this share of all against collinearity.
_PRIOR_VALUES = 10
_LEAST_RIDGE = 1e-3
# Stations closer than this share of their usual spacing weigh no more.
_CLOSEST_SHARE = 0.5
# A covariate that varies by less than this share of its size is constant.
_ROUNDING = 1e-6


def fit_regression(fit_data: FitData, covariates: Sequence[np.ndarray]) -> Regression:
    """``covariates`` (time, layer, place) go with the blocks of the sample."""
    axes = fit_data.axes
    blocks = list(zip(fit_data.sample, covariates, strict=True))
    where_observed = np.hstack(
        [
            layers.swapaxes(0, 1)[:, np.isfinite(block.values).any(axis=1)]
            for block, layers in blocks
        ]
    )
    is_known = np.isfinite(where_observed)
    centre = np.sum(where_observed, axis=1, where=is_known) / is_known.sum(axis=1).clip(1)
    spread = np.abs(np.nan_to_num(where_observed - centre[:, None])).max(axis=1)
    varies = spread > _ROUNDING * np.abs(centre)
    holdout = fit_data.folds(most=1)[0]
    has_sites = axes.space.located and not axes.space.is_dense
    weights = _neighbour_weights(axes.space) if has_sites else None
    slopes = np.zeros((len(axes.species), len(centre)))
    for species in range(len(slopes)):
        products = {name: np.zeros((1 + varies.sum(),) * 2) for name in _WEIGHTS}
        for block, layers in blocks:
            values = block.values[:, [species]]
            centred = np.nan_to_num(layers - centre[:, None])[:, varies]
            stack = np.concatenate([values, np.where(np.isnan(values), np.nan, centred)], axis=1)
            anomalies = stack - _mean(stack, axis=0 if len(stack) > 1 else 2)
            hidden = holdout.hidden(axes, block.window)[:, species] & np.isfinite(values[:, 0])
            most_cells = _TRIAL_CELLS // len(blocks)
            products["anomalies"] += _products(anomalies)
            products["gaps"] += _products(
                _errors_in_gaps(anomalies, hidden, axes, block.window, most_cells)
            )
            if weights is not None:
                products["sites"] += _products(_errors_at_sites(stack, weights))
        n_values = int(fit_data.survey.by_step[:, species].sum())
        slopes[species, varies] = _solve(products, n_values, int(varies.sum()))
    return Regression(centre, slopes)


def _mean(values: np.ndarray, axis: int) -> np.ndarray:
    counts = np.isfinite(values).sum(axis=axis, keepdims=True)
    return np.asarray(np.nansum(values, axis=axis, keepdims=True) / counts.clip(1))


def _products(contrast: np.ndarray) -> np.ndarray:
    """The sums of products (variable, variable) of an array (time, variable, place)."""
    rows = np.nan_to_num(contrast).swapaxes(0, 1).reshape(contrast.shape[1], -1)
    return np.asarray(rows @ rows.T)


def _solve(products: dict[str, np.ndarray], n_values: int, n_layers: int) -> np.ndarray:
    """From each contrast's sums of products, with the data first."""
    total = np.zeros((1 + n_layers, 1 + n_layers))
    for name, sums in products.items():
        if sums[0, 0] > 0:
            total += _WEIGHTS[name] * sums / sums[0, 0]
    norms = np.sqrt(np.diag(total)[1:])
    norms[norms == 0] = 1
    ridge = _LEAST_RIDGE + _PRIOR_VALUES / max(n_values, 1)
    correlations = total[1:, 1:] / np.outer(norms, norms) + ridge * np.eye(n_layers)
    return np.asarray(np.linalg.solve(correlations, total[1:, 0] / norms) / norms)


def _errors_in_gaps(
    anomalies: np.ndarray, hidden: np.ndarray, axes: Axes, window: Window, most_cells: int
) -> np.ndarray:
    """Those of a field that is fitted to the data, in the run of steps with most ``hidden``."""
    length = int(np.clip(most_cells // hidden.shape[1], 1, len(hidden)))
    start = int(np.argmax(np.convolve(hidden.sum(axis=1), np.ones(length), "valid")))
    anomalies = anomalies[start : start + length]
    hidden = hidden[start : start + length, None]
    first = window.steps.start + start
    window = replace(window, steps=slice(first, first + length))
    if not hidden.any():
        return np.zeros(anomalies.shape)
    if isinstance(axes.space, DenseSpace):
        # The modes would take up what a whole step shares.
        anomalies = anomalies - _mean(np.where(hidden, np.nan, anomalies), axis=2)
        spacing = 1.0 if axes.time is None else axes.time.spacing
        support = GridTile(axes, window, axes.space.typical_area(axes.inside), spacing).support
        markov = MarkovField.fit(Observations(anomalies[:, :1], support), hidden)
        estimates = markov.condition(
            Observations(np.where(hidden, np.nan, anomalies), support)
        ).mean
    else:
        stations = PointSupport(positions_of(axes.space), axes.days[window.steps])
        field = StationField.fit(Observations(anomalies[:, :1], stations))
        field = replace(field, effect_mean=0 * field.effect_mean)  # which are the data's alone
        variables = np.split(np.where(hidden, np.nan, anomalies), anomalies.shape[1], axis=1)
        kriged = [field.condition(Observations(v, stations), hidden).mean for v in variables]
        estimates = np.concatenate(kriged, axis=1)
    return np.asarray(hidden * (anomalies - estimates))


def _neighbour_weights(space: Space) -> sparse.csr_array:
    """Shape (station, station): by inverse squared distance."""
    closest = closest_stations(space)
    points = space.points()
    distances = np.linalg.norm(points[closest] - points[:, None], axis=2)
    least = _CLOSEST_SHARE * space.spacing(space.has_position)
    stations = np.repeat(np.arange(space.size), closest.shape[1])
    entries = 1 / (distances.ravel() ** 2 + least**2), (stations, closest.ravel())
    return sparse.csr_array(entries, (space.size, space.size))


def _errors_at_sites(stack: np.ndarray, weights: sparse.csr_array) -> np.ndarray:
    """Each station is estimated from the others at the same step."""
    by_station = stack.reshape(-1, stack.shape[2]).T
    total_weight = weights @ np.isfinite(by_station).astype(float)
    estimates = weights @ np.nan_to_num(by_station) / np.where(total_weight, total_weight, np.nan)
    return np.asarray(stack - estimates.T.reshape(stack.shape))
