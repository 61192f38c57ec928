"""Covariances in space or in time, as non-negative sums of fixed correlation functions.

The covariance is linear in the weights, so Fisher scoring is a short run of non-negative least
squares problems. It needs no starting point, and a nugget and several scales come out together.
The likelihood is composite: a product over small groups of neighbouring observations.
"""

from collections.abc import Callable

import numpy as np
from scipy.optimize import nnls

from xstpca._stored import stored
from xstpca.fields.covariance import Covariance, Lags, correlation
from xstpca.fields.kriging import back_end
from xstpca.geometry.networks import extent, nearest, spread_evenly, typical_spacing

_SPACE_GROUP = 24
_TIME_GROUP = 16
_SMALLEST_NUGGET = 1e-4  # as a share of the variance; keeps every kriging system solvable
_FEW = 150  # values; up to here the likelihood is too flat to be maximised
_DRAWS = 400


@stored("station_mixture")
class Mixture:
    """For each species, covariance = nugget·[same] + Σ_c weight_c·ρ_c(lag).

    Attributes
    ----------
    ranges : (term,)
        In the unit of the lags.
    smooth : (term,)
        True for a Matérn 3/2 term, False for an exponential one.
    weights : (species, 1 + term)
        The nugget, then the variance of each term.
    """

    ranges: np.ndarray
    smooth: np.ndarray
    weights: np.ndarray

    def terms(self, species: int) -> np.ndarray:
        """Rows (weight, decay rate, smooth) of the terms in use, as the kernels take them."""
        rates = np.where(self.smooth, 3**0.5, 1.0) / self.ranges
        table = np.column_stack([self.weights[species, 1:], rates, self.smooth])
        return np.ascontiguousarray(table[table[:, 0] > 0])

    def colour_in_space(self, points: np.ndarray, draw: Callable[[], np.ndarray]) -> np.ndarray:
        """A sum of one `draw` (time, species, place) for each term, with that term's covariance."""
        total = np.sqrt(self.weights[:, :1]) * draw()
        for term in np.flatnonzero(self.weights[:, 1:].any(axis=0)):
            unit = Covariance(_form(self.smooth[term]), 1.0, self.ranges[term], 0.0)
            columns = back_end(len(points))(unit).colour(points, draw().reshape(-1, len(points)).T)
            total += np.sqrt(self.weights[:, [1 + term]]) * columns.T.reshape(total.shape)
        return np.asarray(total)

    def colour_in_time(self, times: np.ndarray, draw: Callable[[], np.ndarray]) -> np.ndarray:
        """The same along time, where each term is exponential and so an autoregression."""
        total = np.sqrt(self.weights[:, :1]) * draw()
        for term in np.flatnonzero(self.weights[:, 1:].any(axis=0)):
            series = draw()
            for step, kept in enumerate(np.exp(-np.diff(times) / self.ranges[term]), start=1):
                series[step] = kept * series[step - 1] + np.sqrt(1 - kept**2) * series[step]
            total += np.sqrt(self.weights[:, [1 + term]]) * series
        return np.asarray(total)


def _form(is_smooth: bool) -> str:
    return "matern" if is_smooth else "exponential"


def fit_in_space(values: np.ndarray, coordinates: np.ndarray) -> Mixture:
    """Same-time covariance of `values` (species, station, time), which have mean zero."""
    ladder = _ladder(typical_spacing(coordinates) / 2, 4 * extent(coordinates), 6)
    ranges, smooth = np.r_[ladder, ladder[1:-1]], np.repeat([False, True], [6, 4])
    weights = np.zeros((len(values), 1 + len(ranges)))
    for species, plane in enumerate(values):
        if not np.ptp(coordinates, axis=0).any():  # positions unknown, or all the same
            weights[species, 0] = np.nansum(plane**2) / max(np.isfinite(plane).sum(), 1)
            continue
        if 1 < np.isfinite(plane).sum() <= _FEW:
            weights[species, :7] = _posterior_mean(plane, coordinates, ladder)
            continue
        station, time = _space_groups(np.isfinite(plane), coordinates, _budget(len(values)))
        lags = Lags.among(coordinates[station])
        groups = np.where(station >= 0, plane[station, time[:, None]], np.nan)
        weights[species] = _fit(groups, lags, ranges, smooth)
    return Mixture(ranges, smooth, weights)


def fit_in_time(values: np.ndarray, times: np.ndarray) -> Mixture:
    """Same-station covariance of `values` (species, station, time), which have mean zero."""
    step = float(np.median(np.diff(times))) if len(times) > 1 else 1.0
    ranges, smooth = _ladder(step, 256 * step, 5), np.zeros(5, bool)
    weights = np.zeros((len(values), 1 + len(ranges)))
    for species, plane in enumerate(values):
        station, time = _time_groups(np.isfinite(plane), _budget(len(values)))
        lags = Lags.among(times[time][..., None])
        groups = np.where(time >= 0, plane[station[:, None], time], np.nan)
        weights[species] = _fit(groups, lags, ranges, smooth)
    return Mixture(ranges, smooth, weights)


def _posterior_mean(plane: np.ndarray, coordinates: np.ndarray, ranges: np.ndarray) -> np.ndarray:
    """Nugget and exponential weights for a few values, averaged over their posterior.

    The prior allows any nugget, and any split of the rest among the ranges.
    """
    station, time = np.nonzero(np.isfinite(plane))
    values, lags = plane[station, time], Lags.among(coordinates[station])
    size = float(np.mean(values**2))
    if size == 0:
        return np.zeros(1 + len(ranges))
    shapes = [correlation(lags, "exponential", length) for length in ranges]
    basis = np.stack([np.eye(len(values)), *(shapes * (time[:, None] == time))])
    # An additive recurrence: evenly spread, and the same in every run.
    uniform = np.outer(np.arange(1, _DRAWS + 1), np.sqrt([2, 3, 5, 7, 11, 13, 17])) % 1
    split = np.log(uniform[:, 1:]) ** 2
    nugget = np.maximum(uniform[:, :1] ** 2, _SMALLEST_NUGGET)
    draws = np.hstack([nugget, (1 - nugget) * split / split.sum(axis=1, keepdims=True)])
    # With the values as a last row, each Cholesky factor ends in their whitened form.
    bordered = np.tensordot(draws, np.pad(basis, [(0, 0), (0, 1), (0, 1)]), 1)
    bordered[:, -1] = bordered[:, :, -1] = np.r_[
        values / size**0.5, 2 * len(values) / _SMALLEST_NUGGET
    ]
    factors = np.linalg.cholesky(bordered)
    scales, pivots = (
        np.mean(factors[:, -1, :-1] ** 2, axis=1),
        np.diagonal(factors, 0, 1, 2)[:, :-1],
    )
    deviances = len(values) * np.log(scales) + 2 * np.log(pivots).sum(axis=1)
    posterior = np.exp((deviances.min() - deviances) / 2)
    return size * (posterior * scales) @ draws / posterior.sum()


def _ladder(low: float, high: float, count: int) -> np.ndarray:
    return np.geomspace(low, max(high, 8 * low), count)


def _budget(n_species: int) -> int:
    """Groups for each species."""
    return int(np.clip(2048 // n_species, 192, 768))


def _anchors(seen: np.ndarray, budget: int, size: int) -> tuple[np.ndarray, np.ndarray]:
    """Observed (station, time) cells to build groups around: each value is in about three."""
    cells = np.flatnonzero(seen)
    count = min(budget, -(-3 * len(cells) // size)) if len(cells) > size else min(len(cells), 3)
    return np.divmod(cells[spread_evenly(len(cells), count)], seen.shape[1])


def _space_groups(
    seen: np.ndarray, coordinates: np.ndarray, budget: int
) -> tuple[np.ndarray, np.ndarray]:
    """Stations (group, member; -1 pads) observed near an anchor, and the time of each group."""
    size = min(_SPACE_GROUP, len(coordinates))
    anchor, time = _anchors(seen, budget, size)
    active = np.flatnonzero(seen.any(axis=1))
    if len(active) == 0:
        return np.zeros((0, size), int), time
    candidates = active[nearest(coordinates[active], coordinates[anchor], 16 * size)]
    present = seen[candidates, time[:, None]]
    first = np.argsort(~present, axis=1, kind="stable")[:, :size]
    members = np.take_along_axis(np.where(present, candidates, -1), first, axis=1)
    return members, time


def _time_groups(seen: np.ndarray, budget: int) -> tuple[np.ndarray, np.ndarray]:
    """The station of each group, and times (group, member; -1 pads) at widening intervals."""
    station, start = _anchors(seen, budget, _TIME_GROUP)
    strides = np.cumsum([0, 1, 1, 1, 2, 1, 3, 1, 4, 1, 6, 1, 8, 1, 12, 1])
    members = np.full((len(station), _TIME_GROUP), -1)
    for row, (which, first) in enumerate(zip(station, start, strict=True)):
        observed = np.flatnonzero(seen[which])
        first = min(np.searchsorted(observed, first), max(len(observed) - strides[-1] - 1, 0))
        picks = first + strides
        picks = picks[picks < len(observed)]
        members[row, : len(picks)] = observed[picks]
    return station, members


def _fit(groups: np.ndarray, lags: Lags, ranges: np.ndarray, smooth: np.ndarray) -> np.ndarray:
    """Nugget and weights for `groups` (group, member; NaN pads) at `lags` from one another."""
    seen = np.isfinite(groups)
    variance = float(np.mean(groups[seen] ** 2)) if seen.any() else 0.0
    if variance == 0 or seen.sum(axis=1).max() < 2:
        return np.r_[variance, np.zeros(len(ranges))]
    shapes = [np.broadcast_to(np.eye(groups.shape[1]), lags.lengths.shape)]
    for length, is_smooth in zip(ranges, smooth, strict=True):
        shapes.append(correlation(lags, _form(is_smooth), length))
    basis = np.stack(shapes) * (seen[:, :, None] & seen[:, None])
    return variance * _score(np.where(seen, groups, 0) / variance**0.5, seen, basis)


def _score(values: np.ndarray, seen: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """Fisher scoring of the weights of `basis` (term, group, member, member)."""
    floor = _SMALLEST_NUGGET * (np.arange(len(basis)) == 0)
    padding = np.eye(values.shape[1]) * ~seen[:, None]

    def deviance(weights: np.ndarray) -> tuple[float, np.ndarray]:
        covariance = np.tensordot(weights, basis, 1) + padding
        precision = np.linalg.inv(covariance)
        pivots = np.diagonal(np.linalg.cholesky(covariance), axis1=1, axis2=2)
        fit = np.sum((precision @ values[..., None])[..., 0] * values)
        return float(2 * np.log(pivots).sum() + fit), precision

    weights = np.full(len(basis), 1 / len(basis))
    best, precision = deviance(weights)
    for _ in range(15):
        step = _newton_target(weights, precision, values, basis, floor) - weights
        for _ in range(6):
            trial, trial_precision = deviance(weights + step)
            if trial < best:
                break
            step /= 3
        else:
            break
        weights, precision, gain, best = weights + step, trial_precision, best - trial, trial
        if gain < 1e-4 * seen.sum():
            break
    weights[1:][weights[1:] < 1e-6] = 0
    return weights


def _newton_target(
    weights: np.ndarray,
    precision: np.ndarray,
    values: np.ndarray,
    basis: np.ndarray,
    floor: np.ndarray,
) -> np.ndarray:
    """The weights, no lower than `floor`, that minimise the quadratic model of the deviance."""
    whitened = precision @ values[..., None]
    slope = np.tensordot(basis, precision - whitened * whitened.transpose(0, 2, 1), 3)
    # The information only shapes the step, so some of the groups are enough for it.
    some = spread_evenly(len(values), 64)
    products = precision[some] @ basis[:, some]
    information = np.tensordot(products, products, ([1, 2, 3], [1, 3, 2])) * len(values) / len(some)
    diagonal = np.diag(information)
    information += np.diag(1e-6 * diagonal + 1e-12 * diagonal.max())
    root = np.linalg.cholesky(information)
    goal = root.T @ (weights - floor) - np.linalg.solve(root, slope)
    return floor + nnls(root.T, goal, maxiter=1000)[0]
