"""The commands `fit` and `fill`."""

from __future__ import annotations

from argparse import Namespace
from pathlib import Path
from typing import Any

import xarray as xr

import xstpca
from xstpca.cli.computing import computing
from xstpca.cli.inputs import chosen_variables, files_read, given_options, open_inputs, split_names
from xstpca.cli.messages import say
from xstpca.cli.output import check_targets, check_writable, write
from xstpca.cli.parser import FIT_OPTIONS
from xstpca.cli.per_file import PerFileRun
from xstpca.cli.result import filled_dataset
from xstpca.io.archive import Archive
from xstpca.io.files.formats import require_zarr
from xstpca.model.model import Model, variable_names

# Formats that a user may well ask for, and that would get NetCDF under a misleading name.
_UNSUPPORTED_SUFFIXES = (".csv", ".txt", ".xlsx", ".tif", ".tiff")


def fit(args: Namespace) -> None:
    target = _single_target(args)
    with computing(args):
        model = _fitted(args, open_inputs(args))
        model.save(target, overwrite=args.overwrite)
    say(f"{model!r}\nWrote {target}")


def fill(args: Namespace) -> None:
    fit_options = _fit_options(args)
    if args.draws:
        fit_options.pop("random_state", None)  # it seeds the draws too
    if args.model and fit_options:
        flag = next(iter(fit_options)).replace("_", "-").replace("local", "no-local")
        raise ValueError(f"--model is already fitted, so --{flag} would be ignored. Give one.")
    suffix = Path(args.output).suffix.lower()
    zarr = args.format == "zarr" if args.format else suffix == ".zarr"
    if zarr:
        require_zarr()
    if args.per_file:
        _fill_per_file(args, zarr)
        return
    if suffix in _UNSUPPORTED_SUFFIXES:
        raise ValueError(f"The output is NetCDF or Zarr, not {suffix}. End it in .nc or .zarr.")
    target = _single_target(args)
    with computing(args):
        archive = open_inputs(args)
        model = _loaded(args, archive) if args.model else _fitted(args, archive)
        ds = archive.with_shared_attributes()
        filled = _filled(args, model, ds, is_new=bool(args.model))
        write({target: filled}, zarr=zarr, overwrite=args.overwrite, progress=args.progress)
    say(f"{model!r}\nWrote {target}")


def _fill_per_file(args: Namespace, zarr: bool) -> None:
    archive = open_inputs(args)
    run = PerFileRun.plan(args, archive, zarr)
    if run.pending:
        with computing(args):
            is_loaded = bool(args.model) or run.model_path.exists()
            if args.model:
                model = _loaded(args, archive)
            elif is_loaded:
                model = xstpca.load(run.model_path)
            else:
                model = _fitted(args, archive)
                model.save(run.model_path)
            filled = _filled(args, model, archive.dataset, is_new=is_loaded)
            run.write(filled, args.command_line, args.progress)
        say(repr(model))
    say(run.finish())


def _filled(args: Namespace, model: Model, ds: xr.Dataset, is_new: bool) -> xr.Dataset:
    draws = None
    if args.draws:
        seed = getattr(args, "random_state", 0)
        draws = model.sample(args.draws, ds if is_new else None, random_state=seed)
    return filled_dataset(model, ds, args.command_line, is_new, draws)


def _single_target(args: Namespace) -> Path:
    target = Path(args.output).expanduser()
    check_targets([target], files_read(args))
    check_writable(target, args.overwrite)
    return target


def _fit_options(args: Namespace) -> dict[str, Any]:
    return given_options(args, FIT_OPTIONS) | getattr(args, "option", {})


def _fitted(args: Namespace, archive: Archive) -> Model:
    options = _fit_options(args)
    if "covariates" in options:
        options["covariates"] = split_names(options["covariates"], archive)
    var = chosen_variables(args, archive)
    return archive.dataset.stpca.fit(var, progress=args.progress, **options)


def _loaded(args: Namespace, archive: Archive) -> Model:
    model = xstpca.load(args.model)
    names = variable_names(model)
    wanted = split_names(args.var, archive)
    if wanted and wanted != names:
        raise ValueError(f"{args.model} fills {', '.join(names)}, not {', '.join(wanted)}.")
    return model
