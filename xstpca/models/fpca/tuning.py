"""Choose fpca's unit, rank and smoothing by the error at held-out values."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from xstpca._runtime import in_parallel, progress_bar
from xstpca.models.fpca.modes import FpcaModes
from xstpca.models.fpca.path import Design, Path, errors
from xstpca.models.modes import Diagnostics
from xstpca.models.remainders.grid_bench import Bench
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

    @property
    def smoothing(self) -> tuple[float, float]:
        in_space, in_time = self.design.unit_smoothing * [self.space, self.time]
        return float(in_space), float(in_time) if self.design.clock.n_splines > 1 else 0.0


class Tuner:
    """Trials of the modes alone, from the folds' sums; or, on a ``bench``, with the local field."""

    def __init__(self, shrink: bool, detrend: bool, bench: Bench | None, progress: bool | None):
        self.new_path = partial(Path, shrink=shrink, detrend=detrend)
        self.bench, self.bar = bench, progress_bar(progress, "choosing settings")
        self.tried: dict[Choice, tuple[float, float]] = {}  # the loss and the RMSE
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
        if choice not in self.tried:
            self.tried[choice] = self._trial(choice)
            self.bar.update()
        return self.tried[choice][0]

    def _trial(self, choice: Choice) -> tuple[float, float]:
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
        return loss, float(rmse)

    def improve(self, choice: Choice, ranks: list[int], smoothing: bool, rounds: int) -> Choice:
        """Search the ``ranks``, and the smoothing if it is free, in turn."""
        ladders = {}
        if smoothing:
            ladders["space"] = Ladder(_SPACE, flat=self.bench is None)
            if choice.design.clock.n_splines > 1:
                ladders["time"] = Ladder(_TIME, flat=True)

        def with_smoothing(own: dict[str, float]) -> float:
            return self.loss(replace(choice, space=own["space"], time=own["time"]))

        def with_rank(rank: int) -> float:
            return self.loss(replace(choice, rank=rank))

        for _ in range(rounds):
            start = {"space": choice.space, "time": choice.time}
            best = descend(with_smoothing, start, ladders, 1, _GAIN)
            before = choice = replace(choice, space=best["space"], time=best["time"])
            choice = replace(choice, rank=_best_rank(with_rank, ranks, choice.rank))
            if choice == before:
                break
        if self.bench is None:  # with no local field the smoothing matters more: look closer
            start = {"space": choice.space, "time": choice.time}
            near = {
                name: Ladder((start[name] / 3, start[name], start[name] * 3)) for name in ladders
            }
            best = descend(with_smoothing, start, near, 1, _GAIN / 10)
            choice = replace(choice, space=best["space"], time=best["time"])
        return choice

    def choose(self, starts: list[tuple[Choice, list[int]]], smoothing: bool) -> Choice:
        """Settle the first unit with its local field. Pursue another only if it starts close."""
        (best, ranks), others = starts[0], starts[1:]
        if (bench := self.bench) is not None:
            modes = self.modes(best)
            bench.tune(bench.residuals(lambda case: modes[case.fold]), 1, coupled=False)
        best = self.improve(best, ranks, smoothing, 2)
        for choice, ranks in others:
            choice = replace(choice, space=best.space)
            if self.loss(choice) < self.loss(best) * (1.1 if bench is None else 1.01):
                choice = self.improve(choice, ranks, smoothing, 1)
                # Single steps are the safer unit, since they need no full cycle of new data.
                best = choice if self.loss(choice) < 0.995 * self.loss(best) else best
        return best

    def diagnostics(self, scale: float) -> Diagnostics:
        choices = list(self.tried)
        columns = {
            "rmse": [rmse * scale for _, rmse in self.tried.values()],
            "loss": [loss for loss, _ in self.tried.values()],
            "period": [str(choice.design.clock.period or "step") for choice in choices],
            "n_modes": [choice.rank for choice in choices],
            "smoothing": [choice.smoothing[0] for choice in choices],
            "time_smoothing": [choice.smoothing[1] for choice in choices],
        }
        return {f"trial_{name}": ("trial", np.array(own)) for name, own in columns.items() if own}


def _best_rank(loss: Callable[[int], float], ranks: list[int], start: int) -> int:
    """Climb while more modes clearly help; if none do, drop those that are not missed."""
    best, misses = start, 0
    for rank in (own for own in ranks if own > start):
        if loss(rank) < loss(best) * (1 - _GAIN):
            best, misses = rank, 0
        elif (misses := misses + 1) == 2 or loss(rank) > loss(best) * (1 + _GAIN):
            break
    for rank in (own for own in reversed(ranks) if own < start) if best == start else ():
        if loss(rank) > min(loss(start), loss(best)) * (1 + _GAIN):
            break
        best = rank
    return best


def first_choice(design: Design, ranks: list[int], smoothing: tuple[float, float] | None) -> Choice:
    """Where the search starts: a few modes, smoothed over about one element."""
    rank = max([own for own in ranks if own <= 3] or ranks[:1])
    choice = Choice(design, rank, 1.0, 1e-4)
    if smoothing is None:
        return choice
    space, time = np.divide(smoothing, design.unit_smoothing)
    return replace(choice, space=float(space), time=float(time))
