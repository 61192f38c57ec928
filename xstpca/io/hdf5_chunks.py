"""Chunks of a NetCDF-4 variable, packed and unpacked outside the library.

The library would do that itself, but only in the one thread that may use it. This covers HDF5's
filters "shuffle" and "deflate", which nearly all compressed files have.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from itertools import product
from typing import IO, Any

import numpy as np

from xstpca.io.netcdf import library_lock

try:  # the same format as zlib's, several times as fast
    from isal import isal_zlib as deflate
except ImportError:  # a processor that it is not built for
    import zlib as deflate  # type: ignore[no-redef]

# Packed chunks, each with the index of its first value.
PackedChunks = list[tuple[tuple[int, ...], bytes]]

_SIGNATURE = b"\x89HDF"
# NetCDF puts this before the name of a variable that only shares it with a dimension.
_NOT_A_COORDINATE = "_nc4_non_coord_"
# HDF5's numbers for its filters.
_DEFLATE, _SHUFFLE = 1, 2
# Smaller chunks are left to the library, which has less overhead for each.
_LEAST_CHUNK_BYTES = 2**13


def is_hdf5(stream: IO[bytes]) -> bool:
    stream.seek(0)
    return stream.read(len(_SIGNATURE)) == _SIGNATURE


def dataset_of(file: Any, name: str) -> Any:
    """A NetCDF variable in an h5py ``file``."""
    return file.get(f"{_NOT_A_COORDINATE}{name}") or file[name]


@dataclass(frozen=True)
class ChunkPacker:
    """The filters of one variable, whose chunks have ``shape``."""

    shape: tuple[int, ...]
    dtype: np.dtype
    is_shuffled: bool

    @classmethod
    def of(cls, dataset: Any) -> ChunkPacker | None:
        """None for an h5py ``dataset`` with other filters, or none."""
        creation = dataset.id.get_create_plist()
        filters = [creation.get_filter(k)[0] for k in range(creation.get_nfilters())]
        if filters not in ([_DEFLATE], [_SHUFFLE, _DEFLATE]) or dataset.dtype.kind not in "iuf":
            return None
        return cls(dataset.chunks, dataset.dtype, _SHUFFLE in filters)

    def fits(self, edges: list[np.ndarray]) -> bool:
        """Whether these boundaries, by axis, cut no chunk."""
        pairs = zip(edges, self.shape, strict=True)
        return not any((axis_edges[:-1] % size).any() for axis_edges, size in pairs)

    def corners(self, box: tuple[slice, ...]) -> list[tuple[int, ...]]:
        """The first index of each chunk that has some of the ``box``."""
        pairs = zip(box, self.shape, strict=True)
        return list(product(*(range(s.start // n * n, s.stop, n) for s, n in pairs)))

    def _overlap(self, corner: tuple[int, ...], box: tuple[slice, ...]) -> tuple[Any, Any]:
        """What a chunk and a box share, as an index into each."""
        in_chunk = []
        in_box = []
        for first, size, span in zip(corner, self.shape, box, strict=True):
            start = max(first, span.start)
            stop = min(first + size, span.stop)
            in_chunk.append(slice(start - first, stop - first))
            in_box.append(slice(start - span.start, stop - span.start))
        return tuple(in_chunk), tuple(in_box)

    def pack(self, box: tuple[slice, ...], values: np.ndarray) -> PackedChunks:
        packed = []
        for corner in self.corners(box):
            in_chunk, in_box = self._overlap(corner, box)
            chunk = np.zeros(self.shape, self.dtype)  # one at the edge is stored whole, too
            chunk[in_chunk] = values[in_box]
            by_value = chunk.reshape(-1, 1).view(np.uint8)
            stored = np.ascontiguousarray(by_value.T if self.is_shuffled else by_value)
            packed.append((corner, deflate.compress(stored.data, 1)))
        return packed

    def unpack(self, box: tuple[slice, ...], chunks: PackedChunks) -> np.ndarray:
        values = np.empty([span.stop - span.start for span in box], self.dtype)
        itemsize = self.dtype.itemsize
        value_bytes = values[..., None].view(np.uint8)
        for corner, packed in chunks:
            in_chunk, in_box = self._overlap(corner, box)
            try:
                raw = deflate.decompress(packed, bufsize=math.prod(self.shape) * itemsize)
            except deflate.error as error:  # type: ignore[misc]
                raise OSError(f"a chunk is damaged: {error}") from None
            if not self.is_shuffled:
                values[in_box] = np.frombuffer(raw, self.dtype).reshape(self.shape)[in_chunk]
                continue
            planes = np.frombuffer(raw, np.uint8).reshape(itemsize, *self.shape)
            for k, plane in enumerate(planes):
                value_bytes[(*in_box, k)] = plane[in_chunk]
        return values.astype(self.dtype.newbyteorder("="), copy=False)


def read_chunks(stream: IO[bytes], name: str, key: tuple[Any, ...]) -> np.ndarray | None:
    """Part of a variable; None where only the library can read it."""
    are_runs = all(isinstance(span, slice) and span.step in (None, 1) for span in key)
    if not (key and are_runs and is_hdf5(stream)):
        return None
    import h5py

    with library_lock(), h5py.File(stream, "r") as file:
        dataset = dataset_of(file, name)
        packer = ChunkPacker.of(dataset)
        if packer is None or math.prod(packer.shape) * packer.dtype.itemsize < _LEAST_CHUNK_BYTES:
            return None
        # Along an unlimited dimension a variable may be shorter than NetCDF has it.
        sizes = list(zip(key, dataset.shape, dataset.maxshape, strict=True))
        if any(most is None and (span.stop or np.inf) > size for span, size, most in sizes):
            return None
        box = tuple(slice(*span.indices(size)[:2]) for span, size, _ in sizes)
        chunks = []
        for corner in packer.corners(box):
            try:
                skipped_filters, packed = dataset.id.read_direct_chunk(corner)
            except RuntimeError:  # it was never written
                return None
            if skipped_filters:
                return None
            chunks.append((corner, packed))
    return packer.unpack(box, chunks)
