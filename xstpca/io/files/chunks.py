"""Chunk sizes: a few whole time steps, and never part of a stored chunk."""

from __future__ import annotations

import math
from collections.abc import Hashable, Mapping, Sequence

# Judgements: many small chunks make a large graph, and large ones fill a worker's memory.
_STEPS_BYTES = 2**24  # steps are joined up to this size
_SPLIT_BYTES = 2**26  # a step larger than this is split
# One task opens all the files of a chunk in turn, so only this many are joined.
_MAX_FILES_PER_CHUNK = 16


def chunk_shape(
    sizes: Mapping[Hashable, int],
    stored: Mapping[Hashable, int],
    time_dim: Hashable | None,
    itemsize: int,
) -> dict[Hashable, int]:
    """Grow the stored chunk along the other dimensions, last first, and then along time."""
    shape = {dim: max(1, min(stored.get(dim, 1), size)) for dim, size in sizes.items()}

    def copies_within(limit: int) -> int:
        return max(1, limit // (itemsize * math.prod(shape.values())))

    for dim in reversed(list(sizes)):
        if dim != time_dim:
            shape[dim] = max(1, min(sizes[dim], shape[dim] * copies_within(_SPLIT_BYTES)))
    if time_dim in shape:
        factor = 2 ** int(math.log2(copies_within(_STEPS_BYTES)))
        shape[time_dim] = max(1, min(sizes[time_dim], shape[time_dim] * factor))
    return shape


def time_chunks(lengths: Sequence[int], steps: int) -> tuple[int, ...]:
    """Chunks of at most `steps` that split long files and join short ones."""
    chunks: list[int] = []
    n_joined = _MAX_FILES_PER_CHUNK  # so that the first file starts a chunk
    for length in lengths:
        if n_joined < _MAX_FILES_PER_CHUNK and chunks[-1] + length <= steps:
            chunks[-1] += length
            n_joined += 1
        else:
            chunks += [min(steps, length - start) for start in range(0, length, steps)]
            n_joined = 1
    return tuple(chunks)
