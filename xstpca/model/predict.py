"""Values and scores at new places, in batches."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np

from xstpca._machine import require_memory
from xstpca.blocks.graph import Graph, Ref
from xstpca.blocks.reading import Raw, read_raw
from xstpca.blocks.tiles import Box, even_edges
from xstpca.layout.axes import Axes, Part, Time, Window
from xstpca.layout.cube import Block, Cube
from xstpca.layout.targets import Targets, at_point_times, target_axes, target_space
from xstpca.model.context import Context, ScoredModes
from xstpca.model.forecast import Forecast, Forecasts
from xstpca.model.rescoring import rescored
from xstpca.uncertainty.error_model import regime_rows

# The most places, and values, that one task predicts: a judgement, to bound its memory.
_BATCH_PLACES = 20_000
_BATCH_VALUES = 2_000_000
# However many the places, tasks may take this many steps: a judgement, to bound their number.
_MIN_SLAB_STEPS = 16


def _has_lazy_columns(targets: Targets) -> bool:
    arrays = [*targets.columns, targets.covariates]
    return not all(array is None or isinstance(array, np.ndarray) for array in arrays)


def _row_edges(targets: Targets, values_per_place: int) -> list[int]:
    n_rows, n_columns = targets.columns[0].shape
    places = min(_BATCH_PLACES, _BATCH_VALUES // values_per_place)
    edges: list[int] = even_edges(0, n_rows, places // n_columns).tolist()
    return edges


def _batch(graph: Graph, targets: Targets, start: int, stop: int) -> Ref:
    box = slice(start, stop), slice(0, targets.columns[0].shape[1])
    return graph.collect([graph.read(column, box) for column in targets.columns])


def _residual(raw: Raw, box: Box, context: Context) -> Block:
    block = context.block(raw, box)
    scored = ScoredModes(context.modes, context.axes)
    return block.minus(scored.values(block.window))


def _warn_of_places(context: Context, positions: list) -> None:
    if context.climatology is not None:
        coordinates = np.column_stack([np.ravel(position) for position in positions])
        context.climatology.warn_of_places(coordinates, context.axes.space)


def _estimate(context: Context, at: Axes, residual: Block | None) -> list[np.ndarray]:
    """The estimate on the working scale and, if wanted, its deviation and its regime."""
    estimate, variance = context.modes.predict(context.axes, at)
    error_bars = []
    if context.remainder is not None:
        correction, std = context.remainder.predict(context.axes, residual, at, variance)
        estimate = estimate + correction
        error_bars = [np.broadcast_to(std, at.shape)] * context.with_std
    climatology = context.climatology
    if climatology is not None:
        distance = climatology.distance(at.space.points())
        lost_share = 1 - climatology.kept_share(distance)
        if lost_share.any():
            estimate = estimate + lost_share * (climatology.mean(at.days) - estimate)
        if error_bars and context.error_model is not None:
            error_bars = list(
                context.error_model.at_targets(at, distance, estimate, error_bars[0], climatology)
            )
    return [estimate, *(np.where(np.isnan(estimate), np.nan, array) for array in error_bars)]


@dataclass(frozen=True)
class _Piece:
    """Some steps of the targets at some of their rows. It ``warns`` on behalf of all pieces."""

    time: Time | None
    steps: slice
    first_row: int
    warns: bool


def _forecast(
    context: Context,
    piece: _Piece,
    columns: list,
    residual: Block | None,
    covariates: np.ndarray | None,
) -> Forecast:
    """NaN at the targets without a position. ``covariates`` are those that vary in time."""
    n_rows, n_columns = columns[0].shape
    places = piece.first_row * n_columns + np.arange(n_rows * n_columns)
    positions = columns[: context.axes.space.n_coordinates]
    is_located = np.isfinite(np.ravel(sum(positions)))
    at = target_axes(context.axes, piece.time, [np.ravel(column)[is_located] for column in columns])
    if piece.warns:
        _warn_of_places(context, positions)
    outputs = np.full((1 + 2 * context.with_std, *at.shape[:2], len(places)), np.nan)
    located_points = at.space.points()
    points = np.zeros((len(places), located_points.shape[1]))
    if is_located.any():
        points[is_located] = located_points
        for output, values in zip(outputs, _estimate(context, at, residual), strict=False):
            output[..., is_located] = values
    if covariates is not None:
        outputs[0] += context.scaling.offset(covariates)
    window = Window(piece.steps, places, (n_rows, n_columns))
    if not context.with_std:
        return Forecast(window, points, at.days, outputs[0])
    return Forecast(window, points, at.days, outputs[0], outputs[1], regime_rows(outputs[2]))


def _values(dtype: np.dtype, context: Context, *arguments: Any) -> np.ndarray:
    forecast = _forecast(context, *arguments)
    outputs = [context.scaling.to_data(forecast.estimate)]
    if forecast.std is not None:
        outputs.append(context.scaling.unscale(forecast.std))
    stacked = np.stack(outputs, dtype=dtype)
    return stacked.reshape(*stacked.shape[:3], *forecast.window.shape)


def _steps_around(axes: Axes, time: Time | None, halo: int) -> slice:
    if axes.time is None or time is None:
        return slice(0, 1)
    first = np.searchsorted(axes.time.days, time.days[0]) - max(halo, 1)
    last = np.searchsorted(axes.time.days, time.days[-1], side="right") + max(halo, 1)
    return slice(max(0, int(first)), min(axes.time.size, int(last)))


class _Prediction:
    """The pieces of one prediction, and the tasks that they read. ``cube`` may be new data."""

    def __init__(
        self, label: str, targets: Targets, context: Context, cube: Cube | None, is_new: bool
    ) -> None:
        self.targets = targets
        self.context = context
        self.cube = cube
        self.graph = Graph(label, (cube is not None and cube.is_lazy) or _has_lazy_columns(targets))
        self.shared = self.graph.share(context)
        if is_new:
            assert cube is not None
            self.shared = rescored(self.graph, cube, context, self.shared)
        self.n_species = len(context.axes.species)
        n_steps = 1 if targets.time is None else targets.time.size
        n_rows, n_columns = targets.columns[0].shape
        # A slab of steps must fit both at the fitted places and at one batch of targets.
        most_places = max(context.axes.space.size, min(_BATCH_PLACES, n_rows * n_columns))
        slab_steps = max(_MIN_SLAB_STEPS, _BATCH_VALUES // (self.n_species * most_places))
        row_edges = _row_edges(targets, self.n_species * min(slab_steps, n_steps))
        self.edges = [even_edges(0, n_steps, slab_steps).tolist(), row_edges, [0, n_columns]]

    def pieces(self) -> Iterator[tuple[tuple[int, int], tuple[Any, ...]]]:
        """The slab and the batch of each piece, and the arguments of its `_forecast`."""
        targets = self.targets
        step_edges, row_edges, _ = self.edges
        # Positions that are not in memory are checked where the first of them are read.
        positions = targets.columns[: targets.n_positions]
        has_positions = all(isinstance(column, np.ndarray) for column in positions)
        if has_positions:
            _warn_of_places(self.context, positions)
        batches = [_batch(self.graph, targets, *rows) for rows in pairwise(row_edges)]
        for slab, (start, stop) in enumerate(pairwise(step_edges)):
            steps = slice(start, stop)
            time = None if targets.time is None else targets.time.take(steps)
            residual = self._residual(time)
            for k, batch in enumerate(batches):
                piece = _Piece(time, steps, row_edges[k], not has_positions and slab == k == 0)
                covariates = self._covariates(steps, slice(*row_edges[k : k + 2]))
                yield (slab, k), (self.shared, piece, batch, residual, covariates)

    def _covariates(self, steps: slice, rows: slice) -> Ref | None:
        covariates = self.targets.covariates
        if covariates is None:
            return None
        _, n_layers, _, n_columns = covariates.shape
        return self.graph.read(covariates, (steps, slice(0, n_layers), rows, slice(0, n_columns)))

    def _residual(self, time: Time | None) -> Ref | None:
        remainder = self.context.remainder
        if remainder is None or not remainder.reads_to_predict:
            return None
        cube = self.cube
        assert cube is not None
        around = _steps_around(cube.axes, time, remainder.tiling(cube.axes, True).halo_steps)
        box = Box(around, *(slice(0, size) for size in cube.values.shape[2:]))
        raw = read_raw(self.graph, cube, box)
        return self.graph.add(_residual, raw, box, self.shared)


def predict(
    targets: Targets, context: Context, cube: Cube | None, progress: bool | None
) -> list[Any]:
    """Values, then their deviation if wanted, each of shape (time, species, row, column)."""
    prediction = _Prediction("predict", targets, context, cube, is_new=False)
    graph = prediction.graph
    steps, rows, columns = prediction.edges
    edges = [[0, 1 + context.with_std], steps, [0, prediction.n_species], rows, columns]
    dtype = targets.labels.dtype
    if not graph.lazy:
        n_bytes = np.prod([axis[-1] for axis in edges], dtype=float) * dtype.itemsize
        require_memory(
            n_bytes, "The prediction", "Pass at.chunk() for a lazy result, or fewer times."
        )
    blocks = {
        (0, slab, 0, batch, 0): graph.add(_values, dtype, *arguments)
        for (slab, batch), arguments in prediction.pieces()
    }
    return list(graph.array(blocks, edges, dtype, progress))


def forecasts_at(targets: Targets, context: Context, cube: Cube | None, is_new: bool) -> Forecasts:
    prediction = _Prediction("forecast", targets, context, cube, is_new)
    graph = prediction.graph
    tiles: dict[tuple[int, ...], Ref] = {
        (slab, batch, 0): graph.add(_forecast, *arguments)
        for (slab, batch), arguments in prediction.pieces()
    }

    def axes() -> Axes:
        space = target_space(targets, context.axes.space)
        return Axes(space, targets.time, context.axes.species)

    def finish(values: Any, dim: str) -> Any:
        return at_point_times(targets.labels.data(values, first_dim=dim), targets)

    return Forecasts(
        graph=graph,
        context=prediction.shared,
        tiles=tiles,
        edges=prediction.edges,
        n_species=prediction.n_species,
        labels=targets.labels,
        axes=axes,
        finish=finish,
        has_point_times=targets.point_steps is not None,
    )


def _scores(context: Context, time: Time | None, columns: list) -> np.ndarray:
    at = target_axes(context.axes, time, columns)
    return np.stack([part.values for part in context.modes.predict_scores(context.axes, at)])


def predict_scores(targets: Targets, context: Context, progress: bool | None) -> list[Part]:
    """Scores and their standard errors. They are lazy if the targets are."""
    axes = context.axes
    # A prediction at one fitted place shows the shape and the roles of the result.
    first = np.flatnonzero(axes.inside)[:1]
    columns = [
        *axes.space.coordinates(first).T,
        *(values[first] for values in axes.covariates.values()),
    ]
    like, _ = context.modes.predict_scores(axes, target_axes(axes, targets.time, columns))
    graph = Graph("predict_scores", _has_lazy_columns(targets))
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
