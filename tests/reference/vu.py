"""Slow, literal transcriptions of the algorithms in the two papers by Vu et al.

Data are centred (station, species) matrices with NaN gaps; `design` is the papers' Z or R.
"""

import numpy as np
from scipy.optimize import minimize


def complete_matrix(data, penalty, design=None, tolerance=1e-10, max_iterations=20000):
    """Algorithm 1 (LRMC) of the SMC paper or, given a design, algorithm 2 (SMC)."""
    estimate = np.zeros(data.shape)
    for _ in range(max_iterations):
        filled = np.where(np.isnan(data), estimate, data)
        if design is not None:
            filled = design @ (np.linalg.inv(design.T @ design) @ (design.T @ filled))
        left, sigma, right = np.linalg.svd(filled, full_matrices=False)
        before, estimate = estimate, left * np.maximum(sigma - penalty, 0) @ right
        if np.linalg.norm(estimate - before) <= tolerance * np.linalg.norm(estimate):
            break
    return estimate


def predpca(data, design, n_modes):
    """Alternate over α and v in ‖X − (Zα/‖Zα‖)vᵀ‖², then deflate."""
    loadings = []
    for _ in range(n_modes):
        loading = np.ones(data.shape[1])
        for _ in range(3000):
            score = design @ np.linalg.solve(design.T @ design, design.T @ data @ loading)
            loading = data.T @ score / np.linalg.norm(score)
        loading /= np.linalg.norm(loading)
        data = data - np.outer(data @ loading, loading)
        loadings.append(loading)
    return np.array(loadings)


def proprpca_spline(data, design, n_modes, tolerance=1e-10):
    """Section 2.3 of the supplement. Returns the loadings and the fields Zβ."""
    n = len(data)
    observed = ~np.isnan(data)
    data, loadings, fields = np.nan_to_num(data), [], []
    for _ in range(n_modes):
        data = data * observed
        loading = np.linalg.svd(data, full_matrices=False)[2][0]
        for _ in range(5000):
            # Indexing the rows is the product with G_o.
            model = np.kron(np.eye(n), loading[:, None])[observed.ravel()] @ design
            field = design @ np.linalg.solve(model.T @ model, model.T @ data[observed])
            before, loading = loading, data.T @ field / (observed.T @ field**2)
            loading /= np.linalg.norm(loading)
            if np.abs(loading - before).max() < tolerance:
                break
        data = data - np.outer(data @ loading, loading)
        loadings.append(loading)
        fields.append(field)
    return np.array(loadings), np.array(fields).T


def exponential(distance, log_parameters):
    return np.exp(log_parameters[0] - distance / np.exp(log_parameters[1]))


def krige_em_step(data, design, distance, loading, beta, noise, log_parameters):
    """One pass through the loop in section 1.3 of the supplement."""
    n, observed = len(data), ~np.isnan(data)
    values = data[observed]
    spread = np.kron(np.eye(n), loading[:, None])[observed.ravel()]
    precision = np.linalg.inv(exponential(distance, log_parameters))
    variance = np.linalg.inv(spread.T @ spread / noise + precision)
    mean = variance @ (spread.T @ values / noise + precision @ design @ beta)

    loading = np.nan_to_num(data).T @ mean / (observed.T @ (variance.diagonal() + mean**2))
    loading /= np.linalg.norm(loading)
    spread = np.kron(np.eye(n), loading[:, None])[observed.ravel()]
    noise = np.trace(spread.T @ spread @ variance) + np.sum((spread @ mean - values) ** 2)
    moment = variance + np.outer(mean - design @ beta, mean - design @ beta)

    def deviance(point):
        sigma = exponential(distance, point)
        return np.linalg.slogdet(sigma)[1] + np.trace(np.linalg.solve(sigma, moment))

    log_parameters = minimize(deviance, log_parameters, method="BFGS").x
    precision = np.linalg.inv(exponential(distance, log_parameters))
    beta = np.linalg.solve(design.T @ precision @ design, design.T @ precision @ mean)
    return loading, beta, noise / len(values), log_parameters


def krige_joint(data, design, distance, loading, beta, noise, log_parameters):
    """The mean and covariance of all cells, row after row."""
    spread = np.kron(np.eye(len(data)), loading[:, None])
    covariance = spread @ exponential(distance, log_parameters) @ spread.T
    return spread @ design @ beta, covariance + noise * np.eye(data.size)
