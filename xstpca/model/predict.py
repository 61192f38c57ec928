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
from xstpca.model.evaluate import Context, Scored

_BATCH_PLACES, _BATCH_VALUES = 20_000, 2_000_000


def _graph(label: str, targets: Targets, lazy_model: bool) -> Graph:
    return Graph(label, lazy_model or not all(isinstance(c, np.ndarray) for c in targets.columns))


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
    known = np.isfinite(np.ravel(columns[0] + columns[1]))
    return target_axes(context.axes, time, [np.ravel(c)[known] for c in columns]), known


def _residual(raw: np.ndarray, box: Box, context: Context) -> Block:
    block = context.block(raw, box)
    return Block(
        block.values - Scored(context.modes, context.axes).values(block.window), block.window
    )


def _values(
    context: Context, time: Time | None, columns: list, residual: Block | None, dtype: np.dtype
) -> np.ndarray:
    at, known = _located(context, time, columns)
    layers = np.full((1 + context.with_std, *at.shape[:2], known.size), np.nan, dtype)
    if known.any():
        mean, variance = context.modes.predict(context.axes, at)
        if context.remainder is not None:
            correction, std = context.remainder.predict(context.axes, residual, at, variance)
            mean = mean + correction
            if context.with_std:
                layers[1][..., known] = context.scaling.unscale(
                    np.where(np.isnan(mean), np.nan, std)
                )
        layers[0][..., known] = context.scaling.inverse(mean)
    return layers.reshape(*layers.shape[:3], *columns[0].shape)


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
    shared, remainder = graph.share(context), context.remainder
    n_steps, n_species = 1 if targets.time is None else targets.time.size, len(context.axes.species)
    layers, dtype, shape = 1 + context.with_std, targets.labels.dtype, targets.columns[0].shape
    if not graph.lazy:
        size = layers * n_steps * n_species * np.prod(shape, dtype=float) * dtype.itemsize
        require_memory(size, "The prediction", "Pass at.chunk() for a lazy result, or fewer times.")
    widest = max(context.axes.space.size, min(_BATCH_PLACES, shape[0] * shape[1]))
    length = max(16, _BATCH_VALUES // (n_species * widest))
    step_edges = even_edges(0, n_steps, length).tolist()
    row_edges = _row_edges(targets, n_species * min(length, n_steps))
    batches = [_batch(graph, targets, *rows) for rows in pairwise(row_edges)]
    blocks = {}
    for slab, steps in enumerate(pairwise(step_edges)):
        time = None if targets.time is None else targets.time.take(slice(*steps))
        residual = None
        if remainder is not None and remainder.reads_to_predict:
            assert cube is not None
            around = _steps_around(cube.axes, time, remainder.tiling(cube.axes, True).halo_steps)
            box = Box(around, *(slice(0, size) for size in cube.values.shape[2:]))
            residual = graph.add(
                _residual, graph.read(cube.values, box.index(n_species)), box, shared
            )
        for k, batch in enumerate(batches):
            blocks[0, slab, 0, k, 0] = graph.add(_values, shared, time, batch, residual, dtype)
    edges = [[0, layers], step_edges, [0, n_species], row_edges, [0, shape[1]]]
    return list(graph.array(blocks, edges, dtype, progress))


def _scores(context: Context, time: Time | None, columns: list) -> np.ndarray:
    at = target_axes(context.axes, time, columns)
    return np.stack([part.values for part in context.modes.predict_scores(context.axes, at)])


def predict_scores(targets: Targets, context: Context, progress: bool | None) -> list[Part]:
    """Scores and their standard errors. They are lazy if the targets are."""
    axes = context.axes
    first = np.flatnonzero(axes.inside)[:1]
    columns = [*axes.space.xy(first).T, *(values[first] for values in axes.covariates.values())]
    like, _ = context.modes.predict_scores(axes, target_axes(axes, targets.time, columns))
    graph = _graph("predict_scores", targets, False)
    shared, place = graph.share(context), like.roles.index("place")
    row_edges = _row_edges(targets, like.values.size)
    blocks = {}
    for k, rows in enumerate(pairwise(row_edges)):
        index = (0, *(k if axis == place else 0 for axis in range(like.values.ndim)))
        blocks[index] = graph.add(_scores, shared, targets.time, _batch(graph, targets, *rows))
    edges = [[0, size] for size in like.values.shape]
    edges[place] = [row * targets.columns[0].shape[1] for row in row_edges]
    both = graph.array(blocks, [[0, 2], *edges], np.dtype(float), progress)
    return [replace(like, values=values) for values in both]
