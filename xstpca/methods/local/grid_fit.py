"""Fit a grid's remainder: settle the local field, then learn the size of the errors."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from xstpca.methods.local.detail_maps import DetailMaps, GridMoments, fit_detail
from xstpca.methods.local.fold_blocks import FoldResiduals
from xstpca.methods.local.grid import GridRemainder, warn_of_unconverged_field
from xstpca.methods.local.grid_settings import RIDGES, settings_of
from xstpca.methods.local.grid_validator import (
    GridValidator,
    tuning_folds,
)
from xstpca.methods.local.pixel_detail import (
    NO_DETAIL,
)
from xstpca.methods.local.refits import Refits
from xstpca.methods.modes import SCORE_HALO_STEPS, FittedRemainder, Modes
from xstpca.uncertainty.trials import Trial, Trials
from xstpca.validation.calibration import interval_scale
from xstpca.validation.error_features import N_FEATURES, fit_error_regression
from xstpca.validation.search import descend
from xstpca.validation.survey import Survey

# Each fold may cost a refit of the modes, so few are used.
_MOST_REFIT_FOLDS = 2
# The settings depend on each other, so the search goes over them a second time.
_TUNING_ROUNDS = 2
# Components get a ridge of their own, and more maps to keep, if it saves this share of the error.
_REFINING_GAIN = 0.02
# A step without data is taken to err at least so many times as much as one with data. A judgement.
_LEAST_ERROR_RATIO_WITHOUT_DATA = 1.2
# With no other step to hold a gap's inside, the solver is slowest there: on a MODIS scene, solving
# this much further took 2% off the error. A fill of one map can afford it; trials need not.
_TOLERANCE_SHARE_FOR_ONE_MAP = 0.1


def fit_grid_remainder(refits: Refits) -> FittedRemainder:
    """The remainder of any family's modes."""
    holdouts = tuning_folds(refits.fit_data)[:_MOST_REFIT_FOLDS]
    validator = GridValidator(refits.fit_data, holdouts)
    refitted = [refits.without(each.block, each.hidden) for each in validator.fold_blocks]
    return tune_and_calibrate(validator, refits.fitted.modes, refitted, _TUNING_ROUNDS)


def tune_and_calibrate(
    validator: GridValidator,
    modes: Modes,
    block_modes: Sequence[Modes],
    rounds: int,
    refines: bool = False,
) -> FittedRemainder:
    """Tune the local field beside the final ``modes``, if it is wanted, and calibrate.

    For each block of the validator, ``block_modes`` have not seen its hidden cells. If the result
    ``refines`` the modes, it has the detail that serves them best without a field.
    """
    fit_data = validator.fit_data
    local = fit_data.settings.local
    validator.weigh(modes)
    moments = GridMoments.of(fit_data, modes, validator.weighting)
    overall = (modes, moments) if local and not fit_data.is_small else None
    residuals = validator.residuals(block_modes, overall)
    if local:
        validator.tune(residuals, rounds, coupled=True)
    ridges = [choice["ridge"] if local else NO_DETAIL for choice in validator.choices]
    maps = fit_detail(fit_data, moments, ridges)
    if not refines:
        return _calibrated_remainder(validator, residuals, ridges, maps)
    # The field may do the detail's work in a fill, but components have no field to help them.
    for k, ridge in enumerate(ridges):
        if k not in validator.component_ridges:
            validator.component_ridges[k] = _ridge_without_field(residuals, k, ridge)
    own_ridges = [validator.component_ridges[k] for k in range(len(ridges))]
    own_maps = maps if own_ridges == ridges else fit_detail(fit_data, moments, own_ridges)
    fitted = _calibrated_remainder(validator, residuals, ridges, maps)
    return replace(fitted, detail=own_maps.detail)


def _ridge_without_field(residuals: list[FoldResiduals], variable: int, start: float) -> float:
    """The one under which modes and detail alone predict the hidden values best."""

    def loss(settings: dict[str, float]) -> float:
        errors = [of_block.errors_of_detail(variable, settings["ridge"]) for of_block in residuals]
        return float(sum(np.nansum(np.square(e, dtype=float)) for e in errors)) ** 0.5

    return descend(loss, {"ridge": start}, {"ridge": RIDGES}, 1, _REFINING_GAIN)["ridge"]


def _calibrated_remainder(
    validator: GridValidator, residuals: list[FoldResiduals], ridges: list[float], maps: DetailMaps
) -> FittedRemainder:
    """Learn the error bars under the chosen settings."""
    fit_data = validator.fit_data
    axes = validator.axes
    survey = fit_data.survey
    local = fit_data.settings.local
    for fold_block in validator.fold_blocks:
        fold_block.tile.converged = True  # settings that were only tried do not count
    if local and validator.slopes.any():
        residuals = validator.coupled(residuals)

    regressions = []
    errors_by_variable = []
    std_without_field = []
    for k, typical_spread in enumerate(maps.typical_spread.tolist()):
        errors_of_modes = [of_block.errors_of_modes(k) for of_block in residuals]
        errors_by_block = validator.errors(residuals, k) if local else errors_of_modes
        design, errors, steps = _regression_data(validator, residuals, errors_by_block, k, ridges)
        regression = fit_error_regression(design, errors, steps, typical_spread)
        regressions.append(regression)
        errors_by_variable.append(errors_by_block)
        std_without_field.append(_std_without_field(errors_of_modes, survey, k, typical_spread))

    tolerance_share = _TOLERANCE_SHARE_FOR_ONE_MAP if axes.shape[0] == 1 else 1.0
    settings = tuple(settings_of(choice, tolerance_share) for choice in validator.choices)
    remainder = GridRemainder(
        settings=settings if local else None,
        loadings=maps.detail.loadings,
        spread=maps.spread,
        slopes=validator.slopes,
        error_regressions=tuple(regressions),
        pixel_area=validator.pixel_area,
        step_spacing=validator.step_spacing,
        std_without_field=np.transpose(std_without_field),
        observed_days=axes.time.days[survey.by_step.any(axis=1)] if axes.time else np.zeros(1),
        is_observed=survey.seen & axes.inside,
        score_halo=SCORE_HALO_STEPS,
        median_spread=maps.typical_spread,
    )
    params = {"local_field": validator.local_field} if local else {}
    diagnostics = {}
    if not all(fold_block.tile.converged for fold_block in validator.fold_blocks):
        diagnostics["converged"] = False
        if not fit_data.quiet:
            warn_of_unconverged_field()
    trials = _trials(validator, remainder, residuals, errors_by_variable, ridges)
    return FittedRemainder(remainder, params, diagnostics, trials)


def _trials(
    validator: GridValidator,
    remainder: GridRemainder,
    residuals: list[FoldResiduals],
    errors_by_variable: list[list[np.ndarray]],
    ridges: list[float],
) -> Trials:
    """The errors of ``fill`` in each block, and those of the modes, which ``predict`` gives."""
    in_gaps = []
    of_modes = []
    for index, fold_block in enumerate(validator.fold_blocks):
        block = fold_block.block
        hidden = fold_block.hidden
        errors = np.zeros((2, *hidden.shape), np.float32)
        for k, errors_by_block in enumerate(errors_by_variable):
            errors[0, :, k][hidden[:, k]] = errors_by_block[index]
            errors[1, :, k][hidden[:, k]] = residuals[index].errors_of_modes(k)
        splits = [residuals[index].split(k, ridge) for k, ridge in enumerate(ridges)]
        anomalies = [split.anomaly for split in splits]
        spread = np.stack([split.spread for split in splits])
        std, _ = remainder.error_std(fold_block.tile, anomalies, spread)
        in_gaps.append(Trial.of(block, hidden, errors[0], std))
        of_modes.append(
            Trial.of(block, hidden, errors[1], remainder.std_without_field[0, :, None] * spread)
        )
    # The regression has set the size already, with an eye to how few steps were hidden.
    return Trials(in_gaps, at_sites=of_modes, adjustment="variation")


def _regression_data(
    validator: GridValidator,
    residuals: list[FoldResiduals],
    errors_by_block: list[np.ndarray],
    variable: int,
    ridges: list[float],
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The features, error and step of each hidden value of ``variable`` that could be estimated."""
    designs = [np.zeros((0, N_FEATURES))]
    steps = [np.zeros(0, int)]
    for fold_block, block_residuals in zip(validator.fold_blocks, residuals, strict=True):
        splits = [block_residuals.split(k, ridge) for k, ridge in enumerate(ridges)]
        anomalies = [split.anomaly for split in splits]
        hidden = fold_block.hidden[:, variable]
        features = fold_block.tile.error_features(anomalies, variable, splits[variable].spread)
        designs.append(features.design_matrix(hidden))
        steps.append(np.nonzero(hidden)[0] + fold_block.block.window.steps.start)
        del splits, anomalies, features  # each is as large as the block
    errors = np.concatenate([np.zeros(0), *errors_by_block])
    is_estimated = np.isfinite(errors)
    return (
        np.concatenate(designs)[is_estimated],
        errors[is_estimated],
        np.concatenate(steps)[is_estimated],
    )


def _std_without_field(
    errors_of_modes: list[np.ndarray], survey: Survey, variable: int, typical_spread: float
) -> tuple[float, float]:
    """The deviation about the modes, and about a pixel's mean, in units of ``typical_spread``."""
    # The spread counts as one more error, so that there is always one.
    about_modes = interval_scale(
        np.nan_to_num(np.concatenate([[typical_spread], *errors_of_modes]))
    )
    about_pixel_mean = np.sqrt(survey.variance_in_time[variable])
    without_data = max(_LEAST_ERROR_RATIO_WITHOUT_DATA * about_modes, about_pixel_mean)
    return about_modes / typical_spread, without_data / typical_spread
