"""Write a file or folder so that it appears whole or not at all."""

import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


def _remove(path: Path) -> None:
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)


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
    draft = target.with_name(f".{target.name}.{uuid.uuid4().hex[:8]}.part")
    try:
        yield draft
        refuse_to_replace()
        if target.is_dir() and not draft.is_dir():
            raise IsADirectoryError(f"{target} is a folder. Give the name of a file.")
        if draft.is_dir() and target.exists():
            # A folder cannot replace another in one step, so the old one steps aside first.
            old = target.replace(draft.with_suffix(".old"))
            draft.replace(target)
            _remove(old)
        else:
            draft.replace(target)
    finally:
        _remove(draft)
