"""One pass over the data: a function of each block, merged."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from xstpca.blocks.graph import Graph, Ref
from xstpca.blocks.schedulers import active_client, submitted
from xstpca.blocks.sources import with_own_reads
from xstpca.blocks.tiles import Box, boxes, natural_edges
from xstpca.layout.axes import Axes
from xstpca.layout.cube import Cube, to_working_scale
from xstpca.layout.scaling import Scaling


@dataclass(frozen=True)
class Job:
    """``function(block, *shared)`` for every block.

    With ``merge`` the results are merged pairwise, in order of time; it must leave its arguments
    unchanged. Without it they come back as a list, or, with ``keep``, as a ``Store``.
    """

    function: Callable[..., Any]
    shared: tuple[Any, ...] = ()
    merge: Callable[[Any, Any], Any] | None = None
    keep: bool = False


def add(first: Any, second: Any) -> Any:
    """A ``merge`` that sums arrays, or tuples of arrays, named ones included."""
    if not isinstance(first, tuple):
        return first + second
    return getattr(type(first), "_make", tuple)(map(add, first, second))


class Store:
    """Results that stay where they were made: on a cluster's workers, or in this process."""

    def __init__(self, items: Sequence[Any], client: Any = None) -> None:
        self.items, self.client = list(items), client

    def map(self, function: Callable[..., Any], *shared: Any, beside: Store | None = None) -> Store:
        """``function(item, *shared)`` for each item, followed by its twin in ``beside``."""
        rows = zip(self.items, *([beside.items] if beside else []), strict=True)
        if self.client is None:
            return Store([function(item, *shared, *twin) for item, *twin in rows])
        sent = submitted(self.client, _Packed(function, shared))
        futures = [self.client.submit(_unpacked, sent, *row, pure=False) for row in rows]
        return Store(futures, self.client)

    def gather(self, function: Callable[..., Any], *shared: Any) -> list[Any]:
        results = self.map(function, *shared).items
        return results if self.client is None else self.client.gather(results)

    def sum(self, function: Callable[..., Any], *shared: Any) -> Any:
        """The sum of ``function(item, *shared)``, added up before it travels."""
        if self.client is None:
            return functools.reduce(add, (function(item, *shared) for item in self.items))
        terms = self.map(function, *shared).items
        while len(terms) > 1:
            groups = [terms[k : k + 8] for k in range(0, len(terms), 8)]
            terms = [self.client.submit(_total, *group, pure=False) for group in groups]
        return terms[0].result()


@dataclass(frozen=True)
class _Packed:
    function: Callable[..., Any]
    shared: tuple[Any, ...]


def _unpacked(call: _Packed, item: Any, *twin: Any) -> Any:
    return call.function(item, *call.shared, *twin)


def _total(*terms: Any) -> Any:
    return functools.reduce(add, terms)


def _reduce_block(raw: np.ndarray, box: Box, context: tuple[Axes, Scaling, list[Job]]) -> list:
    axes, scaling, jobs = context
    block, unfit = to_working_scale(raw, box.window(axes.space), axes, scaling)
    block.values.flags.writeable = False  # every job sees the same block
    return [*(job.function(block, *job.shared) for job in jobs), unfit]


def _pick(results: list[Any], k: int) -> Any:
    return results[k]


def reduce(
    cube: Cube,
    jobs: Sequence[Job],
    *,
    step_edges: Sequence[int] | None = None,
    whole_space: bool = False,
    progress: bool | None = False,
) -> list[Any]:
    """The result of each job, from a single read of ``cube``.

    Blocks follow the chunks and hold all species. ``step_edges`` fixes their boundaries in time,
    and ``whole_space`` gives each block all places.
    """
    graph = Graph("reading", cube.is_lazy)
    context = graph.share((cube.axes, cube.scaling, list(jobs)))
    client = active_client() if cube.is_lazy else None
    # A later graph would bring the input's keys back with other, fused tasks behind them. A
    # cluster that has not yet forgotten these can deadlock on that.
    source = cube.values if client is None else with_own_reads(cube.values)
    n_species = source.shape[1]
    results = [
        graph.add(_reduce_block, graph.read(source, box.index(n_species)), box, context)
        for _, box in boxes(natural_edges(cube.values, step_edges, whole_space))
    ]
    outputs: list[Ref] = []
    kept: dict[int, list[Ref]] = {}
    for k, job in enumerate([*jobs, Job(_pick, merge=add)]):
        parts = [graph.add(_pick, result, k) for result in results]
        if job.keep and client is not None:
            kept[k], parts = parts, []
        outputs.append(graph.merge(job.merge, parts) if job.merge else graph.collect(parts))
    final = graph.collect(outputs)
    if kept and client is not None:
        everything = [final, *(ref for refs in kept.values() for ref in refs)]
        first, *futures = client.compute(graph.delayed(everything))
        *values, unfit = first.result()
        for n, k in enumerate(kept):
            values[k] = futures[n * len(results) : (n + 1) * len(results)]
    else:
        *values, unfit = graph.compute(final, progress)
    cube.scaling.refuse(unfit, cube.axes.species)
    return [Store(v, client) if job.keep else v for job, v in zip(jobs, values, strict=True)]
