"""Compiled loops of `SeparableField`'s two passes. Importing this module imports numba.

Every cell is kriged from its own few neighbours, so its answer is the same in any window that
holds them.
"""

import numpy as np

from xstpca._compiled import compiled

# The neighbourhoods are judgements between accuracy and the cost of a system for each cell.
# A stand-in is a silent station, closer than any that reports, whose neighbours in time are used.
_STAND_INS = 4
_STAND_INS_BETWEEN_STEPS = 12  # more, since no station reports at such a time
_PARTNERS = 8  # other species at the same station
_RANKS = (1, 2, 3, 5, 8, 13, 21)  # which of its own values before, and after, a station uses

# Guards against rounding: floors on a pivot, relative and absolute, and on a share of a variance.
_LEAST_PIVOT_SHARE = 1e-10
_LEAST_PIVOT = 1e-300
_LEAST_SHARE = 1e-6
# Caps on the x of exp(−x), against slow subnormal numbers; lower for decays that are multiplied.
_LARGEST_EXPONENT = 150.0
_LARGEST_DECAY_EXPONENT = 50.0


@compiled(fastmath={"reassoc", "contract"})
def _solve(matrix: np.ndarray, weights: np.ndarray, size: int) -> float:
    """Turn covariances `weights` into kriging weights, and return the variance explained.

    Only the lower triangle of `matrix` is read, and its Cholesky factor replaces it.
    """
    explained = 0.0
    for row in range(size):
        for column in range(row + 1):
            total = matrix[row, column]
            for k in range(column):
                total -= matrix[row, k] * matrix[column, k]
            if column < row:
                matrix[row, column] = total * matrix[column, column]
            else:  # the diagonal holds reciprocals
                pivot = max(total, _LEAST_PIVOT_SHARE * matrix[row, row], _LEAST_PIVOT)
                matrix[row, row] = 1 / np.sqrt(pivot)
        total = weights[row]
        for k in range(row):
            total -= matrix[row, k] * weights[k]
        weights[row] = total * matrix[row, row]
        explained += weights[row] ** 2
    for row in range(size - 1, -1, -1):
        weights[row] *= matrix[row, row]
        for k in range(row):
            weights[k] -= matrix[row, k] * weights[row]
    return explained


@compiled()
def _covariance(terms: np.ndarray, lag: float) -> float:
    """The sum of `terms`, as `CovarianceMixture.terms` gives them, at `lag`."""
    total = 0.0
    for term in range(len(terms)):
        weight, rate, smooth = terms[term, 0], terms[term, 1], terms[term, 2]
        exponent = min(rate * lag, _LARGEST_EXPONENT)
        total += weight * (1 + smooth * exponent) * np.exp(-exponent)
    return total


@compiled()
def _distance(first: np.ndarray, row: int, second: np.ndarray, other: int) -> float:
    total = 0.0
    for axis in range(first.shape[1]):
        total += (first[row, axis] - second[other, axis]) ** 2
    return np.sqrt(total)


@compiled()
def _list_neighbours(
    values: np.ndarray,
    near: np.ndarray,
    left_out: int,
    before: int,
    after: int,
    n_neighbours: int,
    max_lag: int,
    slots: np.ndarray,
    steps: np.ndarray,
) -> int:
    """List the neighbours of a time between steps `before` and `after`; return their number.

    `slots` receives positions in `near`, and `steps` their time steps.
    """
    is_on_step = after - before == 2
    max_stand_ins = _STAND_INS if is_on_step else _STAND_INS_BETWEEN_STEPS
    size = n_reporting = n_stand_ins = 0
    for slot in range(len(near)):
        station = near[slot]
        if station == left_out:
            continue
        if is_on_step and np.isfinite(values[station, before + 1]):
            slots[size], steps[size] = slot, before + 1
            size += 1
            n_reporting += 1
            if n_reporting == n_neighbours:
                break
        elif n_stand_ins < max_stand_ins and n_reporting == 0:
            previous_size = size
            for step in range(before, max(before - max_lag, -1), -1):
                if np.isfinite(values[station, step]):
                    slots[size], steps[size] = slot, step
                    size += 1
                    break
            for step in range(after, min(after + max_lag, values.shape[1])):
                if np.isfinite(values[station, step]):
                    slots[size], steps[size] = slot, step
                    size += 1
                    break
            n_stand_ins += size > previous_size
    return size


@compiled()
def krige_in_space(
    values: np.ndarray,
    error_variance: np.ndarray,
    times: np.ndarray,
    stations: np.ndarray,
    points: np.ndarray,
    candidates: np.ndarray,
    left_out: np.ndarray,
    at_times: np.ndarray,
    needed: np.ndarray,
    n_neighbours: int,
    max_lag: int,
    nugget: float,
    space: np.ndarray,
    time: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Predictions and variances (point, at_time) of one species from `values` (station, time).

    Point i uses `n_neighbours` of the stations `candidates[i]` except `left_out[i]`, and looks
    `max_lag` steps before and after.

    The covariance is the product of `space` (with `nugget`) and the correlation `time`, both
    as `CovarianceMixture.terms` gives them. Cells that are not `needed` keep the prior.
    `error_variance` is that of each value, or empty.
    """
    max_size = n_neighbours + 2 * _STAND_INS_BETWEEN_STEPS
    mean = np.zeros((len(points), len(at_times)))
    variance = np.empty((len(points), len(at_times)))
    matrix = np.empty((max_size, max_size))
    weights = np.empty(max_size)
    slots = np.empty(max_size, np.int64)
    steps = np.empty(max_size, np.int64)
    solved_slots = np.full(max_size, -1)
    # Covariances in space among a point's candidates are computed when first needed. A last row
    # holds those with the point itself.
    point_row = n_candidates = candidates.shape[1]
    in_space = np.empty((n_candidates + 1, n_candidates))
    computed_for = np.full((n_candidates + 1, n_candidates), -1)
    before = np.searchsorted(times, at_times, side="left") - 1
    after = np.searchsorted(times, at_times, side="right")
    sill = nugget + _covariance(space, 0.0)
    for point in range(len(points)):
        near = candidates[point]
        excluded = left_out[point]
        solved_size = -1
        explained = 0.0
        for at in range(len(at_times)):
            if not needed[point, at]:
                variance[point, at] = sill
                continue
            size = _list_neighbours(
                values, near, excluded, before[at], after[at], n_neighbours, max_lag, slots, steps
            )
            # The last weights serve again while the same stations report, all at the time itself
            # and with no errors of their own.
            is_unique = error_variance.size > 0
            changed = size != solved_size
            for a in range(size):
                is_unique |= times[steps[a]] != at_times[at]
                changed |= slots[a] != solved_slots[a]
            if is_unique or changed:
                for a in range(size):
                    i = slots[a]
                    solved_slots[a] = i
                    if computed_for[point_row, i] != point:
                        distance = _distance(points, point, stations, near[i])
                        in_space[point_row, i] = _covariance(space, distance)
                        computed_for[point_row, i] = point
                    lag = abs(times[steps[a]] - at_times[at])
                    to_target = _covariance(time, lag) if lag else 1.0
                    weights[a] = in_space[point_row, i] * to_target
                    for b in range(a + 1):
                        j = slots[b]
                        if computed_for[i, j] != point:
                            distance = _distance(stations, near[i], stations, near[j])
                            in_space[i, j] = sill if i == j else _covariance(space, distance)
                            computed_for[i, j] = point
                        matrix[a, b] = in_space[i, j]
                        if steps[a] == steps[b]:
                            continue
                        if times[steps[b]] == at_times[at]:
                            matrix[a, b] *= to_target
                        else:
                            pair_lag = abs(times[steps[a]] - times[steps[b]])
                            matrix[a, b] *= _covariance(time, pair_lag)
                    if error_variance.size:
                        matrix[a, a] += error_variance[near[i], steps[a]]
                explained = _solve(matrix, weights, size)
                solved_size = -1 if is_unique else size
            for a in range(size):
                mean[point, at] += weights[a] * values[near[slots[a]], steps[a]]
            variance[point, at] = max(sill - explained, nugget)
    return mean, variance


@compiled()
def _neighbours_in_time(series: np.ndarray, now: int, max_lag: int, steps: np.ndarray) -> int:
    """List in `steps`, in order, the observed steps around `now` to use; return their number."""
    size = 0
    for direction in (-1, 1):
        rank = taken = 0
        for lag in range(1, max_lag + 1):
            step = now + direction * lag
            if step < 0 or step >= len(series) or taken == len(_RANKS):
                break
            if np.isfinite(series[step]):
                rank += 1
                if rank == _RANKS[taken]:
                    steps[size] = step
                    size += 1
                    taken += 1
        if direction < 0:
            for k in range(size // 2):
                steps[k], steps[size - 1 - k] = steps[size - 1 - k], steps[k]
    return size


@compiled()
def krige_within_station(
    departures: np.ndarray,
    error_variance: np.ndarray,
    prior_variance: np.ndarray,
    wanted: np.ndarray,
    times: np.ndarray,
    max_lag: int,
    correlation: np.ndarray,
    partners: np.ndarray,
    rates: np.ndarray,
    departure_weights: np.ndarray,
    unexplained_weights: np.ndarray,
    unexplained_share: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Predict the `wanted` cells of `departures` (species, station, time), each without itself.

    Two errors of kriging from nested sets of neighbours have the smaller `prior_variance` as their
    covariance, hence the minima. A cell is regressed on the `partners` species seen at its time;
    the error of that same regression at neighbouring times is then kriged. That error's correlation
    in time has the `unexplained_weights` (species, 1 + rate) when it keeps the `unexplained_share`
    of the variance, the `departure_weights` when it keeps all, and a blend in between.
    `error_variance` is that of each departure's observation, or empty.
    """
    mean = np.zeros(departures.shape)
    variance = prior_variance.copy()
    max_size = 2 * len(_RANKS)
    matrix = np.empty((max_size, max_size))
    slopes = np.empty(_PARTNERS)
    used = np.empty(_PARTNERS, np.int64)
    weights = np.empty(max_size)
    steps = np.empty(max_size, np.int64)
    errors = np.empty(max_size)
    blend = np.empty(departure_weights.shape[1])
    decay = np.empty(max_size + 1)
    for species, station, now in zip(*np.nonzero(wanted)):  # noqa: B905
        cell_variance = prior_variance[species, station, now]
        n_used = 0
        for partner in partners[species]:
            if n_used < _PARTNERS and np.isfinite(departures[partner, station, now]):
                used[n_used] = partner
                partner_variance = prior_variance[partner, station, now]
                smaller = min(cell_variance, partner_variance)
                slopes[n_used] = correlation[species, partner] * smaller
                for b in range(n_used + 1):
                    smaller = min(partner_variance, prior_variance[used[b], station, now])
                    matrix[n_used, b] = correlation[partner, used[b]] * smaller
                if error_variance.size:
                    matrix[n_used, n_used] += error_variance[partner, station, now]
                n_used += 1
        share = max(1 - _solve(matrix, slopes, n_used) / cell_variance, _LEAST_SHARE)
        for a in range(n_used):
            mean[species, station, now] += slopes[a] * departures[used[a], station, now]
        variance[species, station, now] = share * cell_variance

        if len(rates) == 0:
            continue
        size = _neighbours_in_time(departures[species, station], now, max_lag, steps)
        if size == 0:
            continue
        usual_share = unexplained_share[species]
        mix = (share - usual_share) / max(1 - usual_share, _LEAST_SHARE)
        mix = min(max(mix, 0.0), 1.0)
        for term in range(len(blend)):
            blend[term] = mix * departure_weights[species, term]
            blend[term] += (1 - mix) * unexplained_weights[species, term]
        _correlate_in_time(times, steps, size, now, rates, blend, decay, matrix, weights)
        for a in range(size):
            step_variance = prior_variance[species, station, steps[a]]
            errors[a] = departures[species, station, steps[a]]
            weights[a] *= min(cell_variance, step_variance)
            for b in range(a):
                matrix[a, b] *= min(step_variance, prior_variance[species, station, steps[b]])
            matrix[a, a] = step_variance
            if error_variance.size:
                matrix[a, a] += error_variance[species, station, steps[a]] / share
            for k in range(n_used):
                value = departures[used[k], station, steps[a]]
                if np.isfinite(value):
                    errors[a] -= slopes[k] * value
                else:
                    matrix[a, a] += slopes[k] ** 2 * step_variance / share
        explained = _solve(matrix, weights, size)
        for a in range(size):
            mean[species, station, now] += weights[a] * errors[a]
        remaining = max(cell_variance - explained, _LEAST_SHARE * cell_variance)
        variance[species, station, now] = share * remaining
    return mean, variance


@compiled()
def _correlate_in_time(
    times: np.ndarray,
    steps: np.ndarray,
    size: int,
    now: int,
    rates: np.ndarray,
    blend: np.ndarray,
    decay: np.ndarray,
    matrix: np.ndarray,
    weights: np.ndarray,
) -> None:
    """Correlations among increasing `steps` (below the diagonal of `matrix`) and with `now`."""
    for a in range(size):
        weights[a] = 0.0
        for b in range(a):
            matrix[a, b] = 0.0
    for term in range(len(rates)):
        if blend[term + 1] == 0:
            continue
        for a in range(size):
            lag = abs(times[steps[a]] - times[now])
            weights[a] += blend[term + 1] * np.exp(-min(rates[term] * lag, _LARGEST_DECAY_EXPONENT))
            if a:
                interval = times[steps[a]] - times[steps[a - 1]]
                decay[a] = np.exp(-min(rates[term] * interval, _LARGEST_DECAY_EXPONENT))
            # An exponential over a long lag is the product of those over its parts.
            product = blend[term + 1]
            for b in range(a - 1, -1, -1):
                product *= decay[b + 1]
                matrix[a, b] += product
