"""The penalised smoother: one field fitted to all steps (Bernardi et al. 2017)."""

from __future__ import annotations

import numpy as np

from xstpca.methods.fpca.roughness import Majoriser
from xstpca.methods.fpca.sums import Blocks, MeshSums, Units


def _pooled_residual(sums: MeshSums, pooled: Units, field: np.ndarray) -> np.ndarray:
    by_step, _ = sums.residual(pooled.spread(sums.steps, np.ones((1, 1)), sums.own(field)))
    total = np.zeros_like(field)
    total[0][..., sums.nodes] = np.tensordot(pooled.basis[sums.steps].T, by_step, 1)
    return total


def smooth(
    blocks: Blocks,
    basis: np.ndarray,
    system: Majoriser,
    shape: tuple[int, int, int],
    copies: float,
    tolerance: float,
    max_iter: int = 2000,
) -> tuple[np.ndarray, bool]:
    """Minimise the squared error plus ``copies`` times the penalty, by conjugate gradients.

    ``basis`` has a row Φ for each step. Returns coefficients of ``shape`` (time basis, species,
    node), and whether they converged.
    """
    pooled = Units(np.zeros(len(basis), int), basis)
    field = np.zeros((1, *shape))
    loads = blocks.sum(_pooled_residual, pooled, field)
    left, direction, previous, first = loads.copy(), np.zeros_like(field), np.inf, None
    for _ in range(max_iter):
        step = system.solve(left) / copies
        energy = float(np.vdot(left, step))
        first = energy if first is None else first
        if energy <= tolerance**2 * first:
            return field[0], True
        direction, previous = step + energy / previous * direction, energy
        # The data term is loads minus a residual, so the probe must be as large as the answer.
        gain = np.sqrt(first / energy)
        pushed = (loads - blocks.sum(_pooled_residual, pooled, gain * direction)) / gain
        pushed += copies * system.penalty(direction)
        length = energy / float(np.vdot(direction, pushed))
        field += length * direction
        left -= length * pushed
    return field[0], False
