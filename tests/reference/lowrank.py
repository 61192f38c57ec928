"""Slow, literal low-rank completions of a dense matrix with NaN in its gaps."""

import numpy as np


def iterate(values, rank, shrink, smoother=None, rounds=3000):
    """Fill, centre, decompose, shrink. Returns the last estimate of every cell."""
    estimate = np.broadcast_to(np.nanmean(values, axis=0), values.shape)
    for _ in range(rounds):
        filled = np.where(np.isnan(values), estimate, values)
        mean = filled.mean(axis=0)
        centred = filled - mean if smoother is None else smoother @ (filled - mean)
        u, d, vt = np.linalg.svd(centred, full_matrices=False)
        last, estimate = estimate, mean + (u[:, :rank] * shrink(d)[:rank]) @ vt[:rank]
        if np.abs(estimate - last).max() < 1e-9:
            break
    return estimate


def dineof(values, rank, alpha=0.0):
    laplacian = np.diff(np.eye(len(values)), axis=0)
    step = np.eye(len(values)) - alpha * laplacian.T @ laplacian
    return iterate(values, rank, lambda d: d, np.linalg.matrix_power(step, 3))


def ippca(values, rank):
    most = min(len(values) - 1, values.shape[1])
    return iterate(values, rank, lambda d: d[:rank] - np.mean(d[rank:most] ** 2) / d[:rank])


def ppca_log_likelihood(values, mean, loadings, noise):
    total = 0.0
    for row in values:
        seen = ~np.isnan(row)
        covariance = loadings[seen] @ loadings[seen].T + noise * np.eye(seen.sum())
        error = (row - mean)[seen]
        total -= np.linalg.slogdet(covariance)[1] + error @ np.linalg.solve(covariance, error)
    return total / 2


def softimpute(values, rank, penalty=None):
    """Mazumder, Hastie and Tibshirani (2010), about column means. λ defaults to σ[rank]."""
    gaps = np.isnan(values)
    estimate = np.broadcast_to(np.nanmean(values, axis=0), values.shape)
    for _ in range(20000):
        filled = np.where(gaps, estimate, values)
        mean = filled.mean(axis=0)
        u, d, vt = np.linalg.svd(filled - mean, full_matrices=False)
        shrunk = np.maximum(d[:rank] - (d[rank] if penalty is None else penalty), 0)
        before, estimate = estimate, mean + (u[:, :rank] * shrunk) @ vt[:rank]
        if np.abs(estimate - before).max() < 1e-9:
            break
    return estimate
