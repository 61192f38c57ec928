"""DINEOF (Beckers and Rixen, 2003) with the time filter of Alvera-Azcárate et al. (2009).

Modes are added one at a time, and at each rank the gaps are refilled from the truncated singular
value decomposition until they settle. The filter diffuses the matrix along time first.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from xstpca.methods.completion.imputation import Imputation, Spectrum, Stopping, impute
from xstpca.methods.completion.scoring import LowRankSolution, RidgeScoring
from xstpca.methods.completion.tiles import TiledMatrix

# The number of passes is fixed, so that one number, the strength, sets the filter.
_FILTER_PASSES = 3


@dataclass(frozen=True)
class TimeFilter:
    """Three passes in which a row takes ``strength`` of its difference to each neighbour.

    Rows lie at ``positions``, in usual time steps. One further off gives less in proportion.
    """

    strength: float
    positions: np.ndarray

    def __call__(self, rows: np.ndarray) -> np.ndarray:
        rate = (self.strength / np.maximum(np.diff(self.positions), 1))[:, None]
        rows = rows.copy()
        for _ in range(_FILTER_PASSES):
            flux = rate * np.diff(rows, axis=0)
            rows[:-1] += flux
            rows[1:] -= flux
        return rows

    @property
    def coupling(self) -> float:
        """The tie between neighbouring scores that, to first order, the filter amounts to."""
        return _FILTER_PASSES * self.strength


def _truncate(spectrum: Spectrum, rank: int) -> np.ndarray:
    return spectrum.singular[:rank]


def dineof(
    matrix: TiledMatrix,
    rank: int,
    stopping: Stopping,
    start: Imputation | None = None,
    seed: int = 0,
    time_filter: TimeFilter | None = None,
) -> tuple[Imputation, LowRankSolution]:
    """Add modes to those of ``start`` until there are ``rank``."""
    state = start or Imputation.of_means(matrix)
    start_rank = state.estimate[0].shape[1] - 1  # the first column carries the mean
    for n_modes in range(min(start_rank + 1, rank), rank + 1):
        state = impute(matrix, n_modes, _truncate, stopping, state, seed=seed, smooth=time_filter)
    assert state.spectrum is not None
    squares = state.spectrum.singular[:rank] ** 2
    noise = state.spectrum.noise(rank)
    coupling = time_filter.coupling if time_filter else 0.0
    return state, state.solution(RidgeScoring.projecting(squares, noise, coupling))
