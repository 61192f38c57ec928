"""Maps of a large grid that lie on disk, and are read where they are needed."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from xstpca._machine import require_memory
from xstpca.geometry.space import tile_height

#: Maps of more than this size stay on disk. A judgement: smaller ones are cheap to send around.
MOST_HELD_BYTES = 2**24
# Places that lie far apart are read in squares of this side, and others in one piece.
_SQUARE_SIDE = 512
_MOST_READ_PER_PLACE = 4


class TiledMaps(ABC):
    """Stands in for an array (layer, place) on a grid of ``grid_shape``.

    It takes two indices, as in ``maps[:, places]`` or ``maps[0, band]``.
    """

    def __init__(self, n_layers: int, grid_shape: tuple[int, ...], dtype: Any) -> None:
        self.grid_shape = grid_shape
        self.shape = n_layers, grid_shape[0] * grid_shape[1]
        self.dtype = np.dtype(dtype)

    @abstractmethod
    def read(self, rows: slice, columns: slice) -> np.ndarray:
        """Shape (layer, row, column)."""

    @abstractmethod
    def is_reachable(self) -> bool:
        """Whether a process on the machine that asks can open the files."""

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, index: tuple[Any, np.ndarray | slice]) -> np.ndarray:
        layers, places = index
        if isinstance(places, slice):
            places = np.arange(*places.indices(self.shape[1]))
        rows = places // self.grid_shape[1]
        columns = places - rows * self.grid_shape[1]
        if not len(places):
            return np.empty((len(self), 0), self.dtype)[layers]
        area = (np.ptp(rows) + 1) * (np.ptp(columns) + 1)
        if area <= max(_SQUARE_SIDE**2, _MOST_READ_PER_PLACE * len(places)):
            return self._at(rows, columns)[layers]
        height = tile_height(_SQUARE_SIDE, self.grid_shape[1])
        squares = rows // height * self.grid_shape[1] + columns // _SQUARE_SIDE
        order = np.argsort(squares, kind="stable")
        values = np.empty((len(self), len(places)), self.dtype)
        for members in np.split(order, np.flatnonzero(np.diff(squares[order])) + 1):
            values[:, members] = self._at(rows[members], columns[members])
        return values[layers]

    def _at(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        top, left = int(rows.min()), int(columns.min())
        maps = self.read(slice(top, int(rows.max()) + 1), slice(left, int(columns.max()) + 1))
        within = (rows - top) * maps.shape[2] + columns - left
        return np.asarray(maps.reshape(len(maps), -1).take(within, axis=1))

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        require_memory(
            self.shape[0] * self.shape[1] * self.dtype.itemsize,
            f"Holding {len(self)} maps of {self.shape[1]:,} pixels",
            "Fit a region, or coarsen the grid.",
        )
        maps = self.read(*(slice(0, side) for side in self.grid_shape))
        return np.asarray(maps.reshape(self.shape), dtype)


#: Values (layer, place), in memory or on disk.
Maps = np.ndarray | TiledMaps
