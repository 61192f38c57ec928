"""The commands `fit` and `fill`."""

from __future__ import annotations

import os
from argparse import Namespace

import xarray as xr

import xstpca
from xstpca._runtime import warn
from xstpca.cli.computing import computing
from xstpca.cli.destination import Destination, single_target, wants_zarr
from xstpca.cli.inputs import chosen_variables, open_inputs
from xstpca.cli.messages import say
from xstpca.cli.models import fitted, loaded, loaded_or_fitted, refuse_options_with_model
from xstpca.cli.per_file import PerFileRun
from xstpca.cli.result import filled_dataset
from xstpca.io.archive import Archive
from xstpca.layout.detect import choose_variables
from xstpca.layout.read import Reading
from xstpca.model.digits import FileDigits
from xstpca.model.model import Model, fitted_layout


def fit(args: Namespace) -> None:
    target = single_target(args)
    with computing(args):
        model = fitted(args, open_inputs(args))
        model.save(target, overwrite=args.overwrite)
    say(f"{model!r}\nWrote {target}")


def fill(args: Namespace) -> None:
    refuse_options_with_model(args, ["random_state"] if args.draws else [])  # it seeds the draws
    if args.per_file:
        _fill_per_file(args, wants_zarr(args))
        return
    destination = Destination.of(args)
    if args.output.endswith(("/", os.sep)) and not destination.is_zarr:
        warn(f"The output is one file, {destination.path}. For a folder of them, pass --per-file.")
    with computing(args):
        archive = open_inputs(args)
        if destination.is_table and _is_grid(args, archive):
            destination.refuse_table_of_maps()
        model = loaded_or_fitted(args, archive)
        ds = archive.with_shared_attributes()
        filled = _filled(args, model, ds, is_new=bool(args.model))
        report = destination.write(filled, fitted_layout(model).labels.roles)
    say(f"{model!r}\n{report}")


def _is_grid(args: Namespace, archive: Archive) -> bool:
    """Known before the fit, which may take long."""
    if args.model:
        return fitted_layout(loaded(args, archive)).labels.roles.is_grid
    reserved = [
        getattr(args, "mask", ""),
        getattr(args, "errors", ""),
        *getattr(args, "covariates", ()),
        *getattr(args, "quality", {}),
    ]
    names = choose_variables(archive.dataset, chosen_variables(args, archive), reserved)
    reading = Reading(names[:1], dims=getattr(args, "dims", {}))
    return reading.roles(reading.with_fixed_positions(archive.dataset)).is_grid


def _fill_per_file(args: Namespace, zarr: bool) -> None:
    archive = open_inputs(args)
    model = loaded(args, archive) if args.model else None
    run = PerFileRun.plan(args, archive, zarr, model)
    if run.pending:
        with computing(args):
            is_loaded = model is not None or run.model_path.exists()
            if model is None and is_loaded:
                model = xstpca.load(run.model_path)
            elif model is None:
                model = fitted(args, archive)
                model.save(run.model_path)
            for part, ds in run.parts(archive.dataset):
                filled = _filled(args, model, ds, is_new=is_loaded)
                part.write(filled, args.command_line, args.progress)
        say(repr(model))
    say(run.finish())


def _filled(args: Namespace, model: Model, ds: xr.Dataset, is_new: bool) -> xr.Dataset:
    draws = None
    if args.draws:
        seed = getattr(args, "random_state", 0)
        draws = model.sample(args.draws, ds if is_new else None, random_state=seed)
    digits: FileDigits = "all" if args.all_digits else "meaningful"
    return filled_dataset(model, ds, args.command_line, is_new, draws, digits)
