"""Choose fpca's unit, rank and smoothing by the error at held-out values."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np

from xstpca._runtime import in_parallel, progress_bar
from xstpca.methods.fpca.modes import FpcaModes
from xstpca.methods.fpca.warm_start import UnitDesign, WarmStartFit, squared_errors
from xstpca.methods.local.grid_validator import GridValidator
from xstpca.methods.modes import Diagnostics
from xstpca.validation.search import Ladder, Patience, descend, stepwise_loss, up_or_down

# The values that are tried. The smoothings are multiples of ``UnitDesign.reference_smoothing``.
RANKS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32)
_SPACE_FACTORS = tuple(10.0**k for k in range(-3, 6))
_TIME_FACTORS = (1e-6, 1e-4, 1e-2, 1.0, 10.0, 1e2, 1e3, 1e4, 1e5)
# The vertical scale moves by this factor at a time, and no more often than this.
_VERTICAL_RATIO = 2.5
_MOST_VERTICAL_MOVES = 5
# The search starts from a few modes, smoothed over about one element and hardly at all in time.
_FIRST_RANK = 3
_FIRST_SPACE_FACTOR = 1.0
_FIRST_TIME_FACTOR = 1e-4
# Trial fits only have to rank the settings.
_TRIAL_TOLERANCE = 2e-3
_TRIAL_MAX_ITER = 30
# The share of the loss that a change of settings must save, not to count as noise. A judgement.
_LEAST_GAIN = 3e-3
_MORE_MODES = Patience(_LEAST_GAIN, misses=2, rise=_LEAST_GAIN)
_FEWER_MODES = Patience(-_LEAST_GAIN)
# The closer look at the smoothing goes about half a decade each way, and takes smaller gains.
_FINE_RATIO = 3
_LEAST_FINE_GAIN = _LEAST_GAIN / 10
# The local field can hide a lack of modes, so their error without it gets a small say too.
_WEIGHT_OF_MODES_ALONE = 0.15
# Another unit is tuned only if its first loss is below this multiple of the best. Judgements.
_PROMISING_RATIO = 1.1
_PROMISING_RATIO_WITH_FIELD = 1.01
# It wins only below this multiple. Single steps, which come first, are the safer unit, since they
# need no full cycle of new data.
_WINNING_RATIO = 0.995
_TINY = 1e-300  # guards against division by zero


@dataclass(frozen=True)
class TrialSettings:
    """A unit, a rank, and the smoothing as factors on ``UnitDesign.reference_smoothing``."""

    design: UnitDesign
    rank: int
    space_factor: float
    time_factor: float

    @property
    def smoothing(self) -> tuple[float, float]:
        """(λ_D, λ_T)."""
        in_space, in_time = self.design.reference_smoothing * [self.space_factor, self.time_factor]
        has_time_basis = self.design.unit_basis.n_splines > 1
        return float(in_space), float(in_time) if has_time_basis else 0.0

    @property
    def factors(self) -> dict[str, float]:
        return {"space": self.space_factor, "time": self.time_factor}

    def with_factors(self, factors: dict[str, float]) -> TrialSettings:
        return replace(self, space_factor=factors["space"], time_factor=factors["time"])


class Tuner:
    """Trials of the modes from the folds' sums or, on a ``validator``, with the local field.

    If it ``stretches``, the vertical scale is searched along with the smoothing.
    """

    def __init__(
        self,
        shrink: bool,
        detrend: bool,
        validator: GridValidator | None,
        progress: bool | None,
        stretches: bool = False,
    ):
        self.new_fit = partial(WarmStartFit, shrink=shrink, detrend=detrend)
        self.validator = validator
        self.stretches = stretches
        self.bar = progress_bar(progress, "choosing settings")
        self.tried: dict[TrialSettings, tuple[float, float]] = {}  # the loss and the RMSE
        self._fold_fits: dict[int, list[WarmStartFit]] = {}  # by the id of their design

    def fold_modes(self, settings: TrialSettings) -> list[FpcaModes]:
        """The modes that each fold gives, starting from the last trial of the same unit."""
        design = settings.design
        if id(design) not in self._fold_fits:
            folds = design.reduced.folds
            self._fold_fits[id(design)] = [self.new_fit(design, fold.kept) for fold in folds]
        design.system(settings.smoothing)  # factorised once, before the threads share it

        def refit(fold_fit: WarmStartFit) -> FpcaModes:
            return fold_fit.fit(
                settings.smoothing, settings.rank, _TRIAL_TOLERANCE, _TRIAL_MAX_ITER
            )

        by_fold = zip(
            in_parallel(refit, self._fold_fits[id(design)]), design.reduced.folds, strict=True
        )
        return [replace(modes, fixed_effects=fold.fixed_effects) for modes, fold in by_fold]

    def loss(self, settings: TrialSettings) -> float:
        if settings not in self.tried:
            self.tried[settings] = self._loss_and_rmse(settings)
            self.bar.update()
        return self.tried[settings][0]

    def _loss_and_rmse(self, settings: TrialSettings) -> tuple[float, float]:
        reduced = settings.design.reduced
        variance = reduced.fixed_effects.scale**2
        fold_modes = self.fold_modes(settings)
        pairs = zip(reduced.folds, fold_modes, strict=True)
        by_step = np.concatenate(
            [squared_errors(fold.hidden, modes, reduced.axes) for fold, modes in pairs]
        )
        loss_of_modes = stepwise_loss(by_step)
        validator = self.validator
        if validator is not None:
            by_step = validator.score(fold_modes)
            by_step[..., 1] /= variance
        count, error = by_step.sum(axis=0).T
        rmse = np.sqrt(error @ variance / max(count.sum(), _TINY))
        weight = _WEIGHT_OF_MODES_ALONE
        loss = stepwise_loss(by_step) ** (1 - weight) * loss_of_modes**weight
        return float(loss), float(rmse)

    def _best_smoothing(
        self, settings: TrialSettings, ladders: dict[str, Ladder], gain: float
    ) -> TrialSettings:
        def loss_with(factors: dict[str, float]) -> float:
            return self.loss(settings.with_factors(factors))

        return settings.with_factors(descend(loss_with, settings.factors, ladders, 1, gain))

    def _best_vertical_scale(self, settings: TrialSettings, in_space: Ladder) -> TrialSettings:
        """Each is tried at its own best smoothing: a better scale often gains only with more."""
        design = settings.design
        start = design.reduced.basis.vertical_scale
        assert start is not None

        @cache
        def moved(n_moves: int) -> TrialSettings:
            if not n_moves:
                return settings
            reduced = design.reduced.stretched(start * _VERTICAL_RATIO**n_moves)
            last = moved(n_moves - np.sign(n_moves))
            stretched = replace(last, design=UnitDesign(reduced, design.unit_basis))
            return self._best_smoothing(stretched, {"space": in_space}, _LEAST_GAIN)

        moves = range(-_MOST_VERTICAL_MOVES, _MOST_VERTICAL_MOVES + 1)
        patience = Patience(_LEAST_GAIN)
        return moved(up_or_down(lambda n: self.loss(moved(n)), moves, 0, patience, patience))

    def _best_rank(self, settings: TrialSettings, ranks: list[int]) -> TrialSettings:
        """Climb while more modes clearly help; if none do, drop those that are not missed."""

        def loss_with(rank: int) -> float:
            return self.loss(replace(settings, rank=rank))

        best = up_or_down(loss_with, ranks, settings.rank, _MORE_MODES, _FEWER_MODES)
        return replace(settings, rank=best)

    def improve(
        self, settings: TrialSettings, ranks: list[int], tune_smoothing: bool, rounds: int
    ) -> TrialSettings:
        """Search the smoothing, if it is left open, and the ``ranks`` in turn."""
        ladders = {}
        if tune_smoothing:
            ladders["space"] = Ladder(_SPACE_FACTORS, flat=self.validator is None)
            if settings.design.unit_basis.n_splines > 1:
                ladders["time"] = Ladder(_TIME_FACTORS, flat=True)
        for _ in range(rounds):
            smoothed = self._best_smoothing(settings, ladders, _LEAST_GAIN)
            if self.stretches:
                smoothed = self._best_vertical_scale(smoothed, ladders["space"])
            settings = self._best_rank(smoothed, ranks)
            if settings == smoothed:
                break
        if self.validator is None:  # with no local field the smoothing matters more: look closer
            fine_ladders = {
                name: Ladder((factor / _FINE_RATIO, factor, factor * _FINE_RATIO))
                for name, factor in settings.factors.items()
                if name in ladders
            }
            settings = self._best_smoothing(settings, fine_ladders, _LEAST_FINE_GAIN)
        return settings

    def choose(
        self, starts: list[tuple[TrialSettings, list[int]]], tune_smoothing: bool
    ) -> TrialSettings:
        """Settle the first unit with its local field. Pursue another only if it starts close.

        ``starts`` holds each unit's first settings and its ranks.
        """
        best, ranks = starts[0]
        validator = self.validator
        if validator is not None:
            modes = self.fold_modes(best)
            if modes:
                validator.weigh(modes[0])
            validator.tune(validator.residuals(validator.by_block(modes)), 1, coupled=False)
        best = self.improve(best, ranks, tune_smoothing, rounds=2)
        promising_ratio = _PROMISING_RATIO if validator is None else _PROMISING_RATIO_WITH_FIELD
        for rival, ranks in starts[1:]:
            rival = replace(rival, space_factor=best.space_factor)
            if self.loss(rival) < self.loss(best) * promising_ratio:
                rival = self.improve(rival, ranks, tune_smoothing, rounds=1)
                if self.loss(rival) < _WINNING_RATIO * self.loss(best):
                    best = rival
        return best

    def diagnostics(self, scale: float) -> Diagnostics:
        trials = list(self.tried)
        columns: dict[str, list] = {
            "rmse": [rmse * scale for _, rmse in self.tried.values()],
            "loss": [loss for loss, _ in self.tried.values()],
            "period": [str(trial.design.unit_basis.period or "step") for trial in trials],
            "n_modes": [trial.rank for trial in trials],
            "smoothing": [trial.smoothing[0] for trial in trials],
            "time_smoothing": [trial.smoothing[1] for trial in trials],
        }
        if self.stretches:
            columns["vertical_scale"] = [t.design.reduced.basis.vertical_scale for t in trials]
        return {
            f"trial_{name}": ("trial", np.array(column))
            for name, column in columns.items()
            if column
        }


def first_settings(
    design: UnitDesign, ranks: list[int], smoothing: tuple[float, float] | None
) -> TrialSettings:
    """Where the search starts: at (λ_D, λ_T), if a ``smoothing`` is given."""
    first_rank = max([rank for rank in ranks if rank <= _FIRST_RANK] or ranks[:1])
    if smoothing is None:
        return TrialSettings(design, first_rank, _FIRST_SPACE_FACTOR, _FIRST_TIME_FACTOR)
    space_factor, time_factor = np.divide(smoothing, design.reference_smoothing)
    return TrialSettings(design, first_rank, float(space_factor), float(time_factor))
