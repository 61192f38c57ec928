"""Choose a rank or a penalty on held-out cells, whose sums come from the same pass as the rest."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from xstpca.methods.completion.imputation import Stopping
from xstpca.methods.completion.scoring import LowRankSolution
from xstpca.methods.completion.softimpute import soft_impute
from xstpca.methods.completion.tiles import TiledMatrix
from xstpca.methods.species.smc import SmcSolution, penalty_path, rank_path, soft_threshold
from xstpca.methods.species.sums import SpeciesSums
from xstpca.validation.search import Patience, climb

# A mode is not worth reading if it adds less than this share of what the best rank explains.
_NEGLIGIBLE_GAIN = 0.03
# The error may rise once and fall again.
_PATIENCE = Patience(misses=2)
# smc's penalties to try, as shares of the one that leaves no mode: from few modes to nearly all.
_SMC_PENALTY_SHARES = np.geomspace(0.7, 1e-3, 18)
# SoftImpute's penalty is tuned on at most this many rows, which bounds the cost.
_TUNING_ROWS = 20_000
# SoftImpute's penalties to try, as shares of the first singular value.
_SOFTIMPUTE_PENALTY_SHARES = np.geomspace(0.5, 0.01, 10).tolist()
# The share where there is nothing to tune, as for complete data: a judgement.
_UNTUNED_SHARE = 0.1
# The share of the values that is hidden to tune on: a judgement.
_HIDDEN_SHARE = 0.1
# Trial fits only have to put the settings in order, so they stop earlier than the final one.
_TRIAL_TOLERANCE = 1e-3
_TRIAL = Stopping(tolerance=_TRIAL_TOLERANCE, max_iter=1000)
_FINAL = Stopping(tolerance=1e-5, max_iter=1000)


@dataclass(frozen=True)
class ValidatedChoice:
    """The setting chosen, and the held-out error of each that was tried."""

    best: float
    tried: np.ndarray
    rmse: np.ndarray


def choose_rank(sums: SpeciesSums, folds: Sequence[SpeciesSums], largest: int) -> ValidatedChoice:
    """The smallest rank that explains nearly as much of the `folds` as any."""
    paths = [rank_path(sums.without(fold), largest, _TRIAL_TOLERANCE) for fold in folds]
    errors = _errors_along(paths, folds)
    zero = np.zeros_like(sums.rhs)
    baseline_error = sum(fold.error(zero, sums.without(fold).mean(zero)).sum() for fold in folds)
    allowed = errors.min() + _NEGLIGIBLE_GAIN * max(baseline_error - errors.min(), 0)
    ranks = np.arange(1, len(errors) + 1)
    return ValidatedChoice(int(ranks[np.argmax(errors <= allowed)]), ranks, _rmse(errors, folds))


def choose_penalty(
    sums: SpeciesSums, folds: Sequence[SpeciesSums], rank: int | None
) -> ValidatedChoice:
    """The penalty with the least error on the `folds`, among fits of at most `rank` modes."""
    centred = sums.rhs - sums.ones * sums.mean(np.zeros_like(sums.rhs))
    largest = soft_threshold(centred, 0.0, 1).singular_values.sum()
    penalties = largest * _SMC_PENALTY_SHARES
    paths = [penalty_path(sums.without(fold), penalties, rank, _TRIAL_TOLERANCE) for fold in folds]
    errors = _errors_along(paths, folds)
    best = float(penalties[np.argmin(errors)])
    return ValidatedChoice(best, penalties[: len(errors)], _rmse(errors, folds))


def tuned_softimpute(values: np.ndarray, seed: int) -> LowRankSolution:
    """SoftImpute on centred (row, species), at the penalty that best restores some hidden values.

    The penalty is tuned as a share of the first singular value, which carries over from a sample
    of the rows to all of them.
    """
    stride = math.ceil(len(values) / _TUNING_ROWS)
    rows = values[::stride]
    is_drawn = np.random.default_rng(seed).random(rows.shape) < _HIDDEN_SHARE
    hidden = ~np.isnan(rows) & is_drawn
    share = _UNTUNED_SHARE
    if hidden.any() and np.isnan(values).any():
        search = climb(_errors_by_share(rows, hidden), _PATIENCE)
        share = search.choice(_SOFTIMPUTE_PENALTY_SHARES, share)
    matrix = TiledMatrix.in_memory(values)
    penalty = share * _first_singular_value(values)
    return soft_impute(matrix, matrix.max_rank, penalty, _FINAL)[1]


def _errors_by_share(rows: np.ndarray, hidden: np.ndarray) -> Iterator[float]:
    kept = np.where(hidden, np.nan, rows)
    matrix = TiledMatrix.in_memory(kept)
    largest = _first_singular_value(kept)
    state = None
    for share in _SOFTIMPUTE_PENALTY_SHARES:
        state, _ = soft_impute(matrix, matrix.max_rank, share * largest, _TRIAL, state)
        left, right = state.estimate
        yield float(np.sum((left @ right.T - rows)[hidden] ** 2))


def _first_singular_value(values: np.ndarray) -> float:
    return float(soft_threshold(np.nan_to_num(values), 0.0, 1).singular_values.sum())


def _errors_along(
    paths: Sequence[Iterator[SmcSolution]], folds: Sequence[SpeciesSums]
) -> np.ndarray:
    """Squared errors along each fold's regularisation path, summed, until they stop falling."""

    def error(fits: Sequence[SmcSolution]) -> float:
        pairs = zip(folds, fits, strict=True)
        return float(sum(fold.error(fit.low_rank.matrix(), fit.mean).sum() for fold, fit in pairs))

    return np.array(climb(map(error, zip(*paths, strict=True)), _PATIENCE).losses)


def _rmse(errors: np.ndarray, folds: Sequence[SpeciesSums]) -> np.ndarray:
    return np.sqrt(np.maximum(errors, 0) / max(sum(fold.count.sum() for fold in folds), 1))
