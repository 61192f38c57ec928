"""King et al. (2018), observation by observation, with no sums and no shortcuts."""

import numpy as np
from scipy.stats import multivariate_normal

from xstpca.basis.cyclic import cycle_basis, cycle_gram
from xstpca.fields.covariance import Lags, correlation
from xstpca.methods.fts.covariance import TENSION

L = 11


def restricted_deviance(design, penalty, y, smoothing, free):
    """Minus twice the restricted log-likelihood, with the noise variance profiled out."""
    matrix = design.T @ design + smoothing * penalty
    beta = np.linalg.solve(matrix, design.T @ y)
    misfit = np.sum((y - design @ beta) ** 2) + smoothing * beta @ penalty @ beta
    rank = len(penalty) - free
    logdet = np.linalg.slogdet(matrix)[1] - rank * np.log(smoothing)
    return (len(y) - free) * np.log(misfit) + logdet, beta


def covariance_surface(units, smoothing):
    """Spline coefficients fitted to the products of different observations of (phases, values)."""
    rows, products = [], []
    for phases, values in units:
        splines = cycle_basis(phases, L)
        for first in range(len(values)):
            for second in range(len(values)):
                if first != second:
                    rows.append(np.kron(splines[first], splines[second]))
                    products.append(values[first] * values[second])
    rows, mass, rough = np.array(rows), cycle_gram(L), cycle_gram(L, 2)
    rough += TENSION * cycle_gram(L, 1)
    penalty = np.kron(rough, mass) + np.kron(mass, rough)
    return np.linalg.solve(rows.T @ rows + smoothing * penalty, rows.T @ products).reshape(
        L + 3, L + 3
    )


def conditional_scores(shapes, values, variances, noise):
    """Mean and covariance of the scores, given `shapes` (observation, mode) and centred values."""
    across = variances[:, None] * shapes.T
    weights = across @ np.linalg.inv(shapes @ across + noise * np.eye(len(values)))
    return weights @ values, np.diag(variances) - weights @ across.T


def field_covariances(position, form, parameters):
    """The covariances of the intercepts and of the slopes."""
    lags = Lags.among(position)
    return [
        variance * correlation(lags, form, length or 1) + nugget * np.eye(len(position))
        for variance, length, nugget in (parameters[:3], parameters[3:6])
    ]


def score_covariance(station, t, position, form, parameters):
    """Equation 4, for scores at the stations `station` and times `t`."""
    intercept, slope = field_covariances(position, form, parameters)
    pairs = np.ix_(station, station)
    return intercept[pairs] + np.outer(t, t) * slope[pairs] + parameters[6] * np.eye(len(t))


def dense_deviance(scores, t, position, form, parameters):
    cycle, station = np.nonzero(np.isfinite(scores))
    matrix = score_covariance(station, t[cycle], position, form, parameters)
    return -2 * multivariate_normal(cov=matrix).logpdf(scores[cycle, station])
