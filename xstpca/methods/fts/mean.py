"""The mean cycle μ(d) + xᵀγ: a penalised cyclic spline whose smoothing is chosen by REML.

King et al. (2018), section 4.1.
"""

import numpy as np
from scipy.linalg import block_diag, eigh
from scipy.optimize import brentq

from xstpca._stored import stored
from xstpca.basis.cyclic import closing, cycle_gram
from xstpca.methods.fts.sums import INTERVALS, CycleClock, StepMoments


@stored("fts_mean")
class MeanCycle:
    """Spline `coefficients`, the covariates' `effects`, and λ of the penalty λ∫μ″²."""

    coefficients: np.ndarray
    effects: np.ndarray
    smoothing: float

    def of_stations(self, design: np.ndarray) -> np.ndarray:
        """Coefficients (station, spline) with each station's own level in them."""
        return self.coefficients + (design @ self.effects)[:, None]

    def squares(self, clock: CycleClock, moments: StepMoments) -> np.ndarray:
        """For each time step, the weighted sum of squares around this mean."""
        contrast = np.r_[-self.effects, 1]
        off = moments.mean @ contrast - clock.splines() @ self.coefficients
        return np.maximum(moments.scatter @ contrast @ contrast, 0) + moments.weight * off**2


def fit_mean(clock: CycleClock, moments: StepMoments) -> MeanCycle:
    """Fit the mean to one species' `moments` of (covariates, value) at each time step."""
    count = moments.weight.sum()
    centre = moments.weight @ moments.mean / count
    cyclic = closing(INTERVALS)
    rows = np.hstack([clock.splines() @ cyclic, moments.mean - centre])
    sums = rows.T * moments.weight @ rows
    sums[INTERVALS:, INTERVALS:] += moments.scatter.sum(axis=0)
    q = len(centre) - 1
    penalty = block_diag(cyclic.T @ cycle_gram(INTERVALS, 2) @ cyclic, np.zeros((q, q)))
    # A covariate may be constant over the stations that observe this species.
    gram = sums[:-1, :-1] + np.diag(np.repeat([0, 1e-10 * count], [INTERVALS, q]))
    solution, smoothing = _reml(gram, sums[:-1, -1], sums[-1, -1], count, penalty, 1 + q)
    effects = solution[INTERVALS:]
    return MeanCycle(
        cyclic @ solution[:INTERVALS] + centre[-1] - centre[:-1] @ effects, effects, smoothing
    )


def _reml(
    gram: np.ndarray, cross: np.ndarray, total: float, count: float, penalty: np.ndarray, free: int
) -> tuple[np.ndarray, float]:
    """Coefficients and λ; `free` is the dimension of the penalty's null space."""
    balance = np.trace(gram[:INTERVALS, :INTERVALS]) / np.trace(penalty)
    # In these coordinates the penalty is diag(rough) and the Gram matrix is diag(1 − rough).
    rough, vectors = eigh(balance * penalty, gram + balance * penalty)
    rough = np.where(np.arange(len(rough)) < free, 0, np.clip(rough, 0, 1))
    rotated, freedom = vectors.T @ cross, max(count - free, 1.0)

    def criterion(log: float) -> tuple[float, float]:
        """Minus twice the restricted log-likelihood, and its derivative in log λ."""
        pull = np.exp(log) * rough
        diagonal = 1 - rough + pull
        misfit = max(total - np.sum(rotated**2 / diagonal), 1e-14 * total, 1e-300)
        rank = len(rough) - free
        value = freedom * np.log(misfit) + np.log(diagonal).sum() - rank * log
        slope = freedom * np.sum(pull * (rotated / diagonal) ** 2) / misfit
        return value, slope + np.sum(pull / diagonal) - rank

    grid = np.arange(-18.0, 19.0)
    best = grid[np.argmin([round(criterion(log)[0] - criterion(0)[0], 6) for log in grid])]
    if criterion(best - 1)[1] < -1e-6 and criterion(best + 1)[1] > 1e-6:
        best = brentq(lambda log: criterion(log)[1], best - 1, best + 1)
    return vectors @ (rotated / (1 - rough + np.exp(best) * rough)), float(balance * np.exp(best))
