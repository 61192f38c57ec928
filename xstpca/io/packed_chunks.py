"""Chunks of a NetCDF-4 variable, compressed where they are computed and stored as they are.

The library would compress them itself, but only in the one thread that may use it.
"""

from __future__ import annotations

import zlib
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np

# Packed chunks, each with the index of its first value.
PackedChunks = list[tuple[tuple[int, ...], bytes]]


@dataclass(frozen=True)
class ChunkPacker:
    """Does what HDF5's filters "shuffle" and "deflate" do to chunks of ``shape``."""

    shape: tuple[int, ...]
    dtype: np.dtype
    level: int

    @classmethod
    def of(cls, dataset: Any, edges: list[np.ndarray]) -> ChunkPacker | None:
        """For an h5py ``dataset`` with just those filters, if ``edges`` cut none of its chunks."""
        has_filters = dataset.compression == "gzip" and not dataset.fletcher32
        if not has_filters or not (dataset.shuffle or dataset.dtype.itemsize == 1):
            return None
        pairs = zip(edges, dataset.chunks, strict=True)
        if any((axis_edges[:-1] % size).any() for axis_edges, size in pairs):
            return None
        return cls(dataset.chunks, dataset.dtype, dataset.compression_opts)

    def __call__(self, box: tuple[slice, ...], values: np.ndarray) -> PackedChunks:
        starts = (range(0, n, size) for n, size in zip(values.shape, self.shape, strict=True))
        packed = []
        for corner in product(*starts):
            within = tuple(slice(k, k + size) for k, size in zip(corner, self.shape, strict=True))
            offset = tuple(span.start + k for span, k in zip(box, corner, strict=True))
            packed.append((offset, self._packed(values[within])))
        return packed

    def _packed(self, values: np.ndarray) -> bytes:
        chunk = np.zeros(self.shape, self.dtype)  # a chunk at the edge is stored whole, too
        chunk[tuple(map(slice, values.shape))] = values
        shuffled = np.ascontiguousarray(chunk.reshape(-1, 1).view(np.uint8).T)
        # Shuffled numbers repeat in runs, if at all. Seeking other matches is slow.
        compressor = zlib.compressobj(self.level, strategy=zlib.Z_RLE)
        return compressor.compress(shuffled.data) + compressor.flush()
