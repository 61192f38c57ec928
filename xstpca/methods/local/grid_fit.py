"""Fit a grid's remainder: settle the local field, then learn the size of the errors."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from xstpca.blocks.reduce import Job
from xstpca.layout.axes import Axes
from xstpca.layout.cube import Block
from xstpca.methods.fit_data import FitData
from xstpca.methods.local.grid import GridRemainder, warn_of_unconverged_field
from xstpca.methods.local.grid_validator import (
    FoldBlock,
    GridValidator,
    Residuals,
    drivers_of,
    settings_of,
    tuning_folds,
)
from xstpca.methods.local.pixel_detail import NO_DETAIL, PixelMoments, joined, pools
from xstpca.methods.local.refits import Refits
from xstpca.methods.modes import FittedRemainder, Modes
from xstpca.validation.calibration import HeldOut, expected_errors_by_species, interval_scale
from xstpca.validation.error_features import N_FEATURES, fit_errors
from xstpca.validation.survey import Survey


def _held_out(
    validator: GridValidator,
    found: list[Residuals],
    errors: list[np.ndarray],
    k: int,
    ridges: list[float],
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The features, error and step of each hidden value of variable k that could be estimated."""
    tables, steps = [np.zeros((0, N_FEATURES))], [np.zeros(0, int)]
    for case, own in zip(validator.cases, found, strict=True):
        anomalies, spreads, _ = zip(*map(own.anomaly, range(len(ridges)), ridges), strict=True)
        tables.append(case.tile.situation(list(anomalies), k, spreads[k]).table(case.hidden[:, k]))
        steps.append(np.nonzero(case.hidden[:, k])[0] + case.block.window.steps.start)
    error = np.concatenate([np.zeros(0), *errors])
    known = np.isfinite(error)
    return np.concatenate(tables)[known], error[known], np.concatenate(steps)[known]


def _bare(held: list[np.ndarray], survey: Survey, k: int, usual: float) -> tuple[float, float]:
    """The deviation about the modes, and about a pixel's mean, in units of the ``usual`` spread."""
    informed = interval_scale(np.nan_to_num(np.concatenate([[usual], *held])))
    counts = survey.by_place[k]
    between = (
        counts @ (np.nan_to_num(survey.place_mean[k]) - survey.mean[k]) ** 2 / max(1, counts.sum())
    )
    over_time = np.sqrt(max(0, survey.std[k] ** 2 - between))
    return informed / usual, max(1.2 * informed, over_time) / usual


def _conclude(
    validator: GridValidator, found: list[Residuals], overall: list[PixelMoments]
) -> FittedRemainder:
    """The remainder for the modes whose residuals have the moments ``overall``."""
    fit_data, axes, local = validator.fit_data, validator.axes, validator.fit_data.settings.local
    ridges = [choice["ridge"] if local else NO_DETAIL for choice in validator.choices]
    for case in validator.cases:
        case.tile.converged = True  # settings that were only tried do not count
    details = list(map(PixelMoments.detail, overall, ridges))
    others = validator.others(found) if local and validator.slopes.any() else None
    models, held_out, bare = [], [], []
    for k, detail in enumerate(details):
        usual = float(np.median(detail.spread[axes.inside]))
        errors = validator.errors(found, k, validator.choices[k] if local else None, others)
        table, error, steps = _held_out(validator, found, errors, k, ridges)
        models.append(fit_errors(table, error, steps, usual))
        held_out.append(HeldOut.of_errors(k, error, models[k].std_of(table)))
        bare.append(_bare(validator.errors(found, k, None), fit_data.survey, k, usual))
    remainder = GridRemainder(
        settings=tuple(map(settings_of, validator.choices)) if local else None,
        loadings=tuple(detail.loadings for detail in details),
        spread=np.stack([detail.spread for detail in details]),
        slopes=validator.slopes,
        errors=tuple(models),
        area=validator.area,
        spacing=validator.spacing,
        bare=np.transpose(bare),
        seen_days=axes.time.days[fit_data.survey.by_step.any(axis=1)] if axes.time else np.zeros(1),
        seen=fit_data.survey.seen & axes.inside,
    )
    params = {"local_field": validator.local_field} if local else {}
    diagnostics = expected_errors_by_species(held_out, fit_data.cube.scaling.scale, axes.species)
    if not all(case.tile.converged for case in validator.cases):
        diagnostics["converged"] = False
        if not fit_data.quiet:
            warn_of_unconverged_field()
    return FittedRemainder(remainder, params, diagnostics)


_ByTile = dict[int, tuple[np.ndarray, list[PixelMoments]]]


def _block_moments(block: Block, modes: Modes, axes: Axes, local: bool) -> _ByTile:
    window = block.window
    series = drivers_of(modes, axes, window.steps)[:, : None if local else 1]
    pool = pools(axes.space, window, series.shape[1])
    residual = (block.values - modes.values(axes, window)).swapaxes(0, 1)
    return {
        int(window.places[0]): (window.places, [PixelMoments.of(r, series, pool) for r in residual])
    }


def _merge_moments(a: _ByTile, b: _ByTile) -> _ByTile:
    both = {
        k: (a[k][0], list(map(PixelMoments.plus, a[k][1], b[k][1]))) for k in a.keys() & b.keys()
    }
    return a | b | both


def _overall_moments(fit_data: FitData, modes: Modes) -> list[PixelMoments]:
    """The moments of each pixel's residuals: from all the data, if its detail is to be fitted."""
    axes, shared = fit_data.axes, (modes, fit_data.axes, fit_data.settings.local)
    if fit_data.is_small or not fit_data.settings.local:
        groups = [_block_moments(block, *shared) for block in fit_data.sample]
    else:
        groups = fit_data.read(Job(_block_moments, shared, _merge_moments))
    tiles = [tile for group in groups for tile in group.values()]
    pool = pools(axes.space, axes.whole(), len(tiles[0][1][0].cross))
    return [joined([(at, own[k]) for at, own in tiles], pool) for k in range(len(axes.species))]


def finish(
    validator: GridValidator, modes: Modes, modes_of: Callable[[FoldBlock], Modes], rounds: int
) -> FittedRemainder:
    """Tune the local field beside the final ``modes``, if it is wanted, and calibrate."""
    fit_data, local = validator.fit_data, validator.fit_data.settings.local
    overall = _overall_moments(fit_data, modes)
    found = validator.residuals(
        modes_of, (modes, overall) if local and not fit_data.is_small else None
    )
    if local:
        validator.tune(found, rounds, coupled=True)
    return _conclude(validator, found, overall)


def fit_grid_remainder(refits: Refits) -> FittedRemainder:
    """The remainder of any family's modes."""
    validator = GridValidator(refits.fit_data, tuning_folds(refits.fit_data)[:2])
    fitted = {id(case): refits.without(case.block, case.hidden) for case in validator.cases}
    return finish(validator, refits.fitted.modes, lambda case: fitted[id(case)], rounds=2)
