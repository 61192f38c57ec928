"""A rival on cubes: ordinary kriging of each map by itself, as in optimal interpolation."""

import numpy as np
from scipy.optimize import curve_fit
from scipy.spatial import KDTree

N_NEIGHBOURS = 64
LAGS_IN_PIXELS = np.array([1, 2, 3, 4, 6, 8, 12, 16, 24, 32])
BATCH = 2000


def exponential(lag, nugget, sill, length):
    return (lag > 0) * (nugget + sill * -np.expm1(-lag / length))


def fit_variogram(maps):
    """One for all steps, from pairs along the rows and the columns."""
    lags = LAGS_IN_PIXELS[min(maps.shape[1:]) > LAGS_IN_PIXELS]
    squares = [
        np.append((maps[:, k:] - maps[:, :-k]) ** 2, (maps[..., k:] - maps[..., :-k]) ** 2)
        for k in lags
    ]
    empirical = np.array([np.nanmean(of_lag) / 2 for of_lag in squares])
    start = empirical[0] / 2, empirical[-1], lags[-1] / 3
    return curve_fit(exponential, lags, empirical, start, empirical, bounds=(0, np.inf))[0]


def krige(points, values, targets, parameters):
    count = min(N_NEIGHBOURS, len(points))
    lags, nearest = KDTree(points).query(targets, np.arange(1, count + 1))
    between = np.linalg.norm(points[nearest][:, None] - points[nearest][:, :, None], axis=3)
    system = np.pad(exponential(between, *parameters), [(0, 0), (0, 1), (0, 1)], constant_values=1)
    system[:, -1, -1] = 0
    right = np.pad(exponential(lags, *parameters), [(0, 0), (0, 1)], constant_values=1)
    weights = np.linalg.solve(system, right[..., None])[:, :-1, 0]
    return (weights * values[nearest]).sum(axis=1)


def kriged(maps, is_wanted, of_anomalies):
    """``maps`` (time, row, column) where wanted: as they are, or about each pixel's mean."""
    overall = np.nanmean(maps)
    counts = np.isfinite(maps).sum(axis=0)
    mean = overall + of_anomalies * np.nansum(maps - overall, axis=0) / counts.clip(1)
    anomalies = maps - mean
    parameters = fit_variogram(anomalies)
    estimates = np.zeros(maps.shape)
    for step, values in enumerate(anomalies):
        points = np.argwhere(np.isfinite(values))
        targets = np.argwhere(is_wanted[step])
        for start in range(0, len(targets) if len(points) else 0, BATCH):
            batch = targets[start : start + BATCH]
            estimates[step, *batch.T] = krige(points, values[*points.T], batch, parameters)
    return estimates + mean
