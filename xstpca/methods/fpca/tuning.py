"""Choose fpca's unit, rank and smoothing by the error at held-out values."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from xstpca._runtime import in_parallel, progress_bar
from xstpca.methods.fpca.modes import FpcaModes
from xstpca.methods.fpca.warm_start import UnitDesign, WarmStartFit, errors
from xstpca.methods.local.grid_validator import GridValidator
from xstpca.methods.modes import Diagnostics
from xstpca.validation.search import Ladder, Patience, descend, stepwise_loss, up_or_down

RANKS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32)
_SPACE = tuple(10.0**k for k in range(-3, 6))
_TIME = (1e-6, 1e-4, 1e-2, 1.0, 10.0, 1e2, 1e3, 1e4, 1e5)
# Trial fits only have to rank the settings.
_TOLERANCE, _MAX_ITER = 2e-3, 30
_GAIN = 3e-3
_MORE_MODES = Patience(_GAIN, misses=2, rise=_GAIN)
_FEWER_MODES = Patience(-_GAIN)
# The local field can hide a lack of modes, so their error without it gets a small say too.
_MODES_ALONE = 0.15


@dataclass(frozen=True)
class Candidate:
    """One unit's settings. ``space`` and ``time`` multiply ``UnitDesign.unit_smoothing``."""

    design: UnitDesign
    rank: int
    space: float
    time: float

    @property
    def smoothing(self) -> tuple[float, float]:
        in_space, in_time = self.design.unit_smoothing * [self.space, self.time]
        return float(in_space), float(in_time) if self.design.clock.n_splines > 1 else 0.0


class Tuner:
    """Trials of the modes from the folds' sums or, on a ``validator``, with the local field."""

    def __init__(
        self, shrink: bool, detrend: bool, validator: GridValidator | None, progress: bool | None
    ):
        self.new_path = partial(WarmStartFit, shrink=shrink, detrend=detrend)
        self.validator, self.bar = validator, progress_bar(progress, "choosing settings")
        self.tried: dict[Candidate, tuple[float, float]] = {}  # the loss and the RMSE
        self._paths: dict[int, list[WarmStartFit]] = {}

    def modes(self, choice: Candidate) -> list[FpcaModes]:
        """The modes that each fold gives, starting from the last trial of the same unit."""
        design = choice.design
        if id(design) not in self._paths:
            self._paths[id(design)] = [self.new_path(design, f.kept) for f in design.reduced.folds]
        design.system(choice.smoothing)
        paths = self._paths[id(design)]
        return in_parallel(
            lambda p: p.fit(choice.smoothing, choice.rank, _TOLERANCE, _MAX_ITER), paths
        )

    def loss(self, choice: Candidate) -> float:
        if choice not in self.tried:
            self.tried[choice] = self._trial(choice)
            self.bar.update()
        return self.tried[choice][0]

    def _trial(self, choice: Candidate) -> tuple[float, float]:
        modes, reduced = self.modes(choice), choice.design.reduced
        pairs = zip(reduced.folds, modes, strict=True)
        rows = np.concatenate([errors(fold.hidden, own, reduced.axes) for fold, own in pairs])
        alone = stepwise_loss(rows)
        if self.validator is not None:
            rows = self.validator.score(self.validator.residuals(lambda case: modes[case.fold]))
            rows[..., 1] /= reduced.baseline.scale**2
        count, error = rows.sum(axis=0).T
        rmse = np.sqrt(error @ reduced.baseline.scale**2 / max(count.sum(), 1e-300))
        loss = float(stepwise_loss(rows) ** (1 - _MODES_ALONE) * alone**_MODES_ALONE)
        return loss, float(rmse)

    def improve(
        self, choice: Candidate, ranks: list[int], smoothing: bool, rounds: int
    ) -> Candidate:
        """Search the ``ranks``, and the smoothing if it is free, in turn."""
        ladders = {}
        if smoothing:
            ladders["space"] = Ladder(_SPACE, flat=self.validator is None)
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
        if self.validator is None:  # with no local field the smoothing matters more: look closer
            start = {"space": choice.space, "time": choice.time}
            near = {
                name: Ladder((start[name] / 3, start[name], start[name] * 3)) for name in ladders
            }
            best = descend(with_smoothing, start, near, 1, _GAIN / 10)
            choice = replace(choice, space=best["space"], time=best["time"])
        return choice

    def choose(self, starts: list[tuple[Candidate, list[int]]], smoothing: bool) -> Candidate:
        """Settle the first unit with its local field. Pursue another only if it starts close."""
        (best, ranks), others = starts[0], starts[1:]
        if (validator := self.validator) is not None:
            modes = self.modes(best)
            validator.tune(validator.residuals(lambda case: modes[case.fold]), 1, coupled=False)
        best = self.improve(best, ranks, smoothing, 2)
        for choice, ranks in others:
            choice = replace(choice, space=best.space)
            if self.loss(choice) < self.loss(best) * (1.1 if validator is None else 1.01):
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
    return up_or_down(loss, ranks, start, _MORE_MODES, _FEWER_MODES)


def first_choice(
    design: UnitDesign, ranks: list[int], smoothing: tuple[float, float] | None
) -> Candidate:
    """Where the search starts: a few modes, smoothed over about one element."""
    rank = max([own for own in ranks if own <= 3] or ranks[:1])
    choice = Candidate(design, rank, 1.0, 1e-4)
    if smoothing is None:
        return choice
    space, time = np.divide(smoothing, design.unit_smoothing)
    return replace(choice, space=float(space), time=float(time))
