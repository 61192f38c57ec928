"""Turn fitted modes and their remainder into arrays over the data's own places and times."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np

from xstpca.blocks.expand import Tiles, Tiling, expand
from xstpca.blocks.graph import Graph, Ref
from xstpca.blocks.sources import placeholder, read_again
from xstpca.blocks.tiles import Box, boxes, natural_edges
from xstpca.layout.axes import Axes, Part, Window
from xstpca.layout.cube import Block, Cube, to_working_scale
from xstpca.layout.labels import reorder
from xstpca.layout.new_data import Layout
from xstpca.layout.scaling import Scaling
from xstpca.methods.modes import Modes, Remainder


@dataclass(frozen=True)
class ScoredModes:
    """Modes whose scores begin at step ``first_step`` of the data."""

    modes: Modes
    axes: Axes
    first_step: int = 0

    def values(self, window: Window) -> np.ndarray:
        values = self.modes.values(self.axes, window.counted_from(self.first_step))
        inside = self.axes.inside[window.places]
        return values if inside.all() else values + np.where(inside, 0.0, np.nan)


@dataclass(frozen=True)
class Context:
    """What every task of one result needs."""

    axes: Axes
    scaling: Scaling
    modes: Modes
    remainder: Remainder | None = None
    with_std: bool = False

    def block(self, raw: np.ndarray, box: Box) -> Block:
        window = box.window(self.axes.space)
        block, n_invalid = to_working_scale(raw, window, self.axes, self.scaling)
        self.scaling.raise_if_invalid(n_invalid, self.axes.species)
        return block


def blank_cube(layout: Layout, lazy: bool) -> Cube:
    """A cube that only gives a result its shape. A large one is lazy in any case."""
    axes = layout.axes
    shape = (*axes.shape[:2], *axes.space.shape, 1)[:4]  # stations lie in one column
    return Cube(placeholder(shape, layout.labels.dtype, lazy), axes, layout.scaling)


def _summarise(raw: np.ndarray, box: Box, context: Context) -> tuple[Box, Any]:
    return box, context.modes.summarise(context.axes, context.block(raw, box))


def _rescore(context: Context, steps: slice, *summaries: tuple[Box, Any]) -> ScoredModes:
    axes = context.axes.during(steps)
    by_window = [
        (box.window(axes.space).counted_from(steps.start), summary) for box, summary in summaries
    ]
    return ScoredModes(context.modes.rescore(axes, by_window), axes, steps.start)


def _as_fitted(context: Context) -> ScoredModes:
    return ScoredModes(context.modes, context.axes)


def _scorer(graph: Graph, cube: Cube, context: Context, shared: Ref) -> Callable[[slice], Ref]:
    """A function that gives the modes scored on just those blocks that some steps depend on."""
    values = read_again(cube.values)
    edges = natural_edges(values)
    by_slab: dict[int, list[Ref]] = {}
    for index, box in boxes(edges):
        raw = graph.read(values, box.index(values.shape[1]))
        by_slab.setdefault(index[0], []).append(graph.add(_summarise, raw, box, shared))

    @cache
    def over_slabs(first: int, stop: int) -> Ref:
        summaries = [ref for slab in range(first, stop) for ref in by_slab[slab]]
        steps = slice(int(edges[0][first]), int(edges[0][stop]))
        return graph.add(_rescore, shared, steps, *summaries)

    def scored(steps: slice) -> Ref:
        needed = context.modes.steps_needed(context.axes, steps)
        first = np.searchsorted(edges[0], needed.start, side="right") - 1
        stop = np.searchsorted(edges[0], needed.stop)
        return over_slabs(int(first), int(stop))

    return scored


def _scores_of(scored: ScoredModes) -> np.ndarray:
    return np.asarray(scored.modes.scores(scored.axes).values, float)


def transform(cube: Cube, modes: Modes, progress: bool | None) -> Part:
    """The scores of new data, lazy if they are."""
    graph = Graph("transform", cube.is_lazy)
    context = Context(cube.axes, cube.scaling, modes)
    scorer = _scorer(graph, cube, context, graph.share(context))
    scored = scorer(cube.axes.whole().steps)
    if not cube.is_lazy:
        computed: ScoredModes = graph.compute(scored, progress)
        return computed.modes.scores(computed.axes)
    blank = modes.rescore(cube.axes, []).scores(cube.axes)
    block = {(0,) * blank.values.ndim: graph.add(_scores_of, scored)}
    edges = [[0, size] for size in blank.values.shape]
    return replace(blank, values=graph.array(block, edges, np.dtype(float)))


def _estimate(
    raw: np.ndarray | None, box: Box, context: Context, scored: ScoredModes
) -> np.ndarray:
    """The estimate on the working scale and, if wanted, its standard deviation."""
    window = box.window(context.axes.space)
    estimate = scored.values(window)
    remainder = context.remainder
    if remainder is None or raw is None:
        outputs = estimate[None]
    else:
        scored_window = window.counted_from(scored.first_step)
        drivers = scored.modes.drivers(scored.axes, scored_window.steps)
        estimate = estimate + remainder.detail(window, drivers)
        residual = context.block(raw, box).values
        residual = np.subtract(residual, estimate, out=residual).astype(remainder.dtype, copy=False)
        estimate = estimate.astype(raw.dtype, copy=False)
        correction, std = remainder.fill(context.axes, Block(residual, window), context.with_std)
        estimate += correction
        outputs = estimate[None]
        if std is not None and context.with_std:
            unseen_variance = scored.modes.unseen_variance(scored.axes, scored_window)
            std = np.sqrt(std**2 + unseen_variance) if np.any(unseen_variance) else std
            outputs = np.stack(
                [estimate, np.where(np.isnan(estimate), estimate, std)], dtype=raw.dtype
            )
    return outputs.reshape(*outputs.shape[:3], window.shape[0], -1)


def _finish(
    estimate: np.ndarray, raw: np.ndarray | None, context: Context, _: ScoredModes
) -> np.ndarray:
    values = context.scaling.inverse(estimate[0])
    if raw is not None:
        np.copyto(values, raw, where=~np.isnan(raw))
    return np.stack([values, *map(context.scaling.unscale, estimate[1:])])


def evaluate(
    cube: Cube,
    context: Context,
    *,
    fill: bool,
    rescore: bool = False,
    progress: bool | None = False,
) -> list[Any]:
    """The reconstruction, or with ``fill`` the data with gaps filled; then the deviation.

    Each has the shape of ``cube.values``. With ``rescore`` the scores come from ``cube``.
    """
    graph = Graph("fill" if fill else "reconstruct", cube.is_lazy)
    shared = graph.share(context)
    fitted = graph.add(_as_fitted, shared)
    scored = _scorer(graph, cube, context, shared) if rescore else lambda _: fitted
    remainder = context.remainder
    tiling = Tiling() if remainder is None else remainder.tiling(cube.axes, context.with_std)
    values, *std = expand(
        graph,
        Tiles(cube, tiling),
        _estimate,
        _finish,
        lambda steps: (shared, scored(steps)),
        n_outputs=1 + context.with_std,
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
    return [values, *std]


def _match_repeated_meridians(filled: Any, cube: Cube) -> Any:
    """Give a gap in a meridian that the grid holds twice the value of its other copy."""
    first_copy = cube.axes.space.first_columns()
    (repeats,) = np.nonzero(first_copy != np.arange(len(first_copy)))
    if not repeats.size:
        return filled
    other_copy = first_copy.copy()
    other_copy[first_copy[repeats]] = repeats
    from_copy = reorder(cube.values, 3, other_copy)
    from_copy = np.where(np.isnan(from_copy), reorder(filled, 3, first_copy), from_copy)
    was_filled = np.isnan(cube.values) & ~np.isnan(filled)
    matched = np.where(was_filled & ~np.isnan(from_copy), from_copy, filled)
    return matched.rechunk(filled.chunks) if cube.is_lazy else matched
