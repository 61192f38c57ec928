"""One variable across many files, as an array that opens a file only to read from it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from xarray.core import indexing

from xstpca.io.files.formats import read_raw
from xstpca.io.files.remote import Source
from xstpca.layout.packing import PACKING, physical, unpacked


def decode(raw: np.ndarray, attrs: Mapping[str, Any], name: str, completely: bool) -> np.ndarray:
    """Stored values as xarray unpacks them or, ``completely``, with every kind of gap as NaN."""
    dims = [f"d{axis}" for axis in range(raw.ndim)]
    variable = xr.Variable(dims, raw, attrs, {"dtype": raw.dtype})
    if completely:
        return physical(variable, name).to_numpy()
    # Only NaN differs from itself, and a fill value of NaN leaves nothing to unpack.
    changes_nothing = all(np.all(attrs[key] != attrs[key]) for key in PACKING if key in attrs)
    return raw if changes_nothing else unpacked(variable).to_numpy()


@dataclass(frozen=True, repr=False)
class FileStack(xr.backends.BackendArray):
    """File i holds steps starts[i] to starts[i + 1] along `axis`, packed as its attributes say."""

    name: str
    paths: tuple[Source, ...]
    packings: tuple[Mapping[str, Any], ...]
    starts: np.ndarray
    shape: tuple[int, ...]
    dtype: np.dtype
    axis: int
    is_new_axis: bool
    # What differs from file to file can't be left to an attribute of the whole.
    packings_differ: bool

    def __getitem__(self, key: indexing.ExplicitIndexer) -> np.ndarray:
        support = indexing.IndexingSupport.BASIC
        return indexing.explicit_indexing_adapter(key, self.shape, support, self._read)

    def _read(self, key: tuple[int | slice, ...]) -> np.ndarray:
        slices = [k if isinstance(k, slice) else slice(k, k + 1) for k in key]
        ranges = [range(size)[k] for size, k in zip(self.shape, slices, strict=True)]
        out = np.empty([len(indices) for indices in ranges], self.dtype)
        steps = np.array(ranges[self.axis], dtype=int)
        file_of_step = np.searchsorted(self.starts, steps, side="right") - 1
        for file in np.unique(file_of_step):
            (rows,) = np.nonzero(file_of_step == file)
            first, last = steps[rows[[0, -1]]] - self.starts[file]
            slices[self.axis] = slice(first, last + 1, ranges[self.axis].step)
            in_output = (*[slice(None)] * self.axis, slice(rows[0], rows[-1] + 1))
            in_file = tuple(slices[1:] if self.is_new_axis else slices)
            out[in_output] = self._read_file(int(file), in_file)
        return out[tuple(slice(None) if isinstance(k, slice) else 0 for k in key)]

    def _read_file(self, file: int, key: tuple[slice, ...]) -> np.ndarray:
        raw = read_raw(self.paths[file], self.name, key)
        return decode(raw, self.packings[file], self.name, completely=self.packings_differ)
