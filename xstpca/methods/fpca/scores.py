"""Scores of gappy units for given components, alone or informed by the steps around them."""

from __future__ import annotations

import numpy as np

from xstpca._stored import stored
from xstpca.methods.fpca.sums import MeshSums, Units

# A score is informed by this many steps on each side, and by no others.
REACH = 4


def information(sums: MeshSums, units: Units, coefficients: np.ndarray) -> np.ndarray:
    """Each unit's FᵀWF with FᵀWx as a last column, shape (unit, mode, mode + 1).

    The mean must be off the sums already.
    """
    own, rank = sums.own(coefficients), len(coefficients)
    total = np.zeros((units.count, rank, rank + 1))
    if not rank or not len(sums.steps):
        return total
    if own.shape[1] == 1:
        by_step = _of_fixed_fields(sums, own[:, 0])
    else:
        by_time = own.transpose(1, 0, 2, 3).reshape(own.shape[1], -1)
        by_step = np.zeros((len(sums.steps), rank, rank + 1))
        for row, basis in enumerate(units.basis[sums.steps]):
            used = np.flatnonzero(basis)
            span = slice(used[0], used[-1] + 1)
            by_step[row] = _of_one_step(
                sums, row, (basis[span] @ by_time[span]).reshape(own[:, 0].shape)
            )
    np.add.at(total, units.unit[sums.steps], by_step)
    return total


def _of_one_step(sums: MeshSums, row: int, fields: np.ndarray) -> np.ndarray:
    flat = fields.reshape(len(fields), -1)
    gram = (flat * sums.diagonal[row].ravel()) @ flat.T
    if len(sums.ends):
        first, second = (fields[..., end].reshape(len(fields), -1) for end in sums.ends.T)
        cross = (first * sums.off_diagonal[row].ravel()) @ second.T
        gram += cross + cross.T
    return np.column_stack([gram, flat @ sums.loads[row].ravel()])


def _of_fixed_fields(sums: MeshSums, fields: np.ndarray) -> np.ndarray:
    """Where the fields are the same at every step, all steps share a few matrix products."""
    rank, n_steps = len(fields), len(sums.steps)
    if n_steps < rank:
        return np.stack([_of_one_step(sums, row, fields) for row in range(n_steps)])
    flat = fields.reshape(rank, -1)
    first, second = (fields[..., end].reshape(rank, -1) for end in sums.ends.T)
    diagonal, off = sums.diagonal.reshape(n_steps, -1), sums.off_diagonal.reshape(n_steps, -1)
    result = np.empty((n_steps, rank, rank + 1))
    for k in range(rank):
        crossed = first[k] * second[k:] + second[k] * first[k:]
        result[:, k, k:rank] = diagonal @ (flat[k] * flat[k:]).T + off @ crossed.T
        result[:, k:, k] = result[:, k, k:rank]
    result[:, :, rank] = sums.loads.reshape(n_steps, -1) @ flat.T
    return result


def ridge_scores(info: np.ndarray, precision: np.ndarray) -> np.ndarray:
    """The scores that minimise the fit's own objective; zero for a unit without data."""
    matrix = info[..., :-1] + precision
    diagonal = np.einsum("lkk->lk", matrix)
    diagonal += 1e-10 * diagonal + 1e-200
    return np.asarray(np.linalg.solve(matrix, info[..., -1:])[..., 0])


def projected(scores: np.ndarray, info: np.ndarray, complete: np.ndarray) -> np.ndarray:
    """The scores of the data with their gaps filled from shrunk ``scores``.

    Shrinking then acts only in the gaps, and a unit without any gets its plain projection.
    """
    left = info[..., -1] - (info[..., :-1] @ scores[..., None])[..., 0]
    return np.asarray(scores + left @ np.linalg.pinv(complete, rcond=1e-10, hermitian=True))


def harmonics(phases: np.ndarray, counts: tuple[int, ...]) -> np.ndarray:
    """A constant, then cosines and sines of each column of ``phases``."""
    columns = [np.ones(len(phases))]
    for phase, count in zip(phases.T, counts, strict=True):
        for k in range(1, count + 1):
            columns += [np.cos(2 * np.pi * k * phase), np.sin(2 * np.pi * k * phase)]
    return np.column_stack(columns)


@stored("score-dynamics")
class Dynamics:
    """Scores as a seasonal cycle plus, for each mode, an Ornstein-Uhlenbeck process.

    ``seasonal`` weighs the ``harmonics``. ``memory`` is the e-folding time, and ``noise`` the
    variance that the part left out by the modes adds to a score.
    """

    seasonal: np.ndarray
    variance: np.ndarray
    memory: np.ndarray
    noise: float

    def scores(self, info: np.ndarray, days: np.ndarray, design: np.ndarray) -> np.ndarray:
        """Conditional means. Messages pass ``REACH`` steps each way, for all steps at once."""
        usual, spread = design @ self.seasonal, np.sqrt(self.variance)
        own = info / self.noise
        own[..., -1] -= (own[..., :-1] @ usual[..., None])[..., 0]
        own *= spread[:, None] * np.append(spread, 1)  # in units of each mode's deviation
        kept = np.exp(-np.diff(days)[:, None] / self.memory)
        unit, total = np.eye(len(spread)), own.copy()
        outer = kept[:, :, None] * np.column_stack([kept, np.ones(len(kept))])[:, None]
        for source, target in ((slice(-1), slice(1, None)), (slice(1, None), slice(-1))):
            message = np.zeros_like(own)
            for _ in range(REACH):
                known = own[source] + message[source]
                diffused = unit + known[..., :-1] * (1 - kept**2)[:, None]
                message[target] = np.linalg.solve(diffused, known) * outer
            total += message
        return np.asarray(usual + spread * ridge_scores(total, unit))


def fit_dynamics(
    scores: np.ndarray,
    trust: np.ndarray,
    days: np.ndarray,
    design: np.ndarray,
    spacing: float,
    noise: float,
) -> Dynamics:
    """Estimate by moments. ``trust`` (step, mode), from 0 to 1, is how far ``scores`` were left
    unshrunk by their gaps.
    """
    seasonal = np.zeros((design.shape[1], scores.shape[1]))
    unshrunk, weights = scores / np.maximum(trust, 0.05), trust**2 + 1e-12
    for k in range(scores.shape[1]):
        weighted = design * weights[:, k, None]
        inverse = np.linalg.inv(
            weighted.T @ design + 0.5 * weights[:, k].mean() * np.eye(len(seasonal))
        )
        fitted = inverse @ weighted.T @ unshrunk[:, k]
        error = np.mean(weights[:, k] * (unshrunk[:, k] - design @ fitted) ** 2) * np.diag(inverse)
        # A harmonic counts as far as it stands out from its own error.
        ratio = (fitted[1:] ** 2 / (error[1:] + 1e-300)).reshape(-1, 2).sum(axis=1)
        seasonal[:, k] = fitted * np.append(1, np.repeat(1 - 4 / np.maximum(ratio, 4), 2))
    anomaly = unshrunk - design @ seasonal
    variance = np.average(anomaly**2, axis=0, weights=weights) + 1e-9 * noise
    pairs = trust[1:] * trust[:-1] * (np.diff(days) <= 1.5 * spacing)[:, None]
    products, squares = anomaly[1:] * anomaly[:-1], (anomaly[1:] ** 2 + anomaly[:-1] ** 2) / 2
    correlation = (pairs * products).sum(axis=0) / ((pairs * squares).sum(axis=0) + 1e-300)
    return Dynamics(seasonal, variance, -spacing / np.log(correlation.clip(1e-3, 0.98)), noise)
