"""The penalised smoother: one field fitted to all steps (Bernardi et al. 2017)."""

from __future__ import annotations

import numpy as np

from xstpca.methods.fpca.roughness import Majoriser
from xstpca.methods.fpca.sums import BlockCollection, MeshSums, StatisticalUnits

# Only there to end a solve that does not converge. A judgement.
_MAX_ITER = 2000


def _pooled_residual(sums: MeshSums, pooled: StatisticalUnits, field: np.ndarray) -> np.ndarray:
    """b − Gu for the one ``field``, summed over a block's steps."""
    by_step, _ = sums.residual(pooled.expand(sums.steps, np.ones((1, 1)), sums.restrict(field)))
    total = np.zeros_like(field)
    total[0][..., sums.nodes] = np.tensordot(pooled.time_basis[sums.steps].T, by_step, 1)
    return total


def smooth(
    blocks: BlockCollection,
    time_basis: np.ndarray,
    system: Majoriser,
    shape: tuple[int, int, int],
    penalty_weight: float,
    tolerance: float,
    max_iter: int = _MAX_ITER,
) -> tuple[np.ndarray, bool]:
    """Minimise the squared error plus ``penalty_weight`` times the penalty.

    The method is conjugate gradients, with ``system`` as the preconditioner. ``time_basis`` has a
    row Φ for each step. Returns coefficients of ``shape`` (time basis, species, node), and whether
    they converged.
    """
    pooled = StatisticalUnits(np.zeros(len(time_basis), int), time_basis)
    field = np.zeros((1, *shape))
    loads = blocks.sum(_pooled_residual, pooled, field)
    residual = loads.copy()
    direction = np.zeros_like(field)
    first_energy = None
    previous_energy = np.inf
    for _ in range(max_iter):
        preconditioned = system.solve(residual) / penalty_weight
        energy = float(np.vdot(residual, preconditioned))
        if first_energy is None:
            first_energy = energy
        if energy <= tolerance**2 * first_energy:
            return field[0], True
        direction = preconditioned + energy / previous_energy * direction
        previous_energy = energy
        # The system's matrix times the direction. Its data term is the difference of the loads and
        # a residual, so the direction is scaled up to the size of the answer against cancellation.
        scale = np.sqrt(first_energy / energy)
        product = (loads - blocks.sum(_pooled_residual, pooled, scale * direction)) / scale
        product += penalty_weight * system.penalty(direction)
        step_length = energy / float(np.vdot(direction, product))
        field += step_length * direction
        residual -= step_length * product
    return field[0], False
