"""Compiled loops of the station field. Importing this module imports numba.

Every cell is kriged from its own few neighbours, so its answer is the same in any window that
holds them.
"""

import numpy as np

from xstpca._compiled import compiled

_STAND_INS = 4  # silent stations, closer than any that reports, whose other times are used
_PARTNERS = 8  # other species
_RANKS = (1, 2, 3, 5, 8, 13, 21)  # which of its own values before, and after, a station uses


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
                matrix[row, row] = 1 / np.sqrt(max(total, 1e-10 * matrix[row, row], 1e-300))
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
def _mixture(terms: np.ndarray, lag: float) -> float:
    total = 0.0
    for term in range(len(terms)):
        exponent = min(terms[term, 1] * lag, 150.0)
        total += terms[term, 0] * (1 + terms[term, 2] * exponent) * np.exp(-exponent)
    return total


@compiled()
def _distance(first: np.ndarray, row: int, second: np.ndarray, other: int) -> float:
    total = 0.0
    for axis in range(first.shape[1]):
        total += (first[row, axis] - second[other, axis]) ** 2
    return np.sqrt(total)


@compiled()
def _gather(
    values: np.ndarray,
    near: np.ndarray,
    own: int,
    before: int,
    after: int,
    count: int,
    reach: int,
    slots: np.ndarray,
    steps: np.ndarray,
) -> int:
    """List the neighbours of a time between steps `before` and `after`; return their number.

    `slots` receives positions in `near`, and `steps` their time steps.
    """
    size = same = stand_ins = 0
    for slot in range(len(near)):
        station = near[slot]
        if station == own:
            continue
        if after - before == 2 and np.isfinite(values[station, before + 1]):
            slots[size], steps[size] = slot, before + 1
            size += 1
            same += 1
            if same == count:
                break
        elif stand_ins < (_STAND_INS if after - before == 2 else 3 * _STAND_INS) and same == 0:
            found = size
            for step in range(before, max(before - reach, -1), -1):
                if np.isfinite(values[station, step]):
                    slots[size], steps[size] = slot, step
                    size += 1
                    break
            for step in range(after, min(after + reach, values.shape[1])):
                if np.isfinite(values[station, step]):
                    slots[size], steps[size] = slot, step
                    size += 1
                    break
            stand_ins += size > found
    return size


@compiled()
def krige_in_space(
    values: np.ndarray,
    times: np.ndarray,
    stations: np.ndarray,
    points: np.ndarray,
    candidates: np.ndarray,
    own: np.ndarray,
    at_times: np.ndarray,
    needed: np.ndarray,
    count: int,
    reach: int,
    nugget: float,
    space: np.ndarray,
    time: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Predictions and variances (point, at_time) of one species from `values` (station, time).

    Point i uses `count` of the stations `candidates[i]` except `own[i]`, and looks `reach` steps
    before and after.

    The covariance is the product of `space` (with `nugget`) and the correlation `time`, both
    as `Mixture.terms` gives them. Cells that are not `needed` keep the prior.
    """
    most = count + 6 * _STAND_INS
    width = candidates.shape[1]
    mean, variance = np.zeros((len(points), len(at_times))), np.empty((len(points), len(at_times)))
    matrix, weights = np.empty((most, most)), np.empty(most)
    slots, steps, solved = np.empty(most, np.int64), np.empty(most, np.int64), np.full(most, -1)
    # Covariances among a point's candidates are computed when first needed; the last row is
    # the point's own.
    table, stamp = np.empty((width + 1, width)), np.full((width + 1, width), -1)
    before = np.searchsorted(times, at_times, side="left") - 1
    after = np.searchsorted(times, at_times, side="right")
    sill = nugget + _mixture(space, 0.0)
    for point in range(len(points)):
        near, solved_size, explained = candidates[point], -1, 0.0
        for at in range(len(at_times)):
            if not needed[point, at]:
                variance[point, at] = sill
                continue
            size = _gather(
                values, near, own[point], before[at], after[at], count, reach, slots, steps
            )
            lagged, changed = False, size != solved_size
            for a in range(size):
                lagged |= times[steps[a]] != at_times[at]
                changed |= slots[a] != solved[a]
            if lagged or changed:
                for a in range(size):
                    i = solved[a] = slots[a]
                    if stamp[width, i] != point:
                        table[width, i] = _mixture(
                            space, _distance(points, point, stations, near[i])
                        )
                        stamp[width, i] = point
                    lag = abs(times[steps[a]] - at_times[at])
                    to_target = _mixture(time, lag) if lag else 1.0
                    weights[a] = table[width, i] * to_target
                    for b in range(a + 1):
                        j = slots[b]
                        if stamp[i, j] != point:
                            apart = _distance(stations, near[i], stations, near[j])
                            table[i, j] = sill if i == j else _mixture(space, apart)
                            stamp[i, j] = point
                        matrix[a, b] = table[i, j]
                        if steps[a] == steps[b]:
                            continue
                        if times[steps[b]] == at_times[at]:
                            matrix[a, b] *= to_target
                        else:
                            matrix[a, b] *= _mixture(time, abs(times[steps[a]] - times[steps[b]]))
                explained = _solve(matrix, weights, size)
                solved_size = -1 if lagged else size
            for a in range(size):
                mean[point, at] += weights[a] * values[near[slots[a]], steps[a]]
            variance[point, at] = max(sill - explained, nugget)
    return mean, variance


@compiled()
def _own_steps(series: np.ndarray, now: int, reach: int, steps: np.ndarray) -> int:
    """List in `steps`, in order, the observed steps around `now` to use; return their number."""
    size = 0
    for direction in (-1, 1):
        rank = taken = 0
        for distance in range(1, reach + 1):
            step = now + direction * distance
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
    levels: np.ndarray,
    wanted: np.ndarray,
    times: np.ndarray,
    reach: int,
    correlation: np.ndarray,
    partners: np.ndarray,
    rates: np.ndarray,
    alone: np.ndarray,
    given: np.ndarray,
    left: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Predict the `wanted` cells of `departures` (species, station, time), each without itself.

    `levels` are their variances. Two errors of kriging from nested sets of neighbours have the
    smaller variance as their covariance, hence the minima. A cell is regressed on the `partners`
    species seen at its time; the error of that same regression at neighbouring times is then
    kriged. That error's correlation in time has the weights `given` (species, 1 + rate) when it
    keeps the share `left` of the variance, `alone` when it keeps all, and a blend in between.
    """
    mean, variance = np.zeros(departures.shape), levels.copy()
    most = 2 * len(_RANKS)
    matrix, slopes, weights = np.empty((most, most)), np.empty(_PARTNERS), np.empty(most)
    used, steps, errors = np.empty(_PARTNERS, np.int64), np.empty(most, np.int64), np.empty(most)
    blend, decay = np.empty(alone.shape[1]), np.empty(most + 1)
    for species, station, now in zip(*np.nonzero(wanted)):  # noqa: B905
        level = levels[species, station, now]
        count = 0
        for other in partners[species]:
            if count < _PARTNERS and np.isfinite(departures[other, station, now]):
                used[count] = other
                theirs = levels[other, station, now]
                slopes[count] = correlation[species, other] * min(level, theirs)
                for b in range(count + 1):
                    smaller = min(theirs, levels[used[b], station, now])
                    matrix[count, b] = correlation[other, used[b]] * smaller
                count += 1
        share = max(1 - _solve(matrix, slopes, count) / level, 1e-6)
        for a in range(count):
            mean[species, station, now] += slopes[a] * departures[used[a], station, now]
        size = _own_steps(departures[species, station], now, reach, steps) if len(rates) else 0
        variance[species, station, now] = share * level
        if size == 0:
            continue
        mix = min(max((share - left[species]) / max(1 - left[species], 1e-6), 0.0), 1.0)
        for term in range(len(blend)):
            blend[term] = mix * alone[species, term] + (1 - mix) * given[species, term]
        _correlate(times, steps, size, now, rates, blend, decay, matrix, weights)
        for a in range(size):
            theirs = levels[species, station, steps[a]]
            errors[a] = departures[species, station, steps[a]]
            weights[a] *= min(level, theirs)
            for b in range(a):
                matrix[a, b] *= min(theirs, levels[species, station, steps[b]])
            matrix[a, a] = theirs
            for k in range(count):
                value = departures[used[k], station, steps[a]]
                if np.isfinite(value):
                    errors[a] -= slopes[k] * value
                else:
                    matrix[a, a] += slopes[k] ** 2 * theirs / share
        explained = _solve(matrix, weights, size)
        for a in range(size):
            mean[species, station, now] += weights[a] * errors[a]
        variance[species, station, now] = share * max(level - explained, 1e-6 * level)
    return mean, variance


@compiled()
def _correlate(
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
            weights[a] += blend[term + 1] * np.exp(-min(rates[term] * lag, 50.0))
            if a:
                decay[a] = np.exp(-min(rates[term] * (times[steps[a]] - times[steps[a - 1]]), 50.0))
            # An exponential over a long lag is the product of those over its parts.
            product = blend[term + 1]
            for b in range(a - 1, -1, -1):
                product *= decay[b + 1]
                matrix[a, b] += product
