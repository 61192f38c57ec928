"""Digests of what an output of `--per-file` was made from, kept among its attributes."""

from __future__ import annotations

import hashlib
from argparse import Namespace
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import NamedTuple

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


def file_versions(paths: Iterable[Source]) -> dict[Source, str]:
    return {path: f"{path.name} {version_of(path)}" for path in paths}


def digest(args: Namespace, versions: Iterable[str]) -> str:
    """Of the options, and of some `file_versions`."""
    options: Mapping = given_options(args, ["var", "option", "draws", "all_digits", *FIT_OPTIONS])
    described = repr((__version__, sorted(versions), sorted(options.items())))
    return hashlib.sha256(described.encode()).hexdigest()[:_DIGEST_LENGTH]
