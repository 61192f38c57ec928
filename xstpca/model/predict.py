"""Values and scores at new places, in batches."""

from __future__ import annotations

from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np

from xstpca._machine import require_memory
from xstpca.blocks.graph import Graph, Ref
from xstpca.blocks.tiles import Box, even_edges
from xstpca.layout.axes import Axes, Part, Time
from xstpca.layout.cube import Block, Cube
from xstpca.layout.targets import Targets, target_axes
from xstpca.model.evaluate import Context, ScoredModes

# The most places, and values, that one task predicts: a judgement, to bound its memory.
_BATCH_PLACES = 20_000
_BATCH_VALUES = 2_000_000
# However many the places, tasks may take this many steps: a judgement, to bound their number.
_MIN_SLAB_STEPS = 16


def _graph(label: str, targets: Targets, lazy_model: bool) -> Graph:
    lazy_targets = not all(isinstance(column, np.ndarray) for column in targets.columns)
    return Graph(label, lazy_model or lazy_targets)


def _row_edges(targets: Targets, values_per_place: int) -> list[int]:
    n_rows, n_columns = targets.columns[0].shape
    places = min(_BATCH_PLACES, _BATCH_VALUES // values_per_place)
    edges: list[int] = even_edges(0, n_rows, places // n_columns).tolist()
    return edges


def _batch(graph: Graph, targets: Targets, start: int, stop: int) -> Ref:
    box = slice(start, stop), slice(0, targets.columns[0].shape[1])
    return graph.collect([graph.read(column, box) for column in targets.columns])


def _located(context: Context, time: Time | None, columns: list) -> tuple[Axes, np.ndarray]:
    """The targets that have a position, and which of the batch they are."""
    is_located = np.isfinite(np.ravel(columns[0] + columns[1]))
    located_columns = [np.ravel(column)[is_located] for column in columns]
    return target_axes(context.axes, time, located_columns), is_located


def _residual(raw: np.ndarray, box: Box, context: Context) -> Block:
    block = context.block(raw, box)
    scored = ScoredModes(context.modes, context.axes)
    return Block(block.values - scored.values(block.window), block.window)


def _values(
    context: Context, time: Time | None, columns: list, residual: Block | None, dtype: np.dtype
) -> np.ndarray:
    at, is_located = _located(context, time, columns)
    outputs = np.full((1 + context.with_std, *at.shape[:2], is_located.size), np.nan, dtype)
    if is_located.any():
        mean, variance = context.modes.predict(context.axes, at)
        if context.remainder is not None:
            correction, std = context.remainder.predict(context.axes, residual, at, variance)
            mean = mean + correction
            if context.with_std:
                outputs[1][..., is_located] = context.scaling.unscale(
                    np.where(np.isnan(mean), np.nan, std)
                )
        outputs[0][..., is_located] = context.scaling.inverse(mean)
    return outputs.reshape(*outputs.shape[:3], *columns[0].shape)


def _steps_around(axes: Axes, time: Time | None, halo: int) -> slice:
    if axes.time is None or time is None:
        return slice(0, 1)
    first = np.searchsorted(axes.time.days, time.days[0]) - max(halo, 1)
    last = np.searchsorted(axes.time.days, time.days[-1], side="right") + max(halo, 1)
    return slice(max(0, int(first)), min(axes.time.size, int(last)))


def predict(
    targets: Targets, context: Context, cube: Cube | None, progress: bool | None
) -> list[Any]:
    """Values, then their deviation if wanted, each of shape (time, species, row, column)."""
    graph = _graph("predict", targets, cube is not None and cube.is_lazy)
    shared = graph.share(context)
    remainder = context.remainder
    n_steps = 1 if targets.time is None else targets.time.size
    n_species = len(context.axes.species)
    n_outputs = 1 + context.with_std
    dtype = targets.labels.dtype
    shape = targets.columns[0].shape
    if not graph.lazy:
        n_bytes = n_outputs * n_steps * n_species * np.prod(shape, dtype=float) * dtype.itemsize
        require_memory(
            n_bytes, "The prediction", "Pass at.chunk() for a lazy result, or fewer times."
        )
    # A slab of steps must fit both at the fitted places and at one batch of targets.
    most_places = max(context.axes.space.size, min(_BATCH_PLACES, shape[0] * shape[1]))
    slab_steps = max(_MIN_SLAB_STEPS, _BATCH_VALUES // (n_species * most_places))
    step_edges = even_edges(0, n_steps, slab_steps).tolist()
    row_edges = _row_edges(targets, n_species * min(slab_steps, n_steps))
    batches = [_batch(graph, targets, *rows) for rows in pairwise(row_edges)]
    blocks = {}
    for slab, steps in enumerate(pairwise(step_edges)):
        time = None if targets.time is None else targets.time.take(slice(*steps))
        residual = None
        if remainder is not None and remainder.reads_to_predict:
            assert cube is not None
            halo = remainder.tiling(cube.axes, True).halo_steps
            around = _steps_around(cube.axes, time, halo)
            box = Box(around, *(slice(0, size) for size in cube.values.shape[2:]))
            raw = graph.read(cube.values, box.index(n_species))
            residual = graph.add(_residual, raw, box, shared)
        for k, batch in enumerate(batches):
            blocks[0, slab, 0, k, 0] = graph.add(_values, shared, time, batch, residual, dtype)
    edges = [[0, n_outputs], step_edges, [0, n_species], row_edges, [0, shape[1]]]
    return list(graph.array(blocks, edges, dtype, progress))


def _scores(context: Context, time: Time | None, columns: list) -> np.ndarray:
    at = target_axes(context.axes, time, columns)
    return np.stack([part.values for part in context.modes.predict_scores(context.axes, at)])


def predict_scores(targets: Targets, context: Context, progress: bool | None) -> list[Part]:
    """Scores and their standard errors. They are lazy if the targets are."""
    axes = context.axes
    # A prediction at one fitted place shows the shape and the roles of the result.
    first = np.flatnonzero(axes.inside)[:1]
    columns = [*axes.space.xy(first).T, *(values[first] for values in axes.covariates.values())]
    like, _ = context.modes.predict_scores(axes, target_axes(axes, targets.time, columns))
    graph = _graph("predict_scores", targets, False)
    shared = graph.share(context)
    place_axis = like.roles.index("place")
    row_edges = _row_edges(targets, like.values.size)
    blocks = {}
    for k, rows in enumerate(pairwise(row_edges)):
        index = (0, *(k if axis == place_axis else 0 for axis in range(like.values.ndim)))
        blocks[index] = graph.add(_scores, shared, targets.time, _batch(graph, targets, *rows))
    edges = [[0, size] for size in like.values.shape]
    edges[place_axis] = [row * targets.columns[0].shape[1] for row in row_edges]
    scores_and_std = graph.array(blocks, [[0, 2], *edges], np.dtype(float), progress)
    return [replace(like, values=values) for values in scores_and_std]
