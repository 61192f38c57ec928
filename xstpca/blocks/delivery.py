"""Bring the chunks of lazy arrays to this process, a few at a time."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise, product
from typing import Any

import numpy as np

from xstpca._runtime import progress_bar
from xstpca.blocks.graph import Graph, Ref, edges_of
from xstpca.blocks.schedulers import active_client

# To keep a cluster busy, a batch has at least this many chunks of each array for each thread.
_CHUNKS_PER_THREAD = 2
# And at least this many bytes, since each batch reads its halo again.
_BATCH_BYTES = 2**26
# While one batch is received, the next is computed.
_BATCHES_AT_ONCE = 2


@dataclass(frozen=True)
class Delivery:
    """For each chunk of ``array``, this process calls ``receive(box, pack(box, values))``.

    ``pack`` runs in the task that has the values. Time is the array's ``axis``.
    """

    array: Any
    pack: Callable[[tuple[slice, ...], np.ndarray], Any]
    receive: Callable[[tuple[slice, ...], Any], None]
    axis: int | None


@dataclass(frozen=True)
class _Chunk:
    delivery: Delivery
    box: tuple[slice, ...]

    @property
    def steps(self) -> slice:
        return slice(0, 0) if self.delivery.axis is None else self.box[self.delivery.axis]

    def packed(self, graph: Graph) -> Ref:
        return graph.add(self.delivery.pack, self.box, graph.read(self.delivery.array, self.box))

    @property
    def nbytes(self) -> int:
        size = np.prod([span.stop - span.start for span in self.box])
        return int(size) * self.delivery.array.dtype.itemsize


def deliver(groups: Sequence[Sequence[Delivery]], label: str, progress: bool | None) -> None:
    """The arrays of a group share their time axis, and groups follow one another in time."""
    chunks = [_chunks_in_time(group) for group in groups]
    if not any(chunks):
        return
    if (client := active_client()) is not None:
        _from_cluster(client, chunks, label, progress)
        return
    graph = Graph(label, lazy=True)
    receipts = [
        graph.add(chunk.delivery.receive, chunk.box, chunk.packed(graph))
        for group in chunks
        for chunk in group
    ]
    graph.compute(graph.collect(receipts), progress, in_this_process=True)


def _chunks_in_time(group: Sequence[Delivery]) -> list[_Chunk]:
    chunks = []
    for delivery in group:
        edges = [np.unique(axis).tolist() for axis in edges_of(delivery.array)]
        spans = [[slice(*ends) for ends in pairwise(axis)] for axis in edges]
        chunks += [_Chunk(delivery, box) for box in product(*spans)]
    return sorted(chunks, key=lambda chunk: chunk.steps.start)


def _batches(groups: Sequence[Sequence[_Chunk]], n_threads: int) -> Iterator[list[_Chunk]]:
    """Whole slabs of time, since the chunks of one slab share their tasks."""
    batch: list[_Chunk] = []
    n_bytes = 0
    for group in groups:
        n_arrays = len({id(chunk.delivery) for chunk in group})
        min_chunks = _CHUNKS_PER_THREAD * n_threads * n_arrays
        last_start = None
        for chunk in group:
            starts_slab = chunk.steps.start != last_start
            if starts_slab and len(batch) >= min_chunks and n_bytes >= _BATCH_BYTES:
                yield batch
                batch = []
                n_bytes = 0
            batch.append(chunk)
            n_bytes += chunk.nbytes
            last_start = chunk.steps.start
    yield batch


def _from_cluster(
    client: Any, groups: Sequence[Sequence[_Chunk]], label: str, progress: bool | None
) -> None:
    n_threads = max(1, sum(client.nthreads().values()))
    batches = _batches(groups, n_threads)
    running: deque[dict[Any, _Chunk]] = deque()
    try:
        with progress_bar(progress, label, sum(map(len, groups))) as bar:
            for batch in batches:
                running.append(_submit(client, batch, label))
                if len(running) == _BATCHES_AT_ONCE:
                    _receive(running[0], bar)
                    running.popleft()
            for futures in running:
                _receive(futures, bar)
    except BaseException:
        client.cancel([future for futures in running for future in futures])
        raise


def _submit(client: Any, batch: Sequence[_Chunk], label: str) -> dict[Any, _Chunk]:
    graph = Graph(label, lazy=True)
    refs = [chunk.packed(graph) for chunk in batch]
    return dict(zip(client.compute(graph.delayed(refs)), batch, strict=True))


def _receive(futures: dict[Any, _Chunk], bar: Any) -> None:
    """Each future is let go once it is received, so that the workers can free its memory."""
    from distributed import as_completed

    for future in as_completed(list(futures)):
        chunk = futures.pop(future)
        chunk.delivery.receive(chunk.box, future.result())
        future.release()
        bar.update()
