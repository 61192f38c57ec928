"""What the commands write: a CF Dataset of values, standard deviations and flags."""

from __future__ import annotations

import shlex
from collections.abc import Collection, Hashable, Sequence
from datetime import UTC, datetime
from typing import Any

import numpy as np
import xarray as xr

from xstpca._runtime import warn
from xstpca._version import __version__
from xstpca.layout.labels import Data, Variable
from xstpca.layout.ugrid import structure_names, with_topology
from xstpca.model.digits import FileDigits
from xstpca.model.for_commands import fill_for_file
from xstpca.model.model import Model, fitted_layout

_FLAG_ATTRS = {"flag_values": np.array([0, 1], "int8"), "flag_meanings": "not_filled filled"}
_DRAW_ATTRS = {"standard_name": "realization", "long_name": "number of the draw", "units": "1"}
# These attributes name variables of the input, which the output must then hold too.
_REFERENCE_ATTRS = ("bounds", "climatology", "grid_mapping", "cell_measures", "formula_terms")
_CELL_ATTRS = ("bounds", "climatology", "cell_measures")
# The input's other attributes describe its own extent and sampling.
_INHERITED_ATTRS = ("Conventions", "source", "institution", "license", "references", "history")
# A pattern that the shell expanded would flood `history`, so a long command loses its middle.
# More is kept of the end, where the options usually are.
_MOST_HISTORY_WORDS = 60
_FIRST_WORDS_KEPT = 10
_LAST_WORDS_KEPT = 40


def filled_dataset(
    model: Model,
    ds: xr.Dataset,
    command_line: Sequence[str],
    is_new: bool = False,
    draws: Data | None = None,
    digits: FileDigits = "meaningful",
) -> xr.Dataset:
    """The result for `ds`, which the model was fitted on unless it `is_new`; lazy if `ds` is.

    `command_line` holds the command's arguments, for `history`. Any `draws` are of the same data.
    """
    values, std, flags = fill_for_file(model, ds if is_new else None, digits)
    pairs = _pairs(values, std)
    output = xr.Dataset({array.name: array.variable for array, _ in pairs}, values.coords)
    output = _with_references(with_topology(output, fitted_layout(model).topology), ds)
    for filled, filled_std in pairs:
        name = str(filled.name)
        flag = ((flags[name] if isinstance(flags, xr.Dataset) else flags).variable > 0).astype(
            "int8"
        )
        flag.attrs = {"long_name": f"whether {name} was filled", **_FLAG_ATTRS}
        flag.attrs |= Variable.of(filled, name).map_attrs
        std_name = _free_name(f"{name}_std", output)
        flag_name = _free_name(f"{name}_filled", output)
        output[name].attrs["ancillary_variables"] = f"{std_name} {flag_name}"
        output[std_name] = filled_std.variable
        output[flag_name] = flag
        if draws is not None:
            variable = (draws[name] if isinstance(draws, xr.Dataset) else draws).variable.copy(
                deep=False
            )
            variable.attrs["long_name"] = f"equally likely values of {name}"
            variable.attrs.pop("ancillary_variables", None)
            output[_free_name(f"{name}_draws", output)] = variable
            output["draw"] = "draw", draws["draw"].values.astype("int32"), _DRAW_ATTRS
    output.attrs = _global_attributes(ds, command_line)
    return output


def _pairs(values: Data, std: Data) -> list[tuple[xr.DataArray, xr.DataArray]]:
    if isinstance(values, xr.DataArray):
        assert isinstance(std, xr.DataArray)
        return [(values, std)]
    structure = structure_names(values)
    return [(values[name], std[name]) for name in values.data_vars if name not in structure]


def estimated_dataset(
    values: Data, std: Data, ds: xr.Dataset, command_line: Sequence[str]
) -> xr.Dataset:
    """Predictions or means, and their errors, from the input `ds`."""
    output = xr.Dataset(coords=values.coords).copy()
    for estimate, error in _pairs(values, std):
        output[estimate.name] = estimate.variable.copy(deep=False)
        std_name = _free_name(f"{estimate.name}_std", output)
        output[estimate.name].attrs["ancillary_variables"] = std_name
        output[std_name] = error.variable
    for variable in output.variables.values():  # cells of the input's, which these are not
        variable.attrs = {k: v for k, v in variable.attrs.items() if k not in _CELL_ATTRS}
    attrs = _global_attributes(ds, command_line)
    output.attrs = {name: attrs[name] for name in _INHERITED_ATTRS if name in attrs}
    return output


def described_like(
    output: xr.Dataset, source: xr.Dataset, command_line: Sequence[str]
) -> xr.Dataset:
    """The ``output`` for one file, with the attributes and the storage of that ``source``."""
    output = output.copy()
    for name in [name for name in output.variables if name in source.variables]:
        variable = output.variables[name]
        original = source.variables[name]
        if _is_filled(output, name):
            companions = {"ancillary_variables": variable.attrs["ancillary_variables"]}
            variable.attrs = Variable.of(source[name], None).attrs | companions
        elif name in output.data_vars and variable.chunks is not None:
            continue  # a std, a flag or draws, whose name the input uses for something else
        elif variable.ndim or original.ndim:
            variable.attrs = dict(original.attrs)
            variable.encoding = dict(original.encoding)
        else:
            output[name] = original
    output.attrs = _global_attributes(source, command_line)
    return output


def _is_filled(output: xr.Dataset, name: Hashable) -> bool:
    companions = str(output.variables[name].attrs.get("ancillary_variables", "")).split()
    flags = [output.variables[other].attrs for other in companions if other in output.variables]
    return any(attrs.get("flag_meanings") == _FLAG_ATTRS["flag_meanings"] for attrs in flags)


def _free_name(wanted: str, output: xr.Dataset) -> str:
    return free_name(wanted, {*output.variables, *output.dims})


def free_name(wanted: str, taken: Collection[Hashable]) -> str:
    name = wanted
    number = 1
    while name in taken:
        number += 1
        name = f"{wanted}_{number}"
    if name != wanted:
        warn(f'The output has the input\'s "{wanted}", so the new one is named "{name}".')
    return name


def _with_references(output: xr.Dataset, ds: xr.Dataset) -> xr.Dataset:
    """With the variables that its attributes name, and those that these name in turn."""
    mappings = {
        name
        for array in output.data_vars.values()
        for name in Variable.of(array, None).mapping_names
        if name in output.coords and not output[name].ndim
    }
    output = output.reset_coords(sorted(mappings))
    names = [name for name, variable in ds.data_vars.items() if "cf_role" in variable.attrs]
    while True:
        for variable in output.variables.values():
            for key in _REFERENCE_ATTRS:
                names += str(variable.attrs.get(key, "")).replace(":", " ").split()
        absent = [name for name in names if name in ds.variables and name not in output.variables]
        if not absent:
            return output
        output = output.assign({name: ds.variables[name].compute() for name in absent})


def _global_attributes(ds: xr.Dataset, command_line: Sequence[str]) -> dict[Hashable, Any]:
    attrs = ds.attrs | {"history": _history(ds, command_line)}
    if "CF-" not in str(attrs.get("Conventions")):
        declared = str(attrs.get("Conventions", ""))
        attrs["Conventions"] = f"CF-1.9, {declared}" if declared else "CF-1.9"
    return attrs


def _history(ds: xr.Dataset, command_line: Sequence[str]) -> str:
    if len(command_line) > _MOST_HISTORY_WORDS:
        command_line = [*command_line[:_FIRST_WORDS_KEPT], "...", *command_line[-_LAST_WORDS_KEPT:]]
    now = datetime.now(UTC).strftime("%Y-%m-%dT%H:%M:%SZ")
    line = f"{now} xstpca {shlex.join(command_line)} (xstpca {__version__})"
    return "\n".join(filter(None, [str(ds.attrs.get("history", "")), line]))
