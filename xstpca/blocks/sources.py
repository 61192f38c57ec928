"""Stand-ins for the input array."""

from __future__ import annotations

import uuid
from typing import Any

import dask
import dask.array as da
import numpy as np

# A judgement of what fits in memory with ease: a result larger than this is made lazily.
_EAGER_BYTES = 256_000_000
# Likewise: an input up to this size may be held entire, and so is not read twice.
REREAD_BYTES = 256_000_000


def placeholder(shape: tuple[int, ...], dtype: np.dtype, lazy: bool) -> Any:
    """An array that takes no memory, chunked along its first axis if ``lazy`` or large."""
    if lazy or np.prod(shape, dtype=float) * dtype.itemsize > _EAGER_BYTES:
        return da.zeros(shape, dtype=dtype, chunks=("auto", *shape[1:]))
    return np.broadcast_to(np.zeros((), dtype), shape)


def read_again(values: Any) -> Any:
    """A large lazy array that reads its chunks anew; any other as it is.

    dask holds a chunk until its last use, and may take the time steps in any order. Reading a
    halo twice costs little, and keeps memory from growing with the record.
    """
    return values if values.nbytes <= REREAD_BYTES else with_separate_reads(values)


def with_separate_reads(values: Any) -> Any:
    """The same array, whose chunks are read by tasks that no other graph has.

    dask fuses a chain of tasks into its last link, which here has a new name. What several chunks
    depend on, such as a mean or a shuffle, is no chain, and so is still done once.
    """
    if isinstance(values, np.ndarray):
        return values
    renamed = values.map_blocks(np.asarray, name=f"read-{uuid.uuid4().hex}", dtype=values.dtype)
    return dask.optimize(renamed)[0]
