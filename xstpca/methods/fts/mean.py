"""The mean cycle μ(d) + xᵀγ: a penalised cyclic spline whose smoothing is chosen by REML.

King et al. (2018), section 4.1.
"""

import numpy as np
from scipy.linalg import block_diag, eigh
from scipy.optimize import brentq

from xstpca._stored import stored
from xstpca.basis.cyclic import closing, cycle_gram
from xstpca.methods.fts.sums import INTERVALS, StepMoments, StepTiming

# Per observation. A covariate may be constant over the stations that observe a species.
_COVARIATE_RIDGE = 1e-10
# Relative to the λ that balances penalty and data: from all but no smoothing to a constant.
_LOG_SMOOTHING_GRID = np.arange(-18.0, 19.0)
# Guards against rounding where the fit is exact: a share of the sum of squares, and a least value.
_LEAST_MISFIT_SHARE = 1e-14
_LEAST_MISFIT = 1e-300
# Where the criterion is flat, rounding must neither pick λ nor pass for a minimum.
_CRITERION_DECIMALS = 6
_FLAT_DERIVATIVE = 1e-6


@stored("fts_mean")
class MeanCycle:
    """Spline `coefficients`, the covariates' `effects`, and λ of the penalty λ∫μ″²."""

    coefficients: np.ndarray
    effects: np.ndarray
    smoothing: float

    def of_stations(self, design: np.ndarray) -> np.ndarray:
        """Coefficients (station, spline) with each station's level xᵀγ in them."""
        return self.coefficients + (design @ self.effects)[:, None]

    def squares(self, timing: StepTiming, moments: StepMoments) -> np.ndarray:
        """For each time step, the weighted sum of squares around this mean."""
        contrast = np.r_[-self.effects, 1]
        within_step = np.maximum(moments.scatter @ contrast @ contrast, 0)
        mean_residual = moments.mean @ contrast - timing.splines() @ self.coefficients
        return within_step + moments.weight * mean_residual**2


def fit_mean(timing: StepTiming, moments: StepMoments) -> MeanCycle:
    """Fit the mean to one species' `moments` of (covariates, value) at each time step."""
    count = moments.weight.sum()
    centre = moments.weight @ moments.mean / count
    n_covariates = len(centre) - 1
    cyclic = closing(INTERVALS)
    # The columns are the cyclic splines, the covariates and, last, the value.
    rows = np.hstack([timing.splines() @ cyclic, moments.mean - centre])
    products = rows.T * moments.weight @ rows
    products[INTERVALS:, INTERVALS:] += moments.scatter.sum(axis=0)

    roughness = cyclic.T @ cycle_gram(INTERVALS, 2) @ cyclic
    ridge = np.repeat([0, _COVARIATE_RIDGE * count], [INTERVALS, n_covariates])
    solution, smoothing = _reml(
        gram=products[:-1, :-1] + np.diag(ridge),
        cross=products[:-1, -1],
        total_squares=products[-1, -1],
        count=count,
        penalty=block_diag(roughness, np.zeros((n_covariates, n_covariates))),
        n_unpenalised=1 + n_covariates,
    )
    effects = solution[INTERVALS:]
    coefficients = cyclic @ solution[:INTERVALS] + centre[-1] - centre[:-1] @ effects
    return MeanCycle(coefficients, effects, smoothing)


def _reml(
    gram: np.ndarray,
    cross: np.ndarray,
    total_squares: float,
    count: float,
    penalty: np.ndarray,
    n_unpenalised: int,
) -> tuple[np.ndarray, float]:
    """Coefficients and λ; `n_unpenalised` is the dimension of the penalty's null space."""
    balance = np.trace(gram[:INTERVALS, :INTERVALS]) / np.trace(penalty)
    # In these coordinates the penalty is diag(roughness) and the Gram matrix diag(1 − roughness).
    roughness, vectors = eigh(balance * penalty, gram + balance * penalty)
    roughness = np.where(np.arange(len(roughness)) < n_unpenalised, 0, np.clip(roughness, 0, 1))
    rotated = vectors.T @ cross
    freedom = max(count - n_unpenalised, 1.0)
    penalty_rank = len(roughness) - n_unpenalised
    least_misfit = max(_LEAST_MISFIT_SHARE * total_squares, _LEAST_MISFIT)

    def criterion(log_smoothing: float) -> tuple[float, float]:
        """Minus twice the restricted log-likelihood, and its derivative in log λ."""
        penalties = np.exp(log_smoothing) * roughness
        diagonal = 1 - roughness + penalties
        misfit = max(total_squares - np.sum(rotated**2 / diagonal), least_misfit)
        value = freedom * np.log(misfit) + np.log(diagonal).sum() - penalty_rank * log_smoothing
        misfit_derivative = freedom * np.sum(penalties * (rotated / diagonal) ** 2) / misfit
        return value, misfit_derivative + np.sum(penalties / diagonal) - penalty_rank

    def derivative(log_smoothing: float) -> float:
        return criterion(log_smoothing)[1]

    at_balance = criterion(0)[0]
    on_grid = [
        round(criterion(log_smoothing)[0] - at_balance, _CRITERION_DECIMALS)
        for log_smoothing in _LOG_SMOOTHING_GRID
    ]
    best = _LOG_SMOOTHING_GRID[np.argmin(on_grid)]
    if derivative(best - 1) < -_FLAT_DERIVATIVE and derivative(best + 1) > _FLAT_DERIVATIVE:
        best = brentq(derivative, best - 1, best + 1)
    coefficients = vectors @ (rotated / (1 - roughness + np.exp(best) * roughness))
    return coefficients, float(balance * np.exp(best))
