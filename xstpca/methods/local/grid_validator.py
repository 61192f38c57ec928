"""Try modes and local settings together on the held-out gaps of a grid's sample."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from xstpca._runtime import in_parallel
from xstpca.fields import markov
from xstpca.fields.markov_direction import direction_of
from xstpca.geometry.grid import Grid
from xstpca.layout.axes import Axes
from xstpca.layout.cube import Block
from xstpca.methods.fit_data import FitData
from xstpca.methods.local import grid_settings
from xstpca.methods.local.grid import GridTile, UncoupledField, regression_on_others, with_constant
from xstpca.methods.local.grid_settings import Choice, settings_of
from xstpca.methods.local.grid_weights import OwnErrors, Weighting, weights_of
from xstpca.methods.local.pixel_detail import PixelMoments, detail_values, moments_by_variable
from xstpca.methods.modes import Modes
from xstpca.validation.holdout import Holdout
from xstpca.validation.search import CLEAR_GAIN, descend, stepwise_loss

# Cells that one trial of the local field may solve for, over all folds, if the data are small.
_TRIAL_CELLS = 1_000_000

# Each driver costs a map of loadings for each variable, so a large grid gets fewer.
_MOST_DRIVERS = 12
_MOST_DRIVERS_ON_LARGE_GRID = 6
_LARGE_GRID_PIXELS = 250_000
# A pixel's regression needs several steps for each of its drivers. A judgement.
_STEPS_PER_DRIVER = 4

# Added to the count of each pair of variables, so that one seldom seen together correlates less.
_COUPLING_PRIOR_CELLS = 20
# Added to the eigenvalues of the correlations, so that near copies of a variable can be inverted.
_COUPLING_RIDGE = 0.02
# A guard against dividing by zero, for a variable without anomalies.
_LEAST_RMS = 1e-150

# The errors of values with less of the mean weight would drown the variogram's direction.
_LEAST_WEIGHT_FOR_DIRECTION = 0.5


def drivers_of(modes: Modes, axes: Axes, steps: slice) -> np.ndarray:
    """A constant and the leading drivers: no more than the record and the memory can carry."""
    n_steps, n_species, n_places = axes.shape
    is_large = n_species * n_places > _LARGE_GRID_PIXELS
    most_drivers = _MOST_DRIVERS_ON_LARGE_GRID if is_large else _MOST_DRIVERS
    n_drivers = min(most_drivers, n_steps // _STEPS_PER_DRIVER)
    return with_constant(modes.drivers(axes, steps)[:, :n_drivers])


def tuning_folds(fit_data: FitData) -> list[Holdout]:
    """As many of the folds as a trial can afford. A large data set needs no more than one."""
    n_steps, n_species, _ = fit_data.axes.shape
    n_cells = n_steps * n_species * int(fit_data.axes.inside.sum())
    return fit_data.folds()[: max(1, _TRIAL_CELLS // n_cells)]


@dataclass(frozen=True)
class FoldBlock:
    """One block of the sample, and the observed cells that one ``fold`` hides in it."""

    fold: int
    block: Block
    hidden: np.ndarray
    tile: GridTile

    def own_errors(self, variable: int, spread: np.ndarray) -> OwnErrors | None:
        if self.block.error_variance is None:
            return None
        typical_spread = float(np.median(spread[self.tile.support.lattice.inside]))
        return OwnErrors(self.block.error_variance[:, variable], typical_spread)


class ResidualSplit(NamedTuple):
    """One variable's residuals as ``detail`` plus ``anomaly``, and the anomalies' ``spread``."""

    anomaly: np.ndarray
    detail: np.ndarray
    spread: np.ndarray


@dataclass(frozen=True)
class FoldResiduals:
    """What the modes leave of one `FoldBlock`.

    ``kept`` (time, variable, pixel) is NaN at the hidden cells, whose residuals are in
    ``held_out``. Errors there count by the factor ``discount``, which takes a poor observation's to
    the size of a typical one's. Those two and the ``moments`` of the kept residuals have an entry
    for each variable.
    """

    kept: np.ndarray
    held_out: list[np.ndarray]
    discount: list[np.ndarray | float]
    drivers: np.ndarray
    moments: list[PixelMoments]

    def errors_of_modes(self, variable: int) -> np.ndarray:
        return np.asarray(self.held_out[variable] * self.discount[variable])

    def split(self, variable: int, ridge: float) -> ResidualSplit:
        """Take each pixel's detail off the kept residuals."""
        fitted = self.moments[variable].detail(ridge)
        detail = detail_values(fitted.loadings, self.drivers)
        return ResidualSplit(self.kept[:, variable] - detail, detail, fitted.spread)


# On one `FoldBlock`, an entry for each variable.
UncoupledFields = list[UncoupledField]


class GridValidator:
    """The sample under some folds, on which modes and local settings are tried together.

    Lists of residuals, of uncoupled fields and of errors have an entry for each of ``fold_blocks``.
    ``choices`` has each variable's best settings so far, and ``slopes`` its regression on the
    others. ``weighting`` is None until `weigh` finds that the values have errors of their own.
    """

    def __init__(self, fit_data: FitData, holdouts: Sequence[Holdout]) -> None:
        axes = fit_data.axes
        assert isinstance(axes.space, Grid)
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
        self.settings_are_given = fit_data.settings.local_field is not None
        if fit_data.settings.local_field is not None:
            self._adopt(fit_data.settings.local_field)

    @property
    def local_field(self) -> dict[str, Any]:
        """The settings, as the option of that name."""
        public_choices = list(map(grid_settings.as_option, self.choices))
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

    def residuals(
        self,
        modes_of: Callable[[FoldBlock], Modes],
        overall: tuple[Modes, list[PixelMoments]] | None = None,
    ) -> list[FoldResiduals]:
        """Where the sample is only a part, ``overall`` has the modes and moments of all data."""

        def of_block(fold_block: FoldBlock) -> FoldResiduals:
            window = fold_block.block.window
            hidden = fold_block.hidden
            modes = modes_of(fold_block)
            residual = fold_block.block.values - modes.values(self.axes, window)
            kept = np.where(hidden, np.nan, residual).astype(np.float32)
            weights = weights_of(fold_block.block, self.weighting)
            if overall is None:
                drivers = drivers_of(modes, self.axes, window.steps)
                moments = moments_by_variable(kept, drivers, weights)
            else:
                overall_modes, overall_moments = overall
                drivers = drivers_of(overall_modes, self.axes, window.steps)
                of_hidden = moments_by_variable(
                    np.where(hidden, residual, np.nan), drivers, weights
                )
                moments = [
                    total.minus(window.places, part)
                    for total, part in zip(overall_moments, of_hidden, strict=True)
                ]
            held_out = [residual[:, k][hidden[:, k]] for k in range(residual.shape[1])]
            discount = [
                1.0 if maps is None else np.sqrt(maps[hidden[:, k]].clip(max=1))
                for k, maps in enumerate(weights)
            ]
            return FoldResiduals(kept, held_out, discount, drivers, moments)

        return in_parallel(of_block, self.fold_blocks)

    def uncoupled_fields(self, residuals: list[FoldResiduals]) -> list[UncoupledFields]:
        """What the variables are regressed on, under the settings chosen so far."""

        def of_block(index: int) -> UncoupledFields:
            fold_block = self.fold_blocks[index]
            fields = []
            for k, choice in enumerate(self.choices):
                anomaly, _, spread = residuals[index].split(k, choice["ridge"])
                errors = fold_block.own_errors(k, spread)
                fields.append(
                    fold_block.tile.uncoupled(settings_of(choice), anomaly, spread, errors)
                )
            return fields

        return in_parallel(of_block, range(len(self.fold_blocks)))

    def errors(
        self,
        residuals: list[FoldResiduals],
        variable: int,
        choice: Choice | None,
        uncoupled: list[UncoupledFields] | None = None,
    ) -> list[np.ndarray]:
        """One variable's errors at the hidden cells of each block.

        No ``choice`` means the modes alone, and no ``uncoupled`` no help from other variables.
        """
        if choice is None:
            return [block_residuals.errors_of_modes(variable) for block_residuals in residuals]
        settings = settings_of(choice)

        def of_block(index: int) -> np.ndarray:
            fold_block = self.fold_blocks[index]
            split = residuals[index].split(variable, settings.ridge)
            explained = np.zeros((1, 1), np.float32)
            if uncoupled is not None:
                slopes = settings.coupling * self.slopes[variable]
                explained = regression_on_others(slopes, uncoupled[index])
            errors = fold_block.own_errors(variable, split.spread)
            field = fold_block.tile.krige(settings, split.anomaly - explained, split.spread, errors)
            estimate = (field + explained + split.detail)[fold_block.hidden[:, variable]]
            misfit = residuals[index].held_out[variable] - estimate
            return np.asarray(misfit * residuals[index].discount[variable])

        return in_parallel(of_block, range(len(self.fold_blocks)))

    def _sums_by_step(self, errors: list[np.ndarray], variable: int) -> np.ndarray:
        """Rows of (count, squared error), one for each step of each block."""
        rows = [np.zeros((0, 2))]
        for fold_block, block_errors in zip(self.fold_blocks, errors, strict=True):
            counts = fold_block.hidden[:, variable].sum(axis=1)
            steps = np.repeat(np.arange(len(counts)), counts)
            squares = np.bincount(steps, np.nan_to_num(block_errors) ** 2, len(counts))
            rows.append(np.column_stack([counts, squares]))
        return np.concatenate(rows)

    def score(self, residuals: list[FoldResiduals]) -> np.ndarray:
        """Rows of (count, squared error) for each variable, under the settings chosen so far."""
        by_variable = [
            self._sums_by_step(self.errors(residuals, k, choice), k)
            for k, choice in enumerate(self.choices)
        ]
        return np.stack(by_variable, axis=1)

    def tune(self, residuals: list[FoldResiduals], rounds: int, coupled: bool) -> None:
        """Improve each variable's settings, one at a time; if ``coupled``, beside the others."""
        if self.settings_are_given:
            return
        uncoupled = None
        if coupled and len(self.choices) > 1 and residuals:
            uncoupled = self.uncoupled_fields(residuals)
            self.slopes = _slopes_between_variables(uncoupled, len(self.choices))
        ladders = grid_settings.open_ladders(
            self.axes.shape[0],
            coupled=uncoupled is not None,
            has_own_errors=self.weighting is not None,
        )
        for k, choice in enumerate(self.choices):

            def loss(candidate: Choice, variable: int = k) -> float:
                errors = self.errors(residuals, variable, candidate, uncoupled)
                return stepwise_loss(self._sums_by_step(errors, variable))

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


def _slopes_between_variables(uncoupled: list[UncoupledFields], n_variables: int) -> np.ndarray:
    """Regress each variable's anomalies on the others', from the cells where pairs are observed.

    With P the inverse of the correlations, the slope of variable i on j is −P[i, j] / P[i, i].
    """
    by_block = [[variable.anomaly.ravel() for variable in block] for block in uncoupled]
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
