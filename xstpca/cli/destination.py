"""The one file that a command writes, in the format that its name asks for."""

from __future__ import annotations

from argparse import Namespace
from dataclasses import dataclass
from pathlib import Path

import pandas as pd
import xarray as xr

from xstpca._runtime import warn
from xstpca.cli.inputs import files_read
from xstpca.cli.messages import counted
from xstpca.cli.output import check_targets, check_writable, write
from xstpca.cli.rows import ResultRows
from xstpca.io.files.formats import require_zarr
from xstpca.io.table_output import OUTPUT_SUFFIXES, WORKBOOK_SUFFIX, check_size, write_table
from xstpca.io.tables.cells import require_openpyxl
from xstpca.layout.detect import Roles

# Formats that a user may well ask for, and that would get NetCDF under a misleading name.
_UNSUPPORTED_SUFFIXES = (".txt", ".xls", ".parquet", ".json", ".gz", ".tif", ".tiff", ".png")


def single_target(args: Namespace) -> Path:
    target = Path(args.output).expanduser()
    check_targets([target], files_read(args))
    check_writable(target, args.overwrite)
    return target


def wants_zarr(args: Namespace) -> bool:
    chosen = getattr(args, "format", None)
    zarr = chosen == "zarr" if chosen else Path(args.output).suffix.lower() == ".zarr"
    if zarr:
        require_zarr()
    return zarr


@dataclass(frozen=True)
class Destination:
    """It is checked before the work begins."""

    path: Path
    is_table: bool
    is_zarr: bool
    overwrite: bool
    progress: bool | None

    @classmethod
    def of(cls, args: Namespace) -> Destination:
        suffix = Path(args.output).suffix.lower()
        is_table = suffix in OUTPUT_SUFFIXES
        if suffix in _UNSUPPORTED_SUFFIXES:
            raise ValueError(
                f"The output is NetCDF or Zarr, CSV or Excel, not {suffix}. End it in .nc, .zarr, "
                ".csv or .xlsx."
            )
        if is_table and getattr(args, "format", None):
            raise ValueError(f"--format {args.format} does not go with {suffix}. Leave it out.")
        if suffix == WORKBOOK_SUFFIX:
            require_openpyxl()
        return cls(single_target(args), is_table, wants_zarr(args), args.overwrite, args.progress)

    def refuse_table_of_maps(self) -> None:
        if self.is_table:
            raise ValueError(
                f"Maps are written as NetCDF or Zarr, not {self.path.suffix}. End the output in "
                ".nc or .zarr."
            )

    def write(
        self, result: xr.Dataset, roles: Roles, own_columns: pd.DataFrame | None = None
    ) -> str:
        """Write the result, and say what was written. `own_columns` label a table's points."""
        if not self.is_table:
            datasets = {self.path: result}
            write(datasets, zarr=self.is_zarr, overwrite=self.overwrite, progress=self.progress)
            return f"Wrote {self.path}"
        rows = ResultRows.of(result.compute(), roles, own_columns)
        check_size(self.path, rows.n_rows, len(rows.labels) + len(rows.values))
        notes = {str(name): _meaning(array) for name, array in rows.values.items()}
        _warn_of_scales(rows.values)
        notes["(history)"] = result.attrs["history"]
        write_table(self.path, rows.blocks(), notes, self.overwrite)
        return f"Wrote {counted(rows.n_rows, 'row')} to {self.path}"


def _meaning(array: xr.DataArray) -> str:
    units = f" [{array.attrs['units']}]" if array.attrs.get("units") else ""
    return f"{array.attrs.get('long_name', array.name)}{units}"


def _warn_of_scales(values: xr.Dataset) -> None:
    """A table has no attributes to say so."""
    for name, array in values.items():
        if scale := array.attrs.get("pretransform"):
            warn(f'"{name}" and its like are on the scale of {scale}, not in the input\'s units.')
            return
