"""Choose a rank or a penalty on held-out cells, whose sums come from the same pass as the rest."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from xstpca.solvers.smc import penalty_path, rank_path
from xstpca.solvers.softimpute import Completion, soft_threshold, softimpute
from xstpca.solvers.species_sums import Sums

# A mode is not worth reading if it adds less than this share of what the best rank explains.
_NEGLIGIBLE_GAIN = 0.03
_PATIENCE = 2
_TUNING_ROWS = 20_000


@dataclass(frozen=True)
class Choice:
    """The setting chosen, and the held-out error of each that was tried."""

    best: float
    tried: np.ndarray
    rmse: np.ndarray


def choose_rank(sums: Sums, folds: Sequence[Sums], largest: int) -> Choice:
    """The smallest rank that explains nearly as much of the `folds` as any."""
    paths = [rank_path(sums.without(fold), largest, tolerance=1e-3) for fold in folds]
    errors = _errors_along(paths, folds)
    zero = np.zeros_like(sums.rhs)
    of_means = sum(fold.error(zero, sums.without(fold).mean(zero)).sum() for fold in folds)
    allowed = errors.min() + _NEGLIGIBLE_GAIN * max(of_means - errors.min(), 0)
    ranks = np.arange(1, len(errors) + 1)
    return Choice(int(ranks[np.argmax(errors <= allowed)]), ranks, _rmse(errors, folds))


def choose_penalty(sums: Sums, folds: Sequence[Sums], rank: int | None) -> Choice:
    """The penalty with the least error on the `folds`, among fits of at most `rank` modes."""
    centred = sums.rhs - sums.ones * sums.mean(np.zeros_like(sums.rhs))
    largest = soft_threshold(centred, 0.0, 1).singular_values.sum()
    penalties = largest * np.geomspace(0.7, 1e-3, 18)
    paths = [penalty_path(sums.without(fold), penalties, rank, tolerance=1e-3) for fold in folds]
    errors = _errors_along(paths, folds)
    best = float(penalties[np.argmin(errors)])
    return Choice(best, penalties[: len(errors)], _rmse(errors, folds))


def tuned_softimpute(values: np.ndarray, seed: int) -> Completion:
    """SoftImpute on centred (row, species), at the penalty that best restores some hidden values.

    The penalty is tuned as a share of the first singular value, which carries over from a sample
    of the rows to all of them.
    """
    rows = values[:: -(-len(values) // _TUNING_ROWS)]
    hidden = ~np.isnan(rows) & (np.random.default_rng(seed).random(rows.shape) < 0.1)
    shares, errors, start = np.geomspace(0.5, 0.01, 10), [], None
    if hidden.any() and np.isnan(values).any():
        kept = np.where(hidden, np.nan, rows)
        for penalty in shares * _first_singular_value(kept):
            fit = softimpute(kept, penalty=penalty, start=start, tolerance=1e-3)
            start = fit.low_rank.matrix()
            errors.append(np.sum((fit.mean + start - rows)[hidden] ** 2))
            if len(errors) - np.argmin(errors) > _PATIENCE:
                break
    share = shares[np.argmin(errors)] if errors else 0.1
    return softimpute(values, penalty=share * _first_singular_value(values))


def _first_singular_value(values: np.ndarray) -> float:
    return float(soft_threshold(np.nan_to_num(values), 0.0, 1).singular_values.sum())


def _errors_along(paths: Sequence[Iterator[Completion]], folds: Sequence[Sums]) -> np.ndarray:
    """Squared errors along the paths, until they have stopped falling."""
    errors: list[float] = []
    for fits in zip(*paths, strict=True):
        pairs = zip(folds, fits, strict=True)
        errors.append(sum(fold.error(fit.low_rank.matrix(), fit.mean).sum() for fold, fit in pairs))
        if len(errors) - np.argmin(errors) > _PATIENCE:
            break
    return np.array(errors)


def _rmse(errors: np.ndarray, folds: Sequence[Sums]) -> np.ndarray:
    return np.sqrt(np.maximum(errors, 0) / max(sum(fold.count.sum() for fold in folds), 1))
