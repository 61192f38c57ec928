"""The two rivals in King et al. (2018, section 4.5). Both take a DataArray (time, station).

Each returns its prediction at all times for the stations that `test` marks.
"""

import numpy as np
import pandas as pd
from scipy.interpolate import BSpline
from scipy.optimize import least_squares
from scipy.spatial.distance import cdist


def kilometres(data):
    lon, lat = np.radians(data["lon"].values), np.radians(data["lat"].values)
    return 6371 * np.column_stack(
        [np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]
    )


def nearest_neighbours(data, test, k=30):
    """The mean of the k closest stations that ran in the year, then a k-day moving average."""
    position = kilometres(data)
    order = np.argsort(cdist(position[test], position), axis=1)
    years = []
    for _, year in data.groupby("time.year"):
        table = year.to_pandas()
        ran = table.notna().any().to_numpy()
        means = pd.concat([table.iloc[:, own[ran[own]][:k]].mean(axis=1) for own in order], axis=1)
        years.append(means.rolling(f"{k}D", center=True).mean().ffill().bfill())
    return data.isel(station=test).copy(data=pd.concat(years).to_numpy())


def space_time_kriging(data, test):
    """A smooth mean, then separable exponential kriging of the residuals month by month."""
    days = (data["time"] - data["time"][0]).values / np.timedelta64(1, "D")
    position, mean = kilometres(data), smooth_mean(data, days)
    residuals, result = data.values - mean, mean[:, test]
    apart = cdist(position, position)
    for steps in data.groupby(data["time"].dt.strftime("%Y-%m")).groups.values():
        own, lags = residuals[steps], np.abs(days[steps] - days[steps][:, None])
        step, station = np.nonzero(np.isfinite(own))
        if len(step) < 20:
            continue
        values = own[step, station]
        pairs = np.ix_(station, station), np.ix_(step, step)
        sill, nugget, length, memory = fit_variogram(values, apart[pairs[0]], lags[pairs[1]])
        space = (1 - nugget) * np.exp(-apart / length) + nugget * np.eye(len(apart))
        time = np.exp(-lags / memory)
        weights = np.linalg.solve(sill * space[pairs[0]] * time[pairs[1]], values)
        result[steps] += sill * (time[:, step] * weights) @ space[station][:, test]
    return data.isel(station=test).copy(data=result)


def smooth_mean(data, days):
    """Penalised splines in time (the paper's 150 knots in 13 years), latitude and longitude."""
    count = max(2, round(days[-1] / 365.25 * 150 / 13))
    knots = np.arange(-3, count + 4) * (days[-1] + 1) / count
    splines = BSpline.design_matrix(days, knots, 3).toarray()
    place = np.column_stack([data["lat"] - data["lat"].mean(), data["lon"] - data["lon"].mean()])
    step, station = np.nonzero(np.isfinite(data.values))
    design, values = np.hstack([splines[step], place[station]]), data.values[step, station]
    rough = np.pad(np.diff(np.eye(splines.shape[1]), 2, axis=0), [(0, 0), (0, 2)])
    gram, fits = design.T @ design, []
    for weight in 10.0 ** np.arange(-2, 5):
        inverse = np.linalg.inv(gram + weight * rough.T @ rough)
        beta = inverse @ (design.T @ values)
        freedom = len(values) - np.sum(inverse * gram)
        fits.append((np.sum((values - design @ beta) ** 2) / freedom**2, beta))
    beta = min(fits, key=lambda fit: fit[0])[1]
    return (splines @ beta[:-2])[:, None] + place @ beta[-2:]


def fit_variogram(values, distance, lag):
    """Sill, nugget share, range (km) and memory (days), by least squares on binned pairs."""
    near = (distance < distance.max() / 2) & (lag < 13) & (distance + lag > 0)
    halves = (values[:, None] - values)[near] ** 2 / 2
    distance, lag = distance[near], lag[near]
    cell = (np.ceil(distance / distance.max() * 12) * 13 + lag).astype(int)
    count = np.bincount(cell)
    used = count > 0
    gamma, distance, lag = (
        np.bincount(cell, own)[used] / count[used] for own in (halves, distance, lag)
    )

    def misfit(logs):
        sill, nugget, length, memory = np.exp(logs)
        space = (1 - nugget) * np.exp(-distance / length) + nugget * (distance == 0)
        return (sill * (1 - space * np.exp(-lag / memory)) - gamma) * np.sqrt(count[used])

    bounds = np.log([[1e-6, 1e-2, 10, 0.1], [100, 0.99, 1e4, 100]])
    return np.exp(least_squares(misfit, np.log([values.var(), 0.1, 300, 2]), bounds=bounds).x)
