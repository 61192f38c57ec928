"""One output for each input file, in batches, so that an interrupted run can resume."""

from __future__ import annotations

import hashlib
import os
from argparse import Namespace
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import xarray as xr

from xstpca import __version__
from xstpca.cli.inputs import files_read, given
from xstpca.cli.messages import count
from xstpca.cli.output import check_targets, check_writable, write
from xstpca.cli.parser import FIT_OPTIONS
from xstpca.cli.result import described_like
from xstpca.io.archive import Archive
from xstpca.io.atomic import remove, target_name
from xstpca.io.files.combine import open_decoded
from xstpca.io.files.formats import briefly_opened

_MARK = "xstpca_run"
_BATCH_STEPS = 48
_MOST_FILES = 96  # open at one time


@dataclass(frozen=True)
class _Part:
    """An input file, and its steps in the archive as arguments for `isel`."""

    source: Path
    steps: Mapping[str, slice]


@dataclass(frozen=True)
class Run:
    """The outputs still to write. Each finished one carries `mark` in an attribute."""

    folder: Path
    mark: str
    pending: Mapping[Path, _Part]
    n_done: int
    zarr: bool
    overwrite: bool

    @classmethod
    def plan(cls, args: Namespace, archive: Archive, zarr: bool) -> Run:
        if not archive.parts:
            raise ValueError("--per-file is for NetCDF and Zarr input; tables give one output.")
        folder, inputs = Path(args.output).expanduser(), files_read(args)
        if folder.is_file():
            raise ValueError(f"With --per-file, -o names a folder, but {folder} is a file.")
        targets = _targets(archive, folder, ".zarr" if zarr else ".nc")
        check_targets(targets, inputs)
        mark = _mark(args, inputs)
        pending = {path: part for path, part in targets.items() if _mark_of(path) != mark}
        if not args.overwrite and (clash := next(filter(os.path.lexists, pending), None)):
            raise FileExistsError(
                f"{clash} exists, and is not from a run with these inputs and options. "
                "Pass --overwrite, or choose another folder."
            )
        folder.mkdir(parents=True, exist_ok=True)
        run = cls(folder, mark, pending, len(targets) - len(pending), zarr, args.overwrite)
        check_writable(run.model_path, overwrite=True)
        return run

    @property
    def model_path(self) -> Path:
        """Where the model waits while the run is unfinished."""
        return self.folder / f".xstpca-model-{self.mark}.nc"

    def write(self, result: xr.Dataset, words: Sequence[str], progress: bool | None) -> None:
        done, total = self.n_done, self.n_done + len(self.pending)
        for batch in self._batches(result):
            datasets = {path: self._output(result, self.pending[path], words) for path in batch}
            label = f"files {done + 1} to {done + len(batch)} of {total}"
            write(
                datasets, zarr=self.zarr, overwrite=self.overwrite, progress=progress, label=label
            )
            done += len(batch)

    def _output(self, result: xr.Dataset, part: _Part, words: Sequence[str]) -> xr.Dataset:
        output = result.isel(part.steps)
        if part.steps:  # else the one input is the whole archive
            output = described_like(output, open_decoded(part.source), words)
        return output.assign_attrs({_MARK: self.mark})

    def _batches(self, result: xr.Dataset) -> Iterator[list[Path]]:
        """Batches end where a chunk of the result does, so that none is computed twice."""
        batch: list[Path] = []
        steps = 0
        lazy = next((v for v in result.data_vars.values() if v.chunks), result)
        for path, part in self.pending.items():
            batch.append(path)
            for dim, span in part.steps.items():
                steps += span.stop - span.start
                at_edge = span.stop in np.cumsum(lazy.chunksizes.get(dim, [span.stop]))
                if steps >= _BATCH_STEPS * (1 if at_edge else 4) or len(batch) == _MOST_FILES:
                    yield batch
                    batch, steps = [], 0
        if batch:
            yield batch

    def finish(self) -> str:
        """Remove the waiting model and any drafts that a killed run left; say what was done."""
        self.model_path.unlink(missing_ok=True)
        names = {path.name for path in self.pending}
        for path in self.folder.glob(".*.part"):
            if target_name(path) in names:
                remove(path)
        earlier = f" ({self.n_done:,} already there)" if self.n_done else ""
        return f"Wrote {count(len(self.pending), 'file')} to {self.folder}{earlier}"


def _targets(archive: Archive, folder: Path, suffix: str) -> dict[Path, _Part]:
    sources: dict[Path, Path] = {}
    for source in archive.parts:
        has_suffix = source.suffix.lower() in (".nc", ".nc4", ".cdf", ".zarr")
        target = folder / ((source.stem if has_suffix else source.name) + suffix)
        if sources.setdefault(target, source) != source:
            raise ValueError(f"{sources[target]} and {source} would both be written to {target}.")
    return {target: _Part(source, archive.parts[source]) for target, source in sources.items()}


def _mark(args: Namespace, inputs: list[Path]) -> str:
    """A digest of all that decides the values; how the work is shared out does not."""
    files = sorted((path.name, *_version(path)) for path in inputs)
    options = sorted(given(args, ["var", "option", *FIT_OPTIONS]).items())
    return hashlib.sha256(repr((__version__, files, options)).encode()).hexdigest()[:16]


def _version(path: Path) -> tuple[int, int]:
    files = [file for file in path.rglob("*") if file.is_file()] if path.is_dir() else [path]
    states = [file.stat() for file in files]
    return sum(s.st_size for s in states), max(s.st_mtime_ns for s in states)


def _mark_of(path: Path) -> str | None:
    try:
        with briefly_opened(path) as ds:
            return ds.attrs.get(_MARK)
    except (OSError, RuntimeError, ValueError):
        return None
