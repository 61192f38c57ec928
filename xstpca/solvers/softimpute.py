"""Low-rank matrix completion (Mazumder, Hastie and Tibshirani, 2010).

Minimises ½‖P(X − 1μᵀ − W)‖² + λ‖W‖*, where P keeps the observed cells and λ is `penalty`.
The proximal iteration here also serves spatial matrix completion.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

# With as many modes as columns there is no next singular value to set λ at. A small share of
# the first keeps the answer unique.
_SMALLEST_PENALTY = 1e-3


@dataclass(frozen=True)
class LowRank:
    """The matrix `scores @ components`, with how it was reached."""

    scores: np.ndarray  # (rows, mode): orthogonal, with lengths `singular_values`
    components: np.ndarray  # (mode, columns): orthonormal
    singular_values: np.ndarray  # (mode,), after shrinking
    penalty: float
    iterations: int = 0
    converged: bool = True

    def matrix(self) -> np.ndarray:
        return self.scores @ self.components


@dataclass(frozen=True)
class Completion:
    """Column means and the low-rank part that SoftImpute adds to them."""

    mean: np.ndarray
    low_rank: LowRank

    def fill(self, values: np.ndarray) -> np.ndarray:
        """The fitted matrix `values` with its gaps filled."""
        return np.where(np.isnan(values), self.mean + self.low_rank.matrix(), values)

    def ridge(self) -> np.ndarray:
        """The penalty (mode,) under which `ridge_scores` returns the fitted scores."""
        return self.low_rank.penalty / np.maximum(self.low_rank.singular_values, 1e-150)


def soft_threshold(matrix: np.ndarray, penalty: float | None, rank: int | None) -> LowRank:
    """Subtract `penalty` from the singular values and keep at most `rank` of them.

    Without a penalty, use the smallest that leaves `rank`: the next singular value.
    """
    wide = matrix.shape[0] < matrix.shape[1]
    tall = matrix.T if wide else matrix
    squares, vectors = np.linalg.eigh(tall.T @ tall)
    sigma, vectors = np.sqrt(np.maximum(squares[::-1], 0)), vectors[:, ::-1]
    if penalty is None:
        following = sigma[rank] if rank is not None and rank < sigma.size else 0.0
        last = sigma[:rank][-1]
        penalty = max(following, min(_SMALLEST_PENALTY * sigma[0], last / 2))
    kept = int(np.sum(sigma[:rank] > max(penalty, 1e-7 * sigma[0])))
    sigma, short = sigma[:kept], vectors[:, :kept]
    long = tall @ (short / sigma)
    left, right = (short, long) if wide else (long, short)
    return LowRank(left * (sigma - penalty), right.T, sigma - penalty, float(penalty))


def proximal_descent(
    step: Callable[[np.ndarray], np.ndarray],
    start: np.ndarray,
    penalty: float | None,
    rank: int | None,
    tolerance: float,
    max_iterations: int,
) -> LowRank:
    """Alternate the gradient `step` and `soft_threshold`, with momentum and restarts."""
    if penalty is None and rank is None:
        raise ValueError("Matrix completion needs a rank, a penalty, or both.")
    current = ahead = start
    run = iteration = 0
    converged = False
    while not converged and iteration < max(max_iterations, 1):
        fit = soft_threshold(step(ahead), penalty, rank)
        new = fit.matrix()
        move, progress = new - ahead, new - current
        converged = bool(np.vdot(move, move) <= tolerance**2 * np.vdot(new, new))
        run = 0 if np.vdot(move, progress) < 0 else run + 1
        current, ahead = new, new + progress * (max(run - 1, 0) / (run + 2))
        iteration += 1
    return LowRank(
        fit.scores, fit.components, fit.singular_values, fit.penalty, iteration, converged
    )


def softimpute(
    values: np.ndarray,
    rank: int | None = None,
    penalty: float | None = None,
    *,
    center: bool = True,
    start: np.ndarray | None = None,
    tolerance: float = 1e-5,
    max_iterations: int = 1000,
) -> Completion:
    """Complete `values` (rows, columns), which has NaN in its gaps.

    Give `rank` for the smallest penalty that leaves that many modes, `penalty`, or both (the
    rank is then a cap). `center` estimates unpenalised column means along with the low-rank
    part. `start` is the `low_rank.matrix()` of a neighbouring fit.
    """
    observed = ~np.isnan(values)
    data = np.where(observed, values, 0.0).astype(float, copy=False)
    weight = observed.astype(float)
    count = np.maximum(weight.sum(axis=0), 1)

    def offset(residual: np.ndarray) -> np.ndarray:
        return residual.sum(axis=0) / count if center else np.zeros(len(count))

    def step(estimate: np.ndarray) -> np.ndarray:
        residual = data - weight * estimate
        residual -= weight * offset(residual)
        return np.add(residual, estimate, out=residual)

    first = np.zeros_like(data) if start is None else start
    fit = proximal_descent(step, first, penalty, rank, tolerance, max_iterations)
    return Completion(offset(data - weight * fit.matrix()), fit)


def ridge_scores(
    values: np.ndarray, components: np.ndarray, ridge: np.ndarray, weights: np.ndarray | None = None
) -> np.ndarray:
    """Scores (rows, mode) of centred, gappy rows on fixed `components` (mode, columns).

    Each row minimises Σ weight·(value − scores @ components)² + Σ ridge·scores².
    """
    n_modes = len(components)
    products = (components[:, None] * components[None]).reshape(n_modes**2, components.shape[1])
    scores = np.empty((len(values), n_modes))
    batch = max(1, 2**21 // max(n_modes**2, values.shape[1]))
    for first in range(0, len(values), batch):
        rows = slice(first, first + batch)
        observed = ~np.isnan(values[rows])
        weight = observed * (1.0 if weights is None else weights[rows])
        gram = (weight @ products.T).reshape(len(weight), n_modes, n_modes)
        rhs = (weight * np.where(observed, values[rows], 0)) @ components.T
        scores[rows] = np.linalg.solve(gram + np.diag(ridge + 1e-12), rhs[..., None])[..., 0]
    return scores
