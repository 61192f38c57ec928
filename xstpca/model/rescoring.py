"""The scores of new data under fitted components."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from xstpca.blocks.graph import Graph, Ref
from xstpca.blocks.reading import Raw, block_edges, read_raw
from xstpca.blocks.sources import read_again
from xstpca.blocks.tiles import Box, boxes
from xstpca.layout.axes import Part
from xstpca.layout.cube import Cube
from xstpca.methods.modes import Modes
from xstpca.model.context import Context, ScoredModes


def _summarise(raw: Raw, box: Box, context: Context) -> tuple[Box, Any]:
    return box, context.modes.summarise(context.axes, context.block(raw, box))


def _rescore(context: Context, steps: slice, *summaries: tuple[Box, Any]) -> ScoredModes:
    axes = context.axes.during(steps)
    by_window = [
        (box.window(axes.space).counted_from(steps.start), summary) for box, summary in summaries
    ]
    return ScoredModes(context.modes.rescore(axes, by_window), axes, steps.start)


def scorer(graph: Graph, cube: Cube, context: Context, shared: Ref) -> Callable[[slice], Ref]:
    """A function that gives the modes scored on just those blocks that some steps depend on."""
    source = cube.map_inputs(read_again)
    edges = block_edges(source)
    by_slab: dict[int, list[Ref]] = {}
    for index, box in boxes(edges):
        raw = read_raw(graph, source, box)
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


class _Misfit(NamedTuple):
    """The ``steps`` with data; and by species, the squares about the modes and their number."""

    steps: np.ndarray
    squares: np.ndarray
    n_values: np.ndarray

    def plus(self, other: _Misfit) -> _Misfit:
        steps = np.union1d(self.steps, other.steps)
        return _Misfit(steps, self.squares + other.squares, self.n_values + other.n_values)


def _misfit(raw: Raw, box: Box, context: Context, scored: ScoredModes) -> _Misfit:
    block = context.block(raw, box)
    residual = block.values - scored.values(block.window)
    is_observed = np.isfinite(residual)
    steps = box.steps.start + np.flatnonzero(is_observed.any(axis=(1, 2)))
    return _Misfit(steps, np.nansum(residual**2, axis=(0, 2)), is_observed.sum(axis=(0, 2)))


def _on_new_data(context: Context, scored: ScoredModes, misfit: _Misfit) -> Context:
    axes = context.axes
    rms = np.sqrt(misfit.squares / misfit.n_values.clip(1))
    observed = axes.time and axes.time.take(misfit.steps)
    return replace(
        context,
        modes=scored.modes,
        remainder=context.remainder
        and context.remainder.for_new_data(axes.days[misfit.steps], rms),
        climatology=context.climatology and replace(context.climatology, observed=observed),
    )


def rescored(graph: Graph, cube: Cube, context: Context, shared: Ref) -> Ref:
    """The task of a context for predicting from the new data in ``cube``."""
    scored = scorer(graph, cube, context, shared)(slice(0, cube.axes.shape[0]))
    source = cube.map_inputs(read_again)
    misfits = [
        graph.add(_misfit, read_raw(graph, source, box), box, shared, scored)
        for _, box in boxes(block_edges(source))
    ]
    return graph.add(_on_new_data, shared, scored, graph.merge(_Misfit.plus, misfits))


def _scores_of(scored: ScoredModes) -> np.ndarray:
    return np.asarray(scored.modes.scores(scored.axes).values, float)


def transform(cube: Cube, modes: Modes, progress: bool | None) -> Part:
    """The scores of new data, lazy if they are."""
    graph = Graph("transform", cube.is_lazy)
    context = Context(cube.axes, cube.scaling, modes)
    scored = scorer(graph, cube, context, graph.share(context))(slice(0, cube.axes.shape[0]))
    if not cube.is_lazy:
        computed: ScoredModes = graph.compute(scored, progress)
        return computed.modes.scores(computed.axes)
    blank = modes.rescore(cube.axes, []).scores(cube.axes)
    block = {(0,) * blank.values.ndim: graph.add(_scores_of, scored)}
    edges = [[0, size] for size in blank.values.shape]
    return replace(blank, values=graph.array(block, edges, np.dtype(float)))
