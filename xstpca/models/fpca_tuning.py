"""Choose fpca's unit, rank and smoothing by the error at held-out values."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from xstpca._runtime import in_parallel, progress_bar
from xstpca.models.fpca_modes import FpcaModes
from xstpca.models.fpca_path import Design, Path, errors
from xstpca.models.grid_remainder import Bench
from xstpca.models.modes import Diagnostics
from xstpca.validation.search import Ladder, descend, stepwise_loss

RANKS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32)
_SPACE = tuple(10.0**k for k in range(-3, 6))
_TIME = (1e-6, 1e-4, 1e-2, 1.0, 10.0, 1e2, 1e3, 1e4, 1e5)
# Trial fits only have to rank the settings.
_TOLERANCE, _MAX_ITER = 2e-3, 30
_GAIN = 3e-3
# The local field can hide a lack of modes, so their error without it gets a small say too.
_MODES_ALONE = 0.15


@dataclass(frozen=True)
class Choice:
    """One unit's settings. ``space`` and ``time`` multiply ``Design.unit_smoothing``."""

    design: Design
    rank: int
    space: float
    time: float
    loss: float = np.inf

    @property
    def smoothing(self) -> tuple[float, float]:
        in_space, in_time = self.design.unit_smoothing * [self.space, self.time]
        return float(in_space), float(in_time) if self.design.clock.n_splines > 1 else 0.0


class Tuner:
    """Trials of the modes alone, from the folds' sums; or, on a ``bench``, with the local field."""

    def __init__(self, shrink: bool, detrend: bool, bench: Bench | None, progress: bool | None):
        self.new_path = partial(Path, shrink=shrink, detrend=detrend)
        self.bench, self.bar = bench, progress_bar(progress, "choosing settings")
        self.tried: list[tuple[Choice, float]] = []  # with the RMSE
        self._paths: dict[int, list[Path]] = {}

    def modes(self, choice: Choice) -> list[FpcaModes]:
        """The modes that each fold gives, starting from the last trial of the same unit."""
        design = choice.design
        if id(design) not in self._paths:
            self._paths[id(design)] = [self.new_path(design, f.kept) for f in design.reduced.folds]
        design.system(choice.smoothing)
        paths = self._paths[id(design)]
        return in_parallel(
            lambda p: p.fit(choice.smoothing, choice.rank, _TOLERANCE, _MAX_ITER), paths
        )

    def loss(self, choice: Choice) -> float:
        modes, reduced = self.modes(choice), choice.design.reduced
        pairs = zip(reduced.folds, modes, strict=True)
        rows = np.concatenate([errors(fold.hidden, own, reduced.axes) for fold, own in pairs])
        alone = stepwise_loss(rows)
        if self.bench is not None:
            rows = self.bench.score(self.bench.residuals(lambda case: modes[case.fold]))
            rows[..., 1] /= reduced.baseline.scale**2
        count, error = rows.sum(axis=0).T
        rmse = np.sqrt(error @ reduced.baseline.scale**2 / max(count.sum(), 1e-300))
        loss = float(stepwise_loss(rows) ** (1 - _MODES_ALONE) * alone**_MODES_ALONE)
        self.tried.append((replace(choice, loss=loss), float(rmse)))
        self.bar.update()
        return loss

    def improve(self, choice: Choice, ranks: list[int], smoothing: bool, rounds: int) -> Choice:
        """Search the ``ranks``, and the smoothing if it is free."""
        ladders = {}
        if smoothing:
            ladders["space"] = Ladder(_SPACE, flat=self.bench is None)
            if choice.design.clock.n_splines > 1:
                ladders["time"] = Ladder(_TIME, flat=True)
        losses = {(choice.rank, choice.space, choice.time): choice.loss}

        def loss(rank: int, space: float, time: float) -> float:
            if losses.get((rank, space, time), np.inf) == np.inf:
                losses[rank, space, time] = self.loss(Choice(choice.design, rank, space, time))
            return losses[rank, space, time]

        rank, best = choice.rank, {"space": choice.space, "time": choice.time}
        for _ in range(rounds):
            before = rank
            best = descend(lambda c, rank=rank: loss(rank, **c), best, ladders, 1, _GAIN)  # type: ignore[misc]
            rank = _best_rank(partial(loss, **best), ranks, rank)
            if rank == before:
                break
        return Choice(choice.design, rank, best["space"], best["time"], loss(rank, **best))

    def diagnostics(self, scale: float) -> Diagnostics:
        choices = [choice for choice, _ in self.tried]
        columns = {
            "rmse": [rmse * scale for _, rmse in self.tried],
            "loss": [choice.loss for choice in choices],
            "period": [str(choice.design.clock.period or "step") for choice in choices],
            "n_modes": [choice.rank for choice in choices],
            "smoothing": [choice.smoothing[0] for choice in choices],
            "time_smoothing": [choice.smoothing[1] for choice in choices],
        }
        return {f"trial_{name}": ("trial", np.array(own)) for name, own in columns.items() if own}


def _best_rank(loss: partial[float], ranks: list[int], rank: int) -> int:
    """Climb while more modes clearly help; else drop those that do not."""
    start, misses = rank, 0
    for higher in (own for own in ranks if own > start):
        if loss(higher) < loss(rank) * (1 - _GAIN):
            rank, misses = higher, 0
        elif (misses := misses + 1) == 2 or loss(higher) > loss(rank) * (1 + _GAIN):
            break
    for lower in (own for own in reversed(ranks) if own < start == rank):
        if loss(lower) > loss(start) * (1 + _GAIN):
            break
        return (
            _best_rank(loss, [own for own in ranks if own <= lower], lower)
            if lower > ranks[0]
            else lower
        )
    return rank


def first_choice(design: Design, ranks: list[int], smoothing: tuple[float, float] | None) -> Choice:
    """Where the search starts: a few modes, smoothed over about one element."""
    rank = max([own for own in ranks if own <= 3] or ranks[:1])
    choice = Choice(design, rank, 1.0, 1e-4)
    if smoothing is None:
        return choice
    space, time = np.divide(smoothing, design.unit_smoothing)
    return replace(choice, space=float(space), time=float(time))
