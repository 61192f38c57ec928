"""One pass over the data: a function of each block, merged."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from xstpca.blocks.graph import Graph, Ref
from xstpca.blocks.reading import Raw, block_edges, read_raw
from xstpca.blocks.schedulers import active_client, submitted
from xstpca.blocks.sources import with_separate_reads
from xstpca.blocks.tiles import Box, boxes
from xstpca.layout.axes import Axes
from xstpca.layout.cube import Cube
from xstpca.layout.scaling import Scaling

# A judgement: more terms in one task of a cluster's sum mean fewer rounds, but more memory at once.
_TERMS_PER_TASK = 8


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
    make_tuple = getattr(type(first), "_make", tuple)
    return make_tuple(map(add, first, second))


class Store:
    """Results that stay where they were made: on a cluster's workers, or in this process."""

    def __init__(self, items: Sequence[Any], client: Any = None) -> None:
        self.items = list(items)
        self.client = client

    def map(self, function: Callable[..., Any], *shared: Any, beside: Store | None = None) -> Store:
        """``function(item, *shared)`` for each item, followed by its twin in ``beside``."""
        twins = [beside.items] if beside else []
        rows = zip(self.items, *twins, strict=True)
        if self.client is None:
            return Store([function(item, *shared, *twin) for item, *twin in rows])
        sent = submitted(self.client, _SharedCall(function, shared))
        futures = [self.client.submit(_call_on_item, sent, *row, pure=False) for row in rows]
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
            starts = range(0, len(terms), _TERMS_PER_TASK)
            groups = [terms[k : k + _TERMS_PER_TASK] for k in starts]
            terms = [self.client.submit(_total, *group, pure=False) for group in groups]
        return terms[0].result()


@dataclass(frozen=True)
class _SharedCall:
    function: Callable[..., Any]
    shared: tuple[Any, ...]


def _call_on_item(call: _SharedCall, item: Any, *twin: Any) -> Any:
    return call.function(item, *call.shared, *twin)


def _total(*terms: Any) -> Any:
    return functools.reduce(add, terms)


def _reduce_block(raw: Raw, box: Box, context: tuple[Axes, Scaling, list[Job]]) -> list:
    """Each job's result on one block, and last the counts of values that the scaling refuses."""
    axes, scaling, jobs = context
    block, unfit = raw.block(box, axes, scaling)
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
    source = cube if client is None else cube.map_inputs(with_separate_reads)
    reduced_blocks = [
        graph.add(_reduce_block, read_raw(graph, source, box), box, context)
        for _, box in boxes(block_edges(cube, step_edges, whole_space))
    ]
    sum_unfit = Job(_pick, merge=add)  # only its merge is used
    outputs: list[Ref] = []
    on_workers: dict[int, list[Ref]] = {}
    for k, job in enumerate([*jobs, sum_unfit]):
        per_block = [graph.add(_pick, reduced, k) for reduced in reduced_blocks]
        if job.keep and client is not None:
            on_workers[k] = per_block
            per_block = []
        outputs.append(graph.merge(job.merge, per_block) if job.merge else graph.collect(per_block))
    collected = graph.collect(outputs)
    if on_workers and client is not None:
        kept_refs = [ref for refs in on_workers.values() for ref in refs]
        collected_future, *kept_futures = client.compute(graph.delayed([collected, *kept_refs]))
        *values, unfit = collected_future.result()
        n_blocks = len(reduced_blocks)
        for n, k in enumerate(on_workers):
            values[k] = kept_futures[n * n_blocks : (n + 1) * n_blocks]
    else:
        *values, unfit = graph.compute(collected, progress)
    cube.scaling.raise_if_invalid(unfit, cube.axes.species)
    return [Store(v, client) if job.keep else v for job, v in zip(jobs, values, strict=True)]
