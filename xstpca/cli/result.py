"""What `fill` writes: a CF Dataset of values, standard deviations and flags."""

from __future__ import annotations

import shlex
from collections.abc import Collection, Hashable, Sequence
from datetime import UTC, datetime
from typing import Any

import numpy as np
import xarray as xr

from xstpca import __version__
from xstpca._runtime import warn
from xstpca.blocks.sources import read_again
from xstpca.layout.labels import Variable

_FLAG = {"flag_values": np.array([0, 1], "int8"), "flag_meanings": "not_filled filled"}
# They name variables of the input, which the output must then hold too.
_REFERENCES = ("bounds", "climatology", "grid_mapping", "cell_measures", "formula_terms")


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
        pairs = [(values[name], std[name]) for name in values.data_vars]
    result = xr.Dataset({array.name: array.variable for array, _ in pairs}, values.coords)
    result = _with_references(result, ds)
    for filled, error in pairs:
        name = str(filled.name)
        flag = _was_filled(filled.variable, ds[name].variable)
        flag.attrs = {"long_name": f"whether {name} was filled", **_FLAG}
        flag.attrs |= Variable.of(filled, name).grid_mapping
        std_name, flag_name = (_free_name(f"{name}_{end}", result) for end in ("std", "filled"))
        result[name].attrs["ancillary_variables"] = f"{std_name} {flag_name}"
        result[std_name] = error.variable
        result[flag_name] = flag
    result.attrs = _global_attributes(ds, words)
    return result


def described_like(part: xr.Dataset, source: xr.Dataset, words: Sequence[str]) -> xr.Dataset:
    """One file's ``part`` of a result, with the attributes and the storage of its own input."""
    part = part.copy()
    for name in [name for name in part.variables if name in source.variables]:
        variable, original = part.variables[name], source.variables[name]
        if _is_filled(part, name):
            companions = {"ancillary_variables": variable.attrs["ancillary_variables"]}
            variable.attrs = Variable.of(source[name], None).attrs | companions
        elif name in part.data_vars and variable.chunks is not None:
            continue  # a deviation or a flag, whose name the input uses for something else
        elif variable.ndim or original.ndim:
            variable.attrs = dict(original.attrs)
            variable.encoding = dict(original.encoding)
        else:
            part[name] = original
    part.attrs = _global_attributes(source, words)
    return part


def _is_filled(result: xr.Dataset, name: Hashable) -> bool:
    companions = str(result.variables[name].attrs.get("ancillary_variables", "")).split()
    flags = [result.variables[other].attrs for other in companions if other in result.variables]
    return any(attrs.get("flag_meanings") == _FLAG["flag_meanings"] for attrs in flags)


def _free_name(wanted: str, result: xr.Dataset) -> str:
    taken: Collection[Hashable] = {*result.variables, *result.dims}
    name, number = wanted, 1
    while name in taken:
        number += 1
        name = f"{wanted}_{number}"
    if name != wanted:
        warn(f'The output has the input\'s "{wanted}", so the new one is named "{name}".')
    return name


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
    """With the variables that its attributes name, and those that these name in turn."""
    mappings = {
        name
        for array in result.data_vars.values()
        for name in Variable.of(array, None).mapping_names
        if name in result.coords and not result[name].ndim
    }
    result = result.reset_coords(sorted(mappings))
    names = [name for name, variable in ds.data_vars.items() if "cf_role" in variable.attrs]
    while True:
        for variable in result.variables.values():
            for key in _REFERENCES:
                names += str(variable.attrs.get(key, "")).replace(":", " ").split()
        absent = [name for name in names if name in ds.variables and name not in result.variables]
        if not absent:
            return result
        result = result.assign({name: ds.variables[name].compute() for name in absent})


def _global_attributes(ds: xr.Dataset, words: Sequence[str]) -> dict[Hashable, Any]:
    attrs = ds.attrs | {"history": _history(ds, words)}
    if "CF-" not in str(attrs.get("Conventions")):
        attrs["Conventions"] = ", ".join(
            filter(None, ["CF-1.9", str(attrs.get("Conventions", ""))])
        )
    return attrs


def _history(ds: xr.Dataset, words: Sequence[str]) -> str:
    if len(words) > 60:  # a pattern that the shell expanded
        words = [*words[:10], "...", *words[-40:]]
    now = datetime.now(UTC).strftime("%Y-%m-%dT%H:%M:%SZ")
    line = f"{now} xstpca {shlex.join(words)} (xstpca {__version__})"
    return "\n".join(filter(None, [str(ds.attrs.get("history", "")), line]))
