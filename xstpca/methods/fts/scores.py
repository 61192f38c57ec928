"""Scores by conditional expectation (King et al. 2018, section 4.3).

With Φ the eigenfunctions at a unit's observed times and Λ their variances, the scores have
covariance σ²(ΦᵀΦ + σ²Λ⁻¹)⁻¹ and mean (ΦᵀΦ + σ²Λ⁻¹)⁻¹Φᵀy, however few the observations are.
"""

import numpy as np

from xstpca._stored import stored
from xstpca.methods.fts.covariance import Eigenfunctions, centred
from xstpca.methods.fts.sums import BAND, CycleSums, slabs, unit_bands, unit_counts

_SMALLEST_NOISE = 1e-8  # as a share of the total variance


@stored("fts_scorer")
class Scorer:
    """`functions` (spline, mode), their `variances` (mode,), which may be zero, and the noise."""

    functions: np.ndarray
    variances: np.ndarray
    noise: float

    def covariance(self, bands: np.ndarray) -> np.ndarray:
        """Covariance (..., mode, mode) of the scores of units, given the `bands` of their BᵀB."""
        root = np.sqrt(self.variances)
        scaled = self.functions * root / np.sqrt(self.noise)
        precision = np.tensordot(bands, scaled.T @ BAND @ scaled, 1) + np.eye(len(root))
        return np.linalg.inv(precision) * np.outer(root, root)

    def score(
        self, record: CycleSums, species: int, own_mean: np.ndarray, out: np.ndarray
    ) -> np.ndarray:
        """Write scores into `out` (cycle, station, mode), NaN for a unit without observations.

        `own_mean` is (station, spline). `record` may hold Bᵀy or, narrower, Φᵀy. Returns, by
        station, the sum of squares that the scores explain and the degrees of freedom they use.
        """
        totals = np.zeros((2, len(own_mean)))
        inverse = np.divide(1, self.variances, np.zeros(out.shape[2]), where=self.variances > 0)
        for cycles, stations in slabs(record.clock, len(own_mean)):
            bands = unit_bands(record.clock, record.seen[:, species], cycles, np.r_[stations])
            observed = unit_counts(bands) > 0
            cross = record.cross[species, cycles, stations]
            cross = cross if record.moments is None else cross @ self.functions
            cross = (cross - centred(bands, own_mean[stations]) @ self.functions)[observed]
            covariance = self.covariance(bands[observed])
            scores = (covariance @ cross[..., None])[..., 0] / self.noise
            slab = out[cycles, stations]
            slab[observed], slab[~observed] = scores, np.nan
            explained = np.sum(scores * (cross + self.noise * inverse * scores), axis=1)
            doubt = np.diagonal(covariance, axis1=1, axis2=2) @ inverse
            for total, own in zip(
                totals, (explained, np.count_nonzero(inverse) - doubt), strict=True
            ):
                total[stations] += np.bincount(np.nonzero(observed)[1], own, observed.shape[1])
        return totals


def noise_variance(
    record: CycleSums,
    species: int,
    spectrum: Eigenfunctions,
    own_mean: np.ndarray,
    weights: np.ndarray,
) -> float:
    """σ², from the residuals of scores that were computed with the spectrum's own estimate.

    That estimate is a difference of two large variances, and can even be negative.
    """
    assert record.moments is not None
    rank, count = spectrum.rank_for(0.999), record.moments.weight[:, species].sum()
    floor = max(_SMALLEST_NOISE * spectrum.total, 1e-200)
    noise = max(spectrum.noise, 0.01 * spectrum.total, floor)
    scratch = np.empty((*record.cross.shape[1:3], rank), np.float32)
    for _ in range(6):
        scorer = Scorer(spectrum.functions[:, :rank], spectrum.values[:rank], noise)
        explained, freedom = scorer.score(record, species, own_mean, scratch) @ weights
        rest = (spectrum.total * count - explained) / max(count - freedom, 1e-3 * count)
        noise, before = max(rest, floor), noise
        if abs(np.log(noise / before)) < 0.2:
            break
    return noise
