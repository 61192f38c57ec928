"""Make dask work through a long result from its first steps to its last."""

from __future__ import annotations

import uuid
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import dask.array as da
import numpy as np
from dask.highlevelgraph import HighLevelGraph


def _after(block: Any, *_: Any) -> Any:
    return block


def _passed(*_: Any) -> None:
    return None


def in_sequence(arrays: Sequence[da.Array], axes: Sequence[int]) -> list[da.Array]:
    """The same arrays, with each block waiting for those that end earlier along its axis.

    Left alone, dask starts at many times at once and holds the halos of all of them, so memory
    grows with the record. Only the handing over waits: later blocks are still computed in
    parallel. A slice of the result computes all that precedes it, so this suits whole writes.
    """
    token = uuid.uuid4().hex
    names = [f"in-sequence-{token}-{k}" for k in range(len(arrays))]
    by_end = defaultdict(list)
    for array, axis, name in zip(arrays, axes, names, strict=True):
        ends = np.cumsum(array.chunks[axis])
        for index in np.ndindex(array.numblocks):
            by_end[ends[index[axis]]].append(((array.name, *index), (f"held-{name}", *index)))
    tasks: dict[Any, Any] = {}
    earlier: list[Any] = []
    for step, end in enumerate(sorted(by_end)):
        for source, key in by_end[end]:
            tasks[key] = (_after, source, *earlier)
        gate = (f"passed-{token}", step)
        tasks[gate] = (_passed, *(key for _, key in by_end[end]))
        earlier = [gate]
    sources: Sequence[Any] = arrays
    shared = HighLevelGraph.from_collections(token, tasks, dependencies=sources)
    results = []
    for array, name in zip(arrays, names, strict=True):
        own: dict[Any, Any] = {
            (name, *index): (f"held-{name}", *index) for index in np.ndindex(array.numblocks)
        }
        graph = HighLevelGraph({**shared.layers, name: own}, {**shared.dependencies, name: {token}})
        results.append(da.Array(graph, name, array.chunks, meta=array._meta))
    return results
