"""How much the scores of neighbouring stations vary together by chance, from cycle to cycle.

King et al. (2018) take the departures from a station's line as independent between stations. But
weather is shared, so the slope that it draws by chance is a smooth field, which their kriging takes
for a sure trend. Its variance is estimated here in two ways: from the weather within the cycles,
which even a short record has plenty of, and from the scores themselves.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, stdtrit

from xstpca.geometry.networks import nearest, spread_evenly
from xstpca.layout.axes import Axes
from xstpca.layout.cube import Block
from xstpca.methods.fts.estimates import cycles_and_timing, trend_times
from xstpca.methods.fts.modes import FtsModes
from xstpca.methods.fts.sums import gram_bands, observation_counts

# A cycle is cut into so many parts, whose means are nearly independent unless they adjoin.
_PARTS = 12
# With gaps, centring one way disturbs the other, though less in each round.
_CENTRING_ROUNDS = 5
# Each of at most so many stations is paired with so many of the closest.
_MOST_STATIONS = 500
_NEIGHBOURS = 3
# The variance between cycles counts with so many more degrees of freedom than it has. A judgement:
# with none, three cycles could never show a trend.
_PRIOR_FREEDOM = 2
# Standard errors are widened until chance exceeds this many of them as rarely as if it were known.
_CRITICAL_VALUE = 2.0


class SharedVariance(NamedTuple):
    """In the units of `curve_scores`: by (species, mode), and of a cycle's mean by species."""

    of_scores: np.ndarray
    of_mean: np.ndarray


def shared_variance(modes: FtsModes, axes: Axes, sample: Sequence[Block]) -> SharedVariance:
    estimates = modes.estimates
    inside = np.flatnonzero(axes.inside)
    inside = axes.space.ordered(inside)
    anchors = inside[spread_evenly(len(inside), _MOST_STATIONS)]
    closest = inside[
        nearest(estimates.stations[inside], estimates.stations[anchors], _NEIGHBOURS + 1)
    ]
    pairs = np.stack([np.broadcast_to(anchors[:, None], closest.shape), closest])
    pairs = pairs[:, pairs[0] != pairs[1]]
    stations, pairs = np.unique(pairs, return_inverse=True)
    pairs = pairs.reshape(2, -1)

    within = _within_cycles(modes, axes, sample, stations, pairs)[:, None]
    between = _between_cycles(modes, axes, stations, pairs)
    freedom = max(len(estimates.cycles) - 2, 0) + _PRIOR_FREEDOM
    widening = (stdtrit(freedom, ndtr(_CRITICAL_VALUE)) / _CRITICAL_VALUE) ** 2
    has_mode = np.array([np.arange(estimates.n_modes) < len(t.fits) for t in estimates.trends])
    of_scores = has_mode * (within + widening * np.maximum(between - within, 0))
    return SharedVariance(of_scores, within[:, 0])


def _mean_product(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Over all axes but the first, where both are observed."""
    products = (first * second).reshape(len(first), -1)
    return np.asarray(np.nansum(products, axis=1) / np.isfinite(products).sum(axis=1).clip(1))


def _within_cycles(
    modes: FtsModes, axes: Axes, sample: Sequence[Block], stations: np.ndarray, pairs: np.ndarray
) -> np.ndarray:
    """By species, the shared variance of a cycle's mean, by the method of batch means."""
    assert axes.time is not None
    _, timing = cycles_and_timing(axes, modes.estimates.period)
    part_of_step = timing.cycle * _PARTS + (timing.phase * _PARTS).astype(int)
    sums = np.zeros((timing.n_cycles * _PARTS, len(axes.species), len(stations)))
    counts = np.zeros(sums.shape)
    for block in sample:
        values = block.values[..., stations]
        parts, starts = np.unique(part_of_step[block.window.steps], return_index=True)
        sums[parts] += np.add.reduceat(np.nan_to_num(values), starts)
        counts[parts] += np.add.reduceat(np.isfinite(values), starts, dtype=int)
    means = (sums / np.where(counts > 0, counts, np.nan)).reshape(-1, _PARTS, *sums.shape[1:])
    # What a part does in every cycle is season, and what a cycle does in every part may be trend.
    anomalies = means
    for _ in range(_CENTRING_ROUNDS):
        anomalies = _centred(_centred(anomalies, axis=0), axis=1)
    n_cycles = np.isfinite(means).sum(axis=0)
    anomalies *= np.sqrt(n_cycles / np.where(n_cycles > 1, n_cycles - 1, np.nan))
    by_species = anomalies.reshape(sums.shape).swapaxes(0, 1)
    first = by_species[..., pairs[0]]
    second = by_species[..., pairs[1]]
    adjoining = _mean_product(first[:, 1:], second[:, :-1])
    long_run = np.maximum(_mean_product(first, second) + 2 * adjoining, 0)
    # The mean of n parts has the variance long_run / n, which centring took from all three terms.
    n_parts = np.count_nonzero(n_cycles.any(axis=(1, 2)))
    return np.asarray(long_run / max(1, n_parts - 3))


def _centred(values: np.ndarray, axis: int) -> np.ndarray:
    count = np.isfinite(values).sum(axis=axis, keepdims=True)
    return np.asarray(values - np.nansum(values, axis=axis, keepdims=True) / count.clip(1))


def _between_cycles(
    modes: FtsModes, axes: Axes, stations: np.ndarray, pairs: np.ndarray
) -> np.ndarray:
    """Shape (species, mode): the covariance of neighbours' scores about their own lines."""
    _, timing = cycles_and_timing(axes, modes.estimates.period)
    t = trend_times(modes.cycles, modes.estimates.cycles)[:, None]
    covariances = []
    for species, scores in enumerate(modes.curve_scores):
        bands = gram_bands(timing, modes.observed_bits[:, species], slice(0, len(t)), stations)
        observed = observation_counts(bands) > 0
        count = observed.sum(axis=0)
        centred_t = observed * (t - (observed * t).sum(axis=0) / count.clip(1))
        values = observed * scores[:, stations].transpose(2, 0, 1)
        values = values - values.sum(axis=1, keepdims=True) / count.clip(1)
        spread = (centred_t**2).sum(axis=0)
        slopes = (values * centred_t).sum(axis=1, keepdims=True) / np.where(spread > 0, spread, 1)
        correction = np.sqrt(count / np.where(count > 2, count - 2, np.nan))
        residuals = np.where(observed, (values - slopes * centred_t) * correction, np.nan)
        covariance = _mean_product(residuals[..., pairs[0]], residuals[..., pairs[1]])
        covariances.append(np.maximum(covariance, modes.estimates.trends[species].effect_variance))
    return np.array(covariances)
