"""Stand-ins for the input array."""

from __future__ import annotations

import sys
import uuid
from typing import Any

import dask.array as da
import numpy as np
from dask.core import get_dependencies, subs

_EAGER_BYTES = 256_000_000
REREAD_BYTES = 256_000_000


def placeholder(shape: tuple[int, ...], dtype: np.dtype, lazy: bool) -> Any:
    """An array that takes no memory, chunked along its first axis if ``lazy`` or large."""
    if lazy or np.prod(shape, dtype=float) * dtype.itemsize > _EAGER_BYTES:
        return da.zeros(shape, dtype=dtype, chunks=("auto", *shape[1:]))
    return np.broadcast_to(np.zeros((), dtype), shape)


def read_again(values: Any) -> Any:
    """A large lazy array under new keys, so that its chunks are read anew; any other as it is.

    dask holds a chunk until its last use, and may take the time steps in any order. Reading a
    halo twice costs little, and keeps memory from growing with the record.
    """
    return values if values.nbytes <= REREAD_BYTES else under_new_keys(values)


def under_new_keys(values: Any) -> Any:
    """The same array, sharing no task with ``values``."""
    # Chunks that memory or a cluster already holds have no tasks to repeat.
    distributed = sys.modules.get("distributed")
    if isinstance(values, np.ndarray) or (distributed and distributed.futures_of(values)):
        return values
    # dask's own `clone` does this, but leaves the references inside newer tasks as they were.
    old, suffix = dict(values.dask), f"-{uuid.uuid4().hex}"
    new = {k: (f"{k[0]}{suffix}", *k[1:]) if isinstance(k, tuple) else f"{k}{suffix}" for k in old}
    tasks = {}
    for key, task in old.items():
        needs = {need: new[need] for need in get_dependencies(old, key)}
        if hasattr(task, "substitute"):
            task = task.substitute(needs, key=new[key])
        else:
            for need, renamed in needs.items():
                task = subs(task, need, renamed)
        tasks[new[key]] = task
    return da.Array(tasks, values.name + suffix, values.chunks, meta=values._meta)
