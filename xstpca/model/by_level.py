"""Data, settings and results along a dimension such as depth: taken apart by level, and joined."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from xstpca.layout.labels import Data
from xstpca.layout.places import TextWithArray


class PerLevel(list):
    """A setting that differs along ``dim``. ``fit`` gives each level its own entry."""

    def __init__(self, values: Sequence[Any] = (), dim: str = "") -> None:
        super().__init__(values)
        self.dim = dim


def at_level(value: Any, dim: str, k: int) -> Any:
    """Data or an option at entry ``k`` of ``dim``."""
    if isinstance(value, PerLevel):
        return value[k] if value.dim == dim else value
    if isinstance(value, TextWithArray):
        return TextWithArray.of(value, at_level(value.array, dim, k))
    if isinstance(value, list):
        return [at_level(entry, dim, k) for entry in value]
    if isinstance(value, dict):
        return {key: at_level(entry, dim, k) for key, entry in value.items()}
    if isinstance(value, xr.DataArray | xr.Dataset):
        return value.isel({dim: k}, drop=True, missing_dims="ignore")
    return value


def joined_setting(values: Sequence[Any], dim: str) -> Any:
    """The inverse of ``at_level``, for one entry of ``params``."""
    first = values[0]
    if any(value != first for value in values):
        return PerLevel(values, dim)
    if isinstance(first, TextWithArray):
        return TextWithArray.of(first, PerLevel([value.array for value in values], dim))
    if type(first) is list:
        return [joined_setting(entries, dim) for entries in zip(*values, strict=True)]
    return first


def stack_levels(results: Sequence[Any], coords: xr.Dataset, dim: str, like: Any = None) -> Any:
    """Join the results of all levels, in the dimension order of ``like`` if that fits them.

    A result of None becomes NaN, as does a variable that a level lacks.
    """
    first = next(result for result in results if result is not None)
    if isinstance(first, tuple):
        by_output = [[outputs and outputs[k] for outputs in results] for k in range(len(first))]
        return tuple(stack_levels(by_level, coords, dim, like) for by_level in by_output)
    if isinstance(first, xr.Dataset):
        examples = {name: ds[name] for ds in results if ds is not None for name in ds.data_vars}
        first = first.assign({name: array for name, array in examples.items() if name not in first})
        results = [ds if ds is None else with_all_variables(ds, first) for ds in results]
    results = [_blank(first) if result is None else result for result in results]
    joined = xr.concat(results, dim, join="outer", coords="minimal", compat="override")
    joined = joined.assign_coords(coords.coords)
    return joined.transpose(*like) if like and set(like) == set(joined.dims) else joined


def with_all_variables(result: xr.Dataset, example: xr.Dataset) -> xr.Dataset:
    absent = {
        name: _blank(array) for name, array in example.data_vars.items() if name not in result
    }
    return result.assign(absent)


def _blank(result: Data) -> Data:
    if isinstance(result, xr.Dataset):
        return result.map(_blank, keep_attrs=True)
    return xr.full_like(result, np.nan, result.dtype if result.dtype.kind == "f" else float)
