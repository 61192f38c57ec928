"""The command `validate`: held-out errors by method and species."""

from __future__ import annotations

from argparse import Namespace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xstpca.cli.computing import computing
from xstpca.cli.destination import Destination
from xstpca.cli.inputs import chosen_variables, open_inputs
from xstpca.cli.messages import say
from xstpca.cli.models import fit_options, loaded, refuse_options_with_model
from xstpca.cli.output import write
from xstpca.io.archive import Archive
from xstpca.io.table_output import write_table
from xstpca.model.model import variable_names

_MEANINGS = {
    "rmse": "root mean square error",
    "mae": "mean absolute error",
    "crps": "continuous ranked probability score",
    "coverage": "share of the hidden values inside their 90% intervals",
    "count": "number of hidden values",
}


def validate(args: Namespace) -> None:
    refuse_options_with_model(args)
    destination = Destination.of(args) if args.output else None
    with computing(args):
        archive = open_inputs(args)
        var, options = _what_to_fit(args, archive)
        figures = archive.dataset.stpca.cross_validate(
            var,
            methods=options.pop("method", "auto"),
            scheme=args.scheme,
            folds=args.folds,
            by="species",
            progress=args.progress,
            **options,
        )
    table = _pooled(figures)
    scale = f"on the scale of {options['pretransform']}" if options.get("pretransform") else ""
    say(table.to_string(index=False, float_format=lambda value: f"{value:.4g}"))
    say(
        f"Over {figures.sizes['fold']} folds of {args.scheme}. Errors are "
        f"{scale or 'in the units of the input'}; coverage is that of 90% intervals."
    )
    if destination is None:
        return
    if destination.is_table:
        write_table(destination.path, [table], _MEANINGS, args.overwrite)
    else:
        zarr = destination.is_zarr
        write({destination.path: figures}, zarr=zarr, overwrite=args.overwrite, progress=False)
    say(f"Wrote {destination.path}")


def _what_to_fit(args: Namespace, archive: Archive) -> tuple[Any, dict[str, Any]]:
    """The variables and the options. A saved model lends its settings to every fold."""
    if args.model:
        model = loaded(args, archive)
        names = variable_names(model)
        return names[0] if len(names) == 1 else names, model.params
    options = fit_options(args, archive)
    if "method" in options:
        options["method"] = [name for entry in options["method"] for name in entry.split(",")]
    return chosen_variables(args, archive), options


def _pooled(figures: xr.Dataset) -> pd.DataFrame:
    """The figures of all folds' hidden values together, by method and species."""
    count = figures["count_by_species"].fillna(0)

    def mean(by_fold: xr.DataArray) -> xr.DataArray:
        return by_fold.weighted(count).mean("fold")

    pooled = xr.Dataset({"rmse": np.sqrt(mean(figures["rmse_by_species"] ** 2))})
    for name in ("mae", "crps", "coverage"):
        pooled[name] = mean(figures[f"{name}_by_species"])
    pooled["count"] = count.sum("fold").astype(int)
    table = pooled.to_dataframe(["method", "species"]).reset_index()
    return table.astype({"method": "category", "species": "category"})
