"""Files and Zarr stores that fsspec reaches by a URL, as in an object store."""

from __future__ import annotations

import os
import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path, PurePosixPath
from typing import IO, Any

_URL = re.compile(r"[a-zA-Z][\w+.-]+(::|://)")
# What object stores call the version of a file, the most telling first.
_VERSION_KEYS = ("ETag", "etag", "generation", "LastModified", "last_modified", "mtime", "created")
# A header lies in a few places of a file, and a chunk is asked for at its own size.
_BLOCK_BYTES = 2**18


def is_url(name: object) -> bool:
    return isinstance(name, str) and bool(_URL.match(name)) and not os.path.exists(name)


@dataclass(frozen=True, order=True)
class RemotePath:
    """The part of `pathlib.Path` that an archive needs. ``location`` is within the filesystem."""

    url: str
    location: str = field(compare=False)
    filesystem: Any = field(compare=False, repr=False)
    is_folder: bool = field(compare=False)
    version: str = field(compare=False)

    def __str__(self) -> str:
        return self.url

    @property
    def name(self) -> str:
        return PurePosixPath(self.location).name

    @property
    def stem(self) -> str:
        return PurePosixPath(self.location).stem

    @property
    def suffix(self) -> str:
        return PurePosixPath(self.location).suffix

    def resolve(self) -> RemotePath:
        return self

    def is_dir(self) -> bool:
        return self.is_folder

    def holds(self, name: str) -> bool:
        return self.is_folder and bool(self.filesystem.isfile(f"{self.location}/{name}"))

    def glob(self, pattern: str) -> list[RemotePath]:
        return _found(self.filesystem, f"{self.location}/{pattern}")

    def open(self, mode: str = "rb") -> IO[bytes]:
        stream: IO[bytes] = self.filesystem.open(self.location, mode, block_size=_BLOCK_BYTES)
        return stream

    def read_bytes(self) -> bytes:
        return bytes(self.filesystem.cat_file(self.location))

    def store(self) -> Any:
        """For the zarr package."""
        return self.filesystem.get_mapper(self.location)

    def with_contents(self) -> RemotePath:
        """A folder has no version of its own, and takes those of its files."""
        files = self.filesystem.find(self.location, detail=True)
        return replace(self, version=repr(sorted(map(_version, files.values()))))


#: Where an archive's file lies.
Source = Path | RemotePath


def _version(details: Mapping[str, Any]) -> str:
    stamp = next((details[key] for key in _VERSION_KEYS if key in details), None)
    return f"{details.get('size')} {stamp}"


def _described(filesystem: Any, location: str, details: Mapping[str, Any]) -> RemotePath:
    location = location.rstrip("/")
    url = filesystem.unstrip_protocol(location)
    return RemotePath(url, location, filesystem, details["type"] == "directory", _version(details))


def _found(filesystem: Any, pattern: str) -> list[RemotePath]:
    matches = filesystem.glob(pattern, detail=True)
    return sorted(_described(filesystem, *match) for match in matches.items())


def matches(url: str, storage_options: Mapping[str, Any] | None) -> list[Source]:
    """What a URL names, which may hold wildcards."""
    from fsspec.core import url_to_fs
    from fsspec.implementations.local import LocalFileSystem

    try:
        filesystem, location = url_to_fs(url, **(storage_options or {}))
    except ValueError as error:
        raise ValueError(
            f"{url} can't be opened: {error}. A URL looks like s3://bucket/*.nc."
        ) from None
    filesystem.invalidate_cache()  # an archive grows
    if any(sign in location for sign in "*["):
        found = _found(filesystem, location)
    elif filesystem.exists(location):
        found = [_described(filesystem, location, filesystem.info(location))]
    else:
        found = _found(filesystem, location)
    if not found:
        raise FileNotFoundError(f"No file matches {url}. Check the name, and your access to it.")
    if isinstance(filesystem, LocalFileSystem):
        return [Path(path.location) for path in found]
    return list(found)


def version_of(path: Source) -> tuple[object, ...]:
    """It changes when the file does, or any file of a Zarr store."""
    if isinstance(path, RemotePath):
        return ((path.with_contents() if path.is_folder else path).version,)
    files = [file for file in path.rglob("*") if file.is_file()] if path.is_dir() else [path]
    statuses = [file.stat() for file in files]
    return sum(s.st_size for s in statuses), max(s.st_mtime_ns for s in statuses)
