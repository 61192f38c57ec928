"""Paths and wildcard patterns as a list of files."""

from __future__ import annotations

import glob
import os
from collections.abc import Iterable
from pathlib import Path

PathLike = str | os.PathLike[str]


def expand_paths(paths: PathLike | Iterable[PathLike]) -> list[Path]:
    """Every file that the paths and patterns name, once each; a pattern's files are sorted."""
    if isinstance(paths, str | os.PathLike):
        paths = [paths]
    if not isinstance(paths, Iterable):
        raise TypeError(f"Expected a path, a pattern or a list of them, not {paths!r}.")
    by_real_path: dict[Path, Path] = {}
    for entry in paths:
        for path in _matches(entry):
            by_real_path.setdefault(path.resolve(), path)
    if not by_real_path:
        raise ValueError("The list of files is empty.")
    return list(by_real_path.values())


def _matches(entry: PathLike) -> list[Path]:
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
