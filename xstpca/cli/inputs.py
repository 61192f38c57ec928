"""The command's input files as a Dataset."""

from __future__ import annotations

from argparse import Namespace
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from xstpca.cli.parser import SPELLING_OPTIONS, TABLE_OPTIONS
from xstpca.io.archive import Archive, list_files, open_with_sources
from xstpca.io.files.remote import Source
from xstpca.io.model_file import FORMAT_ATTRIBUTE
from xstpca.io.paths import expand_paths, expand_sources
from xstpca.io.stations import read_logged
from xstpca.io.tables.options import ChangeLog, TableOptions
from xstpca.io.tables.sources import is_table
from xstpca.layout.read import as_dataset


def given_options(args: Namespace, names: Iterable[str]) -> dict[str, Any]:
    """Those of the options that the user gave."""
    return {name: getattr(args, name) for name in names if hasattr(args, name)}


def input_files(args: Namespace) -> list[Source]:
    """A folder stands for its NetCDF files or, if it has none, for its tables."""
    files: list[Source] = []
    for path in expand_sources(args.inputs):
        try:
            files += list_files(path)
        except FileNotFoundError:
            tables = _tables_among(sorted(path.glob("[!.~]*")))
            if not tables:
                raise
            files += tables
    return expand_sources(files)


def _tables_among(files: Sequence[Source]) -> list[Path]:
    """A table that has a URL is refused."""
    tables = [path for path in files if is_table(Path(path.name))]
    return expand_paths(tables) if tables else []


def places_file(args: Namespace) -> Path:
    """What --at names."""
    paths = expand_paths(args.at)
    if len(paths) > 1:
        raise ValueError(f"--at takes one file, and {args.at} matches {len(paths)}.")
    return paths[0]


def files_read(args: Namespace) -> list[Path]:
    """Every file on this machine that the command reads."""
    patterns = filter(None, given_options(args, ["positions", "model", "at"]).values())
    inputs = [path for path in input_files(args) if isinstance(path, Path)]
    return inputs + [path for text in patterns for path in expand_paths(text)]


def open_inputs(args: Namespace, log: ChangeLog | None = None) -> Archive:
    """The input; for tables, without `parts`, and with what was done to them in the `log`."""
    files = input_files(args)
    options = given_options(args, TABLE_OPTIONS)
    tables = _tables_among(files)
    if len(tables) == len(files):
        positions = options.pop("positions", None)
        ds = read_logged(tables, positions, TableOptions.of(**options), log or ChangeLog())
        return Archive(ds, {})
    if tables:
        raise ValueError(f"{tables[0]} is a table and other inputs are not. Give one kind.")
    has_table_of_places = getattr(args, "at", None) and is_table(places_file(args))
    of_places = (*SPELLING_OPTIONS, "columns", "sheet") if has_table_of_places else ()
    if idle := [name for name in options if name not in of_places]:
        name = idle[0]
        flag = "day-first" if name == "dayfirst" else name.replace("_", "-")
        raise ValueError(f"--{flag} is for station tables, and {files[0]} is not one.")
    archive = open_with_sources(files, skip_bad=args.skip_bad)
    if FORMAT_ATTRIBUTE in archive.dataset.attrs:
        raise ValueError(f"{files[0]} is a model. Give data as INPUT, and a model as --model.")
    ds = as_dataset(archive.dataset)
    if len(files) > 1 and ds is not archive.dataset:
        raise ValueError("Ragged station files can't be joined. Give one at a time.")
    return replace(archive, dataset=ds)


def chosen_variables(args: Namespace, archive: Archive) -> str | Sequence[str] | None:
    """The `var` argument of `fit`."""
    names = split_names(args.var, archive)
    if not names and not archive.parts:
        # Of a table, every variable is fitted that no option gives another job.
        entries = [
            *getattr(args, "covariates", []),
            *given_options(args, ["mask", "weights", "errors"]).values(),
            *getattr(args, "quality", {}),
        ]
        auxiliary = split_names(entries, archive)
        names = [str(name) for name in archive.dataset.data_vars if name not in auxiliary]
    return names[0] if len(names) == 1 else names or None


def split_names(entries: Sequence[str], archive: Archive) -> list[str]:
    """Names that were repeated or joined by commas; a name may itself hold a comma."""
    names = []
    for entry in entries:
        names += [entry] if entry in archive.dataset.variables else entry.split(",")
    return names
