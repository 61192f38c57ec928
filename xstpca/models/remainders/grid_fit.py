"""Fit a grid's remainder: settle the local field, then learn the size of the errors."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from xstpca.blocks.reduce import Job
from xstpca.layout.axes import Axes
from xstpca.layout.field import Block
from xstpca.models.modes import Diagnostics, FittedRemainder, Modes
from xstpca.models.remainders.grid import GridRemainder, warn_of_unconverged_field
from xstpca.models.remainders.grid_bench import (
    Bench,
    Case,
    Residuals,
    drivers_of,
    settings_of,
    tuning_folds,
)
from xstpca.models.remainders.trials import Trials
from xstpca.models.study import Study
from xstpca.spatial.grid_errors import N_FEATURES, fit_errors, interval_scale
from xstpca.spatial.pixel_detail import NO_DETAIL, Moments, joined, pools
from xstpca.validation import metrics
from xstpca.validation.survey import Survey


def _held_out(
    bench: Bench, found: list[Residuals], errors: list[np.ndarray], k: int, doubts: list[float]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The features, error and step of each hidden value of variable k that could be estimated."""
    tables, steps = [np.zeros((0, N_FEATURES))], [np.zeros(0, int)]
    for case, own in zip(bench.cases, found, strict=True):
        anomalies, spreads, _ = zip(*map(own.anomaly, range(len(doubts)), doubts), strict=True)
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


def _expected(figures: list[dict[str, float]], study: Study) -> Diagnostics:
    result: Diagnostics = {}
    for name in ("rmse", "mae", "crps", "coverage"):
        scale = 1 if name == "coverage" else study.field.scaling.scale
        values, power = np.array([own[name] for own in figures]) * scale, 2 if name == "rmse" else 1
        result[f"expected_{name}"] = float(np.mean(values**power) ** (1 / power))
        if name == "rmse" and len(values) > 1:
            result["expected_rmse_by_species"] = ("species", values)
            result["species"] = ("species", np.array(study.axes.species))
    return result


def _conclude(bench: Bench, found: list[Residuals], overall: list[Moments]) -> FittedRemainder:
    """The remainder for the modes whose residuals have the moments ``overall``."""
    study, axes, local = bench.study, bench.axes, bench.study.settings.local
    doubts = [choice["doubt"] if local else NO_DETAIL for choice in bench.choices]
    for case in bench.cases:
        case.tile.converged = True  # settings that were only tried do not count
    details = list(map(Moments.detail, overall, doubts))
    others = bench.others(found) if local and bench.slopes.any() else None
    models, figures, bare = [], [], []
    for k, detail in enumerate(details):
        usual = float(np.median(detail.spread[axes.inside]))
        errors = bench.errors(found, k, bench.choices[k] if local else None, others)
        table, error, steps = _held_out(bench, found, errors, k, doubts)
        models.append(fit_errors(table, error, steps, usual))
        figures.append(metrics.measure(error, models[k].std_of(table)))
        bare.append(_bare(bench.errors(found, k, None), study.survey, k, usual))
    remainder = GridRemainder(
        settings=tuple(map(settings_of, bench.choices)) if local else None,
        loadings=tuple(detail.loadings for detail in details),
        spread=np.stack([detail.spread for detail in details]),
        slopes=bench.slopes,
        errors=tuple(models),
        area=bench.area,
        spacing=bench.spacing,
        bare=np.transpose(bare),
        seen_days=axes.time.days[study.survey.by_step.any(axis=1)] if axes.time else np.zeros(1),
        seen=study.survey.seen & axes.inside,
    )
    params = {"local_field": bench.local_field} if local else {}
    diagnostics = _expected(figures, study)
    if not all(case.tile.converged for case in bench.cases):
        diagnostics["converged"] = False
        if not study.quiet:
            warn_of_unconverged_field()
    return FittedRemainder(remainder, params, diagnostics)


_ByTile = dict[int, tuple[np.ndarray, list[Moments]]]


def _block_moments(block: Block, modes: Modes, axes: Axes, local: bool) -> _ByTile:
    window = block.window
    series = drivers_of(modes, axes, window.steps)[:, : None if local else 1]
    pool = pools(axes.space, window, series.shape[1])
    residual = (block.values - modes.values(axes, window)).swapaxes(0, 1)
    return {int(window.places[0]): (window.places, [Moments.of(r, series, pool) for r in residual])}


def _merge_moments(a: _ByTile, b: _ByTile) -> _ByTile:
    both = {k: (a[k][0], list(map(Moments.plus, a[k][1], b[k][1]))) for k in a.keys() & b.keys()}
    return a | b | both


def _overall_moments(study: Study, modes: Modes, may_read: bool) -> list[Moments]:
    """The moments of each pixel's residuals: from the sample if it is all, or all there is."""
    axes, shared = study.axes, (modes, study.axes, study.settings.local)
    if study.is_small or not may_read:
        groups = [_block_moments(block, *shared) for block in study.sample]
    else:
        groups = study.read(Job(_block_moments, shared, _merge_moments))
    tiles = [tile for group in groups for tile in group.values()]
    pool = pools(axes.space, axes.whole(), len(tiles[0][1][0].cross))
    return [joined([(at, own[k]) for at, own in tiles], pool) for k in range(len(axes.species))]


def finish(
    bench: Bench, modes: Modes, modes_of: Callable[[Case], Modes], rounds: int
) -> FittedRemainder:
    """Tune the local field beside the final ``modes``, if it is wanted, and calibrate."""
    study, local = bench.study, bench.study.settings.local
    whole = local and study.passes < 3
    overall = _overall_moments(study, modes, whole)
    found = bench.residuals(modes_of, (modes, overall) if whole and not study.is_small else None)
    if local:
        bench.tune(found, rounds, coupled=True)
    return _conclude(bench, found, overall)


def fit_grid_remainder(trials: Trials) -> FittedRemainder:
    """The remainder of any family's modes."""
    bench = Bench(trials.study, tuning_folds(trials.study)[:2])
    fitted = {id(case): trials.without(case.block, case.hidden) for case in bench.cases}
    return finish(bench, trials.fitted.modes, lambda case: fitted[id(case)], rounds=2)
