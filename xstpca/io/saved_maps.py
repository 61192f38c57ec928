"""Maps of a large grid that stay in the model's file until a tile of them is needed."""

from __future__ import annotations

import os
import sys
import weakref
from pathlib import Path
from typing import Any

import numpy as np

from xstpca.geometry.tiled_maps import TiledMaps
from xstpca.io.netcdf import library_lock


def _version(status: os.stat_result) -> tuple[int, int]:
    return status.st_size, status.st_mtime_ns


class SavedMaps(TiledMaps):
    """The variable ``name`` (layer, row, column) of the file at ``path``.

    The process that loaded the model holds the file open, so that it may be replaced or removed.
    """

    def __init__(self, path: Path, name: str, shape: tuple[int, ...], dtype: Any) -> None:
        super().__init__(shape[0], shape[1:], dtype)
        self._path = path.resolve()
        self._name = name
        self._version = _version(self._path.stat())
        self._stream = None
        if sys.platform != "win32":  # where an open file can't be replaced
            self._stream = self._path.open("rb")
            weakref.finalize(self, self._stream.close)
        self._owner = os.getpid()

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_stream": None}

    def is_reachable(self) -> bool:
        return self._path.is_file() and _version(self._path.stat()) == self._version

    def _source(self) -> Any:
        if self.is_reachable():
            return self._path
        stream = self._stream
        if (
            stream
            and self._owner == os.getpid()
            and _version(os.fstat(stream.fileno())) == self._version
        ):
            return stream
        raise OSError(
            f"The model reads its maps from {self._path}, which has changed since it was loaded, "
            "or is on another machine. Load the model again, from a folder that all workers share."
        )

    def read(self, rows: slice, columns: slice) -> np.ndarray:
        import h5py

        with library_lock():
            source = self._source()
            try:
                with h5py.File(source, "r", locking=False) as file:
                    return np.asarray(file[self._name][:, rows, columns])
            except (OSError, KeyError) as error:
                raise ValueError(
                    f"{self._path} is damaged ({error}). Copy it again, or fit and save the model "
                    "again."
                ) from error
