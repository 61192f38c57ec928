"""The slopes of the data on covariates that vary in time.

A covariate is worth what it adds to the neighbours. So data and covariates are all estimated from
their neighbours in the same rough way, and the data's errors are regressed on the covariates'. A
covariate that is noisy on the scale of the gaps gets a small slope, however well it fits at large.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np
from scipy import ndimage, sparse

from xstpca.geometry.networks import spread_evenly
from xstpca.geometry.space import Space
from xstpca.layout.axes import Axes
from xstpca.layout.cube import Block
from xstpca.layout.regridding import from_nearest
from xstpca.layout.scaling import Regression
from xstpca.layout.screen import closest_stations
from xstpca.validation.holdout import Holdout

# The weights of three contrasts, each over the data's own variance in it: the errors in gaps, those
# at new sites, and the anomalies themselves. The last only settles what the others leave open, such
# as the slope on a covariate that is the same everywhere.
_WEIGHTS = {"gaps": 1.0, "sites": 1.0, "anomalies": 0.02}
# The cells of a grid that the errors are measured on, which bounds the time.
_GRID_CELLS = 500_000
# Slopes lean towards zero as if by so many values, and by this share of all against collinearity.
_PRIOR_VALUES = 10
_LEAST_RIDGE = 1e-3
# Stations closer than this share of their usual spacing weigh no more.
_CLOSEST_SHARE = 0.5
# A covariate that varies by less than this share of its size is constant.
_ROUNDING = 1e-6


def fit_regression(
    axes: Axes, sample: Sequence[Block], covariates: Sequence[np.ndarray], holdout: Holdout
) -> Regression:
    """``covariates`` (time, layer, place) go with the blocks of the ``sample``."""
    where_observed = np.concatenate(
        [
            layers.swapaxes(0, 1)[:, np.isfinite(block.values).any(axis=1)]
            for block, layers in zip(sample, covariates, strict=True)
        ],
        axis=1,
    )
    is_known = np.isfinite(where_observed)
    centre = np.sum(where_observed, axis=1, where=is_known) / is_known.sum(axis=1).clip(1)
    spread = np.abs(np.nan_to_num(where_observed - centre[:, None])).max(axis=1)
    varies = spread > _ROUNDING * np.abs(centre)
    weights = None if axes.space.is_dense else _neighbour_weights(axes.space)
    slopes = np.zeros((len(axes.species), len(centre)))
    for species in range(len(slopes)):
        products: dict[str, np.ndarray] = {}
        n_values = 0
        for block, layers in zip(sample, covariates, strict=True):
            values = block.values[:, species]
            centred = np.nan_to_num(layers.swapaxes(0, 1) - centre[:, None, None])[varies]
            stack = np.concatenate([values[None], centred + 0 * values])
            if weights is None:
                hidden = holdout.hidden(axes, block.window)[:, species]
                contrasts = _grid_contrasts(stack, hidden, block.window.shape)
            else:
                contrasts = _station_contrasts(stack, weights, axes.space.located)
            for name, contrast in contrasts:
                rows = np.nan_to_num(contrast).reshape(len(stack), -1)
                products[name] = products.get(name, 0) + rows @ rows.T
            n_values += np.isfinite(values).sum()
        slopes[species, varies] = _solve(products, n_values, int(varies.sum()))
    return Regression(centre, slopes)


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


def _anomalies(stack: np.ndarray) -> np.ndarray:
    """Each of (variable, time, place) less its mean at the place. A single step stays as it is."""
    axis = 1 if stack.shape[1] > 1 else 2
    counts = np.isfinite(stack).sum(axis=axis, keepdims=True)
    return np.asarray(stack - np.nansum(stack, axis=axis, keepdims=True) / counts.clip(1))


def _grid_contrasts(
    stack: np.ndarray, hidden: np.ndarray, shape: tuple[int, ...]
) -> Iterator[tuple[str, np.ndarray]]:
    """A hidden pixel is estimated by the mean around the nearest pixel that is left."""
    anomalies = _anomalies(stack)
    yield "anomalies", anomalies
    steps = np.flatnonzero((hidden & np.isfinite(stack[0])).any(axis=1))
    for step in steps[spread_evenly(len(steps), 1 + _GRID_CELLS // stack.shape[2])]:
        images = np.where(hidden[step], np.nan, anomalies[:, step]).reshape(-1, *shape)
        is_left = np.isfinite(images[0])
        shares = np.where(is_left, ndimage.uniform_filter(is_left.astype(float), 3), np.nan)
        means = ndimage.uniform_filter(np.nan_to_num(images), (1, 3, 3)) / shares
        estimates = np.stack([from_nearest(image).ravel() for image in means])
        yield "gaps", (anomalies[:, step] - estimates)[:, hidden[step]]


def _neighbour_weights(space: Space) -> sparse.csr_array:
    """Shape (station, station): by inverse squared distance; empty without positions."""
    closest = closest_stations(space)
    points = space.points()
    distances = np.linalg.norm(points[closest] - points[:, None], axis=2)
    least = _CLOSEST_SHARE * space.spacing(space.has_position)
    stations = np.repeat(np.arange(space.size), closest.shape[1])
    entries = 1 / (distances.ravel() ** 2 + least**2), (stations, closest.ravel())
    return sparse.csr_array(entries, (space.size, space.size))


def _station_contrasts(
    stack: np.ndarray, weights: sparse.csr_array, is_located: bool
) -> Iterator[tuple[str, np.ndarray]]:
    """Each station is estimated from the others at the same step."""

    def of_others(values: np.ndarray) -> np.ndarray:
        if is_located:
            return np.asarray((weights @ values.T).T)
        return np.asarray(values.sum(axis=1, keepdims=True) - values)

    def errors(variables: np.ndarray) -> np.ndarray:
        total_weight = of_others(np.isfinite(stack[0]).astype(float))
        total_weight[total_weight == 0] = np.nan
        return np.stack([v - of_others(np.nan_to_num(v)) / total_weight for v in variables])

    anomalies = _anomalies(stack)
    yield "anomalies", anomalies
    yield "gaps", errors(anomalies)
    if is_located:
        yield "sites", errors(stack)
