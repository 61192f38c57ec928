"""Likelihood of one mode's scores under random intercept and slope fields.

King et al. (2018), equations 2 and 4: ξ_ij = a_i + t_j·b_i + e_ij at station i in cycle j. Each
station's scores are rotated onto their mean, their slope and the rest. The rest is independent
noise, so the matrices have twice as many rows as there are stations, however many cycles there are.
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
INTERCEPT, SLOPE, NOISE = slice(0, 3), slice(3, 6), 6

_SCORES_AT_ONCE = 1_000_000


@stored("fts_lines")
class Lines:
    """Each station's least-squares line through its scores; all arrays end in the station axis.

    Attributes
    ----------
    count : cycles observed.
    loadings : (3, station) √count, √count·mean(t) and √Σ(t − mean t)²: what a_i adds to the
        rotated mean, and what b_i adds to the rotated mean and slope.
    rotated : (2, station) the rotated mean and slope.
    rest : sum of squares around the line.
    """

    count: np.ndarray
    loadings: np.ndarray
    rotated: np.ndarray
    rest: np.ndarray

    @classmethod
    def through(cls, scores: np.ndarray, t: np.ndarray) -> "Lines":
        """From `scores` (cycle, station), NaN where unobserved, at times `t` (cycle,)."""
        batches = np.array_split(scores, 1 + scores.size // _SCORES_AT_ONCE, axis=1)
        parts = zip(*(cls._parts(batch, t) for batch in batches), strict=True)
        return cls(*(np.concatenate(part, axis=-1) for part in parts))

    @staticmethod
    def _parts(scores: np.ndarray, t: np.ndarray) -> tuple[np.ndarray, ...]:
        seen, values = np.isfinite(scores), np.nan_to_num(scores).astype(float)
        count = seen.sum(axis=0)
        root, centre = np.sqrt(count), t @ seen / np.maximum(count, 1)
        offsets = (t[:, None] - centre) * seen * (count > 1)
        lever = np.linalg.norm(offsets, axis=0)
        mean = values.sum(axis=0) / np.maximum(root, 1)
        slope = (offsets * values).sum(axis=0) / np.where(lever > 0, lever, 1)
        rest = np.maximum((values**2).sum(axis=0) - mean**2 - slope**2, 0) * (count > 2)
        return count, np.stack([root, root * centre, lever]), np.stack([mean, slope]), rest

    def take(self, stations: np.ndarray) -> "Lines":
        """The lines of some stations."""
        parts = (self.count, self.loadings, self.rotated, self.rest)
        return Lines(*(part[..., stations] for part in parts))


def field_covariance(lags: Lags, form: str, parameters: np.ndarray) -> np.ndarray:
    """Covariance of a field with `parameters` (variance, range, nugget), without the nugget."""
    if parameters[0] == 0:
        return np.zeros(lags.lengths.shape)
    return parameters[0] * correlation(lags, form, parameters[1])


def factorise(lines: Lines, lags: Lags, form: str, parameters: np.ndarray) -> Cholesky:
    """The factor of the covariance of the rotated means, then slopes."""
    n = len(lags)
    intercept, slope = (
        field_covariance(lags, form, parameters[part]) + parameters[part][2] * np.eye(n)
        for part in (INTERCEPT, SLOPE)
    )
    root, centre, lever = lines.loadings
    matrix = np.zeros((2 * n, 2 * n), order="F")
    matrix[:n, :n] = intercept * root * root[:, None] + slope * centre * centre[:, None]
    matrix[n:, :n] = slope * centre * lever[:, None]
    matrix[n:, n:] = slope * lever * lever[:, None]
    return Cholesky.of(matrix, parameters[NOISE])


def deviance(lines: Lines, lags: Lags, form: str, parameters: np.ndarray) -> float:
    """Minus twice the log-likelihood."""
    return _deviance(lines, factorise(lines, lags, form, parameters), parameters[NOISE])[0]


def deviance_with_derivatives(
    lines: Lines, lags: Lags, form: str, parameters: np.ndarray
) -> tuple[float, np.ndarray, np.ndarray]:
    """The deviance, its gradient in the logarithms of the parameters, and its curvature.

    The curvature is the average of the observed and expected information, which costs almost
    nothing and is never indefinite.
    """
    n, noise = len(lags), parameters[NOISE]
    factor = factorise(lines, lags, form, parameters)
    value, solved = _deviance(lines, factor, noise)
    lower = factor.lower_inverse()
    root, centre, lever = lines.loadings
    # Both fields' derivatives are symmetric, so one triangle of the precision is enough.
    means, mixed, slopes = lower[:n, :n], lower[n:, :n], lower[n:, n:]
    of_intercept = 2 * means * root * root[:, None]
    of_slope = 2 * (means * centre * centre[:, None] + slopes * lever * lever[:, None])
    of_intercept[np.diag_indices(n)] /= 2
    of_slope[np.diag_indices(n)] /= 2
    of_slope += 2 * mixed * centre * lever[:, None]

    gradient, pushes = np.zeros(len(PARAMETERS)), np.zeros((len(PARAMETERS), 2 * n))
    for part, precision, loading in (
        (INTERCEPT, of_intercept, np.stack([root, np.zeros(n)])),
        (SLOPE, of_slope, np.stack([centre, lever])),
    ):
        weights = (loading * solved.reshape(2, n)).sum(axis=0)
        variance, length, nugget = parameters[part]
        changes = [(part.start + 2, nugget * np.trace(precision), nugget * weights)]
        for index, shape in enumerate((correlation, correlation_derivative) if variance else ()):
            change = variance * shape(lags, form, length)
            changes.append((part.start + index, np.sum(precision * change), change @ weights))
        for index, trace, push in changes:
            gradient[index], pushes[index] = trace - weights @ push, (loading * push).ravel()
    rest = lines.rest.sum() / noise
    gradient[NOISE] = noise * (np.trace(lower) - solved @ solved) + lines.count.sum() - 2 * n - rest
    pushes[NOISE] = noise * solved
    curvature = pushes @ factor.solve(pushes.T)
    curvature[NOISE, NOISE] += rest
    return value, gradient, curvature


def _deviance(lines: Lines, factor: Cholesky, noise: float) -> tuple[float, np.ndarray]:
    rotated, total = lines.rotated.ravel(), lines.count.sum()
    solved = factor.solve(rotated)
    # A station seen once has an empty slope row, whose log(noise) the last term takes back.
    log_determinant = factor.log_determinant + (total - len(rotated)) * np.log(noise)
    fit = rotated @ solved + lines.rest.sum() / noise
    return float(total * np.log(2 * np.pi) + log_determinant + fit), solved
