"""One output for each input file, in batches, so that a run can resume or catch up."""

from __future__ import annotations

import os
from argparse import Namespace
from bisect import bisect_left, bisect_right
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import dask
import numpy as np
import xarray as xr

from xstpca.cli.inputs import files_read
from xstpca.cli.messages import counted
from xstpca.cli.output import check_targets, check_writable, write
from xstpca.cli.provenance import Provenance, digest, file_versions
from xstpca.cli.result import described_like
from xstpca.io.archive import Archive
from xstpca.io.atomic import remove, target_name
from xstpca.io.files.combine import open_decoded
from xstpca.io.files.remote import Source
from xstpca.io.paths import expand_paths
from xstpca.model.for_commands import steps_read
from xstpca.model.model import Model

# The steps after which a batch ends with its chunk. A judgement: an interrupt loses one batch,
# and each batch has the overhead of a computation.
_BATCH_STEPS = 48
# Where no chunk ends in time, a batch ends at this length all the same.
_MOST_BATCH_STEPS = 4 * _BATCH_STEPS
# The files of a batch are open together, and systems limit how many may be.
_MOST_FILES = 96
_MOST_LISTED = 10  # keeps a message short


@dataclass(frozen=True)
class _Output:
    """An input file, its steps in the archive as arguments for `isel`, and its output's digests.

    The output draws on the steps that are ``read``; None if that is not known.
    """

    source: Source
    steps: Mapping[str, slice]
    provenance: Provenance = field(default_factory=Provenance)
    read: slice | None = None


@dataclass(frozen=True)
class PerFileRun:
    """The outputs still to write. Of those, the ``outdated`` are there, but lack newer input.

    Where outputs of a shorter archive are kept, it ``has_grown``.
    """

    folder: Path
    digest: str
    pending: Mapping[Path, _Output]
    outdated: Sequence[Path]
    n_done: int
    has_grown: bool
    zarr: bool
    overwrite: bool

    @classmethod
    def plan(cls, args: Namespace, archive: Archive, zarr: bool, model: Model | None) -> PerFileRun:
        """With the ``model`` of `--model`, an output needs only the inputs around it."""
        if not archive.parts:
            raise ValueError("--per-file is for NetCDF and Zarr input; tables give one output.")
        folder = Path(args.output).expanduser()
        if folder.is_file():
            raise ValueError(f"With --per-file, -o names a folder, but {folder} is a file.")
        outputs = _outputs(archive, folder, ".zarr" if zarr else ".nc")
        check_targets(outputs, files_read(args))
        outputs = _with_provenance(outputs, args, archive, model)
        pending = {}
        outdated = []
        has_grown = False
        for path, output in outputs.items():
            wanted = output.provenance
            found = Provenance.of_output(path)
            if found.run == wanted.run:
                continue
            is_of_model = bool(wanted.model) and found.model == wanted.model
            has_grown |= is_of_model
            if is_of_model and found.neighbours == wanted.neighbours:
                continue
            pending[path] = output
            if is_of_model:
                outdated.append(path)
            elif os.path.lexists(path) and not args.overwrite:
                raise FileExistsError(
                    f"{path} exists, and is not from a run with these inputs and options. "
                    "Pass --overwrite, or choose another folder."
                )
        folder.mkdir(parents=True, exist_ok=True)
        run_digest = next(iter(outputs.values())).provenance.run
        n_done = len(outputs) - len(pending)
        run = cls(folder, run_digest, pending, outdated, n_done, has_grown, zarr, args.overwrite)
        check_writable(run.model_path, overwrite=True)
        return run

    @property
    def model_path(self) -> Path:
        """Where the model waits while the run is unfinished."""
        return self.folder / f".xstpca-model-{self.digest}.nc"

    def parts(self, ds: xr.Dataset) -> Iterator[tuple[PerFileRun, xr.Dataset]]:
        """Runs that together make this one, each with the part of the archive that it reads."""
        if not self.has_grown or any(output.read is None for output in self.pending.values()):
            yield self, ds
            return
        groups: list[tuple[slice, dict[Path, _Output]]] = []
        for path, output in self.pending.items():
            assert output.read is not None
            if groups and output.read.start < groups[-1][0].stop:
                read, outputs = groups.pop()
                groups.append((slice(read.start, output.read.stop), outputs | {path: output}))
            else:
                groups.append((output.read, {path: output}))
        n_done = self.n_done
        for read, outputs in groups:
            pending = {path: _counted_from(output, read.start) for path, output in outputs.items()}
            (dim,) = next(iter(outputs.values())).steps
            (part,) = dask.optimize(ds.isel({dim: read}))  # which cuts the reads of chunks short
            yield replace(self, pending=pending, n_done=n_done), part
            n_done += len(pending)

    def write(self, filled: xr.Dataset, command_line: Sequence[str], progress: bool | None) -> None:
        done = self.n_done
        total = self.n_done + len(self.pending)
        for batch in self._batches(filled):
            datasets = {path: _dataset(filled, self.pending[path], command_line) for path in batch}
            label = f"files {done + 1} to {done + len(batch)} of {total}"
            overwrite = self.overwrite or self.outdated
            write(datasets, zarr=self.zarr, overwrite=overwrite, progress=progress, label=label)
            done += len(batch)

    def _batches(self, filled: xr.Dataset) -> Iterator[list[Path]]:
        """Batches end where a chunk of the result does, so that none is computed twice."""
        batch: list[Path] = []
        n_steps = 0
        chunked = next((array for array in filled.data_vars.values() if array.chunks), filled)
        for path, output in self.pending.items():
            batch.append(path)
            for dim, span in output.steps.items():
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
        report = f"Wrote {counted(len(self.pending), 'file')} to {self.folder}{earlier}"
        if not self.outdated:
            return report
        redone = [path.name for path in self.outdated]
        if len(redone) > _MOST_LISTED:
            redone = [*redone[: _MOST_LISTED - 1], "...", redone[-1]]
        count = counted(len(self.outdated), "earlier file")
        return (
            f"{report}\nRedid {count}, which the new or changed input affects: {', '.join(redone)}"
        )


def _outputs(archive: Archive, folder: Path, suffix: str) -> dict[Path, _Output]:
    sources: dict[Path, Source] = {}
    for source in archive.parts:
        has_suffix = source.suffix.lower() in (".nc", ".nc4", ".cdf", ".zarr")
        target = folder / ((source.stem if has_suffix else source.name) + suffix)
        if sources.setdefault(target, source) != source:
            raise ValueError(f"{sources[target]} and {source} would both be written to {target}.")
    return {target: _Output(source, archive.parts[source]) for target, source in sources.items()}


def _with_provenance(
    outputs: Mapping[Path, _Output], args: Namespace, archive: Archive, model: Model | None
) -> dict[Path, _Output]:
    versions = file_versions({*archive.parts, *files_read(args)})
    provenance = Provenance(run=digest(args, versions.values()))
    if model is None:
        return {path: replace(output, provenance=provenance) for path, output in outputs.items()}
    of_model = digest(args, file_versions(expand_paths(args.model)).values())
    in_order = [versions[output.source] for output in outputs.values()]
    spans = [span for output in outputs.values() for span in output.steps.values()]
    reads: Sequence[slice | None] = [None]  # one file is the whole archive
    if spans:
        (dim,) = next(iter(outputs.values())).steps
        reads = steps_read(model, archive.dataset, dim, spans)
    starts = [span.start for span in spans]
    completed = {}
    for (path, output), read in zip(outputs.items(), reads, strict=True):
        neighbours = in_order
        if read is not None:
            neighbours = in_order[
                bisect_right(starts, read.start) - 1 : bisect_left(starts, read.stop)
            ]
        digests = Provenance(provenance.run, of_model, digest(args, neighbours))
        completed[path] = replace(output, provenance=digests, read=read)
    return completed


def _counted_from(output: _Output, step: int) -> _Output:
    steps = {dim: slice(span.start - step, span.stop - step) for dim, span in output.steps.items()}
    return replace(output, steps=steps)


def _dataset(filled: xr.Dataset, output: _Output, command_line: Sequence[str]) -> xr.Dataset:
    ds = filled.isel(output.steps)
    if output.steps:  # else the one input is the whole archive
        ds = described_like(ds, open_decoded(output.source), command_line)
    return ds.assign_attrs(output.provenance.attributes)
