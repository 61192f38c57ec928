"""What `fill` writes: a CF Dataset of values, standard deviations and flags."""

from __future__ import annotations

import shlex
from collections.abc import Sequence
from datetime import UTC, datetime
from typing import Any

import numpy as np
import xarray as xr

from xstpca import __version__
from xstpca.blocks.sources import read_again

_FLAG = {"flag_values": np.array([0, 1], "int8"), "flag_meanings": "not_filled filled"}
# They name variables of the input, which the output must then hold too.
_REFERENCES = ("bounds", "climatology", "grid_mapping")


def filled_dataset(
    model: Any, ds: xr.Dataset, words: Sequence[str], is_new: bool = False
) -> xr.Dataset:
    """The result for `ds`, which the model was fitted on unless it `is_new`; lazy if `ds` is.

    `words` are the command's arguments, for `history`.
    """
    values, std = model.fill(ds if is_new else None, return_std=True)
    if isinstance(values, xr.DataArray):
        pairs = [(values, std)]
    else:
        pairs = list(zip(values.data_vars.values(), std.data_vars.values(), strict=True))
    result = xr.Dataset(coords=values.coords)
    for filled, error in pairs:
        name = str(filled.name)
        flag = _was_filled(filled.variable, ds[name].variable)
        flag.attrs = {"long_name": f"whether {name} was filled", **_FLAG}
        if "grid_mapping" in filled.attrs:
            flag.attrs["grid_mapping"] = filled.attrs["grid_mapping"]
        result[name] = filled.assign_attrs(ancillary_variables=f"{name}_std {name}_filled").variable
        result[f"{name}_std"], result[f"{name}_filled"] = error.variable, flag
    result = _with_references(result, ds)
    result.attrs = ds.attrs | {"history": _history(ds, words)}
    if "CF-" not in str(result.attrs.get("Conventions")):
        result.attrs["Conventions"] = "CF-1.9"
    return result


def _was_filled(filled: xr.Variable, original: xr.Variable) -> xr.Variable:
    """Observed values come back unchanged, so this also finds those that were invalid."""
    if filled.chunks is not None:
        # A read of its own, or the chunks would be held from the fill until the comparison.
        original = original.to_base_variable()
        if original.chunks is not None:
            original = original.copy(data=read_again(original.data))
        original = original.chunk(dict(filled.chunksizes))
    return (filled.notnull() & (filled != original)).astype("int8")


def _with_references(result: xr.Dataset, ds: xr.Dataset) -> xr.Dataset:
    names = [name for name, variable in ds.data_vars.items() if "cf_role" in variable.attrs]
    for variable in result.variables.values():
        for key in _REFERENCES:
            names += [word.rstrip(":") for word in str(variable.attrs.get(key, "")).split()]
    mappings = [name for name in result.coords if "grid_mapping_name" in result[name].attrs]
    absent = [name for name in names if name in ds.variables and name not in result.variables]
    return result.reset_coords(mappings).assign({n: ds.variables[n].compute() for n in absent})


def _history(ds: xr.Dataset, words: Sequence[str]) -> str:
    if len(words) > 60:  # a pattern that the shell expanded
        words = [*words[:10], "...", *words[-40:]]
    now = datetime.now(UTC).strftime("%Y-%m-%dT%H:%M:%SZ")
    line = f"{now} xstpca {shlex.join(words)} (xstpca {__version__})"
    return "\n".join(filter(None, [str(ds.attrs.get("history", "")), line]))
