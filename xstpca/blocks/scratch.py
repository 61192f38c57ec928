"""Maps that tasks make tile by tile: kept in temporary files if the grid is large."""

from __future__ import annotations

import shutil
import uuid
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import dask
import numpy as np

from xstpca._machine import require_memory
from xstpca._scratch import ScratchFolder
from xstpca.blocks.schedulers import active_client
from xstpca.blocks.shipping import holds_on_workers
from xstpca.blocks.tiles import Box
from xstpca.geometry import tiled_maps
from xstpca.geometry.space import Space
from xstpca.geometry.tiled_maps import Maps, TiledMaps

_SETTING = "dask's temporary-directory (or DASK_TEMPORARY_DIRECTORY)"
# Maps that come back to this process exist as tiles and as a whole, and then on their way out.
_COPIES_IN_MEMORY = 3


class Piece(NamedTuple):
    """Some ``rows`` and ``columns`` of all layers: their ``values``, or the file that has them."""

    rows: slice
    columns: slice
    values: np.ndarray | str


class ScratchMaps(TiledMaps):
    """A file for each of the ``pieces``, which cover the grid."""

    def __init__(self, draft: MapDraft, pieces: Sequence[Piece]) -> None:
        assert draft.folder is not None
        super().__init__(draft.n_layers, draft.grid_shape, draft.dtype)
        self._folder = draft.folder
        self._pieces = list(pieces)

    def is_reachable(self) -> bool:
        return self._folder.path.is_dir()

    def read(self, rows: slice, columns: slice) -> np.ndarray:
        wanted = Box(slice(0, 0), rows, columns)
        maps = np.empty((len(self), *wanted.sides), self.dtype)
        for piece in self._pieces:
            extent = Box(wanted.steps, piece.rows, piece.columns)
            common = wanted.overlap(extent)
            if min(common.sides) > 0:
                source = self._opened(str(piece.values), extent)[:, *common.within(extent)[-2:]]
                maps[:, *common.within(wanted)[-2:]] = source
        return maps

    def _opened(self, name: str, extent: Box) -> np.ndarray:
        shape = len(self), *extent.sides
        try:
            return np.asarray(np.memmap(self._folder.path / name, self.dtype, "r", shape=shape))
        except FileNotFoundError:
            raise FileNotFoundError(
                f"The model's maps were in {self._folder.path}, which is gone or is on another "
                f"machine. Fit again with {_SETTING} set to a folder that all workers share, and "
                "save the model to keep it."
            ) from None


@dataclass(frozen=True)
class MapDraft:
    """Maps in the making. Each task calls `put`, and `finish` takes what those returned."""

    n_layers: int
    grid_shape: tuple[int, int]
    dtype: type
    folder: ScratchFolder | None

    @classmethod
    def of(cls, n_layers: int, space: Space, dtype: type, is_lazy: bool) -> MapDraft:
        """On disk if they are large and the data lazy. Where they cannot fit, it raises now."""
        grid_shape = space.shape[0], space.width
        n_bytes = n_layers * space.size * np.dtype(dtype).itemsize
        if not (is_lazy and space.is_dense and n_bytes > tiled_maps.MOST_HELD_BYTES):
            return cls(n_layers, grid_shape, dtype, None)
        what = f"Keeping {n_layers} maps of {space.size:,} pixels"
        folder = ScratchFolder(dask.config.get("temporary-directory", None))
        client = active_client()
        if client is not None and not holds_on_workers(client, folder.path.is_dir):
            remedy = f"Set {_SETTING} to a folder that the workers share, to keep them there."
            require_memory(_COPIES_IN_MEMORY * n_bytes, what, remedy)
            return cls(n_layers, grid_shape, dtype, None)
        if n_bytes > (free := shutil.disk_usage(folder.path).free):
            raise OSError(
                f"{what} needs {n_bytes / 1e9:,.1f} GB in {folder.path.parent}, which has "
                f"{free / 1e9:,.1f} GB free. Set {_SETTING} to a folder with more room."
            )
        return cls(n_layers, grid_shape, dtype, folder)

    def put(self, box: Box, values: np.ndarray) -> Piece:
        """``values`` have shape (layer, place in the box). A repeated task takes a new file."""
        values = values.astype(self.dtype, copy=False).reshape(self.n_layers, *box.sides)
        if self.folder is None:
            return Piece(box.rows, box.columns, values)
        # Bare values: reading the header of a .npy file is not safe in threads on Python 3.11.
        name = uuid.uuid4().hex
        (self.folder.path / name).write_bytes(np.ascontiguousarray(values).data)
        return Piece(box.rows, box.columns, name)

    def finish(self, pieces: Sequence[Piece]) -> Maps:
        if self.folder is not None:
            return ScratchMaps(self, pieces)
        maps: np.ndarray = np.empty((self.n_layers, *self.grid_shape), self.dtype)
        for piece in pieces:
            maps[:, piece.rows, piece.columns] = piece.values
        return maps.reshape(self.n_layers, -1)
