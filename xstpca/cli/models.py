"""The model that a command works with: fitted to the input, or loaded."""

from __future__ import annotations

from argparse import Namespace
from collections.abc import Collection
from typing import Any

import xstpca
from xstpca.cli.inputs import chosen_variables, given_options, split_names
from xstpca.cli.parser import FIT_OPTIONS
from xstpca.io.archive import Archive
from xstpca.model.model import Model, variable_names


def fit_options(args: Namespace, archive: Archive) -> dict[str, Any]:
    options = _given_fit_options(args)
    if "covariates" in options:
        options["covariates"] = split_names(options["covariates"], archive)
    return options


def _given_fit_options(args: Namespace) -> dict[str, Any]:
    return given_options(args, FIT_OPTIONS) | getattr(args, "option", {})


def refuse_options_with_model(args: Namespace, allowed: Collection[str] = ()) -> None:
    ignored = [name for name in _given_fit_options(args) if name not in allowed]
    if args.model and ignored:
        flag = "no-" * (ignored[0] in ("local", "robust")) + ignored[0].replace("_", "-")
        raise ValueError(f"--model is already fitted, so --{flag} would be ignored. Give one.")


def fitted(args: Namespace, archive: Archive) -> Model:
    var = chosen_variables(args, archive)
    return archive.dataset.stpca.fit(var, progress=args.progress, **fit_options(args, archive))


def loaded(args: Namespace, archive: Archive) -> Model:
    model = xstpca.load(args.model)
    names = variable_names(model)
    wanted = split_names(args.var, archive)
    if wanted and wanted != names:
        raise ValueError(f"{args.model} fills {', '.join(names)}, not {', '.join(wanted)}.")
    return model


def loaded_or_fitted(args: Namespace, archive: Archive) -> Model:
    return loaded(args, archive) if args.model else fitted(args, archive)
