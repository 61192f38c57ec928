"""Cut (time, row, column) into boxes."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise, product
from typing import Any

import numpy as np

from xstpca.blocks.graph import edges_of
from xstpca.geometry import space as spaces
from xstpca.geometry.space import Space
from xstpca.layout.axes import Window

# Values in one block: 32 MB as float64.
BLOCK_VALUES = 4_000_000
# Some work on a large grid is done once for each pixel of a block. So blocks there have few pixels
# and between so many steps, even if that takes several chunks. Judgements.
LEAST_GRID_STEPS = 16
_MOST_GRID_STEPS = 64
#: What tasks that share their chunks may hold of them at once. A judgement.
SHARED_BYTES = 2**28


@dataclass(frozen=True)
class Box:
    """Steps, rows and columns. On a periodic grid the columns may run off either end."""

    steps: slice
    rows: slice
    columns: slice

    @classmethod
    def of(cls, window: Window, width: int) -> Box:
        """The least that holds a ``window`` which does not run off the grid."""
        is_rectangle = len(window.shape) == 2
        rows, columns = np.divmod(window.places[[0, -1]] if is_rectangle else window.places, width)
        return cls(window.steps, *(slice(int(k.min()), int(k.max()) + 1) for k in (rows, columns)))

    @classmethod
    def everywhere(cls, steps: slice, space: Space) -> Box:
        return cls(steps, slice(0, space.shape[0]), slice(0, space.width))

    @property
    def sides(self) -> tuple[int, int]:
        """The number of rows and of columns."""
        return self.rows.stop - self.rows.start, self.columns.stop - self.columns.start

    @property
    def n_steps(self) -> int:
        return int(self.steps.stop - self.steps.start)

    def overlap(self, other: Box) -> Box:
        """Where there is none, some of its lengths are zero or less."""
        pairs = (self.steps, other.steps), (self.rows, other.rows), (self.columns, other.columns)
        return Box(*(slice(max(a.start, b.start), min(a.stop, b.stop)) for a, b in pairs))

    def window(self, space: Space) -> Window:
        width = space.width
        rows = np.arange(self.rows.start, self.rows.stop)
        columns = np.arange(self.columns.start, self.columns.stop) % width
        shape = (len(rows), len(columns))[: len(space.shape)]
        return Window(self.steps, (rows[:, None] * width + columns).ravel(), shape)

    def positions(self, places: np.ndarray, width: int) -> np.ndarray:
        """Where some of all ``places`` come among those of the box; -1 outside it."""
        rows, columns = np.divmod(places, width)
        rows = rows - self.rows.start
        columns = columns - self.columns.start
        n_rows, n_columns = self.sides
        is_within = (rows >= 0) & (rows < n_rows) & (columns >= 0) & (columns < n_columns)
        return np.where(is_within, rows * n_columns + columns, -1)

    def index(self, n_species: int) -> tuple[slice, ...]:
        return self.steps, slice(0, n_species), self.rows, self.columns

    def grown(self, steps: int, reach: tuple[int, int], sizes: Sequence[int], wraps: bool) -> Box:
        """By a ``reach`` of rows and columns. It keeps within ``sizes``, unless it ``wraps``."""

        def grow(span: slice, by: int, size: int) -> slice:
            return slice(max(0, span.start - by), min(size, span.stop + by))

        n_steps, n_rows, n_columns = sizes
        up, across = reach
        columns = slice(self.columns.start - across, self.columns.stop + across)
        return Box(
            grow(self.steps, steps, n_steps),
            grow(self.rows, up, n_rows),
            columns if wraps else grow(self.columns, across, n_columns),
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


def _joined(edges: np.ndarray, least: int) -> np.ndarray:
    """Without the boundaries that come less than ``least`` after the one before."""
    kept = [edges[0]]
    for edge in edges[1:-1]:
        if edge - kept[-1] >= least:
            kept.append(edge)
    return np.append(kept, edges[-1])


def natural_edges(
    values: Any,
    step_edges: Sequence[int] | None = None,
    whole_space: bool = False,
    least_steps: int = LEAST_GRID_STEPS,
) -> list[np.ndarray]:
    """Boundaries in time, rows and columns: those of the chunks, with large chunks split.

    ``step_edges`` fixes the boundaries in time, and ``whole_space`` keeps all places together.
    On a large grid, chunks of fewer than ``least_steps`` are joined as far as memory allows.
    """
    steps, _, rows, columns = (np.unique(edges) for edges in edges_of(values))
    if whole_space:
        rows = rows[[0, -1]]
        columns = columns[[0, -1]]
    values_per_row = values.shape[1] * np.diff(columns).max()
    values_per_step = values_per_row * np.diff(rows).max()
    is_large_grid = rows[-1] * columns[-1] > spaces.BAND_PLACES
    if step_edges is not None:
        steps = np.asarray(step_edges)
    elif is_large_grid and not whole_space:
        affordable_steps = SHARED_BYTES // (values_per_step * values.dtype.itemsize)
        steps = _joined(steps, min(least_steps, affordable_steps))
        steps = _split(steps, max(_MOST_GRID_STEPS, BLOCK_VALUES // values_per_step))
    else:
        steps = _split(steps, BLOCK_VALUES // values_per_step)
    if not whole_space:
        rows = _split(rows, BLOCK_VALUES // (values_per_row * np.diff(steps).max()))
    return [steps, rows, columns]


def boxes(edges: Sequence[np.ndarray]) -> Iterator[tuple[tuple[int, ...], Box]]:
    """Each box with its position, time slowest."""
    spans = [[slice(int(a), int(b)) for a, b in pairwise(axis_edges)] for axis_edges in edges]
    for index in product(*(range(len(axis_spans)) for axis_spans in spans)):
        yield index, Box(*(axis_spans[k] for axis_spans, k in zip(spans, index, strict=True)))
