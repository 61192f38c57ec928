"""The command's input files as a Dataset."""

from __future__ import annotations

from argparse import Namespace
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from xstpca.cli.parser import TABLE_OPTIONS
from xstpca.io.archive import Archive, list_files, open_parts
from xstpca.io.paths import expand_paths
from xstpca.io.stations import read_stations
from xstpca.layout.read import as_dataset

_TABLES = (".csv", ".tsv", ".txt", ".tab", ".dat", ".xlsx", ".xlsm", ".xls", ".zip", ".gz")


def given(args: Namespace, names: Iterable[str]) -> dict[str, Any]:
    """Those of the options that the user gave."""
    return {name: getattr(args, name) for name in names if hasattr(args, name)}


def is_table(path: Path) -> bool:
    return path.suffix.lower() in _TABLES


def files_read(args: Namespace) -> list[Path]:
    """Every file that the command reads."""
    others = [getattr(args, name, None) for name in ("positions", "model")]
    return list_files(args.inputs) + [path for one in others if one for path in expand_paths(one)]


def open_inputs(args: Namespace) -> Archive:
    """The input; for tables, without `parts`."""
    files = list_files(args.inputs)
    options = given(args, TABLE_OPTIONS)
    tables = [path for path in files if is_table(path)]
    if len(tables) == len(files):
        return Archive(read_stations(files, **options), {})
    if tables:
        raise ValueError(f"{tables[0]} is a table and other inputs are not. Give one kind.")
    if options:
        flag = {"dayfirst": "day-first"}.get(name := next(iter(options)), name.replace("_", "-"))
        raise ValueError(f"--{flag} is for station tables, and {files[0]} is not one.")
    archive = open_parts(files, skip_bad=args.skip_bad)
    ds = as_dataset(archive.dataset)
    if len(files) > 1 and ds is not archive.dataset:
        raise ValueError("Ragged station files can't be joined. Give one at a time.")
    return replace(archive, dataset=ds)


def chosen_variables(args: Namespace, archive: Archive) -> str | Sequence[str] | None:
    """The `var` argument of `fit`."""
    names = split_names(args.var, archive)
    if not names and not archive.parts:
        others = [*getattr(args, "covariates", []), *given(args, ["mask", "weights"]).values()]
        others = split_names([*others, *getattr(args, "quality", {})], archive)
        names = [str(name) for name in archive.dataset.data_vars if name not in others]
    return names[0] if len(names) == 1 else names or None


def split_names(entries: Sequence[str], archive: Archive) -> list[str]:
    """Names that were repeated or joined by commas; a name may itself hold a comma."""
    known = archive.dataset.variables
    return [name for entry in entries for name in ([entry] if entry in known else entry.split(","))]
