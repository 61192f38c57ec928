"""Means over regions and periods, with standard errors that count the errors' correlation."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from xstpca.blocks.graph import Ref
from xstpca.model.average_groups import AverageRequest, Groups, read_groups
from xstpca.model.average_labels import AverageLabels
from xstpca.model.context import Context
from xstpca.model.forecast import Forecast, Forecasts
from xstpca.uncertainty.shape import KNOT_WEIGHTS
from xstpca.uncertainty.sums import (
    SpaceLoads,
    SumVariances,
    added_in_space,
    added_over_periods,
    space_loads,
)

# Moments are taken over every so-manyth knot of a shape, which is as exact as they need to be.
_KNOT_STRIDE = 2


def _moments(
    forecast: Forecast, context: Context, is_counted: np.ndarray
) -> tuple[np.ndarray, np.ndarray | None]:
    """Each counted cell's expected value in the input's units, and any ``std`` as its deviation."""
    scaling = context.scaling
    value = forecast.in_input_units(forecast.estimate, scaling).astype(float)
    if forecast.std is None or forecast.regime_rows is None:
        return value, None
    assert context.error_model is not None
    std = np.zeros(value.shape, np.float32)
    weights = KNOT_WEIGHTS[::_KNOT_STRIDE] / KNOT_WEIGHTS[::_KNOT_STRIDE].sum()
    is_uncertain = forecast.is_uncertain & np.isfinite(value) & is_counted
    for species, shapes in enumerate(context.error_model.shapes):
        cells = is_uncertain[:, species]
        estimate = forecast.estimate[:, species][cells].astype(float)
        error_std = forecast.std[:, species][cells]
        rows = forecast.regime_rows[:, species][cells]
        median = scaling.of_species(species, estimate)
        mean = np.zeros(len(rows))
        square = np.zeros(len(rows))
        for weight, errors in zip(weights, shapes.T[::_KNOT_STRIDE], strict=True):
            at_knot = scaling.with_errors(species, estimate, error_std * errors[rows])
            departure = scaling.of_species(species, at_knot) - median
            mean += weight * departure
            square += weight * departure**2
        total = 1.0 if forecast.total is None else forecast.total[:, 0][cells]
        std[:, species][cells] = total * np.sqrt(np.maximum(square - mean**2, 0))
        # Without a pretransform the estimate is the expected value already.
        if scaling.transforms[species] is not None:
            value[:, species][cells] += total * mean
    return value, std


@dataclass(frozen=True)
class _StepSums:
    """Of some tiles at the same ``steps``: weighted values and weights (time, 2, species, mean)."""

    steps: slice
    sums: np.ndarray
    loads: Iterable[SpaceLoads] | None


@dataclass(frozen=True)
class _PeriodSums:
    """The same by period, over a run of ``steps``."""

    steps: slice
    sums: np.ndarray
    variances: SumVariances | None


def _over_places(forecast: Forecast, context: Context, groups: Groups, with_std: bool) -> _StepSums:
    """Its loads are computed one by one as they are used, since each is as large as the tile."""
    window = forecast.window
    weights = groups.cell_weights(window)
    value, std = _moments(forecast, context, weights > 0)
    weights = weights * np.isfinite(value)
    sums = np.stack([weights * np.nan_to_num(value), weights], axis=1)
    regions = None
    if groups.regions is not None:
        regions = groups.regions[window.places]
        members = np.ones(len(regions)), (np.arange(len(regions)), regions)
        membership = sparse.csr_array(members, (len(regions), groups.n_regions))
        sums = (sums.reshape(-1, len(regions)) @ membership).reshape(*sums.shape[:3], -1)
    if not with_std:
        return _StepSums(window.steps, sums, None)
    assert std is not None
    assert forecast.regime_rows is not None
    assert context.error_model is not None
    weighted_std = (weights * std).astype(np.float32)
    field = context.error_model.field
    loads = space_loads(field, weighted_std, forecast.regime_rows, forecast.points, regions)
    return _StepSums(window.steps, sums, loads)


def _of_one_tile(*arguments: Any) -> _StepSums:
    """`_over_places`, ready to be sent to another task."""
    sums = _over_places(*arguments)
    return sums if sums.loads is None else replace(sums, loads=list(sums.loads))


def _add_tiles(first: _StepSums, second: _StepSums) -> _StepSums:
    loads = None
    if first.loads is not None and second.loads is not None:
        loads = added_in_space(list(first.loads), list(second.loads))
    return _StepSums(first.steps, first.sums + second.sums, loads)


def _over_steps(by_step: _StepSums, context: Context, groups: Groups) -> _PeriodSums:
    steps = by_step.steps
    spanned = groups.periods.spanned_by(steps)
    numbers, starts = np.unique(groups.periods.numbers[steps], return_index=True)
    sums = np.zeros((len(spanned), *by_step.sums.shape[1:]))
    sums[numbers - spanned.start] = np.add.reduceat(by_step.sums, starts, axis=0)
    if by_step.loads is None:
        return _PeriodSums(steps, sums, None)
    assert context.error_model is not None
    field = context.error_model.field
    variances = SumVariances.of(by_step.loads, field, groups.periods, steps, sums[:, 0].shape)
    return _PeriodSums(steps, sums, variances)


def _over_tile(forecast: Forecast, context: Context, groups: Groups, with_std: bool) -> _PeriodSums:
    return _over_steps(_over_places(forecast, context, groups, with_std), context, groups)


def _add_runs(
    earlier: _PeriodSums, later: _PeriodSums, context: Context, groups: Groups
) -> _PeriodSums:
    steps = slice(earlier.steps.start, later.steps.stop)
    sums = added_over_periods(earlier.sums, later.sums, len(groups.periods.spanned_by(steps)))
    if earlier.variances is None or later.variances is None:
        return _PeriodSums(steps, sums, None)
    assert context.error_model is not None
    scales = context.error_model.scales
    variances = earlier.variances.followed_by(later.variances, scales, groups.periods)
    return _PeriodSums(steps, sums, variances)


def _means(total: _PeriodSums, n_rows: int, dtype: np.dtype) -> np.ndarray:
    """The means and any standard errors, shape (output, period, species, row, column)."""
    values, weights = total.sums.swapaxes(0, 1)
    outputs = [values] if total.variances is None else [values, np.sqrt(total.variances.variance)]
    means = np.divide(outputs, np.where(weights > 0, weights, np.nan)).astype(dtype)
    return np.asarray(means.reshape(*means.shape[:3], n_rows, -1))


def _reduced(forecasts: Forecasts, groups: Groups, with_std: bool, progress: bool | None) -> Any:
    graph = forecasts.graph
    shared = forecasts.context, graph.share(groups)
    _, row_edges, column_edges = forecasts.edges
    # The runs of steps in order, for each block of the result.
    runs: dict[tuple[int, ...], list[Ref]] = {}
    by_slab: dict[int, list[Ref]] = {}
    is_one_tile_wide = len(row_edges) == len(column_edges) == 2
    for (slab, *position), forecast in sorted(forecasts.tiles.items()):
        if groups.regions is None or is_one_tile_wide:
            run = graph.add(_over_tile, forecast, *shared, with_std)
            runs.setdefault(tuple(position), []).append(run)
        else:
            by_slab.setdefault(slab, []).append(
                graph.add(_of_one_tile, forecast, *shared, with_std)
            )
    for tiles in by_slab.values():
        run = graph.add(_over_steps, graph.merge(_add_tiles, tiles), *shared)
        runs.setdefault((0, 0), []).append(run)
    if groups.regions is not None:
        row_edges, column_edges = [0, groups.n_regions], [0, 1]
    dtype = forecasts.labels.dtype
    blocks = {}
    for (row, column), refs in runs.items():
        n_rows = row_edges[row + 1] - row_edges[row]
        total = graph.merge(_add_runs, refs, *shared)
        blocks[0, 0, 0, row, column] = graph.add(_means, total, n_rows, dtype)
    sizes = 1 + with_std, groups.n_periods, forecasts.n_species
    edges = [*([0, size] for size in sizes), row_edges, column_edges]
    return graph.array(blocks, edges, dtype, progress)


def average(
    forecasts: Forecasts, request: AverageRequest, with_std: bool, progress: bool | None
) -> Any:
    if forecasts.has_point_times:
        raise ValueError(
            'Each point of at has a single time. Give it a "start" and an "end", or times along a '
            "dimension of their own. For the mean of such points, average the draws of sample."
        )
    groups, group_coords = read_groups(request, forecasts.axes(), forecasts.labels)
    means, *std = _reduced(forecasts, groups, with_std, progress)
    labels = AverageLabels(forecasts.labels, request, group_coords)
    return (labels.means(means), labels.errors(std[0])) if std else labels.means(means)
