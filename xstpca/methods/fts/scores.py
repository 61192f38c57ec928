"""Scores by conditional expectation (King et al. 2018, section 4.3).

With Φ the eigenfunctions at a curve's observed times and Λ their variances, the scores have
covariance σ²(ΦᵀΦ + σ²Λ⁻¹)⁻¹ and mean (ΦᵀΦ + σ²Λ⁻¹)⁻¹Φᵀy, however few the observations are.
"""

import numpy as np

from xstpca._stored import stored
from xstpca.methods.fts.covariance import Eigenfunctions, cross_of_mean
from xstpca.methods.fts.sums import BAND, CurveSums, curve_batches, observation_counts

# Scores divide by the noise, so it has a floor: a share of the total variance, and a least value
# for a constant record.
_LEAST_NOISE_SHARE = 1e-8
_LEAST_NOISE = 1e-200
# A judgement: the least share of the total variance that the iteration for the noise starts from.
_LEAST_STARTING_SHARE = 0.01
# The noise is what nearly all modes leave, so that it does not depend on `n_modes`.
_SMOOTH_SHARE = 0.999
# Of the observations: keeps the residuals' degrees of freedom positive.
_LEAST_FREEDOM_SHARE = 1e-3
# Every iteration scores all curves, so they are few, and stop at a rough agreement in log σ².
_MAX_ITERATIONS = 6
_LOG_NOISE_TOLERANCE = 0.2


@stored("fts_scorer")
class Scorer:
    """`functions` (spline, mode), their `variances` (mode,), which may be zero, and the noise."""

    functions: np.ndarray
    variances: np.ndarray
    noise: float

    def covariance(self, bands: np.ndarray) -> np.ndarray:
        """Covariance (..., mode, mode) of the scores of curves, given the `bands` of their BᵀB."""
        std = np.sqrt(self.variances)
        scaled = self.functions * std / np.sqrt(self.noise)
        precision = np.tensordot(bands, scaled.T @ BAND @ scaled, 1) + np.eye(len(std))
        return np.linalg.inv(precision) * np.outer(std, std)

    def score(
        self, sums: CurveSums, species: int, station_means: np.ndarray, out: np.ndarray
    ) -> np.ndarray:
        """Write scores into `out` (cycle, station, mode), NaN for a curve without observations.

        `station_means` is (station, spline). `sums` may hold Bᵀy or, narrower, Φᵀy. Returns, by
        station, the sum of squares that the scores explain and the degrees of freedom they use.
        """
        totals = np.zeros((2, len(station_means)))
        prior_precision = np.divide(
            1, self.variances, out=np.zeros(out.shape[2]), where=self.variances > 0
        )
        for cycles, stations in curve_batches(sums.timing, len(station_means)):
            bands = sums.bands(species, cycles, stations)
            observed = observation_counts(bands) > 0
            cross = sums.cross[species, cycles, stations]
            if sums.moments is not None:  # the sums of a fit, which are not yet projected
                cross = cross @ self.functions
            cross = cross - cross_of_mean(bands, station_means[stations]) @ self.functions
            cross = cross[observed]
            covariance = self.covariance(bands[observed])
            scores = (covariance @ cross[..., None])[..., 0] / self.noise
            batch = out[cycles, stations]
            batch[observed] = scores
            batch[~observed] = np.nan

            explained = np.sum(scores * (cross + self.noise * prior_precision * scores), axis=1)
            shrinkage = np.diagonal(covariance, axis1=1, axis2=2) @ prior_precision
            freedom = np.count_nonzero(prior_precision) - shrinkage
            station_of_curve = np.nonzero(observed)[1]
            totals[0, stations] += np.bincount(station_of_curve, explained, observed.shape[1])
            totals[1, stations] += np.bincount(station_of_curve, freedom, observed.shape[1])
        return totals


def noise_variance(
    sums: CurveSums,
    species: int,
    spectrum: Eigenfunctions,
    station_means: np.ndarray,
    weights: np.ndarray,
) -> float:
    """σ², iterated from the residuals of the scores, with `spectrum.noise` as the start.

    That estimate is a difference of two large variances, and can even be negative.
    """
    assert sums.moments is not None
    rank = spectrum.rank_for(_SMOOTH_SHARE)
    count = sums.moments.weight[:, species].sum()
    floor = max(_LEAST_NOISE_SHARE * spectrum.total, _LEAST_NOISE)
    noise = max(spectrum.noise, _LEAST_STARTING_SHARE * spectrum.total, floor)
    scratch = np.empty((*sums.cross.shape[1:3], rank), np.float32)
    for _ in range(_MAX_ITERATIONS):
        scorer = Scorer(spectrum.functions[:, :rank], spectrum.values[:rank], noise)
        explained, freedom = scorer.score(sums, species, station_means, scratch) @ weights
        residual_squares = spectrum.total * count - explained
        residual_freedom = max(count - freedom, _LEAST_FREEDOM_SHARE * count)
        previous = noise
        noise = max(residual_squares / residual_freedom, floor)
        if abs(np.log(noise / previous)) < _LOG_NOISE_TOLERANCE:
            break
    return noise
