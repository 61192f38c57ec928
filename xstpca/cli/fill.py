"""The commands `fit` and `fill`."""

from __future__ import annotations

from argparse import Namespace
from pathlib import Path
from typing import Any

import xstpca
from xstpca.cli.computing import computing
from xstpca.cli.inputs import chosen_variables, files_read, given, open_inputs, split_names
from xstpca.cli.messages import say
from xstpca.cli.output import check_targets, check_writable, write
from xstpca.cli.parser import FIT_OPTIONS
from xstpca.cli.per_file import Run
from xstpca.cli.result import filled_dataset
from xstpca.io.archive import Archive
from xstpca.io.files.formats import require_zarr
from xstpca.model.model import variable_names


def fit(args: Namespace) -> None:
    target = _single_target(args)
    with computing(args):
        model = _fitted(args, open_inputs(args))
        model.save(target, overwrite=args.overwrite)
    say(f"{model!r}\nWrote {target}")


def fill(args: Namespace) -> None:
    if args.model and (unused := _fit_options(args)):
        flag = next(iter(unused)).replace("_", "-").replace("local", "no-local")
        raise ValueError(f"--model is already fitted, so --{flag} would be ignored. Give one.")
    suffix = Path(args.output).suffix.lower()
    zarr = args.format == "zarr" if args.format else suffix == ".zarr"
    if zarr:
        require_zarr()
    if args.per_file:
        _fill_per_file(args, zarr)
        return
    if suffix in (".csv", ".txt", ".xlsx", ".tif", ".tiff"):
        raise ValueError(f"The output is NetCDF or Zarr, not {suffix}. End it in .nc or .zarr.")
    target = _single_target(args)
    with computing(args):
        archive = open_inputs(args)
        model = _loaded(args, archive) if args.model else _fitted(args, archive)
        ds = archive.with_shared_attributes()
        result = filled_dataset(model, ds, args.words, is_new=bool(args.model))
        write({target: result}, zarr=zarr, overwrite=args.overwrite, progress=args.progress)
    say(f"{model!r}\nWrote {target}")


def _fill_per_file(args: Namespace, zarr: bool) -> None:
    archive = open_inputs(args)
    run = Run.plan(args, archive, zarr)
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
            result = filled_dataset(model, archive.dataset, args.words, is_loaded)
            run.write(result, args.words, args.progress)
        say(repr(model))
    say(run.finish())


def _single_target(args: Namespace) -> Path:
    target = Path(args.output).expanduser()
    check_targets([target], files_read(args))
    check_writable(target, args.overwrite)
    return target


def _fit_options(args: Namespace) -> dict[str, Any]:
    return given(args, FIT_OPTIONS) | getattr(args, "option", {})


def _fitted(args: Namespace, archive: Archive) -> Any:
    options = _fit_options(args)
    if "covariates" in options:
        options["covariates"] = split_names(options["covariates"], archive)
    var = chosen_variables(args, archive)
    return archive.dataset.stpca.fit(var, progress=args.progress, **options)


def _loaded(args: Namespace, archive: Archive) -> Any:
    model = xstpca.load(args.model)
    names = variable_names(model)
    wanted = split_names(args.var, archive)
    if wanted and wanted != names:
        raise ValueError(f"{args.model} fills {', '.join(names)}, not {', '.join(wanted)}.")
    return model
