"""Paths, URLs and wildcard patterns as a list of files."""

from __future__ import annotations

import glob
import os
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from xstpca.io.files import remote
from xstpca.io.files.remote import RemotePath, Source

PathLike = str | os.PathLike[str]
Named = PathLike | RemotePath


def expand_paths(paths: Named | Iterable[Named]) -> list[Path]:
    """`expand_sources`, for what must lie on this machine."""
    files = []
    for source in expand_sources(paths):
        if isinstance(source, RemotePath):
            raise ValueError(f"Only NetCDF and Zarr data open by URL. Download {source} first.")
        files.append(source)
    return files


def expand_sources(
    paths: Named | Iterable[Named], storage_options: Mapping[str, Any] | None = None
) -> list[Source]:
    """Every file that the paths, URLs and patterns name, once each; a pattern's are sorted."""
    if isinstance(paths, str | os.PathLike | RemotePath):
        paths = [paths]
    if not isinstance(paths, Iterable):
        raise TypeError(f"Expected a path, a pattern or a list of them, not {paths!r}.")
    by_real_path: dict[Source, Source] = {}
    for entry in paths:
        for path in _matches(entry, storage_options):
            by_real_path.setdefault(path.resolve(), path)
    if not by_real_path:
        raise ValueError("The list of files is empty.")
    return list(by_real_path.values())


def _matches(entry: Named, storage_options: Mapping[str, Any] | None) -> Sequence[Source]:
    if isinstance(entry, RemotePath):
        return [entry]
    if remote.is_url(entry):
        return remote.matches(str(entry), storage_options)
    if not isinstance(entry, str | os.PathLike):
        raise TypeError(f"Expected a path or a pattern, not a {type(entry).__name__}.")
    name = os.path.expanduser(entry)
    if os.path.exists(name):
        return [Path(name)]
    if not any(sign in name for sign in "*?["):
        raise FileNotFoundError(f"{name} does not exist.")
    matches = sorted(glob.glob(name, recursive=True))
    if not matches:
        raise FileNotFoundError(f"No file matches {name}.")
    return [Path(match) for match in matches]
