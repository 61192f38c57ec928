"""What the user knows beside the data: covariates, and each observation's own error."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import field, replace
from typing import Any

import numpy as np
import xarray as xr

from xstpca._runtime import warn
from xstpca._stored import stored
from xstpca.layout.alignment import Destination, aligned, is_on_own_grid, varies_in_time
from xstpca.layout.cube import Cube
from xstpca.layout.labels import Labels
from xstpca.layout.places import TextWithArray, as_covariate, by_place, covariate_arrays

# A model file takes no larger array, so that it stays a model and not a copy of an archive.
_MOST_SAVED_BYTES = 256_000_000


def error_arrays(errors: Any, names: Sequence[str]) -> dict[str, Any]:
    """The option ``errors`` by variable, as names or DataArrays."""
    if errors is None:
        return {}
    if not isinstance(errors, Mapping):
        if len(names) > 1:
            raise ValueError(
                f'With several variables, errors must say whose they are: {{"{names[0]}": ...}}.'
            )
        errors = {names[0]: errors}
    if unknown := [name for name in errors if name not in names]:
        raise ValueError(f'errors names "{unknown[0]}", which is not in {list(names)}.')
    return {name: TextWithArray.resolve(given) for name, given in errors.items()}


def _array(ds: xr.Dataset, given: Any, what: str, labels: Labels) -> xr.DataArray:
    """A name in ``ds`` or a DataArray, as a DataArray with its positions and times."""
    if isinstance(given, xr.DataArray):
        return given
    if not isinstance(given, str):
        raise TypeError(f"{what} must be a name or a DataArray, not {type(given).__name__}.")
    if given not in ds.variables:
        raise ValueError(f'{what} "{given}" is not among {list(ds.variables)}.')
    roles = labels.roles
    coordinates = {roles.x, roles.y, roles.z, roles.time_coordinate} & set(ds.data_vars) - {given}
    return ds.set_coords(list(coordinates))[given]


def _joined(arrays: Sequence[Any], lazy: bool) -> Any:
    """Along the layers. For data in memory, so is the result."""
    joined = arrays[0] if len(arrays) == 1 else np.concatenate(arrays, axis=1)
    return joined if lazy or isinstance(joined, np.ndarray) else joined.compute()


@stored("side-data")
class SideData:
    """What a model remembers of them.

    Attributes
    ----------
    varying
        The covariates that vary in time.
    errors
        By variable, the name of the array of its errors.
    arrays
        Those arrays, and the covariates on grids of their own, each as the one variable of a
        Dataset. They serve new data and targets that bring none.
    """

    varying: tuple[str, ...] = ()
    errors: dict[str, str] = field(default_factory=dict)
    arrays: dict[str, xr.Dataset] = field(default_factory=dict)

    def kept(self, name: str) -> xr.DataArray | None:
        if name not in self.arrays:
            return None
        (array,) = self.arrays[name].data_vars.values()
        return array.rename(name)

    def lookup(self, name: str, ds: xr.Dataset | None, labels: Labels) -> xr.DataArray | None:
        """From ``ds`` if that has it."""
        if ds is None or name not in ds.variables:
            return self.kept(name)
        return _array(ds, name, name, labels)

    def covariates(self, ds: xr.Dataset | None, to: Destination, lazy: bool) -> Any:
        """Those that vary, shape (time, layer, row, column); None if there are none."""
        layers = []
        for name in self.varying:
            array = self.lookup(name, ds, to.labels)
            if array is None:
                raise ValueError(f'The model needs the covariate "{name}" in {to.noun}. Add it.')
            layers.append(aligned(array, f'the covariate "{name}"', to))
        return _joined(layers, lazy) if layers else None

    def static(
        self, names: Sequence[str], ds: xr.Dataset, cube: Cube, labels: Labels
    ) -> dict[str, np.ndarray]:
        """The covariates ``names``, which don't vary in time, for new data at other places."""
        to = Destination(labels, None, lambda: cube.axes.space)
        arrays = {name: self.lookup(name, ds, labels) for name in names}
        if missing := [name for name, array in arrays.items() if array is None]:
            raise ValueError(
                f"Data at new places need the model's covariates; {missing} are absent."
            )
        return {k: static_covariate(v, k, to) for k, v in arrays.items() if v is not None}

    def added_to(self, cube: Cube, ds: xr.Dataset | None, labels: Labels) -> Cube:
        """``cube`` with its varying covariates and errors. ``ds`` is its source, if it is new."""
        to = Destination(labels, cube.axes.time, lambda: cube.axes.space)
        covariates = self.covariates(ds, to, cube.is_lazy)
        return replace(cube, covariates=covariates, errors=self._errors(cube, ds, to))

    def _errors(self, cube: Cube, ds: xr.Dataset | None, to: Destination) -> Any:
        if not self.errors:
            return None
        variables = to.labels.variables
        shape = list(cube.values.shape)
        shape[1] //= len(variables)
        layers = []
        for variable in variables:
            name = self.errors.get(str(variable.name))
            if len(variables) == 1:  # new data may call it otherwise
                (name,) = self.errors.values()
            layers.append(np.broadcast_to(self._errors_named(name, ds, to), shape))
        errors = _joined(layers, cube.is_lazy)
        if cube.total is None:
            return errors
        with np.errstate(divide="ignore", invalid="ignore"):
            return errors / abs(cube.total)

    def _errors_named(self, name: str | None, ds: xr.Dataset | None, to: Destination) -> Any:
        if name is None:
            return np.zeros((), to.labels.dtype)
        array = self.lookup(name, ds, to.labels)
        try:
            if array is not None:
                return aligned(array, f'errors ("{name}")', to, interpolate=False)
        except ValueError:
            if ds is None or name in ds.variables:
                raise
        warn(f'The data lack their errors, "{name}", so all count as typical of the fitted data.')
        return np.full((), np.nan, to.labels.dtype)

    def for_file(self) -> SideData:
        """Without the arrays that are too large."""
        large = [name for name, ds in self.arrays.items() if ds.nbytes > _MOST_SAVED_BYTES]
        if large:
            warn(
                f"The model is saved without {', '.join(large)}, for their size. Once it is "
                "loaded, the data or the places that it is given must hold them."
            )
        return self.without(large)

    def without(self, names: Collection[str]) -> SideData:
        return replace(self, arrays={k: ds for k, ds in self.arrays.items() if k not in names})


def static_covariate(array: xr.DataArray, name: str, to: Destination) -> np.ndarray:
    """Shape (place,)."""
    what = f'covariate "{name}"'
    if is_on_own_grid(array, to.labels):
        return np.asarray(aligned(array, f"the {what}", replace(to, time=None)), float).ravel()
    return as_covariate(by_place(xr.Dataset(), array, to.labels, what))


def read_side_data(
    cube: Cube, labels: Labels, ds: xr.Dataset, covariates: Any, errors: Mapping[str, Any]
) -> tuple[Cube, SideData]:
    """From the options of a fit. ``errors`` come from `error_arrays`."""
    to = Destination(labels, cube.axes.time, lambda: cube.axes.space)
    arrays = {
        name: _array(ds, given, "The covariate", labels)
        for name, given in covariate_arrays(ds, covariates).items()
    }
    varying = tuple(name for name, array in arrays.items() if varies_in_time(array, labels))
    static = {
        name: static_covariate(array, name, to)
        for name, array in arrays.items()
        if name not in varying
    }
    kept = {
        name: array
        for name, array in arrays.items()
        if name in varying or is_on_own_grid(array, labels)
    }
    error_names = {}
    for variable, given in errors.items():
        array = _array(ds, given, "errors", labels)
        is_named = isinstance(given, str) or array.name not in (None, *errors, *arrays)
        error_names[variable] = str(array.name) if is_named else f"{variable}_errors"
        kept[error_names[variable]] = array
    datasets = {name: array.to_dataset(name="_values") for name, array in kept.items()}
    side_data = SideData(varying, error_names, datasets)
    cube = replace(cube, axes=replace(cube.axes, covariates=static))
    return side_data.added_to(cube, None, labels), side_data
