"""Turn fitted modes and their remainder into arrays over the data's own places and times."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from xstpca.blocks.expand import Tiles, Tiling, estimate_tiles, expand
from xstpca.blocks.graph import Graph, Ref
from xstpca.blocks.reading import Raw
from xstpca.blocks.sources import placeholder
from xstpca.blocks.tiles import Box, boxes
from xstpca.layout.cube import Block, Cube
from xstpca.layout.labels import Labels, reorder
from xstpca.layout.new_data import Layout
from xstpca.methods.modes import Correction
from xstpca.model import digits
from xstpca.model.context import Context, ScoredModes
from xstpca.model.digits import FileDigits
from xstpca.model.forecast import Forecast, Forecasts
from xstpca.model.rescoring import scorer
from xstpca.uncertainty.error_model import ErrorBars, FilledTile, regime_rows

# Small tiles are joined along time up to so many values, since a draw has a cost for each place.
_FORECAST_VALUES = 400_000


def blank_cube(layout: Layout, lazy: bool) -> Cube:
    """A cube that only gives a result its shape. A large one is lazy in any case."""
    axes = layout.axes
    shape = (*axes.shape[:2], *axes.space.shape, 1)[:4]  # stations lie in one column
    return Cube(placeholder(shape, layout.labels.dtype, lazy), axes, layout.scaling)


def _as_fitted(context: Context) -> ScoredModes:
    return ScoredModes(context.modes, context.axes)


def _estimate(
    raw: Raw | None,
    box: Box,
    context: Context,
    scored: ScoredModes,
    with_regime: bool = False,
) -> np.ndarray:
    """The estimate on the working scale and, if wanted, its standard deviation and its regime."""
    window = box.window(context.axes.space)
    estimate = scored.values(window)
    remainder = context.remainder
    if remainder is None or raw is None:
        outputs = [estimate]
    else:
        scored_window = window.counted_from(scored.first_step)
        drivers = scored.modes.drivers(scored.axes, scored_window.steps)
        estimate = estimate + remainder.detail(window, drivers)
        residual = context.block(raw, box)
        values = np.subtract(residual.values, estimate, out=residual.values)
        estimate = estimate.astype(raw.values.dtype, copy=False)
        residual = replace(
            residual, values=values.astype(remainder.dtype, copy=False), baseline=estimate
        )
        del values  # in double precision, and as large as the tile
        correction = remainder.fill(context.axes, residual, context.with_std)
        estimate += correction.values
        outputs = [estimate]
        if context.with_std:
            unseen_variance = scored.modes.unseen_variance(scored.axes, scored_window)
            std, regime = _error_bars(context, residual, estimate, correction, unseen_variance)
            outputs += [np.where(np.isnan(estimate), estimate, std), *[regime] * with_regime]
    if raw is not None and (offset := raw.offset(box, context.scaling)) is not None:
        outputs[0] = estimate = estimate + offset.astype(estimate.dtype)
    stacked = np.stack(outputs, dtype=estimate.dtype) if len(outputs) > 1 else estimate[None]
    return stacked.reshape(*stacked.shape[:3], window.shape[0], -1)


def _error_bars(
    context: Context,
    residual: Block,
    estimate: np.ndarray,
    correction: Correction,
    unseen_variance: np.ndarray | float,
) -> ErrorBars:
    """The remainder's and the modes' own, put through the error model."""
    std = correction.std
    assert std is not None
    assert context.remainder is not None
    if np.any(unseen_variance):
        std = np.sqrt(std**2 + unseen_variance)
    if context.error_model is None or context.climatology is None:
        return ErrorBars(std, np.zeros(1))
    wanted = context.remainder.tiling(context.axes, with_std=True).wanted_gaps(
        context.axes, residual
    )
    tile = FilledTile(residual.window, estimate, residual.values, wanted, correction.distances)
    return context.error_model.in_gaps(context.axes, tile, std, context.climatology)


def _finish(
    estimate: np.ndarray, raw: np.ndarray | None, context: Context, _: ScoredModes
) -> np.ndarray:
    if raw is None:
        values = context.scaling.inverse(estimate[0])
    else:
        values = context.scaling.to_data(estimate[0])
        np.copyto(values, raw, where=~np.isnan(raw))
    return np.stack([values, *map(context.scaling.unscale, estimate[1:])])


def _finish_for_file(
    estimate: np.ndarray, raw: np.ndarray, context: Context, _: ScoredModes, rounds: bool
) -> np.ndarray:
    """As `_finish`, and a last output that is 1 where a gap was filled."""
    scaling = context.scaling
    centre, std = estimate
    values = scaling.inverse(centre)
    in_units = error = scaling.unscale(std)
    if rounds:
        if any(scaling.transforms):
            below, above = scaling.inverse(centre - std), scaling.inverse(centre + std)
            in_units = np.minimum(abs(values - below), abs(above - values))
        values = digits.rounded_to_error(values, in_units)
        error = digits.rounded_std(error)
    values = scaling.bounded(values)
    is_gap = np.isnan(raw)
    return np.stack(
        [np.where(is_gap, values, raw), error, is_gap & ~np.isnan(values)], dtype=raw.dtype
    )


def _tiled(
    graph: Graph, cube: Cube, context: Context, rescore: bool
) -> tuple[Ref, Tiles, Callable[[slice], tuple[Ref, Ref]]]:
    """The context's task, the tiles, and for a tile's steps that task with their scored modes."""
    shared = graph.share(context)
    fitted = graph.add(_as_fitted, shared)
    scored = scorer(graph, cube, context, shared) if rescore else lambda _: fitted
    remainder = context.remainder
    tiling = Tiling() if remainder is None else remainder.tiling(cube.axes, context.with_std)
    return shared, Tiles(cube, tiling), lambda steps: (shared, scored(steps))


def evaluate(
    cube: Cube,
    context: Context,
    *,
    fill: bool,
    rescore: bool = False,
    progress: bool | None = False,
    for_file: FileDigits | None = None,
) -> list[Any]:
    """The reconstruction, or with ``fill`` the data with gaps filled; then the deviation.

    Each has the shape of ``cube.values``. With ``rescore`` the scores come from ``cube``. A fill
    ``for_file`` ends with a flag of the filled gaps.
    """
    finish: Callable[..., np.ndarray] = _finish
    if for_file is not None:
        is_large = cube.axes.space.is_dense and cube.axes.space.size > digits.MOST_EXACT_PIXELS
        rounds = for_file == "meaningful" and is_large and cube.total is None
        finish = partial(_finish_for_file, rounds=rounds)
    graph = Graph("fill" if fill else "reconstruct", cube.is_lazy)
    _, tiles, shared_by_steps = _tiled(graph, cube, context, rescore)
    values, *others = expand(
        graph,
        tiles,
        _estimate,
        finish,
        shared_by_steps,
        n_outputs=1 + context.with_std + (for_file is not None),
        dtype=cube.values.dtype,
        reads=fill,
        progress=progress,
    )
    if fill:
        values = _match_repeated_meridians(values, cube)
    if cube.total is not None:
        values = values * cube.total
        if fill:
            values = np.where(np.isnan(cube.measured), values, cube.measured)
    return [values, *others]


def _forecast(box: Box, context: Context, *slabs: Sequence[np.ndarray]) -> Forecast:
    """Each of ``slabs`` has some of the box's steps: their outputs, their data, and any total."""

    def joined(arrays: Sequence[np.ndarray]) -> np.ndarray:
        array = arrays[0] if len(arrays) == 1 else np.concatenate(arrays, axis=-4)
        return array.reshape(*array.shape[:-2], -1)

    axes = context.axes
    window = box.window(axes.space)
    (estimate, *error_bars), observed, *total = map(joined, zip(*slabs, strict=True))
    return Forecast(
        window=window,
        points=np.nan_to_num(axes.space.points(window.places)),
        days=axes.days[window.steps],
        estimate=estimate,
        std=error_bars[0] if error_bars else None,
        regime_rows=regime_rows(error_bars[1]) if error_bars else None,
        observed=observed,
        total=total[0] if total else None,
    )


def forecasts_in_gaps(cube: Cube, labels: Labels, context: Context, rescore: bool) -> Forecasts:
    """Those of the data in ``cube``. With ``rescore`` the scores come from them."""
    graph = Graph("forecast", cube.is_lazy)
    shared, tiles, shared_by_steps = _tiled(graph, cube, context, rescore)
    estimate = partial(_estimate, with_regime=True)
    n_species = cube.values.shape[1]
    tile_values = n_species * np.prod([np.diff(edges).max() for edges in tiles.edges])
    slabs_at_once = max(1, _FORECAST_VALUES // int(tile_values))
    by_forecast: dict[tuple[int, ...], list[Ref]] = {}
    for index, tile in estimate_tiles(graph, tiles, estimate, shared_by_steps, reads=True).items():
        box = tiles.interiors[index]
        assert tile.raw is not None
        data = [tile.raw]
        if cube.total is not None:
            measured = graph.read(cube.measured, box.index(n_species))
            data = [measured, graph.read(cube.total, box.index(1))]
        slab, *position = index
        slabs = by_forecast.setdefault((slab // slabs_at_once, *position), [])
        slabs.append(graph.collect([tile.blended, *data]))
    steps, *in_space = tiles.edges
    edges = [np.append(steps[:-1:slabs_at_once], steps[-1]), *in_space]

    def finish(values: Any, dim: str) -> Any:
        return labels.data(_match_repeated_meridians(values, cube), first_dim=dim)

    return Forecasts(
        graph=graph,
        context=shared,
        tiles={
            index: graph.add(_forecast, box, shared, *by_forecast[index])
            for index, box in boxes(edges)
        },
        edges=[axis_edges.tolist() for axis_edges in edges],
        n_species=n_species,
        labels=labels,
        axes=lambda: cube.axes,
        finish=finish,
    )


def _match_repeated_meridians(filled: Any, cube: Cube) -> Any:
    """Give a gap in a meridian that the grid holds twice the value of its other copy."""
    first_copy = cube.axes.space.first_columns()
    (repeats,) = np.nonzero(first_copy != np.arange(len(first_copy)))
    if not repeats.size:
        return filled
    other_copy = first_copy.copy()
    other_copy[first_copy[repeats]] = repeats
    from_copy = reorder(cube.values, 3, other_copy)
    from_copy = np.where(
        np.isnan(from_copy), reorder(filled, filled.ndim - 1, first_copy), from_copy
    )
    was_filled = np.isnan(cube.values) & ~np.isnan(filled)
    matched = np.where(was_filled & ~np.isnan(from_copy), from_copy, filled)
    return matched.rechunk(filled.chunks) if cube.is_lazy else matched
