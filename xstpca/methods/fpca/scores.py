"""Scores of gappy units for given components, alone or informed by the steps around them.

F holds the components at a unit's cells, x its data, and W their weights, which are zero in gaps.
"""

from __future__ import annotations

import numpy as np

from xstpca._stored import stored
from xstpca.methods.fpca.sums import MeshSums, StatisticalUnits

# A score is informed by this many steps on each side, and by no others, so that a chunk of a long
# record can be scored without the remaining ones.
STEPS_EACH_SIDE = 4

# Judgements in the estimate of the dynamics.
_LEAST_RELIABILITY = 0.05  # limits how far a score is scaled back up, and its noise with it
_SEASONAL_RIDGE = 0.5  # in steps of average weight; steadies harmonics that few steps cover
_LEAST_SIGNAL_TO_NOISE = 4  # of a harmonic's cosine and sine together; noise alone gives about 2
_MOST_LAG = 1.5  # in usual spacings; steps further apart are no pair for the lag-one correlation
_CORRELATION_LIMITS = (1e-3, 0.98)  # keep the correlation time positive and finite

# Guards against rounding, and against division by zero.
_RELATIVE_JITTER = 1e-10
_ABSOLUTE_JITTER = 1e-200
_RANK_TOLERANCE = 1e-10
_LEAST_WEIGHT = 1e-12
_LEAST_VARIANCE_TO_NOISE = 1e-9
_TINY = 1e-300


def information(sums: MeshSums, units: StatisticalUnits, coefficients: np.ndarray) -> np.ndarray:
    """Each unit's FᵀWF with FᵀWx as a last column, shape (unit, mode, mode + 1).

    The mean must be off the sums already.
    """
    coefficients = sums.restrict(coefficients)
    rank, n_splines, *field_shape = coefficients.shape
    by_unit = np.zeros((units.count, rank, rank + 1))
    if not rank or not len(sums.steps):
        return by_unit
    if n_splines == 1:
        by_step = _of_fixed_fields(sums, coefficients[:, 0])
    else:
        by_spline = coefficients.transpose(1, 0, 2, 3).reshape(n_splines, -1)
        by_step = np.zeros((len(sums.steps), rank, rank + 1))
        for row, spline_values in enumerate(units.time_basis[sums.steps]):
            nonzero = np.flatnonzero(spline_values)
            span = slice(nonzero[0], nonzero[-1] + 1)
            by_step[row] = _of_one_step(
                sums, row, (spline_values[span] @ by_spline[span]).reshape(rank, *field_shape)
            )
    np.add.at(by_unit, units.of_step[sums.steps], by_step)
    return by_unit


def _of_one_step(sums: MeshSums, row: int, fields: np.ndarray) -> np.ndarray:
    flat = fields.reshape(len(fields), -1)
    gram = (flat * sums.diagonal[row].ravel()) @ flat.T
    if len(sums.ends):
        first_end, second_end = (fields[..., end].reshape(len(fields), -1) for end in sums.ends.T)
        cross = (first_end * sums.off_diagonal[row].ravel()) @ second_end.T
        gram += cross + cross.T
    return np.column_stack([gram, flat @ sums.loads[row].ravel()])


def _of_fixed_fields(sums: MeshSums, fields: np.ndarray) -> np.ndarray:
    """Where the fields are the same at every step, all steps share a few matrix products."""
    rank = len(fields)
    n_steps = len(sums.steps)
    if n_steps < rank:
        return np.stack([_of_one_step(sums, row, fields) for row in range(n_steps)])
    flat = fields.reshape(rank, -1)
    first_end, second_end = (fields[..., end].reshape(rank, -1) for end in sums.ends.T)
    diagonal = sums.diagonal.reshape(n_steps, -1)
    off_diagonal = sums.off_diagonal.reshape(n_steps, -1)
    info = np.empty((n_steps, rank, rank + 1))
    for k in range(rank):
        cross = first_end[k] * second_end[k:] + second_end[k] * first_end[k:]
        info[:, k, k:rank] = diagonal @ (flat[k] * flat[k:]).T + off_diagonal @ cross.T
        info[:, k:, k] = info[:, k, k:rank]
    info[:, :, rank] = sums.loads.reshape(n_steps, -1) @ flat.T
    return info


def ridge_scores(info: np.ndarray, precision: np.ndarray) -> np.ndarray:
    """The scores that minimise the objective of the fit; zero for a unit without data."""
    matrix = info[..., :-1] + precision
    diagonal = np.einsum("lkk->lk", matrix)  # a view
    diagonal += _RELATIVE_JITTER * diagonal + _ABSOLUTE_JITTER
    return np.asarray(np.linalg.solve(matrix, info[..., -1:])[..., 0])


def projected(scores: np.ndarray, info: np.ndarray, complete_gram: np.ndarray) -> np.ndarray:
    """The scores of the data with their gaps filled from shrunk ``scores``.

    Shrinking then acts only in the gaps, and a unit without any gets its plain projection.
    """
    residual_loads = info[..., -1] - (info[..., :-1] @ scores[..., None])[..., 0]
    inverse_gram = np.linalg.pinv(complete_gram, rcond=_RANK_TOLERANCE, hermitian=True)
    return np.asarray(scores + residual_loads @ inverse_gram)


def harmonics(phases: np.ndarray, counts: tuple[int, ...]) -> np.ndarray:
    """A constant, then cosines and sines of each column of ``phases``."""
    columns = [np.ones(len(phases))]
    for phase, count in zip(phases.T, counts, strict=True):
        for k in range(1, count + 1):
            columns += [np.cos(2 * np.pi * k * phase), np.sin(2 * np.pi * k * phase)]
    return np.column_stack(columns)


@stored("score-dynamics", in_file={"correlation_time": "memory"})
class ScoreDynamics:
    """Scores as a seasonal cycle plus, for each mode, an Ornstein-Uhlenbeck process.

    ``seasonal`` weighs the ``harmonics``. ``correlation_time`` is the e-folding time, and
    ``noise`` the variance that the residual of the modes adds to a score.
    """

    seasonal: np.ndarray
    variance: np.ndarray
    correlation_time: np.ndarray
    noise: float

    def scores(self, info: np.ndarray, days: np.ndarray, design: np.ndarray) -> np.ndarray:
        """Conditional means, by messages that pass ``STEPS_EACH_SIDE`` steps each way at once."""
        cycle = design @ self.seasonal
        std = np.sqrt(self.variance)
        # What each step's data say of its anomalies from the cycle, in standard deviations.
        likelihood = info / self.noise
        likelihood[..., -1] -= (likelihood[..., :-1] @ cycle[..., None])[..., 0]
        likelihood *= std[:, None] * np.append(std, 1)

        correlation = np.exp(-np.diff(days)[:, None] / self.correlation_time)
        padded = np.column_stack([correlation, np.ones(len(correlation))])
        damping = correlation[:, :, None] * padded[:, None]
        innovation_variance = 1 - correlation**2
        identity = np.eye(len(std))
        earlier, later = slice(-1), slice(1, None)
        total = likelihood.copy()
        for source, target in ((earlier, later), (later, earlier)):
            message = np.zeros_like(likelihood)
            for _ in range(STEPS_EACH_SIDE):
                evidence = likelihood[source] + message[source]
                diffusion = identity + evidence[..., :-1] * innovation_variance[:, None]
                message[target] = np.linalg.solve(diffusion, evidence) * damping
            total += message
        return np.asarray(cycle + std * ridge_scores(total, identity))


def _fit_cycle(scores: np.ndarray, weights: np.ndarray, design: np.ndarray) -> np.ndarray:
    """One mode's harmonics. Each counts as far as it stands out from its standard error."""
    weighted = design * weights[:, None]
    ridge = _SEASONAL_RIDGE * weights.mean() * np.eye(design.shape[1])
    inverse = np.linalg.inv(weighted.T @ design + ridge)
    coefficients = inverse @ weighted.T @ scores
    error_variance = np.mean(weights * (scores - design @ coefficients) ** 2) * np.diag(inverse)
    squared_t = coefficients[1:] ** 2 / (error_variance[1:] + _TINY)
    signal_to_noise = squared_t.reshape(-1, 2).sum(axis=1)
    shrinkage = 1 - _LEAST_SIGNAL_TO_NOISE / np.maximum(signal_to_noise, _LEAST_SIGNAL_TO_NOISE)
    return np.asarray(coefficients * np.append(1, np.repeat(shrinkage, 2)))


def fit_dynamics(
    scores: np.ndarray,
    reliability: np.ndarray,
    days: np.ndarray,
    design: np.ndarray,
    spacing: float,
    noise: float,
) -> ScoreDynamics:
    """Estimate by moments.

    ``reliability`` (step, mode), from 0 to 1, is how far their gaps left ``scores`` unshrunk.
    """
    unshrunk = scores / np.maximum(reliability, _LEAST_RELIABILITY)
    weights = reliability**2 + _LEAST_WEIGHT
    seasonal = np.zeros((design.shape[1], scores.shape[1]))
    for k in range(scores.shape[1]):
        seasonal[:, k] = _fit_cycle(unshrunk[:, k], weights[:, k], design)
    anomaly = unshrunk - design @ seasonal
    variance = np.average(anomaly**2, axis=0, weights=weights) + _LEAST_VARIANCE_TO_NOISE * noise

    is_adjacent = np.diff(days) <= _MOST_LAG * spacing
    pair_weights = reliability[1:] * reliability[:-1] * is_adjacent[:, None]
    products = anomaly[1:] * anomaly[:-1]
    squares = (anomaly[1:] ** 2 + anomaly[:-1] ** 2) / 2
    sum_of_products = (pair_weights * products).sum(axis=0)
    sum_of_squares = (pair_weights * squares).sum(axis=0)
    correlation = sum_of_products / (sum_of_squares + _TINY)
    correlation_time = -spacing / np.log(correlation.clip(*_CORRELATION_LIMITS))
    return ScoreDynamics(seasonal, variance, correlation_time, noise)
