"""Temporary folders, which go when they are no longer used."""

from __future__ import annotations

import os
import shutil
import tempfile
import weakref
from pathlib import Path

_folders: weakref.WeakSet[ScratchFolder] = weakref.WeakSet()


def _remove(path: Path, owner: int) -> None:
    if os.getpid() == owner:  # and not a fork of it
        shutil.rmtree(path, ignore_errors=True)


class ScratchFolder:
    """It is removed with this object. A copy in another process only points to it."""

    def __init__(self, parent: str | None) -> None:
        if parent:
            os.makedirs(parent, exist_ok=True)
        self.path = Path(tempfile.mkdtemp(prefix="xstpca-scratch-", dir=parent)).absolute()
        weakref.finalize(self, _remove, self.path, os.getpid())
        _folders.add(self)

    def __deepcopy__(self, _: object) -> ScratchFolder:
        return self


def remove_folders() -> None:
    """For a process that is about to end without clearing up."""
    for folder in list(_folders):
        _remove(folder.path, os.getpid())
