"""Likelihood of one mode's scores under random intercept and slope fields.

King et al. (2018), equations 2 and 4: ξ_ij = a_i + t_j·b_i + e_ij at station i in cycle j. Each
station's scores are rotated onto their mean, their slope and the residuals from that line. The
residuals are independent noise, so the matrices have twice as many rows as there are stations,
however many cycles there are.
"""

import numpy as np

from xstpca._stored import stored
from xstpca.fields.covariance import Lags, correlation, correlation_derivative
from xstpca.fields.dense import Cholesky

#: The order of every parameter vector. A variance of zero leaves its term out.
PARAMETERS = (
    "intercept_variance",
    "intercept_range",
    "intercept_nugget",
    "slope_variance",
    "slope_range",
    "slope_nugget",
    "cycle_variance",
)
#: Where the field a, the field b and the variance of e are in a parameter vector.
INTERCEPT = slice(0, 3)
SLOPE = slice(3, 6)
NOISE = 6
#: The order within a field's parameters.
VARIANCE, RANGE, NUGGET = range(3)

# Bounds the memory of temporary arrays.
_SCORES_AT_ONCE = 1_000_000


def station_batches(scores: np.ndarray) -> list[np.ndarray]:
    """`scores` (cycle, station) in runs of stations that are small enough to work on at once."""
    return np.array_split(scores, 1 + scores.size // _SCORES_AT_ONCE, axis=1)


@stored("fts_lines", in_file={"residual_squares": "rest"})
class StationLines:
    """Each station's least-squares line through its scores; all arrays end in the station axis.

    Attributes
    ----------
    count : cycles observed.
    loadings : (3, station) √count, √count·mean(t) and √Σ(t − mean t)²: what a_i adds to the
        rotated mean, and what b_i adds to the rotated mean and slope. The code calls them
        `a_on_mean`, `b_on_mean` and `b_on_slope`.
    rotated : (2, station) the rotated mean and slope.
    residual_squares : sum of squares around the line.
    """

    count: np.ndarray
    loadings: np.ndarray
    rotated: np.ndarray
    residual_squares: np.ndarray

    @classmethod
    def through(cls, scores: np.ndarray, t: np.ndarray) -> "StationLines":
        """From `scores` (cycle, station), NaN where unobserved, at times `t` (cycle,)."""
        by_batch = [_fit_lines(batch, t) for batch in station_batches(scores)]
        return cls(*(np.concatenate(arrays, axis=-1) for arrays in zip(*by_batch, strict=True)))

    def take(self, stations: np.ndarray) -> "StationLines":
        """The lines of some stations."""
        arrays = (self.count, self.loadings, self.rotated, self.residual_squares)
        return StationLines(*(array[..., stations] for array in arrays))


def _fit_lines(scores: np.ndarray, t: np.ndarray) -> tuple[np.ndarray, ...]:
    """The attributes of `StationLines` for one batch of stations."""
    observed = np.isfinite(scores)
    values = np.nan_to_num(scores).astype(float)
    count = observed.sum(axis=0)
    root_count = np.sqrt(count)
    mean_time = t @ observed / np.maximum(count, 1)
    centred_times = (t[:, None] - mean_time) * observed * (count > 1)
    time_spread = np.linalg.norm(centred_times, axis=0)
    mean = values.sum(axis=0) / np.maximum(root_count, 1)
    slope = (centred_times * values).sum(axis=0) / np.where(time_spread > 0, time_spread, 1)
    residual_squares = np.maximum((values**2).sum(axis=0) - mean**2 - slope**2, 0) * (count > 2)
    loadings = np.stack([root_count, root_count * mean_time, time_spread])
    return count, loadings, np.stack([mean, slope]), residual_squares


def field_covariance(
    lags: Lags, form: str, parameters: np.ndarray, same_station: np.ndarray
) -> np.ndarray:
    """Covariance of a field with `parameters`. Pairs that are the `same_station` share a nugget."""
    variance, field_range, nugget = parameters
    if variance == 0:
        return np.zeros(lags.lengths.shape) + nugget * same_station
    return variance * correlation(lags, form, field_range) + nugget * same_station


def factorise(lines: StationLines, lags: Lags, form: str, parameters: np.ndarray) -> Cholesky:
    """The factor of the covariance of the rotated means, then slopes."""
    n = len(lags)
    of_a = field_covariance(lags, form, parameters[INTERCEPT], np.eye(n, dtype=bool))
    of_b = field_covariance(lags, form, parameters[SLOPE], np.eye(n, dtype=bool))
    a_on_mean, b_on_mean, b_on_slope = lines.loadings
    matrix = np.zeros((2 * n, 2 * n), order="F")
    matrix[:n, :n] = of_a * a_on_mean * a_on_mean[:, None] + of_b * b_on_mean * b_on_mean[:, None]
    matrix[n:, :n] = of_b * b_on_mean * b_on_slope[:, None]
    matrix[n:, n:] = of_b * b_on_slope * b_on_slope[:, None]
    return Cholesky.of(matrix, parameters[NOISE])


def deviance(lines: StationLines, lags: Lags, form: str, parameters: np.ndarray) -> float:
    """Minus twice the log-likelihood."""
    return _deviance(lines, factorise(lines, lags, form, parameters), parameters[NOISE])[0]


def deviance_with_derivatives(
    lines: StationLines, lags: Lags, form: str, parameters: np.ndarray
) -> tuple[float, np.ndarray, np.ndarray]:
    """The deviance, its gradient in the logarithms of the parameters, and its curvature.

    With Σ the covariance of the rotated scores y, each parameter has a working variate
    v = ∂Σ·Σ⁻¹y, and the gradient is tr(Σ⁻¹∂Σ) − yᵀΣ⁻¹v. The curvature vᵀΣ⁻¹v is the average of the
    observed and expected information, which costs almost nothing and is never indefinite.
    """
    n = len(lags)
    noise = parameters[NOISE]
    factor = factorise(lines, lags, form, parameters)
    value, solved = _deviance(lines, factor, noise)
    lower_precision = factor.lower_inverse()
    a_precision, b_precision = _precisions_of_fields(lines, lower_precision)
    a_on_mean, b_on_mean, b_on_slope = lines.loadings

    gradient = np.zeros(len(PARAMETERS))
    variates = np.zeros((len(PARAMETERS), 2 * n))
    for field, precision, loading in (
        (INTERCEPT, a_precision, np.stack([a_on_mean, np.zeros(n)])),
        (SLOPE, b_precision, np.stack([b_on_mean, b_on_slope])),
    ):
        weights = (loading * solved.reshape(2, n)).sum(axis=0)
        variance, field_range, nugget = parameters[field]
        # For each of the field's parameters: the trace, and the variate before it is rotated.
        terms = {NUGGET: (nugget * np.trace(precision), nugget * weights)}
        if variance:
            for offset, function in ((VARIANCE, correlation), (RANGE, correlation_derivative)):
                derivative = variance * function(lags, form, field_range)
                terms[offset] = np.sum(precision * derivative), derivative @ weights
        for offset, (trace, variate) in terms.items():
            gradient[field.start + offset] = trace - weights @ variate
            variates[field.start + offset] = (loading * variate).ravel()

    residual_misfit = lines.residual_squares.sum() / noise
    from_lines = noise * (np.trace(lower_precision) - solved @ solved)
    gradient[NOISE] = from_lines + lines.count.sum() - 2 * n - residual_misfit
    variates[NOISE] = noise * solved
    curvature = variates @ factor.solve(variates.T)
    curvature[NOISE, NOISE] += residual_misfit
    return value, gradient, curvature


def _precisions_of_fields(
    lines: StationLines, lower_precision: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Σ⁻¹ carried back to a and to b, so that tr(Σ⁻¹∂Σ) is a sum of products with a field's ∂C.

    ∂C is symmetric, so one triangle of Σ⁻¹ is enough: it counts twice, but for its diagonal.
    """
    n = len(lines.count)
    a_on_mean, b_on_mean, b_on_slope = lines.loadings
    means = lower_precision[:n, :n]
    mixed = lower_precision[n:, :n]
    slopes = lower_precision[n:, n:]
    of_a = 2 * means * a_on_mean * a_on_mean[:, None]
    of_b = 2 * (means * b_on_mean * b_on_mean[:, None] + slopes * b_on_slope * b_on_slope[:, None])
    of_a[np.diag_indices(n)] /= 2
    of_b[np.diag_indices(n)] /= 2
    of_b += 2 * mixed * b_on_mean * b_on_slope[:, None]
    return of_a, of_b


def _deviance(lines: StationLines, factor: Cholesky, noise: float) -> tuple[float, np.ndarray]:
    """The deviance, and Σ⁻¹y."""
    rotated = lines.rotated.ravel()
    n_scores = lines.count.sum()
    solved = factor.solve(rotated)
    # A station seen once has an empty slope row, whose log(noise) the last term takes back.
    log_determinant = factor.log_determinant + (n_scores - len(rotated)) * np.log(noise)
    misfit = rotated @ solved + lines.residual_squares.sum() / noise
    return float(n_scores * np.log(2 * np.pi) + log_determinant + misfit), solved
