"""Spatial matrix completion (Vu, Szpiro and Simon), on sums.

Minimises ½‖P(X − 1μᵀ − QM)‖² + λ‖M‖*. Q is an orthonormal basis of the paper's Z, so ‖QM‖* is
‖M‖*, and filling the gaps then projecting on Z is M + b − GM. The cost of an iteration does not
depend on the number of stations.
"""

from collections.abc import Iterator

import numpy as np

from xstpca.solvers.softimpute import Completion, proximal_descent, soft_threshold
from xstpca.solvers.species_sums import Sums


def smc(
    sums: Sums,
    rank: int | None = None,
    penalty: float | None = None,
    *,
    center: bool = True,
    start: np.ndarray | None = None,
    tolerance: float = 1e-7,
    max_iterations: int = 2000,
) -> Completion:
    """Solve for M, returned as `low_rank`, and μ. The arguments are those of `softimpute`."""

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
    return Completion(mean(fit.matrix()), fit)


def rank_path(sums: Sums, largest: int, tolerance: float = 1e-4) -> Iterator[Completion]:
    """Warm-started fits of rank 1 to `largest`, each at the smallest λ that gives its rank."""
    start = None
    for rank in range(1, largest + 1):
        fit = smc(sums, rank, start=start, tolerance=tolerance)
        start = fit.low_rank.matrix()
        yield fit


def penalty_path(
    sums: Sums, penalties: np.ndarray, rank: int | None = None, tolerance: float = 1e-4
) -> Iterator[Completion]:
    """Warm-started fits at falling `penalties`, with at most `rank` modes."""
    start = None
    for penalty in penalties:
        fit = smc(sums, rank, float(penalty), start=start, tolerance=tolerance)
        start = fit.low_rank.matrix()
        yield fit
