"""Cut (time, row, column) into boxes."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise, product
from typing import Any

import numpy as np

from xstpca.blocks.graph import edges_of
from xstpca.geometry.space import Space
from xstpca.layout.axes import Window

# Values in one block: 32 MB as float64.
BLOCK_VALUES = 4_000_000


@dataclass(frozen=True)
class Box:
    """Steps, rows and columns. On a periodic grid the columns may run off either end."""

    steps: slice
    rows: slice
    columns: slice

    def window(self, space: Space) -> Window:
        width = space.width
        rows = np.arange(self.rows.start, self.rows.stop)
        columns = np.arange(self.columns.start, self.columns.stop) % width
        shape = (len(rows), len(columns))[: len(space.shape)]
        return Window(self.steps, (rows[:, None] * width + columns).ravel(), shape)

    def index(self, n_species: int) -> tuple[slice, ...]:
        return self.steps, slice(0, n_species), self.rows, self.columns

    def grown(self, steps: int, side: int, sizes: Sequence[int], wraps: bool) -> Box:
        """Within the ``sizes`` of the whole; but if it ``wraps``, the columns may run off."""

        def grow(span: slice, by: int, size: int) -> slice:
            return slice(max(0, span.start - by), min(size, span.stop + by))

        n_steps, n_rows, n_columns = sizes
        columns = slice(self.columns.start - side, self.columns.stop + side)
        return Box(
            grow(self.steps, steps, n_steps),
            grow(self.rows, side, n_rows),
            columns if wraps else grow(self.columns, side, n_columns),
        )

    def within(self, outer: Box) -> tuple[Any, ...]:
        """This box as an index into an array (..., time, species, row, column) over ``outer``."""
        pairs = (self.steps, outer.steps), (self.rows, outer.rows), (self.columns, outer.columns)
        steps, rows, columns = (slice(a.start - b.start, a.stop - b.start) for a, b in pairs)
        return ..., steps, slice(None), rows, columns


def even_edges(start: int, stop: int, most: int) -> np.ndarray:
    """Boundaries of equal parts of at most ``most``. The last may be shorter, as Zarr allows."""
    length = stop - start
    n_parts = max(1, _divide_up(length, max(1, most)))
    part_length = max(1, _divide_up(length, n_parts))
    return np.append(np.arange(start, stop, part_length), stop)


def _divide_up(dividend: int, divisor: int) -> int:
    return -(-dividend // divisor)


def _split(edges: np.ndarray, most: int) -> np.ndarray:
    return np.unique(np.concatenate([even_edges(a, b, most) for a, b in pairwise(edges)]))


def natural_edges(
    values: Any, step_edges: Sequence[int] | None = None, whole_space: bool = False
) -> list[np.ndarray]:
    """Boundaries in time, rows and columns: those of the chunks, with large chunks split.

    ``step_edges`` fixes the boundaries in time, and ``whole_space`` keeps all places together.
    """
    steps, _, rows, columns = (np.unique(edges) for edges in edges_of(values))
    if whole_space:
        rows = rows[[0, -1]]
        columns = columns[[0, -1]]
    values_per_row = values.shape[1] * np.diff(columns).max()
    if step_edges is None:
        steps = _split(steps, BLOCK_VALUES // (values_per_row * np.diff(rows).max()))
    else:
        steps = np.asarray(step_edges)
    if not whole_space:
        rows = _split(rows, BLOCK_VALUES // (values_per_row * np.diff(steps).max()))
    return [steps, rows, columns]


def boxes(edges: Sequence[np.ndarray]) -> Iterator[tuple[tuple[int, ...], Box]]:
    """Each box with its position, time slowest."""
    spans = [[slice(int(a), int(b)) for a, b in pairwise(axis_edges)] for axis_edges in edges]
    for index in product(*(range(len(axis_spans)) for axis_spans in spans)):
        yield index, Box(*(axis_spans[k] for axis_spans, k in zip(spans, index, strict=True)))
