"""Strips of the unfolded matrix, whatever the chunks and however large the data."""

from __future__ import annotations

import os
import shutil
import tempfile
import uuid
from bisect import bisect_left
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import reduce
from itertools import pairwise
from typing import Any

import numpy as np

from xstpca.blocks.graph import edges_of
from xstpca.blocks.reduce import Job
from xstpca.blocks.schedulers import active_client
from xstpca.blocks.store import add
from xstpca.blocks.tiles import BLOCK_VALUES, even_edges, natural_edges
from xstpca.layout.cube import Block
from xstpca.methods.completion.tiles import Pool
from xstpca.methods.fit_data import FitData
from xstpca.methods.lowrank.matrix import Unfolding
from xstpca.methods.lowrank.pca import Strip, Strips

# Chunks that run across the strips are all in memory at once. Larger data go by way of a disk.
REGROUP_BYTES = 256_000_000
# The copy may take this share of the free space, so that it does not fill the disk.
_USABLE_DISK = 0.9


@dataclass(frozen=True)
class Submatrix:
    """Ascending rows and columns of the matrix, with their values or the file that holds them."""

    rows: np.ndarray
    columns: np.ndarray
    values: np.ndarray | str


@dataclass(frozen=True)
class RegroupedStrips:
    """Strips of whole rows, or of whole columns, put together from submatrices of any shape."""

    submatrices: Pool
    shape: tuple[int, int]
    whole_rows: bool
    weights: np.ndarray | None = None

    def _strips(self) -> Iterator[Strip]:
        axis = 0 if self.whole_rows else 1
        across = self.shape[1 - axis]
        for start, stop in pairwise(even_edges(0, self.shape[axis], BLOCK_VALUES // across)):
            values = np.zeros((stop - start, across) if self.whole_rows else (across, stop - start))
            for submatrix in filter(None, self.submatrices.gather(_cut, axis, start, stop)):
                values[_box(submatrix.rows, submatrix.columns)] = submatrix.values
            weights = None if self.weights is None else self.weights[start:stop]
            yield Strip(np.arange(start, stop), values, weights)

    def gather(self, function: Callable[..., Any], *shared: Any) -> list[Any]:
        return [function(strip, *shared) for strip in self._strips()]

    def sum(self, function: Callable[..., Any], *shared: Any) -> Any:
        return reduce(add, (function(strip, *shared) for strip in self._strips()))


@dataclass(frozen=True)
class _StreamedStrips:
    """Strips cut from the input as it is read: each call is one pass."""

    fit_data: FitData
    unfolding: Unfolding
    whole_rows: bool

    def _read(self, merge: Any, function: Callable[..., Any], shared: tuple) -> Any:
        job = Job(_on_strip, (self.unfolding, self.whole_rows, function, shared), merge)
        if not self.whole_rows:
            return self.fit_data.read(job, step_edges=[0, self.unfolding.axes.shape[0]])[0]
        whole_space = not self.unfolding.by_species
        edges = _unit_edges(self.fit_data, self.unfolding, whole_space)
        return self.fit_data.read(job, step_edges=edges, whole_space=whole_space)[0]

    def gather(self, function: Callable[..., Any], *shared: Any) -> list[Any]:
        return list(self._read(None, function, shared))

    def sum(self, function: Callable[..., Any], *shared: Any) -> Any:
        return self._read(add, function, shared)


@contextmanager
def strips_of(
    fit_data: FitData, unfolding: Unfolding, whole_rows: bool, weights: np.ndarray
) -> Iterator[Strips]:
    """Two calls on the strips take at most two reads. ``weights`` are those of the rows."""
    if not _needs_disk(fit_data, unfolding, whole_rows):
        yield _StreamedStrips(fit_data, unfolding, whole_rows)
        return
    size = 8.0 * np.prod(unfolding.shape, dtype=float)
    root = tempfile.gettempdir()
    if size > _USABLE_DISK * shutil.disk_usage(root).free:
        along = "time alone" if whole_rows else "space alone"
        raise OSError(
            f"Exact PCA of these chunks needs a working copy of {size / 1e9:,.1f} GB, and {root} "
            f'has no room for it. Set TMPDIR, store the data chunked along {along}, or use "fpca".'
        )
    with tempfile.TemporaryDirectory(prefix="xstpca-") as folder:
        job = Job(_spill, (unfolding, folder), keep=True)
        (submatrices,) = fit_data.read(job, step_edges=_unit_edges(fit_data, unfolding, False))
        yield RegroupedStrips(submatrices, unfolding.shape, whole_rows, weights)


def _needs_disk(fit_data: FitData, unfolding: Unfolding, whole_rows: bool) -> bool:
    values = fit_data.cube.values
    if not fit_data.cube.is_lazy or unfolding.by_species or values.nbytes <= REGROUP_BYTES:
        return False
    time_chunks, _, y_chunks, x_chunks = (len(edges) - 1 for edges in edges_of(values))
    aligned = y_chunks == x_chunks == 1 if whole_rows else time_chunks == 1
    # Workers move chunks among themselves, and spill them to their own disks.
    return not aligned and active_client() is None


def _unit_edges(fit_data: FitData, unfolding: Unfolding, whole_space: bool) -> list[int]:
    edges = natural_edges(fit_data.cube.values, None, whole_space)[0]
    return [int(edge) for edge in np.unique(edges - edges % unfolding.n_phases)]


def _on_strip(
    block: Block, unfolding: Unfolding, whole_rows: bool, function: Callable, shared: tuple
) -> Any:
    values, observed = unfolding.values(block)
    if not whole_rows:
        return function(Strip(unfolding.columns(block.window), values), *shared)
    rows = unfolding.rows(block.window)
    weights = unfolding.row_weights(rows) * observed.any(axis=1)
    groups = unfolding.members(rows) if unfolding.by_species else None
    return function(Strip(rows, values, weights, groups), *shared)


def _spill(block: Block, unfolding: Unfolding, folder: str) -> Submatrix:
    path = os.path.join(folder, f"{uuid.uuid4().hex}.npy")
    np.save(path, unfolding.values(block)[0])
    return Submatrix(unfolding.rows(block.window), _compact(unfolding.columns(block.window)), path)


def _compact(index: np.ndarray) -> Any:
    """A ``range`` where it will do, since every slab of time lists the same columns."""
    return range(index[0], index[-1] + 1) if _is_run(index) else index.astype(np.int32)


def _is_run(index: Any) -> bool:
    return bool(len(index) and index[-1] - index[0] == len(index) - 1)


def _cut(submatrix: Submatrix, axis: int, start: int, stop: int) -> Submatrix | None:
    """The part from ``start`` to ``stop`` along ``axis``, counted from ``start``."""
    index = (submatrix.rows, submatrix.columns)[axis]
    span = slice(bisect_left(index, start), bisect_left(index, stop))
    if span.start == span.stop:
        return None
    values = submatrix.values
    if isinstance(values, str):
        values = np.load(values, mmap_mode="r")
    shifted = np.asarray(index[span]) - start
    if axis == 0:
        return replace(submatrix, rows=shifted, values=np.array(values[span]))
    return replace(submatrix, columns=shifted, values=np.array(values[:, span]))


def _box(rows: np.ndarray, columns: np.ndarray) -> tuple:
    if _is_run(rows) and _is_run(columns):
        return slice(rows[0], rows[-1] + 1), slice(columns[0], columns[-1] + 1)
    return np.ix_(rows, columns)
