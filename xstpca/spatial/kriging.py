"""Universal kriging, with its covariance fitted by maximum likelihood.

The model is value = drift·β + field + noise. Predictions are of a new measurement, so their
variance includes the nugget and they smooth, rather than repeat, the stations' values.
"""

from collections.abc import Callable

import numpy as np
from scipy.linalg import cholesky, lapack, solve_triangular
from scipy.optimize import minimize

from xstpca._runtime import warn
from xstpca._stored import stored
from xstpca.spatial import vecchia
from xstpca.spatial.covariance import (
    Covariance,
    check_form,
    correlation,
    correlation_derivative,
    distances,
    extent,
)

#: Networks with more stations use nearest neighbours.
DENSE_LIMIT = 2000

_BATCH_CELLS = 2**19
_LIKELIHOOD_FACTORS = 3000
# The optimiser moves log(range / extent) and log(nugget / sill).
_BOUNDS = [(np.log(1e-4), np.log(10.0)), (np.log(1e-6), np.log(1e4))]
_STARTS = np.log([(0.03, 0.3), (0.25, 0.1), (0.25, 2.0)])


@stored("kriging")
class Kriging:
    """One variable at its stations, ready to be predicted elsewhere."""

    coordinates: np.ndarray  # (station, d)
    values: np.ndarray  # (station,)
    drift: np.ndarray  # (station, r)
    covariance: Covariance
    coefficients: np.ndarray  # (r,): β by generalised least squares
    coefficient_covariance: np.ndarray  # (r, r)

    def predict(
        self, coordinates: np.ndarray, drift: np.ndarray | None = None, *, variance: bool = True
    ) -> tuple[np.ndarray, np.ndarray]:
        """Estimates and error variances (target,). `variance=False` is faster and gives NaN."""
        drift = np.ones((len(coordinates), 1)) if drift is None else drift
        residual = self.values - self.drift @ self.coefficients
        columns = np.column_stack([residual, self.drift]) if variance else residual[:, None]
        kriged, explained = simple_kriging(
            self.coordinates, columns, coordinates, self.covariance, variance=variance
        )
        estimate = drift @ self.coefficients + kriged[:, 0]
        if not variance:
            return estimate, np.full(len(estimate), np.nan)
        gap = drift - kriged[:, 1:]
        from_drift = np.einsum("tr,tr->t", gap @ self.coefficient_covariance, gap)
        total = self.covariance.sill + self.covariance.nugget
        return estimate, np.maximum(total - explained, 0) + from_drift


def fit_kriging(
    coordinates: np.ndarray,
    values: np.ndarray,
    drift: np.ndarray | None = None,
    form: str = "exponential",
    *,
    covariance: Covariance | None = None,
) -> Kriging:
    """Fit to `values` (station,) at `coordinates` (station, d), leaving out NaN values.

    `drift` (station, r) must include the intercept, which is also its default. A given
    `covariance` is used as it is.
    """
    check_form(form)
    drift = np.ones((len(values), 1)) if drift is None else drift
    known = ~np.isnan(values)
    if not known.any():
        raise ValueError("Kriging needs at least one station with a value.")
    coordinates, values, drift = coordinates[known], values[known].astype(float), drift[known]
    columns = np.column_stack([values, drift])
    if len(values) > DENSE_LIMIT:
        members = vecchia.predecessors(coordinates)
        covariance = covariance or fit_by_neighbours(coordinates, columns, members, form)
        white = vecchia.whiten(coordinates, columns, covariance, members)[0]
    else:
        covariance = covariance or _fit_dense(coordinates, columns, form)
        lower = _factor(coordinates, covariance, _noise(covariance, len(values)))
        white = solve_triangular(lower, columns, lower=True, check_finite=False)
    inverse = np.linalg.pinv(white[:, 1:], rcond=1e-9)
    return Kriging(
        coordinates, values, drift, covariance, inverse @ white[:, 0], inverse @ inverse.T
    )


def simple_kriging(
    coordinates: np.ndarray,
    columns: np.ndarray,
    targets: np.ndarray,
    covariance: Covariance,
    *,
    noise: np.ndarray | None = None,
    variance: bool = True,
    dense_limit: int | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """Estimates (target, c) of zero-mean `columns` (station, c), and the variance they explain.

    `noise` (station,) replaces the nugget.
    """
    noise = _noise(covariance, len(coordinates)) if noise is None else noise
    if len(coordinates) > (dense_limit or DENSE_LIMIT):
        return vecchia.krige_from_neighbours(coordinates, columns, targets, covariance, noise)
    lower = _factor(coordinates, covariance, noise)
    weights = lapack.dpotrs(lower, columns, lower=True)[0]
    estimate, explained = np.empty((len(targets), columns.shape[1])), np.zeros(len(targets))
    batch = max(1, _BATCH_CELLS // len(coordinates))
    for first in range(0, len(targets), batch):
        rows = slice(first, first + batch)
        towards = covariance.field(distances(targets[rows], coordinates))
        estimate[rows] = towards @ weights
        if variance:
            white = solve_triangular(lower, towards.T, lower=True, check_finite=False)
            explained[rows] = np.einsum("st,st->t", white, white)
    return estimate, explained


def fit_by_neighbours(
    coordinates: np.ndarray, columns: np.ndarray, members: np.ndarray, form: str
) -> Covariance:
    """Maximise an even sample of the Vecchia factors. `columns` is the values, then the drift."""
    stride = -(-len(members) // _LIKELIHOOD_FACTORS)
    factors = vecchia.Conditionals.of(coordinates, members[::stride])
    size = extent(coordinates)

    def profile(point: np.ndarray) -> tuple[float, float]:
        unit = Covariance(form, 1.0, size * np.exp(point[0]), np.exp(point[1]))
        white, log_det = factors.whiten(columns, unit)
        sill = _residual(white)[1]
        return np.log(sill) + log_det / len(white), sill

    return _maximise(profile, lambda point: profile(point)[0], form, size, gradient=False)


def symmetric_inverse(lower: np.ndarray) -> np.ndarray:
    """The inverse of a matrix, from its lower Cholesky factor."""
    half = lapack.dpotri(lower, lower=True)[0]
    inverse = half + half.T
    inverse[np.diag_indices_from(inverse)] /= 2
    return inverse


def _fit_dense(coordinates: np.ndarray, columns: np.ndarray, form: str) -> Covariance:
    distance, size, n = distances(coordinates), extent(coordinates), len(columns)

    def solve(point: np.ndarray) -> tuple[float, float, np.ndarray, np.ndarray]:
        matrix = correlation(distance, form, size * np.exp(point[0]))
        matrix[np.diag_indices(n)] += np.exp(point[1])
        lower = cholesky(matrix.T, lower=True, overwrite_a=True, check_finite=False)
        residual, sill = _residual(solve_triangular(lower, columns, lower=True, check_finite=False))
        return np.log(sill) + 2 * np.log(lower.diagonal()).mean(), sill, lower, residual

    def objective(point: np.ndarray) -> tuple[float, np.ndarray]:
        value, sill, lower, residual = solve(point)
        alpha = solve_triangular(lower, residual, lower=True, trans="T", check_finite=False)
        # One triangle of the inverse is enough, since the derivative has a zero diagonal.
        half = lapack.dpotri(lower, lower=True, overwrite_c=True)[0]
        slope = correlation_derivative(distance, form, size * np.exp(point[0]))
        by_range = 2 * np.vdot(half.T, slope) - alpha @ slope @ alpha / sill
        by_nugget = np.exp(point[1]) * (half.trace() - alpha @ alpha / sill)
        return value, np.array([by_range, by_nugget]) / n

    return _maximise(lambda point: solve(point)[:2], objective, form, size, gradient=True)


def _maximise(
    profile: Callable[[np.ndarray], tuple[float, float]],
    objective: Callable,
    form: str,
    size: float,
    gradient: bool,
) -> Covariance:
    """Minimise the deviance per station, from the best of a few starts."""
    start = min(_STARTS, key=lambda point: profile(point)[0])
    options = {"ftol": 1e-9, "gtol": 5e-5, "maxiter": 60, "eps": 1e-5}
    result = minimize(
        objective, start, jac=gradient or None, method="L-BFGS-B", bounds=_BOUNDS, options=options
    )
    if result.nit >= options["maxiter"]:
        warn(
            "The covariance for kriging did not converge. Try another covariance.",
            RuntimeWarning,
        )
    point = result.x
    sill = profile(point)[1]
    return Covariance(form, sill, float(size * np.exp(point[0])), float(sill * np.exp(point[1])))


def _residual(white: np.ndarray) -> tuple[np.ndarray, float]:
    """What the drift leaves of the whitened values, and its mean square."""
    values, drift = white[:, 0], white[:, 1:]
    residual = values - drift @ np.linalg.lstsq(drift, values, rcond=1e-9)[0]
    floor = 1e-20 * float(np.mean(values**2)) + 1e-100
    return residual, max(float(np.mean(residual**2)), floor)


def _noise(covariance: Covariance, n: int) -> np.ndarray:
    # Stations at one position would make a matrix without a nugget singular.
    return np.full(n, max(covariance.nugget, 1e-12 * covariance.sill))


def _factor(coordinates: np.ndarray, covariance: Covariance, noise: np.ndarray) -> np.ndarray:
    matrix = covariance.field(distances(coordinates))
    matrix[np.diag_indices_from(matrix)] += noise
    return cholesky(matrix.T, lower=True, overwrite_a=True, check_finite=False)
