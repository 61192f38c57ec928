"""One variable across many files, as an array that opens a file only to read from it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from xarray.core import indexing

from xstpca.io.files.formats import read_raw

PACKING = ("scale_factor", "add_offset", "_FillValue", "missing_value", "_Unsigned")
VALID = ("valid_min", "valid_max", "valid_range")


def unpack(raw: np.ndarray, attrs: Mapping[str, Any]) -> np.ndarray:
    """Stored values in physical units, with NaN for fill values."""
    packing = {name: attrs[name] for name in PACKING if name in attrs}
    if raw.dtype.kind not in "iuf" or all(np.all(value != value) for value in packing.values()):
        return raw
    dims = [f"d{i}" for i in range(raw.ndim)]
    return xr.decode_cf(xr.Dataset({"v": (dims, raw, packing)}))["v"].to_numpy()


@dataclass(frozen=True, repr=False)
class FileStack(xr.backends.BackendArray):
    """File i holds steps starts[i] to starts[i + 1] along `axis`, each with its own packing."""

    name: str
    paths: tuple[str, ...]
    starts: np.ndarray
    shape: tuple[int, ...]
    dtype: np.dtype
    axis: int
    is_new_axis: bool
    # Valid ranges that differ from file to file can't be left to an attribute of the whole.
    applies_range: bool

    def __getitem__(self, key: indexing.ExplicitIndexer) -> np.ndarray:
        support = indexing.IndexingSupport.BASIC
        return indexing.explicit_indexing_adapter(key, self.shape, support, self._read)

    def _read(self, key: tuple[int | slice, ...]) -> np.ndarray:
        slices = [k if isinstance(k, slice) else slice(k, k + 1) for k in key]
        ranges = [range(size)[k] for size, k in zip(self.shape, slices, strict=True)]
        out = np.empty([len(indices) for indices in ranges], self.dtype)
        steps = np.array(ranges[self.axis], dtype=int)
        owners = np.searchsorted(self.starts, steps, side="right") - 1
        for owner in np.unique(owners):
            (rows,) = np.nonzero(owners == owner)
            first, last = steps[rows[[0, -1]]] - self.starts[owner]
            slices[self.axis] = slice(first, last + 1, ranges[self.axis].step)
            place = (*[slice(None)] * self.axis, slice(rows[0], rows[-1] + 1))
            out[place] = self._read_file(self.paths[owner], tuple(slices[self.is_new_axis :]))
        return out[tuple(slice(None) if isinstance(k, slice) else 0 for k in key)]

    def _read_file(self, path: str, key: tuple[slice, ...]) -> np.ndarray:
        try:
            raw, attrs = read_raw(Path(path), self.name, key)
        except (OSError, RuntimeError, IndexError) as error:
            raise OSError(f'"{self.name}" can\'t be read from {path}: {error}') from None
        values = unpack(raw, attrs)
        if not self.applies_range:
            return values
        limits = attrs.get("valid_min", -np.inf), attrs.get("valid_max", np.inf)
        low, high = attrs.get("valid_range", limits)
        stated = np.asarray(next((attrs[name] for name in VALID if name in attrs), 0))
        judged = values if stated.dtype.kind == "f" and raw.dtype.kind != "f" else raw
        return np.where((judged < low) | (judged > high), np.nan, values)
