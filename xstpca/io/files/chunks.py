"""Chunk sizes: a few steps of a map or of a large tile, and never part of a stored chunk."""

from __future__ import annotations

import math
from collections.abc import Hashable, Mapping, Sequence

# Judgements: many small chunks make a large graph, and large ones fill a worker's memory.
_STEPS_BYTES = 2**24  # steps are joined up to this size
_SPLIT_BYTES = 2**26  # a stored chunk grows up to this size
_MAP_VALUES = 2**20  # and each of its steps up to this, since work on a large grid goes by tiles
# One task opens all the files of a chunk in turn, so only this many are joined.
_MAX_FILES_PER_CHUNK = 16


def chunk_shape(
    sizes: Mapping[Hashable, int],
    stored: Mapping[Hashable, int],
    time_dim: Hashable | None,
    itemsize: int,
) -> dict[Hashable, int]:
    """Grow the stored chunk along the other dimensions, and then along time."""
    shape = {dim: max(1, min(stored.get(dim, 1), size)) for dim, size in sizes.items()}

    def copies_within(limit: int) -> int:
        return max(1, limit // (itemsize * math.prod(shape.values())))

    others = [dim for dim in reversed(list(sizes)) if dim != time_dim]
    # The shortest side grows first, since a square shares the fewest chunks with a tile.
    while growing := [dim for dim in others if shape[dim] < sizes[dim]]:
        dim = min(growing, key=shape.__getitem__)
        grown = shape | {dim: min(sizes[dim], 2 * shape[dim])}
        n_bytes = itemsize * math.prod(grown.values())
        if math.prod(grown[other] for other in others) > _MAP_VALUES or n_bytes > _SPLIT_BYTES:
            break
        shape[dim] = grown[dim]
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
