"""A result as the rows of a table: one for each place and time, with a column for each species."""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from xstpca.cli.result import free_name
from xstpca.io.points import POINT
from xstpca.layout.detect import Roles

# The rows are formed about this many at a time, to bound the memory.
_BLOCK_ROWS = 200_000


@dataclass(frozen=True)
class ResultRows:
    """``values`` are on ``dims``, and each of the ``labels`` is on some of them, or on none."""

    dims: tuple[Hashable, ...]
    labels: dict[str, tuple[xr.Variable, pd.Index | None]]
    values: xr.Dataset

    @classmethod
    def of(cls, result: xr.Dataset, roles: Roles, own_columns: pd.DataFrame | None) -> ResultRows:
        """`own_columns` are those of a table of addresses, and then all that labels its points."""
        values = _one_column_each(_estimates(result), roles.species)
        first_dims = [POINT, *roles.space]
        dims = sorted(values.dims, key=lambda dim: (dim not in first_dims, dim == roles.time))
        labels = {}
        if own_columns is not None:
            labels = {
                str(h): _label(xr.Variable(POINT, c.to_numpy())) for h, c in own_columns.items()
            }
        codes = [name for name, array in result.data_vars.items() if "cf_role" in array.attrs]
        described = [name for name in [*codes, *result.coords] if name not in dims]
        for name in [*dims, *described]:
            variable = result[name].variable
            is_own = own_columns is not None and variable.dims == (POINT,)
            if variable.dims and set(variable.dims) <= set(dims) and not is_own:
                labels[free_name(str(name), labels)] = _label(variable)
        values = values.rename({name: free_name(str(name), labels) for name in values.data_vars})
        return cls(tuple(dims), labels, values)

    @property
    def n_rows(self) -> int:
        return math.prod(self.values.sizes.values())

    def blocks(self) -> Iterator[pd.DataFrame]:
        """Labels are categorical, so that each is formatted once."""
        if not self.dims:
            yield pd.DataFrame({name: [array.values[()]] for name, array in self.values.items()})
            return
        n_first = self.values.sizes[self.dims[0]]
        step = max(1, _BLOCK_ROWS * n_first // self.n_rows)
        for start in range(0, n_first, step):
            yield self._block({self.dims[0]: slice(start, start + step)})

    def _block(self, part: dict[Hashable, slice]) -> pd.DataFrame:
        values = self.values.isel(part)
        sizes = {dim: values.sizes[dim] for dim in self.dims}

        def flat(variable: xr.Variable) -> np.ndarray:
            return variable.set_dims(sizes).transpose(*sizes).values.ravel()

        columns: dict[Hashable, object] = {}
        for name, (variable, categories) in self.labels.items():
            numbers = flat(variable.isel(part, missing_dims="ignore"))
            is_plain = categories is None
            columns[name] = numbers if is_plain else pd.Categorical.from_codes(numbers, categories)
        return pd.DataFrame(
            columns | {name: flat(array.variable) for name, array in values.items()}
        )


def _estimates(result: xr.Dataset) -> xr.Dataset:
    """Without bounds, grid mappings and the like, which have no place in a table."""
    names = []
    for name, array in result.data_vars.items():
        if companions := array.attrs.get("ancillary_variables"):
            names += [
                other for other in result.data_vars if other == name or _is_in(other, companions)
            ]
            names += [other for other in result.data_vars if str(other).startswith(f"{name}_draws")]
    return result[names]


def _is_in(name: Hashable, companions: str) -> bool:
    return f" {name} " in f" {companions} "


def _one_column_each(estimates: xr.Dataset, species_dim: str | None) -> xr.Dataset:
    """Species and draws side by side: `conc_std` becomes `NO2_std`, `O3_std` and so on."""
    variables = {str(name): array.variable for name, array in estimates.data_vars.items()}
    if species_dim in estimates.dims:
        stem = next(iter(variables))
        variables = {
            f"{species}{name.removeprefix(stem)}": variable.isel({species_dim: k})
            for k, species in enumerate(estimates[species_dim].values.astype(str))
            for name, variable in variables.items()
        }
    columns: dict[str, xr.Variable] = {}
    for name, variable in variables.items():
        if "draw" in variable.dims:
            stem = name.replace("_draws", "_draw")
            columns |= {f"{stem}_{k}": variable.isel(draw=k) for k in range(variable.sizes["draw"])}
        else:
            columns[name] = variable
    return xr.Dataset(columns)


def _label(variable: xr.Variable) -> tuple[xr.Variable, pd.Index | None]:
    """Numbers as they are; dates and text as codes, and what those stand for."""
    if variable.dtype.kind in "biuf":
        return variable.to_base_variable(), None
    values = np.ravel(variable.values)
    codes, categories = pd.factorize(np.char.decode(values) if values.dtype.kind == "S" else values)
    dtype = None if categories.dtype.kind == "M" else object
    return xr.Variable(variable.dims, codes.reshape(variable.shape)), pd.Index(categories, dtype)
