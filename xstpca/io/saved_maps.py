"""Maps of a large grid that stay in the model's file until a tile of them is needed."""

from __future__ import annotations

import os
import sys
import threading
import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np

from xstpca.geometry.tiled_maps import TiledMaps
from xstpca.io.hdf5_chunks import read_chunks
from xstpca.io.netcdf import library_lock

# A file that is held open has one position for all threads.
_HELD_FILE_LOCK = threading.Lock()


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

    @contextmanager
    def _opened(self) -> Iterator[IO[bytes]]:
        if self.is_reachable():
            with self._path.open("rb") as stream:
                yield stream
            return
        held = self._stream if self._owner == os.getpid() else None
        if held is None or _version(os.fstat(held.fileno())) != self._version:
            raise OSError(
                f"The model reads its maps from {self._path}, which has changed since it was "
                "loaded, or is on another machine. Load it again, from a folder that all workers "
                "share."
            )
        with _HELD_FILE_LOCK:
            yield held

    def read(self, rows: slice, columns: slice) -> np.ndarray:
        import h5py

        key = slice(0, len(self)), rows, columns
        with self._opened() as stream:
            try:
                if (maps := read_chunks(stream, self._name, key)) is not None:
                    return maps
                with library_lock(), h5py.File(stream, "r") as file:
                    return np.asarray(file[self._name][key])
            except (OSError, KeyError, ValueError) as error:
                raise ValueError(
                    f"{self._path} is damaged ({error}). Copy it again, or fit and save the model "
                    "again."
                ) from error
