"""Try modes and local settings together on the held-out gaps of a grid's sample."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from xstpca._runtime import in_parallel
from xstpca.blocks.schedulers import active_client
from xstpca.blocks.store import Store
from xstpca.fields import markov
from xstpca.fields.markov_direction import direction_of
from xstpca.geometry.dense import DenseSpace
from xstpca.methods.fit_data import FitData
from xstpca.methods.local import grid_settings
from xstpca.methods.local.detail_maps import GridMoments
from xstpca.methods.local.fold_blocks import FoldBlock, FoldResiduals
from xstpca.methods.local.grid import GridTile
from xstpca.methods.local.grid_settings import Choice
from xstpca.methods.local.grid_weights import Weighting, weights_of
from xstpca.methods.modes import Modes
from xstpca.validation.holdout import Holdout
from xstpca.validation.search import CLEAR_GAIN, descend, stepwise_loss

# Cells that one trial of the local field may solve for, over all folds, if the data are small.
_TRIAL_CELLS = 1_000_000

# Added to the count of each pair of variables, so that one seldom seen together correlates less.
_COUPLING_PRIOR_CELLS = 20
# Added to the eigenvalues of the correlations, so that near copies of a variable can be inverted.
_COUPLING_RIDGE = 0.02
# A guard against dividing by zero, for a variable without anomalies.
_LEAST_RMS = 1e-150

# The errors of values with less of the mean weight would drown the variogram's direction.
_LEAST_WEIGHT_FOR_DIRECTION = 0.5


def tuning_folds(fit_data: FitData) -> list[Holdout]:
    """As many of the folds as a trial can afford. A large data set needs no more than one."""
    n_steps, n_species, _ = fit_data.axes.shape
    n_cells = n_steps * n_species * int(fit_data.axes.inside.sum())
    return fit_data.folds(most=max(1, _TRIAL_CELLS // n_cells))


class GridValidator:
    """The sample under some folds, on which modes and local settings are tried together.

    Lists of residuals and of errors have an entry for each of ``fold_blocks``.
    ``choices`` has each variable's best settings so far, and ``slopes`` its regression on the
    others. ``weighting`` is None until `weigh` finds that the values have errors of their own.
    ``component_ridges`` has, by variable, any ridge that the components' detail is fitted under.
    Trials of large lazy data run on any cluster.
    """

    def __init__(self, fit_data: FitData, holdouts: Sequence[Holdout]) -> None:
        axes = fit_data.axes
        assert isinstance(axes.space, DenseSpace)
        self.fit_data = fit_data
        self.axes = axes
        self.pixel_area = axes.space.typical_area(axes.inside)
        self.step_spacing = 1.0 if axes.time is None else axes.time.spacing
        self.fold_blocks: list[FoldBlock] = []
        for block in fit_data.sample:
            tile = GridTile(axes, block.window, self.pixel_area, self.step_spacing)
            for fold, holdout in enumerate(holdouts):
                hidden = holdout.hidden(axes, block.window) & ~np.isnan(block.values)
                if hidden.any():
                    self.fold_blocks.append(FoldBlock(fold, block, hidden, tile))
        n_variables = len(axes.species)
        self.choices = [grid_settings.first_choice(axes.shape[0]) for _ in range(n_variables)]
        self.slopes = np.zeros((n_variables, n_variables))
        self.weighting: Weighting | None = None
        self.component_ridges: dict[int, float] = {}
        self.settings_are_given = fit_data.settings.local_field is not None
        if fit_data.settings.local_field is not None:
            self._adopt(fit_data.settings.local_field)

    @property
    def local_field(self) -> dict[str, Any]:
        """The settings, as the option of that name."""
        public_choices = [
            grid_settings.as_option(choice, self.axes.space.is_volume) for choice in self.choices
        ]
        for k, ridge in self.component_ridges.items():
            public_choices[k][grid_settings.COMPONENT_KEY] = ridge
        if not self.axes.has_species:
            return public_choices[0]
        rows = zip(self.axes.species, public_choices, self.slopes.tolist(), strict=True)
        return {name: choice | {"slopes": slopes} for name, choice, slopes in rows}

    def _adopt(self, local_field: Mapping[str, Any]) -> None:
        """Take the settings from the option ``local_field``."""
        try:
            for k, name in enumerate(self.axes.species):
                given = local_field[name] if self.axes.has_species else local_field
                self.choices[k] = grid_settings.from_option(given)
                self.slopes[k] = given.get("slopes", 0.0)
                if grid_settings.COMPONENT_KEY in given:
                    self.component_ridges[k] = float(given[grid_settings.COMPONENT_KEY])
                    if not self.component_ridges[k] > 0:
                        raise ValueError
        except (KeyError, TypeError, ValueError):
            keys = ", ".join(grid_settings.PUBLIC_KEYS.values())
            raise ValueError(
                'local_field must be model.params["local_field"] of a fit to the same variables: '
                f"a number from 0 for each of {keys} (anisotropy from 1). Or leave it out."
            ) from None

    def weigh(self, modes: Modes) -> None:
        """From now on, weigh the values by their own errors beside what ``modes`` leave."""
        residuals = [
            replace(block, values=block.values - modes.values(self.axes, block.window))
            for block in self.fit_data.sample
            if block.error_variance is not None
        ]
        self.weighting = Weighting.of(residuals) if residuals else None

    def by_block(self, fold_modes: Sequence[Modes]) -> list[Modes]:
        return [fold_modes[fold_block.fold] for fold_block in self.fold_blocks]

    def residuals(
        self, block_modes: Sequence[Modes], overall: tuple[Modes, GridMoments] | None = None
    ) -> list[FoldResiduals]:
        """Those of each block under its modes; see `FoldBlock.residuals`."""

        def of_block(pair: tuple[FoldBlock, Modes]) -> FoldResiduals:
            fold_block, modes = pair
            return fold_block.residuals(modes, self.weighting, self.fit_data.survey.scale, overall)

        return in_parallel(of_block, list(zip(self.fold_blocks, block_modes, strict=True)))

    def coupled(self, residuals: list[FoldResiduals]) -> list[FoldResiduals]:
        """With what the variables are regressed on, under the settings chosen so far."""
        return in_parallel(lambda of_block: of_block.coupled(self.choices), residuals)

    def errors(self, residuals: list[FoldResiduals], variable: int) -> list[np.ndarray]:
        """One variable's errors at the hidden cells of each block, under the chosen settings."""
        trial = variable, self.choices[variable], self.slopes[variable]
        return in_parallel(lambda of_block: of_block.errors(*trial), residuals)

    def _dealt(self, items: Sequence[Any]) -> Store:
        """Small data stay here, since a cluster takes longer to answer than they do."""
        is_large = self.fit_data.cube.is_lazy and not self.fit_data.is_small
        return Store.dealt(items, active_client() if is_large else None)

    @cached_property
    def _dealt_blocks(self) -> Store:
        return self._dealt(self.fold_blocks)

    def score(self, fold_modes: Sequence[Modes]) -> np.ndarray:
        """Rows of (count, squared error) for each variable, under the settings chosen so far."""
        trial = fold_modes, self.weighting, self.fit_data.survey.scale, self.choices
        by_block = self._dealt_blocks.gather(FoldBlock.score, *trial)
        return np.concatenate([np.zeros((0, len(self.choices), 2)), *by_block])

    def tune(self, residuals: list[FoldResiduals], rounds: int, coupled: bool) -> None:
        """Improve each variable's settings, one at a time; if ``coupled``, beside the others."""
        if self.settings_are_given:
            return
        coupled = coupled and len(self.choices) > 1 and bool(residuals)
        if coupled:
            residuals = self.coupled(residuals)
            self.slopes = _slopes_between_variables(residuals, len(self.choices))
        ladders = grid_settings.open_ladders(
            self.axes.shape[0],
            coupled=coupled,
            has_own_errors=self.weighting is not None,
            is_volume=self.axes.space.is_volume,
        )
        dealt = self._dealt(residuals)
        for k, choice in enumerate(self.choices):

            def loss(candidate: Choice, variable: int = k) -> float:
                trial = variable, candidate, self.slopes[variable]
                by_block = dealt.gather(FoldResiduals.step_sums, *trial)
                return stepwise_loss(np.concatenate([np.zeros((0, 2)), *by_block]))

            start, variable_ladders = markov.along(self._direction(residuals, k), choice, ladders)
            self.choices[k] = descend(loss, start, variable_ladders, rounds, CLEAR_GAIN)

    def _direction(self, residuals: list[FoldResiduals], variable: int) -> float | None:
        """That of the anomalies under one fold, since the others keep much the same values."""
        ridge = self.choices[variable]["ridge"]
        patches = []
        for fold_block, block_residuals in zip(self.fold_blocks, residuals, strict=True):
            if fold_block.fold == self.fold_blocks[0].fold:
                anomaly = block_residuals.split(variable, ridge).anomaly
                weights = weights_of(fold_block.block, self.weighting)[variable]
                if weights is not None:
                    anomaly[weights < _LEAST_WEIGHT_FOR_DIRECTION] = np.nan
                patches.append((anomaly, fold_block.tile.support.lattice))
        return direction_of(patches)


def _slopes_between_variables(coupled: list[FoldResiduals], n_variables: int) -> np.ndarray:
    """Regress each variable's anomalies on the others', from the cells where pairs are observed.

    With P the inverse of the correlations, the slope of variable i on j is −P[i, j] / P[i, i].
    """
    by_block = [
        [variable.anomaly.ravel() for variable in block.uncoupled or ()] for block in coupled
    ]
    anomalies = np.concatenate(by_block, axis=1, dtype=float)
    observed = (~np.isnan(anomalies)).astype(float)
    anomalies = np.nan_to_num(anomalies)
    rms = np.sqrt((anomalies**2).sum(axis=1) / (observed.sum(axis=1) + 1)) + _LEAST_RMS
    anomalies /= rms[:, None]
    correlations = anomalies @ anomalies.T / (observed @ observed.T + _COUPLING_PRIOR_CELLS)
    # Correlations that rest on different cells can have negative eigenvalues.
    eigenvalues, eigenvectors = np.linalg.eigh(correlations)
    precision = eigenvectors / (eigenvalues.clip(0) + _COUPLING_RIDGE) @ eigenvectors.T
    standardized_slopes = np.eye(n_variables) - precision / np.diag(precision)[:, None]
    return np.asarray(standardized_slopes * rms[:, None] / rms)
