"""Covariances in space or in time, as non-negative sums of fixed correlation functions.

The covariance is linear in the weights, so Fisher scoring is a short run of non-negative least
squares problems. It needs no starting point, and a nugget and several scales come out together.
The likelihood is composite: a product over small groups of neighbouring observations.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.optimize import nnls

from xstpca._stored import stored
from xstpca.fields.covariance import Covariance, Lags, correlation
from xstpca.fields.kriging import back_end
from xstpca.geometry.networks import extent, nearest, spread_evenly, typical_spacing

# Ranges in space run from half the stations' spacing to so many extents of the network, at which
# a term is nearly constant over it. The inner ones also get a Matérn term.
_N_SPACE_RANGES = 6
_LONGEST_RANGE_IN_EXTENTS = 4
# Ranges in time run from one step to this many, each four times the last.
_N_TIME_RANGES = 5
_LONGEST_RANGE_IN_STEPS = 256
# The least ratio of the longest range to the shortest, so that the terms stay distinct.
_LEAST_RANGE_RATIO = 8

# Stations in a group. A judgement: the cost grows with its cube.
_SPACE_GROUP = 24
# The closest stations that are searched for each member, since many may be silent at the time.
_CANDIDATES_PER_MEMBER = 16
# A group in time, counted in a station's observations: pairs at widening intervals, so that
# short and long lags both occur.
_TIME_GROUP_POSITIONS = np.cumsum([0, 1, 1, 1, 2, 1, 3, 1, 4, 1, 6, 1, 8, 1, 12, 1])
_TIME_GROUP = len(_TIME_GROUP_POSITIONS)
# To bound the cost, the species share this many groups, within limits for each.
_GROUPS_IN_ALL = 2048
_GROUPS_PER_SPECIES = (192, 768)
# A judgement: small data get no more groups than put each value in about so many.
_GROUPS_PER_VALUE = 3

# As a share of the variance. It keeps every kriging system solvable.
_SMALLEST_NUGGET = 1e-4
# As a share of the variance. A lighter term is dropped, which spares the kernels its exponential.
_SMALLEST_WEIGHT = 1e-6
# Up to so many values the likelihood is too flat to be maximised.
_FEW_VALUES = 150
# The posterior mean is then taken over this many draws. A judgement: each costs a factorisation.
_PRIOR_DRAWS = 400
# Multiples of their roots spread evenly over the unit cube: an axis for the nugget and each range.
_PRIMES = (2, 3, 5, 7, 11, 13, 17)

# The usual covariance of site effects: its nugget over its sill, and the stations that it counts
# as. Judgements: with a few dozen stations, one summit or kerb decides a fitted variogram.
_USUAL_NUGGET = 0.2
_PRIOR_STATIONS = 100

# Fisher scoring stops at a small gain in deviance per value, or after so many steps; a step that
# gains nothing is shortened and tried again. All four are judgements.
_SCORING_TOLERANCE = 1e-4
_SCORING_STEPS = 15
_STEP_TRIALS = 6
_STEP_DIVISOR = 3
# The information only shapes the step, so this many groups are enough for it.
_INFORMATION_GROUPS = 64
# The terms are nearly collinear. These ridges keep the information positive definite: a share of
# each diagonal entry, and a share of the largest.
_RIDGE = 1e-6
_LEAST_RIDGE = 1e-12
# A safety limit, far above the number of weights.
_NNLS_ITERATIONS = 1000


@stored("station_mixture")
class CovarianceMixture:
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
            unit_sill = Covariance(_form(self.smooth[term]), 1.0, self.ranges[term], 0.0)
            term_field = back_end(len(points))(unit_sill)
            columns = term_field.colour(points, draw().reshape(-1, len(points)).T)
            total += np.sqrt(self.weights[:, [1 + term]]) * columns.T.reshape(total.shape)
        return np.asarray(total)

    def colour_in_time(self, times: np.ndarray, draw: Callable[[], np.ndarray]) -> np.ndarray:
        """The same along time, where each term is exponential and so an autoregression."""
        total = np.sqrt(self.weights[:, :1]) * draw()
        for term in np.flatnonzero(self.weights[:, 1:].any(axis=0)):
            series = draw()
            decays = np.exp(-np.diff(times) / self.ranges[term])
            for step, decay in enumerate(decays, start=1):
                series[step] = decay * series[step - 1] + np.sqrt(1 - decay**2) * series[step]
            total += np.sqrt(self.weights[:, [1 + term]]) * series
        return np.asarray(total)


def _form(is_smooth: bool) -> str:
    return "matern" if is_smooth else "exponential"


def fit_in_space(
    values: np.ndarray, coordinates: np.ndarray, error_variance: np.ndarray | None = None
) -> CovarianceMixture:
    """Same-time covariance of `values` (species, station, time), which have mean zero.

    It leaves out what their own `error_variance` explains.
    """
    shortest = typical_spacing(coordinates) / 2
    longest = _LONGEST_RANGE_IN_EXTENTS * extent(coordinates)
    exponential_ranges = _log_spaced_ranges(shortest, longest, _N_SPACE_RANGES)
    matern_ranges = exponential_ranges[1:-1]
    ranges = np.r_[exponential_ranges, matern_ranges]
    smooth = np.repeat([False, True], [len(exponential_ranges), len(matern_ranges)])
    max_groups = _groups_per_species(len(values))
    weights = np.zeros((len(values), 1 + len(ranges)))
    errors = np.broadcast_to(0.0 if error_variance is None else error_variance, values.shape)
    for species, species_values in enumerate(values):
        n_values = np.isfinite(species_values).sum()
        if not np.ptp(coordinates, axis=0).any():  # positions unknown, or all the same
            weights[species, 0] = variance_less_errors(species_values, errors[species])
            continue
        if 1 < n_values <= _FEW_VALUES and not errors[species].any():
            posterior_mean = _posterior_mean(species_values, coordinates, exponential_ranges)
            weights[species, : len(posterior_mean)] = posterior_mean
            continue
        station, time = _space_groups(np.isfinite(species_values), coordinates, max_groups)
        lags = Lags.among(coordinates[station])
        groups = np.where(station >= 0, species_values[station, time[:, None]], np.nan)
        group_errors = errors[species][station, time[:, None]]
        weights[species] = _fit_weights(groups, group_errors, lags, ranges, smooth)
    return CovarianceMixture(ranges, smooth, weights)


def fit_in_time(
    values: np.ndarray, times: np.ndarray, error_variance: np.ndarray | None = None
) -> CovarianceMixture:
    """Same-station covariance of `values` (species, station, time), which have mean zero."""
    step = float(np.median(np.diff(times))) if len(times) > 1 else 1.0
    ranges = _log_spaced_ranges(step, _LONGEST_RANGE_IN_STEPS * step, _N_TIME_RANGES)
    smooth = np.zeros(len(ranges), bool)
    max_groups = _groups_per_species(len(values))
    weights = np.zeros((len(values), 1 + len(ranges)))
    errors = np.broadcast_to(0.0 if error_variance is None else error_variance, values.shape)
    for species, species_values in enumerate(values):
        station, time = _time_groups(np.isfinite(species_values), max_groups)
        lags = Lags.among(times[time][..., None])
        groups = np.where(time >= 0, species_values[station[:, None], time], np.nan)
        group_errors = errors[species][station[:, None], time]
        weights[species] = _fit_weights(groups, group_errors, lags, ranges, smooth)
    return CovarianceMixture(ranges, smooth, weights)


def towards_usual_shape(
    mixture: CovarianceMixture, coordinates: np.ndarray, n_values: np.ndarray
) -> CovarianceMixture:
    """For a fit to `n_values` (species,) site effects, which are often too few for a variogram.

    The usual shape is a nugget and a nearly linear rise over the network. It is scaled to the same
    mean semivariance, and counts as `_PRIOR_STATIONS` values.
    """
    if not np.ptp(coordinates, axis=0).any():
        return mixture
    misfits = np.abs(np.log(mixture.ranges / extent(coordinates)))
    usual = np.r_[_USUAL_NUGGET, np.zeros(len(mixture.ranges))]
    usual[1 + np.argmin(np.where(mixture.smooth, np.inf, misfits))] = 1
    lags = Lags.among(coordinates[spread_evenly(len(coordinates), _FEW_VALUES)])
    terms = zip(mixture.ranges, mixture.smooth, strict=True)
    semivariances = [1.0] + [1 - correlation(lags, _form(s), r).mean() for r, s in terms]
    scaled = np.outer(mixture.weights @ semivariances, usual / (usual @ semivariances))
    share = (_PRIOR_STATIONS / (_PRIOR_STATIONS + n_values))[:, None]
    return replace(mixture, weights=mixture.weights + share * (scaled - mixture.weights))


def _posterior_mean(
    species_values: np.ndarray, coordinates: np.ndarray, ranges: np.ndarray
) -> np.ndarray:
    """Nugget and exponential weights for a few values, averaged over their posterior.

    The prior allows any nugget, and any split of the rest among the ranges.
    """
    station, time = np.nonzero(np.isfinite(species_values))
    values = species_values[station, time]
    lags = Lags.among(coordinates[station])
    mean_square = float(np.mean(values**2))
    if mean_square == 0:
        return np.zeros(1 + len(ranges))
    correlations = [correlation(lags, "exponential", term_range) for term_range in ranges]
    same_time = time[:, None] == time
    basis = np.stack([np.eye(len(values)), *(correlations * same_time)])
    # An additive recurrence: evenly spread, and the same in every run.
    uniform = np.outer(np.arange(1, _PRIOR_DRAWS + 1), np.sqrt(_PRIMES)) % 1
    split = np.log(uniform[:, 1:]) ** 2
    nugget = np.maximum(uniform[:, :1] ** 2, _SMALLEST_NUGGET)
    draws = np.hstack([nugget, (1 - nugget) * split / split.sum(axis=1, keepdims=True)])
    # With the values as a last row, each Cholesky factor ends in their whitened form. The corner
    # exceeds its squared length, so the matrix stays positive definite.
    corner = 2 * len(values) / _SMALLEST_NUGGET
    border = np.r_[values / mean_square**0.5, corner]
    bordered = np.tensordot(draws, np.pad(basis, [(0, 0), (0, 1), (0, 1)]), 1)
    bordered[:, -1] = border
    bordered[:, :, -1] = border
    factors = np.linalg.cholesky(bordered)
    scales = np.mean(factors[:, -1, :-1] ** 2, axis=1)
    pivots = np.diagonal(factors, 0, 1, 2)[:, :-1]
    deviances = len(values) * np.log(scales) + 2 * np.log(pivots).sum(axis=1)
    posterior = np.exp((deviances.min() - deviances) / 2)
    return mean_square * (posterior * scales) @ draws / posterior.sum()


def _log_spaced_ranges(shortest: float, longest: float, count: int) -> np.ndarray:
    return np.geomspace(shortest, max(longest, _LEAST_RANGE_RATIO * shortest), count)


def _groups_per_species(n_species: int) -> int:
    return int(np.clip(_GROUPS_IN_ALL // n_species, *_GROUPS_PER_SPECIES))


def _anchors(seen: np.ndarray, max_groups: int, group_size: int) -> tuple[np.ndarray, np.ndarray]:
    """Observed (station, time) cells to build groups around."""
    cells = np.flatnonzero(seen)
    if len(cells) > group_size:
        n_groups = min(max_groups, -(-_GROUPS_PER_VALUE * len(cells) // group_size))
    else:
        n_groups = min(len(cells), _GROUPS_PER_VALUE)
    return np.divmod(cells[spread_evenly(len(cells), n_groups)], seen.shape[1])


def _space_groups(
    seen: np.ndarray, coordinates: np.ndarray, max_groups: int
) -> tuple[np.ndarray, np.ndarray]:
    """Stations (group, member; -1 pads) observed near an anchor, and the time of each group."""
    size = min(_SPACE_GROUP, len(coordinates))
    anchor, time = _anchors(seen, max_groups, size)
    active = np.flatnonzero(seen.any(axis=1))
    if len(active) == 0:
        return np.zeros((0, size), int), time
    n_candidates = _CANDIDATES_PER_MEMBER * size
    candidates = active[nearest(coordinates[active], coordinates[anchor], n_candidates)]
    present = seen[candidates, time[:, None]]
    closest_present = np.argsort(~present, axis=1, kind="stable")[:, :size]
    members = np.take_along_axis(np.where(present, candidates, -1), closest_present, axis=1)
    return members, time


def _time_groups(seen: np.ndarray, max_groups: int) -> tuple[np.ndarray, np.ndarray]:
    """The station of each group, and times (group, member; -1 pads) at widening intervals."""
    stations, anchor_times = _anchors(seen, max_groups, _TIME_GROUP)
    members = np.full((len(stations), _TIME_GROUP), -1)
    for group, (station, anchor_time) in enumerate(zip(stations, anchor_times, strict=True)):
        observed = np.flatnonzero(seen[station])
        # Near the end of a record the group starts earlier, so that it is still full.
        latest_start = max(len(observed) - _TIME_GROUP_POSITIONS[-1] - 1, 0)
        start = min(np.searchsorted(observed, anchor_time), latest_start)
        picks = start + _TIME_GROUP_POSITIONS
        picks = picks[picks < len(observed)]
        members[group, : len(picks)] = observed[picks]
    return stations, members


def variance_less_errors(values: np.ndarray, error_variance: np.ndarray) -> float:
    """The mean square of the more exact half of the values, less that of their errors."""
    seen = np.isfinite(values)
    if not seen.any():
        return 0.0
    exact = seen & (error_variance <= np.median(error_variance[seen]))
    mean_square = np.mean(values[exact] ** 2)
    return float(max(mean_square - error_variance[exact].mean(), _SMALLEST_NUGGET * mean_square))


def _fit_weights(
    groups: np.ndarray,
    error_variance: np.ndarray,
    lags: Lags,
    ranges: np.ndarray,
    smooth: np.ndarray,
) -> np.ndarray:
    """Nugget and weights for `groups` (group, member; NaN pads) at `lags` from one another."""
    seen = np.isfinite(groups)
    variance = variance_less_errors(groups, error_variance)
    if variance == 0 or seen.sum(axis=1).max() < 2:
        return np.r_[variance, np.zeros(len(ranges))]
    correlations = [np.broadcast_to(np.eye(groups.shape[1]), lags.lengths.shape)]
    for term_range, is_smooth in zip(ranges, smooth, strict=True):
        correlations.append(correlation(lags, _form(is_smooth), term_range))
    basis = np.stack(correlations) * (seen[:, :, None] & seen[:, None])
    # A member that is not there has a variance of its own, and no part in any term.
    known_variance = np.where(seen, error_variance / variance, 1)
    values = np.where(seen, groups, 0) / variance**0.5
    return variance * _fisher_scoring(values, known_variance, basis, int(seen.sum()))


def _fisher_scoring(
    values: np.ndarray, known_variance: np.ndarray, basis: np.ndarray, n_values: int
) -> np.ndarray:
    """Fisher scoring of the weights of `basis` (term, group, member, member)."""
    floor = _SMALLEST_NUGGET * (np.arange(len(basis)) == 0)
    known = np.eye(values.shape[1]) * known_variance[:, None]

    def deviance(weights: np.ndarray) -> tuple[float, np.ndarray]:
        covariance = np.tensordot(weights, basis, 1) + known
        precision = np.linalg.inv(covariance)
        pivots = np.diagonal(np.linalg.cholesky(covariance), axis1=1, axis2=2)
        quadratic_form = np.sum((precision @ values[..., None])[..., 0] * values)
        return float(2 * np.log(pivots).sum() + quadratic_form), precision

    weights = np.full(len(basis), 1 / len(basis))
    best_deviance, precision = deviance(weights)
    for _ in range(_SCORING_STEPS):
        step = _newton_target(weights, precision, values, basis, floor) - weights
        for _ in range(_STEP_TRIALS):
            trial_deviance, trial_precision = deviance(weights + step)
            if trial_deviance < best_deviance:
                break
            step /= _STEP_DIVISOR
        else:
            break
        gain = best_deviance - trial_deviance
        weights = weights + step
        precision = trial_precision
        best_deviance = trial_deviance
        if gain < _SCORING_TOLERANCE * n_values:
            break
    term_weights = weights[1:]
    term_weights[term_weights < _SMALLEST_WEIGHT] = 0
    return weights


def _newton_target(
    weights: np.ndarray,
    precision: np.ndarray,
    values: np.ndarray,
    basis: np.ndarray,
    floor: np.ndarray,
) -> np.ndarray:
    """The weights, no lower than `floor`, that minimise the quadratic model of the deviance."""
    solved = precision @ values[..., None]
    gradient = np.tensordot(basis, precision - solved * solved.transpose(0, 2, 1), 3)
    sampled = spread_evenly(len(values), _INFORMATION_GROUPS)
    products = precision[sampled] @ basis[:, sampled]
    traces = np.tensordot(products, products, ([1, 2, 3], [1, 3, 2]))
    information = traces * len(values) / len(sampled)
    diagonal = np.diag(information)
    information += np.diag(_RIDGE * diagonal + _LEAST_RIDGE * diagonal.max())
    root = np.linalg.cholesky(information)
    rhs = root.T @ (weights - floor) - np.linalg.solve(root, gradient)
    return floor + nnls(root.T, rhs, maxiter=_NNLS_ITERATIONS)[0]
