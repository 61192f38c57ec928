"""The blocks of a grid's sample under a fold, and the trials that run on one of them.

A trial needs nothing but its block, so it can run wherever that is kept.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from xstpca.layout.cube import Block
from xstpca.methods.local.detail_maps import GridMoments, drivers_of
from xstpca.methods.local.grid import (
    ALL_STEPS,
    GridTile,
    Steps,
    UncoupledField,
    regression_on_others,
    steps_of_reach,
)
from xstpca.methods.local.grid_settings import Choice, settings_of
from xstpca.methods.local.grid_weights import OwnErrors, Weighting, weights_of
from xstpca.methods.local.pixel_detail import PixelMoments, detail_values, moments_by_variable
from xstpca.methods.modes import Modes

# On one `FoldBlock`, an entry for each variable.
UncoupledFields = list[UncoupledField]


@dataclass(frozen=True)
class FoldBlock:
    """One block of the sample, and the observed cells that one ``fold`` hides in it."""

    fold: int
    block: Block
    hidden: np.ndarray
    tile: GridTile

    def __sizeof__(self) -> int:
        """So that a cluster brings the work to it, and does not move it."""
        return int(self.block.values.nbytes)

    @cached_property
    def n_hidden(self) -> np.ndarray:
        """Shape (time, variable)."""
        return np.asarray(np.count_nonzero(self.hidden, axis=2))

    def steps_near_hidden(self, variable: int, reach: int) -> Steps:
        """Those that the estimates of the hidden cells draw on. A trial solves for no others."""
        is_near = ndimage.maximum_filter1d(self.n_hidden[:, variable], 2 * reach + 1) > 0
        return ALL_STEPS if is_near.all() or not is_near.any() else np.flatnonzero(is_near)

    def own_errors(
        self, variable: int, spread: np.ndarray, steps: Steps = ALL_STEPS
    ) -> OwnErrors | None:
        if self.block.error_variance is None:
            return None
        typical_spread = float(np.median(spread[self.tile.support.lattice.inside]))
        return OwnErrors(self.block.error_variance[steps, variable], typical_spread)

    def residuals(
        self,
        modes: Modes,
        weighting: Weighting | None,
        units: np.ndarray,
        overall: tuple[Modes, GridMoments] | None = None,
    ) -> FoldResiduals:
        """Where the sample is only a part, ``overall`` has the modes and moments of all data."""
        axes = self.tile.axes
        window = self.block.window
        hidden = self.hidden
        residual = self.block.values - modes.values(axes, window)
        kept = residual.astype(np.float32)
        kept[hidden] = np.nan
        weights = weights_of(self.block, weighting)
        if overall is None:
            drivers = drivers_of(modes, axes, window.steps)
            moments = moments_by_variable(kept, drivers, weights, units)
        else:
            overall_modes, overall_moments = overall
            drivers = drivers_of(overall_modes, axes, window.steps)
            at_hidden = np.where(
                hidden, self.block.values - overall_modes.values(axes, window), np.nan
            )
            of_hidden = moments_by_variable(at_hidden, drivers, weights, units)
            moments = list(map(PixelMoments.minus, overall_moments.at(window.places), of_hidden))
        held_out = [residual[:, k][hidden[:, k]] for k in range(residual.shape[1])]
        discount = [
            1.0 if maps is None else np.sqrt(maps[hidden[:, k]].clip(max=1))
            for k, maps in enumerate(weights)
        ]
        return FoldResiduals(self, kept, held_out, discount, drivers, moments)

    def score(
        self,
        fold_modes: Sequence[Modes],
        weighting: Weighting | None,
        units: np.ndarray,
        choices: Sequence[Choice],
    ) -> np.ndarray:
        """Shape (step, variable, 2): the `FoldResiduals.step_sums` of each variable by itself."""
        residuals = self.residuals(fold_modes[self.fold], weighting, units)
        return np.stack([residuals.step_sums(*numbered) for numbered in enumerate(choices)], axis=1)


class ResidualSplit(NamedTuple):
    """One variable's residuals as ``detail`` plus ``anomaly``, and the anomalies' ``spread``."""

    anomaly: np.ndarray
    detail: np.ndarray
    spread: np.ndarray


@dataclass(frozen=True)
class FoldResiduals:
    """What the modes leave of one ``fold_block``.

    ``kept`` (time, variable, pixel) is NaN at the hidden cells, whose residuals are in
    ``held_out``. Errors there count by the factor ``discount``, which takes a poor observation's to
    the size of a typical one's. Those two and the ``moments`` of the kept residuals have an entry
    for each variable. Variables help each other through any ``uncoupled`` fields.
    """

    fold_block: FoldBlock
    kept: np.ndarray
    held_out: list[np.ndarray]
    discount: list[np.ndarray | float]
    drivers: np.ndarray
    moments: list[PixelMoments]
    uncoupled: UncoupledFields | None = None

    def __sizeof__(self) -> int:
        return self.fold_block.__sizeof__() + int(self.kept.nbytes)

    def errors_of_modes(self, variable: int) -> np.ndarray:
        return np.asarray(self.held_out[variable] * self.discount[variable])

    def split(self, variable: int, ridge: float, steps: Steps = ALL_STEPS) -> ResidualSplit:
        """Take each pixel's detail off the kept residuals."""
        fitted, _ = self.moments[variable].fit(ridge)
        detail = detail_values(fitted.loadings, self.drivers[steps])
        return ResidualSplit(self.kept[steps, variable] - detail, detail, fitted.spread)

    def errors_of_detail(self, variable: int, ridge: float) -> np.ndarray:
        """Those of the modes and the detail, without a field."""
        fitted, _ = self.moments[variable].fit(ridge)
        detail = detail_values(fitted.loadings, self.drivers)[self.fold_block.hidden[:, variable]]
        return np.asarray((self.held_out[variable] - detail) * self.discount[variable])

    def coupled(self, choices: Sequence[Choice]) -> FoldResiduals:
        """With the fields that the variables are regressed on."""
        fields = []
        for k, choice in enumerate(choices):
            anomaly, _, spread = self.split(k, choice["ridge"])
            errors = self.fold_block.own_errors(k, spread)
            fields.append(
                self.fold_block.tile.uncoupled(settings_of(choice), anomaly, spread, errors)
            )
        return replace(self, uncoupled=fields)

    def errors(self, variable: int, choice: Choice, slopes: np.ndarray | None = None) -> np.ndarray:
        """At the hidden cells. ``slopes`` regress the variable on the others."""
        fold_block = self.fold_block
        settings = settings_of(choice)
        steps = fold_block.steps_near_hidden(variable, steps_of_reach(settings.field))
        anomaly, estimate, spread = self.split(variable, settings.ridge, steps)
        if self.uncoupled is not None and slopes is not None:
            explained = regression_on_others(settings.coupling * slopes, self.uncoupled)[steps]
            anomaly -= explained
            estimate += explained
        own_errors = fold_block.own_errors(variable, spread, steps)
        estimate += fold_block.tile.krige(settings, anomaly, spread, own_errors, steps)
        misfit = self.held_out[variable] - estimate[fold_block.hidden[steps, variable]]
        return np.asarray(misfit * self.discount[variable])

    def step_sums(
        self, variable: int, choice: Choice, slopes: np.ndarray | None = None
    ) -> np.ndarray:
        """The `errors` as a row of (count, squared error) for each step."""
        counts = self.fold_block.n_hidden[:, variable]
        steps = np.repeat(np.arange(len(counts)), counts)
        squares = np.nan_to_num(self.errors(variable, choice, slopes)) ** 2
        return np.column_stack([counts, np.bincount(steps, squares, len(counts))])
