"""Fit a `SeparableField`: the first pass to the values, then the second to their departures.

Arrays here are (species, station, time), with NaN where nothing was observed.
"""

from dataclasses import replace

import numpy as np

from xstpca.fields.mixture import CovarianceMixture, fit_in_space, fit_in_time
from xstpca.fields.separable import BEND_SPANS, MOST_CANDIDATES, TINY, SeparableField, bends_in_gaps
from xstpca.geometry.networks import spread_evenly

# The first pass's neighbours in space, and its lags in steps: judgements between accuracy and cost.
_NEIGHBOURS = 20
_MAX_LAG = 12
# From so many values in one time step, neighbourhoods are kept small to save time and memory.
_WIDE_NETWORK = 20_000
_WIDE_NEIGHBOURS = 12
_WIDE_MAX_LAG = 4
# Candidates come in batches, enough for so many batches of them to report at a typical time. That
# leaves a margin over the neighbours that are used.
_CANDIDATE_BATCH = 16
_REPORTING_BATCHES = 2
# A guard against division by zero.
_LEAST_REPORTING_SHARE = 0.01

# To bound the cost, departures are computed for about so many cells of each species, though never
# for just a few stations.
_CELLS_TO_FIT = 150_000
_LEAST_STATIONS_TO_FIT = 8
# Test gaps recur after so many spans and so many steps more, which leaves most of a record intact.
_TEST_PERIOD_SPANS = 4
_TEST_PERIOD_STEPS = 7
# A judgement: a regression on fewer bends is too noisy to use.
_LEAST_BENDS = 100
# Keeps the correlation of species safely invertible.
_LEAST_EIGENVALUE = 1e-3


def fit_separable_field(
    values: np.ndarray,
    times: np.ndarray,
    stations: np.ndarray,
    active: np.ndarray,
    error_variance: np.ndarray | None = None,
) -> SeparableField:
    """Fit both passes to `values` (species, station, time)."""
    field = _fit_first_pass(values, times, stations, active, error_variance)
    reporting = np.flatnonzero(np.isfinite(values).any(axis=(0, 2)))
    if len(reporting) == 0:
        return field
    n_sampled = max(_CELLS_TO_FIT // len(times), _LEAST_STATIONS_TO_FIT)
    sampled = reporting[spread_evenly(len(reporting), n_sampled)]
    seen = np.isfinite(values[:, sampled])
    first_mean, variance = field.first_pass(
        values, times, stations, stations[sampled], times, sampled, seen, error_variance
    )
    departures = values[:, sampled] - first_mean
    if error_variance is not None:
        # The second pass is fitted to those that are more departure than error.
        seen &= error_variance[:, sampled] <= variance
        departures[~seen] = np.nan
    departure_std = np.sqrt(_mean_where(variance, seen))
    standard_departures = _standardised(departures, variance)
    field = replace(
        field,
        departure_std=np.where(departure_std > 0, departure_std, 1.0),
        species_correlation=species_correlation(standard_departures),
    )
    if len(times) == 1:
        return field

    departure_time = _as_correlation(fit_in_time(standard_departures, times))
    unexplained_time = departure_time
    unexplained_share = field.unexplained_share
    if len(values) > 1:
        # The second pass has no correlation in time yet, so it uses the other species alone.
        explained, unexplained_variance = field.second_pass(departures, variance, times, seen)
        unexplained = _standardised(departures - explained, unexplained_variance)
        unexplained_time = _as_correlation(fit_in_time(unexplained, times))
        unexplained_share = _mean_where(unexplained_variance / _as_divisor(variance), seen)
    field = replace(
        field,
        departure_time=departure_time,
        unexplained_time=unexplained_time,
        unexplained_share=unexplained_share,
    )
    bend_shares = _fit_bend_shares(field, first_mean, departures, variance, times)
    return replace(field, bend_shares=bend_shares)


def _fit_first_pass(
    values: np.ndarray,
    times: np.ndarray,
    stations: np.ndarray,
    active: np.ndarray,
    error_variance: np.ndarray | None = None,
) -> SeparableField:
    """A field with its first pass fitted; its second pass predicts nothing."""
    n_species = len(values)
    is_wide = active.size >= _WIDE_NETWORK
    pure_nugget = CovarianceMixture(np.zeros(0), np.zeros(0, bool), np.ones((n_species, 1)))
    return SeparableField(
        space=fit_in_space(values, stations, error_variance),
        time=_as_correlation(fit_in_time(values, times, error_variance))
        if len(times) > 1
        else pure_nugget,
        n_candidates=_count_candidates(values, active),
        departure_std=np.ones(n_species),
        species_correlation=np.eye(n_species),
        departure_time=pure_nugget,
        unexplained_time=pure_nugget,
        unexplained_share=np.ones(n_species),
        active=active,
        n_neighbours=_WIDE_NEIGHBOURS if is_wide else _NEIGHBOURS,
        max_lag=_WIDE_MAX_LAG if is_wide else _MAX_LAG,
        bend_shares=np.zeros((n_species, len(BEND_SPANS))),
    )


def _count_candidates(values: np.ndarray, active: np.ndarray) -> np.ndarray:
    """How many of the closest stations to search for each species: more where few report."""
    n_reporting = np.isfinite(values).sum(axis=1).astype(float)
    n_values = n_reporting.sum(axis=1)
    # The share of a species' stations that report at the time of a typical observation.
    reporting_share = (n_reporting**2).sum(axis=1) / np.maximum(n_values * active.sum(axis=1), 1)
    n_batches = np.ceil(_REPORTING_BATCHES / np.maximum(reporting_share, _LEAST_REPORTING_SHARE))
    fewest = _REPORTING_BATCHES * _CANDIDATE_BATCH
    return np.clip(n_batches * _CANDIDATE_BATCH, fewest, MOST_CANDIDATES).astype(int)


def _fit_bend_shares(
    field: SeparableField,
    first_mean: np.ndarray,
    departures: np.ndarray,
    variance: np.ndarray,
    times: np.ndarray,
) -> np.ndarray:
    """Cut gaps of each span into the stations' records, and regress the errors on the bends."""
    shares = np.zeros((len(first_mean), len(BEND_SPANS)))
    seen = np.isfinite(departures)
    for k, span in enumerate(BEND_SPANS):
        period = _TEST_PERIOD_SPANS * span + _TEST_PERIOD_STEPS
        hidden = seen & (np.arange(len(times)) % period < span - 1)
        error = field.second_pass(np.where(hidden, np.nan, departures), variance, times, hidden)[0]
        error -= departures
        max_span = 2 * span  # a real gap next to a test gap lengthens it
        for species, species_mean in enumerate(first_mean):
            gaps = hidden[species]
            cells, _, bend = bends_in_gaps(
                species_mean, seen[species] & ~gaps, times, gaps, max_span
            )
            if len(bend) >= _LEAST_BENDS and bend.any():
                slope = bend @ error[species][cells] / (bend @ bend)
                shares[species, k] = np.clip(slope, 0, 1)
    return shares


def _as_divisor(variance: np.ndarray) -> np.ndarray:
    """Infinite where the variance is zero, so that a quotient is zero there."""
    return np.where(variance > 0, variance, np.inf)


def _standardised(values: np.ndarray, variance: np.ndarray) -> np.ndarray:
    return values / np.sqrt(_as_divisor(variance))


def _mean_where(values: np.ndarray, seen: np.ndarray) -> np.ndarray:
    return np.sum(values, axis=(1, 2), where=seen) / np.maximum(seen.sum(axis=(1, 2)), 1)


def _as_correlation(mixture: CovarianceMixture) -> CovarianceMixture:
    weights = mixture.weights.copy()
    weights[weights.sum(axis=1) == 0, 0] = 1  # a species without variance becomes a pure nugget
    return replace(mixture, weights=weights / weights.sum(axis=1, keepdims=True))


def species_correlation(values: np.ndarray) -> np.ndarray:
    """Pairwise correlation of species, shrunk where pairs are few, and positive definite."""
    rows = values.reshape(len(values), -1)
    seen = np.isfinite(rows).astype(float)
    rows = np.nan_to_num(rows)
    squares = rows**2 @ seen.T
    n_pairs = seen @ seen.T
    pairwise = rows @ rows.T / np.maximum(np.sqrt(squares * squares.T), TINY)
    # As if two more pairs than there are species had shown no correlation.
    pairwise *= n_pairs / (n_pairs + len(values) + 2)
    np.fill_diagonal(pairwise, 1)
    eigenvalues, vectors = np.linalg.eigh(pairwise)
    # Pairs seen at different cells can contradict one another; the floor grows with that.
    floor = max(_LEAST_EIGENVALUE, -eigenvalues[0])
    repaired = vectors * np.maximum(eigenvalues, floor) @ vectors.T
    scale = np.sqrt(np.diag(repaired))
    return repaired / np.outer(scale, scale)
