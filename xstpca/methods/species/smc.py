"""Spatial matrix completion (Vu, Szpiro and Simon), on sums.

Minimises ½‖P(X − 1μᵀ − QM)‖² + λ‖M‖*. Q is an orthonormal basis of the paper's Z, so ‖QM‖* is
‖M‖*, and filling the gaps then projecting on Z is M + b − GM. The cost of an iteration does not
depend on the number of stations.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from xstpca.methods.completion.imputation import Momentum, singular_pairs
from xstpca.methods.completion.softimpute import penalty_for_rank
from xstpca.methods.species.sums import SpeciesSums

# Guards a division.
_TINY = 1e-150


@dataclass(frozen=True)
class ThresholdedSvd:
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
class SmcSolution:
    """Column means and the low-rank part that is added to them."""

    mean: np.ndarray
    low_rank: ThresholdedSvd

    def ridge(self) -> np.ndarray:
        """The penalty (mode,) under which `ridge_scores` returns the fitted scores."""
        return self.low_rank.penalty / np.maximum(self.low_rank.singular_values, _TINY)


def soft_threshold(matrix: np.ndarray, penalty: float | None, rank: int | None) -> ThresholdedSvd:
    """Subtract `penalty` from the singular values and keep at most `rank` of them.

    Without a penalty, use the smallest that leaves `rank`: the next singular value.
    """
    wide = matrix.shape[0] < matrix.shape[1]
    tall = matrix.T if wide else matrix
    sigma, vectors, is_nonzero = singular_pairs(tall.T @ tall)
    if penalty is None:
        penalty = penalty_for_rank(sigma, rank)
    kept = int(np.sum(is_nonzero[:rank] & (sigma[:rank] > penalty)))
    sigma = sigma[:kept]
    short_vectors = vectors[:, :kept]
    long_vectors = tall @ (short_vectors / sigma)
    left, right = (short_vectors, long_vectors) if wide else (long_vectors, short_vectors)
    return ThresholdedSvd(left * (sigma - penalty), right.T, sigma - penalty, float(penalty))


def proximal_descent(
    step: Callable[[np.ndarray], np.ndarray],
    start: np.ndarray,
    penalty: float | None,
    rank: int | None,
    tolerance: float,
    max_iterations: int,
) -> ThresholdedSvd:
    """Alternate the gradient `step` and `soft_threshold`, with momentum and restarts."""
    if penalty is None and rank is None:
        raise ValueError("Matrix completion needs a rank, a penalty, or both.")
    current = extrapolated = start
    momentum = Momentum()
    iteration = 0
    converged = False
    while not converged and iteration < max(max_iterations, 1):
        fit = soft_threshold(step(extrapolated), penalty, rank)
        new = fit.matrix()
        move = new - extrapolated
        progress = new - current
        converged = bool(np.vdot(move, move) <= tolerance**2 * np.vdot(new, new))
        extrapolated = new + progress * momentum.step(np.vdot(move, progress))
        current = new
        iteration += 1
    return ThresholdedSvd(
        fit.scores, fit.components, fit.singular_values, fit.penalty, iteration, converged
    )


def smc(
    sums: SpeciesSums,
    rank: int | None = None,
    penalty: float | None = None,
    *,
    center: bool = True,
    start: np.ndarray | None = None,
    tolerance: float = 1e-7,
    max_iterations: int = 2000,
) -> SmcSolution:
    """Solve for M, returned as `low_rank`, and μ, which is zero unless `center`.

    Give `rank` for the smallest penalty that leaves that many modes, `penalty`, or both (the
    rank is then a cap). `start` is the `low_rank.matrix()` of a neighbouring fit.
    """

    def mean(coefficients: np.ndarray) -> np.ndarray:
        return sums.mean(coefficients) if center else np.zeros(len(sums.count))

    def step(coefficients: np.ndarray) -> np.ndarray:
        gradient = sums.apply(coefficients) + sums.ones * mean(coefficients) - sums.rhs
        return coefficients - gradient

    # G_j ≤ I, so a unit step always descends. Complete data need only that one step.
    zero = np.zeros_like(sums.rhs)
    if np.all(sums.count == sums.n_steps * sums.n_places):
        fit = soft_threshold(step(zero), penalty, rank)
    else:
        first = zero if start is None else start
        fit = proximal_descent(step, first, penalty, rank, tolerance, max_iterations)
    return SmcSolution(mean(fit.matrix()), fit)


def rank_path(sums: SpeciesSums, largest: int, tolerance: float = 1e-4) -> Iterator[SmcSolution]:
    """Warm-started fits of rank 1 to `largest`, each at the smallest λ that gives its rank."""
    start = None
    for rank in range(1, largest + 1):
        fit = smc(sums, rank, start=start, tolerance=tolerance)
        start = fit.low_rank.matrix()
        yield fit


def penalty_path(
    sums: SpeciesSums, penalties: np.ndarray, rank: int | None = None, tolerance: float = 1e-4
) -> Iterator[SmcSolution]:
    """Warm-started fits at falling `penalties`, with at most `rank` modes."""
    start = None
    for penalty in penalties:
        fit = smc(sums, rank, float(penalty), start=start, tolerance=tolerance)
        start = fit.low_rank.matrix()
        yield fit
