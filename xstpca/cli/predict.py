"""The commands `predict` and `average`."""

from __future__ import annotations

import re
from argparse import Namespace
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import pandas as pd
import xarray as xr

from xstpca.cli.computing import computing
from xstpca.cli.destination import Destination
from xstpca.cli.inputs import given_options, open_inputs, places_file
from xstpca.cli.messages import say
from xstpca.cli.models import loaded_or_fitted, refuse_options_with_model
from xstpca.cli.parser import SPELLING_OPTIONS
from xstpca.cli.result import estimated_dataset
from xstpca.io.archive import Archive
from xstpca.io.files.formats import is_zarr
from xstpca.io.points import read_points
from xstpca.io.tables.addresses import PERIOD_ENDS, AddressOptions
from xstpca.io.tables.sources import is_table
from xstpca.layout.targets import read_targets
from xstpca.model.batches import predict_in_batches
from xstpca.model.for_commands import predict_from, unless_fitted
from xstpca.model.model import Model, fitted_layout

# A file of places that is larger holds data too, of which only the covariates need be read.
_MOST_LOADED_BYTES = 100e6
_SMOOTH_PART_ALONE = (
    "From a grid or a mesh, these are the smooth part alone. For values that follow the "
    "observations around each place, interpolate the output of xstpca fill."
)


@dataclass(frozen=True)
class _Job:
    """``data`` is None where the model has them. A table of places keeps its ``own_columns``."""

    model: Model
    source: xr.Dataset
    data: xr.Dataset | None
    at: xr.Dataset | None = None
    own_columns: pd.DataFrame | None = None

    @classmethod
    def of(cls, args: Namespace) -> _Job:
        archive = open_inputs(args)
        grid = None if args.at is None or is_table(places_file(args)) else _open_places(args)
        model = loaded_or_fitted(args, archive)
        source = archive.with_shared_attributes()
        data: Any = unless_fitted(model, source) if args.model else None
        if args.at is None or grid is not None:
            return cls(model, source, data, grid)
        try:
            table = read_points(places_file(args), fitted_layout(model), _options(args, archive))
        except ValueError as error:
            raise ValueError(re.sub(r"\b(columns|sheet)=", r"at_\1=", str(error))) from error
        return cls(model, source, data, table.points, table.columns)

    def finish(self, results: tuple[Any, Any], destination: Destination, args: Namespace) -> None:
        output = estimated_dataset(*results, self.source, args.command_line)
        roles = fitted_layout(self.model).labels.roles
        say(f"{self.model!r}\n{destination.write(output, roles, self.own_columns)}")


def _open_places(args: Namespace) -> xr.Dataset:
    path = places_file(args)
    try:
        engine = "zarr" if is_zarr(path) else "netcdf4"
        with xr.open_dataset(path, engine=engine, decode_coords="all") as ds:
            return ds.chunk() if ds.nbytes > _MOST_LOADED_BYTES else ds.load()
    except (OSError, ValueError) as error:
        raise ValueError(
            f"--at takes a table (.csv, .xlsx, .parquet), or NetCDF or Zarr with positions; {path} "
            f"is none of them ({getattr(error, 'strerror', None) or error})."
        ) from None


def _options(args: Namespace, archive: Archive) -> AddressOptions:
    options = given_options(args, SPELLING_OPTIONS)
    for name in ("columns", "sheet"):
        # Beside a table of measurements, the plain flag is meant for that.
        plain = getattr(args, name, None) if archive.parts else None
        options[name] = getattr(args, f"at_{name}", plain)
    return AddressOptions.of(**options)


def predict(args: Namespace) -> None:
    refuse_options_with_model(args)
    destination = Destination.of(args)
    with computing(args):
        job = _Job.of(args)
        assert job.at is not None
        layout = fitted_layout(job.model)
        if any(name in job.at.variables for name in PERIOD_ENDS):
            results = job.model.average("time", job.data, at=job.at, return_std=True)
        elif job.own_columns is not None:
            results = predict_in_batches(partial(predict_from, job.model, job.data), job.at, layout)
        else:
            if read_targets(job.at, layout).labels.roles.is_grid:
                destination.refuse_table_of_maps()
            results = _predict_in_any_size(job, job.at)
        job.finish(results, destination, args)
        if layout.axes.space.is_dense and job.model.params["local"]:
            say(_SMOOTH_PART_ALONE)


def _predict_in_any_size(job: _Job, at: xr.Dataset) -> tuple[Any, Any]:
    try:
        return predict_from(job.model, job.data, at)
    except MemoryError:  # it is refused before it is begun; from lazy data it is written in pieces
        return predict_from(job.model, job.source.chunk(), at)


def average(args: Namespace) -> None:
    refuse_options_with_model(args)
    destination = Destination.of(args)
    with computing(args):
        job = _Job.of(args)
        regions = args.regions
        if job.at is None and regions in job.source.variables:
            regions = job.source[regions].compute()
        results = job.model.average(
            args.over, job.data, at=job.at, freq=args.freq, regions=regions, return_std=True
        )
        if "space" in args.over:
            job = replace(job, own_columns=None)
        job.finish(results, destination, args)
