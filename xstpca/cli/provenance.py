"""Digests of what an output of `--per-file` was made from, kept among its attributes."""

from __future__ import annotations

import hashlib
from argparse import Namespace
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

from xstpca._version import __version__
from xstpca.cli.inputs import given_options
from xstpca.cli.parser import FIT_OPTIONS
from xstpca.io.files.formats import briefly_opened
from xstpca.io.files.remote import Source, version_of

_DIGEST_LENGTH = 16


class Provenance(NamedTuple):
    """Digests of all that decides the values; how the work is shared out does not.

    ``run`` covers every input. With `--model`, ``model`` covers just that and the options, and
    ``neighbours`` the inputs that this output draws on. Empty text stands for none.
    """

    run: str = ""
    model: str = ""
    neighbours: str = ""

    @classmethod
    def of_output(cls, path: Path) -> Provenance:
        try:
            with briefly_opened(path) as ds:
                return cls(*(str(ds.attrs.get(f"xstpca_{name}", "")) for name in cls._fields))
        except (OSError, RuntimeError, ValueError):
            return cls()

    @property
    def attributes(self) -> dict[str, str]:
        return {f"xstpca_{name}": digest for name, digest in self._asdict().items() if digest}


def file_versions(paths: Iterable[Source]) -> dict[Source, tuple[Any, ...]]:
    """Each file's name, and what changes when it does."""
    return {path: (path.name, *version_of(path)) for path in paths}


def digest(args: Namespace, versions: Iterable[tuple[Any, ...]]) -> str:
    """Of the options, and of some `file_versions`."""
    options = sorted(given_options(args, ["var", "option", *FIT_OPTIONS]).items())
    options += [(name, value) for name in ("draws", "all_digits") if (value := vars(args)[name])]
    described = repr((__version__, sorted(versions, key=lambda v: (v[0], repr(v))), options))
    return hashlib.sha256(described.encode()).hexdigest()[:_DIGEST_LENGTH]
