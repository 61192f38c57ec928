"""A flat task graph.

Arrays in memory go through the same graphs as lazy ones, on local threads.
"""

from __future__ import annotations

import functools
import uuid
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise, product
from typing import Any

import dask
import dask.array as da
import numpy as np
from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph

from xstpca._runtime import single_blas_thread
from xstpca.blocks.schedulers import active_client, run
from xstpca.blocks.shipping import Parcel, keep_for
from xstpca.blocks.sources import with_separate_reads

# A judgement: fewer tasks than this, on arrays in memory, are not worth starting threads for.
_MIN_THREADED_TASKS = 12
# A judgement: a longer chain of sums would keep a large cluster waiting.
_CHAIN_LENGTH = 32


@dataclass(frozen=True)
class Ref:
    """The result of a task."""

    key: Any


class _Call:
    """A function with its constant arguments, hidden from dask's search for keys."""

    def __init__(self, function: Callable, arguments: Sequence[Any]) -> None:
        self.function = function
        self.slots = [k for k, argument in enumerate(arguments) if isinstance(argument, Ref)]
        self.arguments = [None if isinstance(a, Ref) else a for a in arguments]

    def __call__(self, *results: Any) -> Any:
        arguments = list(self.arguments)
        for slot, result in zip(self.slots, results, strict=True):
            arguments[slot] = result
        with single_blas_thread():
            return self.function(*arguments)


def _same(value: Any) -> Any:
    return value


def _listed(*values: Any) -> list[Any]:
    return list(values)


def _cut(chunk: np.ndarray, index: tuple[slice, ...]) -> np.ndarray:
    """A copy where the piece is small, so that the chunk can be freed."""
    piece = np.asarray(chunk[index])
    return piece.copy() if 2 * piece.size < chunk.size else piece


def _assembled(counts: tuple[int, ...], *pieces: np.ndarray) -> np.ndarray:
    if len(pieces) == 1:
        return pieces[0]
    nested = np.empty(len(pieces), object)
    nested[:] = pieces
    return np.block(nested.reshape(counts).tolist())


def edges_of(values: Any) -> list[np.ndarray]:
    """The chunk boundaries along each axis. An array in memory is one chunk."""
    chunks = getattr(values, "chunks", None) or [(size,) for size in values.shape]
    return [np.cumsum([0, *sizes]) for sizes in chunks]


def _runs(edges: np.ndarray, span: slice) -> list[tuple[int, slice]]:
    """The chunks under ``span``, which may run off either end and wrap around."""
    runs = []
    position = span.start
    while position < span.stop:
        start = position % edges[-1]
        chunk = int(np.searchsorted(edges, start, side="right")) - 1
        length = min(edges[chunk + 1] - start, span.stop - position)
        offset = start - edges[chunk]
        runs.append((chunk, slice(int(offset), int(offset + length))))
        position += length
    return runs


class Graph:
    """A set of tasks. ``lazy`` graphs run on the user's scheduler, others on local threads."""

    def __init__(self, label: str, lazy: bool) -> None:
        self.label = label
        self.lazy = lazy
        self.token = uuid.uuid4().hex
        self.tasks: dict[Any, Any] = {}
        # By the id of each array read: the array, its chunk edges, and its task if it is in memory.
        self.sources: dict[int, tuple[Any, list[np.ndarray], Ref | None]] = {}
        self.separate_reads: dict[Hashable, Any] = {}
        self.parcels: list[Parcel] = []

    def add(self, function: Callable, *arguments: Any, key: Any = None) -> Ref:
        """A task that calls ``function``, with results in place of any ``Ref``."""
        name = getattr(function, "__name__", "task").strip("_")
        key = key or (f"{name}-{self.token}", len(self.tasks))
        dependencies = [argument.key for argument in arguments if isinstance(argument, Ref)]
        self.tasks[key] = (_Call(function, arguments), *dependencies)
        return Ref(key)

    def share(self, value: Any, alone: bool = False) -> Ref:
        """Put ``value`` in the graph once, for many tasks to use.

        A large one goes to any cluster now, which ties the graph to that. It may be larger if it is
        ``alone`` in the graph.
        """
        client = active_client() if self.lazy else None
        if client is None:
            return self.add(_same, value)
        parcel = Parcel.of(value, client)
        self.parcels.append(parcel)
        key = (f"shared-{self.token}", len(self.tasks))
        self.tasks[key] = (_same, parcel.submitted(client)) if parcel.is_large(alone) else (parcel,)
        return Ref(key)

    def collect(self, refs: Sequence[Ref]) -> Ref:
        return self.add(_listed, *refs)

    def merge(self, merge: Callable[..., Any], refs: Sequence[Ref], *shared: Any) -> Ref:
        """``merge(a, b, *shared)`` in order, two at a time: each may hold several maps."""
        while len(refs) > 1:
            pairs = [refs[k : k + 2] for k in range(0, len(refs), 2)]
            refs = [
                self.add(merge, *pair, *shared) if len(pair) == 2 else pair[0] for pair in pairs
            ]
        return refs[0]

    def chain(self, merge: Callable[[Any, Any], Any], refs: Sequence[Ref]) -> Ref:
        """``merge`` with a running total, for terms so large that few may wait for each other."""
        while len(refs) > 1:
            runs = [refs[k : k + _CHAIN_LENGTH] for k in range(0, len(refs), _CHAIN_LENGTH)]
            refs = [functools.reduce(functools.partial(self.add, merge), run) for run in runs]
        return refs[0]

    def _chunk(self, values: Any, index: tuple[int, ...], reader: Hashable) -> Ref:
        """Its task. For a ``reader``, one of its own, with all chunks at the same places."""
        if reader is None:
            return Ref((values.name, *index))
        key = id(values), reader, index[-2:]
        if key not in self.separate_reads:
            self.separate_reads[key] = with_separate_reads(values.blocks[..., *index[-2:]])
        return Ref((self.separate_reads[key].name, *index[:-2], 0, 0))

    def read(self, values: Any, box: Sequence[slice], reader: Hashable = None) -> Ref:
        """The part of a NumPy or dask array within ``box``, from the chunks under it alone.

        dask holds a chunk, or its pieces, until all have been used. So each ``reader`` reads the
        chunks anew, and nothing waits in memory for another.
        """
        if id(values) not in self.sources:
            in_memory = self.share(values) if isinstance(values, np.ndarray) else None
            self.sources[id(values)] = values, edges_of(values), in_memory
        _, edges, in_memory = self.sources[id(values)]
        runs = [_runs(axis_edges, span) for axis_edges, span in zip(edges, box, strict=True)]
        pieces = []
        for run_per_axis in product(*runs):
            chunk, index = zip(*run_per_axis, strict=True)
            piece = in_memory or self._chunk(values, chunk, reader)
            sizes = [
                axis_edges[k + 1] - axis_edges[k]
                for axis_edges, k in zip(edges, chunk, strict=True)
            ]
            if any(span.stop - span.start < n for span, n in zip(index, sizes, strict=True)):
                piece = self.add(_cut, piece, index)
            pieces.append(piece)
        if len(pieces) == 1:
            return pieces[0]
        return self.add(_assembled, tuple(map(len, runs)), *pieces)

    def _for_dask(self, name: str) -> HighLevelGraph:
        lazy = [values for values, _, in_memory in self.sources.values() if in_memory is None]
        dependencies = [*lazy, *self.separate_reads.values()]
        return HighLevelGraph.from_collections(name, self.tasks, dependencies=dependencies)

    def delayed(self, refs: Sequence[Ref]) -> list[Delayed]:
        name = f"{self.label}-{self.token}"
        dask_graph = self._for_dask(name)
        return [Delayed(ref.key, dask_graph, layer=name) for ref in refs]

    def compute(
        self, ref: Ref, progress: bool | None = False, in_this_process: bool = False
    ) -> Any:
        if not self.lazy and len(self.tasks) < _MIN_THREADED_TASKS:
            return dask.get(self.tasks, ref.key)
        (result,) = self.delayed([ref])
        return run(result, self.label, progress, in_this_process or not self.lazy)

    def array(
        self,
        blocks: Mapping[Any, Ref],
        edges: Sequence[Sequence[int]],
        dtype: np.dtype,
        progress: bool | None = False,
    ) -> Any:
        """An array whose chunk ``index`` is ``blocks[index]``: dask if lazy, else computed."""
        if not self.lazy:
            output = np.empty([axis_edges[-1] for axis_edges in edges], dtype)
            writes = []
            for index, block in blocks.items():
                box = tuple(
                    slice(axis_edges[k], axis_edges[k + 1])
                    for axis_edges, k in zip(edges, index, strict=True)
                )
                writes.append(self.add(output.__setitem__, box, block))
            self.compute(self.collect(writes), progress)
            return output
        if (client := active_client()) is not None:
            keep_for(client, self.parcels)
        name = f"{self.label}-{self.token}"
        for index, block in blocks.items():
            self.add(_same, block, key=(name, *index))
        chunks = tuple(tuple(int(b - a) for a, b in pairwise(axis_edges)) for axis_edges in edges)
        meta = np.empty((0,) * len(edges), dtype)
        return da.Array(self._for_dask(name), name, chunks, meta=meta)
