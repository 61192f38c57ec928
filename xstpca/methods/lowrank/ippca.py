"""Regularised iterative PCA (Josse and Husson, 2012).

Each singular value d of the filled matrix becomes d − σ²/d, where σ² is the mean of the squared
singular values that are left out.
"""

from __future__ import annotations

import numpy as np

from xstpca.methods.completion.imputation import Imputation, Spectrum, Stopping, impute
from xstpca.methods.completion.scoring import LowRankSolution, RidgeScoring, ridge_for
from xstpca.methods.completion.tiles import TiledMatrix


def _shrink(spectrum: Spectrum, rank: int) -> np.ndarray:
    singular = spectrum.singular[:rank]
    return singular / (1 + ridge_for(singular**2, spectrum.noise(rank)))


def ippca(
    matrix: TiledMatrix,
    rank: int,
    stopping: Stopping,
    start: Imputation | None = None,
    seed: int = 0,
) -> tuple[Imputation, LowRankSolution]:
    state = impute(matrix, rank, _shrink, stopping, start, seed=seed)
    assert state.spectrum is not None
    ridge = ridge_for(state.spectrum.singular[:rank] ** 2, state.spectrum.noise(rank))
    return state, state.solution(RidgeScoring(ridge, np.ones(rank)))
