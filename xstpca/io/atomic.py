"""Write a file or folder so that it appears whole or not at all."""

import errno
import os
import re
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

_DRAFT = re.compile(r"\.(?P<name>.+)\.[0-9a-f]{8}\.part")
_NO_ROOM = (errno.ENOSPC, errno.EFBIG, getattr(errno, "EDQUOT", errno.ENOSPC))
# Tasks that are still finishing may add files to a folder while it is removed.
_REMOVAL_ATTEMPTS = 20

# The target of each draft that is being written.
_unfinished: dict[Path, Path] = {}


def remove(path: Path) -> None:
    for _ in range(_REMOVAL_ATTEMPTS):
        if path.is_symlink() or not path.is_dir():
            path.unlink(missing_ok=True)
            return
        shutil.rmtree(path, ignore_errors=True)


def remove_drafts() -> None:
    """For a process that is about to end without unwinding."""
    for draft, target in list(_unfinished.items()):
        _clear_up(draft, target)


def _clear_up(draft: Path, target: Path) -> None:
    """Remove the draft, and put back a folder that had stepped aside for it in vain."""
    displaced = draft.with_suffix(".old")
    if os.path.lexists(displaced) and not os.path.lexists(target):
        displaced.replace(target)
    remove(displaced)
    remove(draft)


def target_name(draft: Path) -> str | None:
    """The name of the file that ``draft`` was to become; None if it is no draft."""
    match = _DRAFT.fullmatch(draft.name)
    return match["name"] if match else None


@contextmanager
def atomic_path(path: str | os.PathLike, overwrite: bool = False) -> Iterator[Path]:
    """Yield a hidden name beside ``path`` to write to, and move it there on success."""
    target = Path(path).expanduser()

    def refuse_to_replace() -> None:
        if os.path.lexists(target) and not overwrite:
            raise FileExistsError(f"{target} exists. Pass overwrite=True, or choose another name.")

    refuse_to_replace()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"The folder {target.parent} does not exist. Create it first.")
    draft = target.with_name(f".{target.name}.{uuid.uuid4().hex[:8]}.part").absolute()
    _unfinished[draft] = target
    try:
        with _naming_write_errors(target, draft):
            yield draft
            _sync(draft)
        refuse_to_replace()
        _move_into_place(draft, target)
        _fsync(target.parent)
    finally:
        _clear_up(draft, target)
        del _unfinished[draft]


@contextmanager
def _naming_write_errors(target: Path, draft: Path) -> Iterator[None]:
    """The NetCDF library reports a full disk as an HDF error, or as a lack of permission."""
    try:
        yield
    except (OSError, RuntimeError) as error:
        has_no_room = getattr(error, "errno", None) in _NO_ROOM
        is_about_draft = str(getattr(error, "filename", "")) == str(draft)
        if not (has_no_room or is_about_draft or str(error).startswith("NetCDF:")):
            raise
        cause = getattr(error, "strerror", None) or error
        raise OSError(
            f"Writing {target} failed ({cause}). Check that its disk is writable and not full, "
            "and that no quota is reached."
        ) from error


def _move_into_place(draft: Path, target: Path) -> None:
    if target.is_dir() and not draft.is_dir():
        raise IsADirectoryError(f"{target} is a folder. Give the name of a file.")
    if draft.is_dir() and target.exists():
        # A folder cannot replace another in one step, so the old one steps aside first.
        target.replace(draft.with_suffix(".old"))
    draft.replace(target)


def _sync(draft: Path) -> None:
    """Without this, a power cut just after the renaming could leave an empty file in its place."""
    contents = list(draft.rglob("*")) if draft.is_dir() else []
    for path in [*contents, draft]:
        _fsync(path)


def _fsync(path: Path) -> None:
    if not path.is_dir():
        with path.open("rb+") as stream:
            os.fsync(stream.fileno())
        return
    with suppress(OSError):  # Windows and some network file systems cannot sync a folder
        descriptor = os.open(path, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
