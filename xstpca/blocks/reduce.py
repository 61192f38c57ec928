"""One pass over the data: a function of each block, merged."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from xstpca._runtime import release_memory
from xstpca.blocks.graph import Graph, Ref, edges_of
from xstpca.blocks.reading import Raw, block_edges, read_raw
from xstpca.blocks.schedulers import active_client
from xstpca.blocks.scratch import MapDraft
from xstpca.blocks.sources import with_separate_reads
from xstpca.blocks.store import Store, add
from xstpca.blocks.tiles import LEAST_GRID_STEPS, SHARED_BYTES, Box, boxes
from xstpca.layout.axes import Axes
from xstpca.layout.cube import Cube
from xstpca.layout.scaling import Scaling

# A block has so many steps for each map that it adds to, so that adding takes little of the time.
_STEPS_PER_MAP = 1.5
_MOST_STEPS_FOR_MAPS = 32


@dataclass(frozen=True)
class Job:
    """``function(block, *shared)`` for every block.

    With ``merge`` the results are merged pairwise, in order of time; it must leave its arguments
    unchanged. Without it they come back as a list, or, with ``keep``, as a ``Store``.

    With ``maps`` the function returns a pair, and so does the job. The second of each is an array
    (layer, place), which is summed over time, tile by tile, into the `Maps` of that draft.
    """

    function: Callable[..., Any]
    shared: tuple[Any, ...] = ()
    merge: Callable[[Any, Any], Any] | None = None
    keep: bool = False
    maps: MapDraft | None = None


def _reduce_block(raw: Raw, box: Box, context: tuple[Axes, Scaling, list[Job]]) -> list:
    """Each job's result on one block, and last the counts of values that the scaling refuses."""
    release_memory()
    axes, scaling, jobs = context
    block, unfit = raw.block(box, axes, scaling)
    block.values.flags.writeable = False  # every job sees the same block
    return [*(job.function(block, *job.shared) for job in jobs), unfit]


def _pick(results: list[Any], k: int) -> Any:
    return results[k]


def _reader(cube: Cube, box: Box, n_maps: int) -> Hashable:
    """Where the sums of all a chunk's pixels could not be held at once, each band of it has one."""
    _, _, rows, columns = edges_of(cube.values)
    n_bytes = 4 * n_maps * np.diff(rows).max() * np.diff(columns).max()
    if not cube.is_lazy or n_bytes <= SHARED_BYTES:
        return None
    return int(box.rows.start * n_bytes / (SHARED_BYTES * np.diff(rows).max()))


def _summed_maps(graph: Graph, draft: MapDraft, terms: Sequence[tuple[Box, Ref]]) -> Ref:
    """The task of a `Piece` for each tile."""
    by_tile: dict[tuple[int, int], list[tuple[Box, Ref]]] = {}
    for box, term in terms:
        by_tile.setdefault((box.rows.start, box.columns.start), []).append((box, term))
    pieces = []
    for of_tile in by_tile.values():
        tile_boxes, tile_terms = zip(*of_tile, strict=True)
        pieces.append(graph.add(draft.put, tile_boxes[0], graph.chain(np.add, tile_terms)))
    return graph.collect(pieces)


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
    n_maps = sum(job.maps.n_layers for job in jobs if job.maps)
    least_steps = int(np.clip(_STEPS_PER_MAP * n_maps, LEAST_GRID_STEPS, _MOST_STEPS_FOR_MAPS))
    blocks = [box for _, box in boxes(block_edges(cube, step_edges, whole_space, least_steps))]
    reduced_blocks = []
    for box in blocks:
        raw = read_raw(graph, source, box, _reader(cube, box, n_maps))
        reduced_blocks.append(graph.add(_reduce_block, raw, box, context))
    sum_unfit = Job(_pick, merge=add)  # only its merge is used
    outputs: list[Ref] = []
    on_workers: dict[int, list[Ref]] = {}
    for k, job in enumerate([*jobs, sum_unfit]):
        per_block = [graph.add(_pick, reduced, k) for reduced in reduced_blocks]
        pieces = None
        if job.maps is not None:
            terms = [graph.add(_pick, pair, 1) for pair in per_block]
            pieces = _summed_maps(graph, job.maps, list(zip(blocks, terms, strict=True)))
            per_block = [graph.add(_pick, pair, 0) for pair in per_block]
        if job.keep and client is not None:
            on_workers[k] = per_block
            per_block = []
        output = graph.merge(job.merge, per_block) if job.merge else graph.collect(per_block)
        outputs.append(output if pieces is None else graph.collect([output, pieces]))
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
    return [_result(job, value, client) for job, value in zip(jobs, values, strict=True)]


def _result(job: Job, value: Any, client: Any) -> Any:
    if job.maps is not None:
        merged, pieces = value
        return merged, job.maps.finish(pieces)
    return Store(value, client) if job.keep else value
