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

from xstpca._version import __version__
from xstpca.cli.inputs import files_read, given_options
from xstpca.cli.messages import counted
from xstpca.cli.output import check_targets, check_writable, write
from xstpca.cli.parser import FIT_OPTIONS
from xstpca.cli.result import described_like
from xstpca.io.archive import Archive
from xstpca.io.atomic import remove, target_name
from xstpca.io.files.combine import open_decoded
from xstpca.io.files.formats import briefly_opened

_DIGEST_ATTRIBUTE = "xstpca_run"
# The steps after which a batch ends with its chunk. A judgement: an interrupt loses one batch,
# and each batch has the overhead of a computation.
_BATCH_STEPS = 48
# Where no chunk ends in time, a batch ends at this length all the same.
_MOST_BATCH_STEPS = 4 * _BATCH_STEPS
# The files of a batch are open together, and systems limit how many may be.
_MOST_FILES = 96


@dataclass(frozen=True)
class _InputFile:
    """An input file, and its steps in the archive as arguments for `isel`."""

    source: Path
    steps: Mapping[str, slice]


@dataclass(frozen=True)
class PerFileRun:
    """The outputs still to write. Each finished one carries `digest` in an attribute."""

    folder: Path
    digest: str
    pending: Mapping[Path, _InputFile]
    n_done: int
    zarr: bool
    overwrite: bool

    @classmethod
    def plan(cls, args: Namespace, archive: Archive, zarr: bool) -> PerFileRun:
        if not archive.parts:
            raise ValueError("--per-file is for NetCDF and Zarr input; tables give one output.")
        folder = Path(args.output).expanduser()
        inputs = files_read(args)
        if folder.is_file():
            raise ValueError(f"With --per-file, -o names a folder, but {folder} is a file.")
        targets = _targets(archive, folder, ".zarr" if zarr else ".nc")
        check_targets(targets, inputs)
        digest = _run_digest(args, inputs)
        pending = {
            path: input_file for path, input_file in targets.items() if _digest_in(path) != digest
        }
        clash = None if args.overwrite else next(filter(os.path.lexists, pending), None)
        if clash:
            raise FileExistsError(
                f"{clash} exists, and is not from a run with these inputs and options. "
                "Pass --overwrite, or choose another folder."
            )
        folder.mkdir(parents=True, exist_ok=True)
        n_done = len(targets) - len(pending)
        run = cls(folder, digest, pending, n_done, zarr, args.overwrite)
        check_writable(run.model_path, overwrite=True)
        return run

    @property
    def model_path(self) -> Path:
        """Where the model waits while the run is unfinished."""
        return self.folder / f".xstpca-model-{self.digest}.nc"

    def write(self, filled: xr.Dataset, command_line: Sequence[str], progress: bool | None) -> None:
        done = self.n_done
        total = self.n_done + len(self.pending)
        for batch in self._batches(filled):
            datasets = {
                path: self._output(filled, self.pending[path], command_line) for path in batch
            }
            label = f"files {done + 1} to {done + len(batch)} of {total}"
            write(
                datasets, zarr=self.zarr, overwrite=self.overwrite, progress=progress, label=label
            )
            done += len(batch)

    def _output(
        self, filled: xr.Dataset, input_file: _InputFile, command_line: Sequence[str]
    ) -> xr.Dataset:
        output = filled.isel(input_file.steps)
        if input_file.steps:  # else the one input is the whole archive
            output = described_like(output, open_decoded(input_file.source), command_line)
        return output.assign_attrs({_DIGEST_ATTRIBUTE: self.digest})

    def _batches(self, filled: xr.Dataset) -> Iterator[list[Path]]:
        """Batches end where a chunk of the result does, so that none is computed twice."""
        batch: list[Path] = []
        n_steps = 0
        chunked = next((array for array in filled.data_vars.values() if array.chunks), filled)
        for path, input_file in self.pending.items():
            batch.append(path)
            for dim, span in input_file.steps.items():
                n_steps += span.stop - span.start
                ends_chunk = span.stop in np.cumsum(chunked.chunksizes.get(dim, [span.stop]))
                enough_steps = _BATCH_STEPS if ends_chunk else _MOST_BATCH_STEPS
                if n_steps >= enough_steps or len(batch) == _MOST_FILES:
                    yield batch
                    batch = []
                    n_steps = 0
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
        return f"Wrote {counted(len(self.pending), 'file')} to {self.folder}{earlier}"


def _targets(archive: Archive, folder: Path, suffix: str) -> dict[Path, _InputFile]:
    sources: dict[Path, Path] = {}
    for source in archive.parts:
        has_suffix = source.suffix.lower() in (".nc", ".nc4", ".cdf", ".zarr")
        target = folder / ((source.stem if has_suffix else source.name) + suffix)
        if sources.setdefault(target, source) != source:
            raise ValueError(f"{sources[target]} and {source} would both be written to {target}.")
    return {target: _InputFile(source, archive.parts[source]) for target, source in sources.items()}


def _run_digest(args: Namespace, inputs: list[Path]) -> str:
    """A digest of all that decides the values; how the work is shared out does not."""
    files = sorted((path.name, *_size_and_mtime(path)) for path in inputs)
    options = sorted(given_options(args, ["var", "option", *FIT_OPTIONS]).items())
    if args.draws:
        options.append(("draws", args.draws))
    return hashlib.sha256(repr((__version__, files, options)).encode()).hexdigest()[:16]


def _size_and_mtime(path: Path) -> tuple[int, int]:
    files = [file for file in path.rglob("*") if file.is_file()] if path.is_dir() else [path]
    statuses = [file.stat() for file in files]
    size = sum(status.st_size for status in statuses)
    modified = max(status.st_mtime_ns for status in statuses)
    return size, modified


def _digest_in(path: Path) -> str | None:
    try:
        with briefly_opened(path) as ds:
            return ds.attrs.get(_DIGEST_ATTRIBUTE)
    except (OSError, RuntimeError, ValueError):
        return None
