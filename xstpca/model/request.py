"""What a call of the accessor asks for: a data set, its variables, and options."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any

import numpy as np
import xarray as xr

from xstpca._runtime import warn
from xstpca.layout import ugrid
from xstpca.layout.clues import is_a
from xstpca.layout.connect import connect, third_coordinate
from xstpca.layout.cube import Cube
from xstpca.layout.detect import choose_variables
from xstpca.layout.directions import warn_of_direction
from xstpca.layout.labels import Labels
from xstpca.layout.mesh import Mesh
from xstpca.layout.places import covariate_arrays
from xstpca.layout.quality import Quality, checked_quality
from xstpca.layout.read import Reading, as_dataset, read
from xstpca.layout.side_data import error_arrays, read_side_data
from xstpca.methods import registry
from xstpca.methods.fit_data import FitData, Settings
from xstpca.model.by_level import PerLevel, at_level


@dataclass(frozen=True)
class ReadingOptions:
    """The options of ``fit`` that say how to read the data."""

    covariates: Any = None
    mask: Any = None
    weights: Any = None
    pretransform: Any = None
    standardize: bool | str = "auto"
    errors: Any = None
    dims: Mapping[str, str] | None = None
    quality: Quality | None = None
    total: str | None = None


def field_names(cls: type) -> list[str]:
    return [field.name for field in dataclasses.fields(cls)]


COMMON_OPTIONS = [*field_names(Settings), *field_names(ReadingOptions)]


def from_options(cls: type, options: Mapping[str, Any]) -> Any:
    return cls(**{name: options[name] for name in field_names(cls) if name in options})


def _given_mesh(options: Mapping[str, Any]) -> Mesh | None:
    """Anything else under that name is for the method to refuse."""
    mesh = options.get("mesh")
    return mesh if isinstance(mesh, Mesh) else None


def _method_names(method: Any) -> list[Any]:
    if isinstance(method, PerLevel):
        return [name for entry in method for name in _method_names(entry)]
    return [method]


@dataclass(frozen=True)
class Request:
    """A data set, the variables meant, and the options given."""

    ds: xr.Dataset
    reading: Reading
    options: Mapping[str, Any]

    @classmethod
    def of(
        cls,
        data: xr.Dataset | xr.DataArray,
        var: str | Sequence[str] | None,
        options: Mapping[str, Any],
        method: str = "auto",
    ) -> Request:
        methods = _method_names(method)
        for name in methods:
            registry.check_method(name)
        given: ReadingOptions = from_options(ReadingOptions, options)
        if given.dims is not None and not isinstance(given.dims, Mapping):
            raise TypeError('dims must map roles to names, as in {"time": "day"}.')
        if (
            not isinstance(given.standardize, Integral | np.bool_ | None)
            and given.standardize != "auto"
        ):
            raise ValueError(
                f'standardize must be True, False or "auto", not {given.standardize!r}.'
            )
        ds = as_dataset(data)
        quality = checked_quality(given.quality)
        dims = dict(given.dims or {})
        covariates = covariate_arrays(ds, given.covariates)
        reserved = [given.mask, given.weights, given.total, *quality, *dims.values()]
        reserved += covariates
        reserved += given.errors.values() if isinstance(given.errors, Mapping) else [given.errors]
        wanted = str(next(iter(ds.data_vars))) if isinstance(data, xr.DataArray) else var
        mesh = None if "z" in dims else _given_mesh(options)
        if mesh is not None:
            reserved.append(third_coordinate(ds, None, mesh))
        names = choose_variables(ds, wanted, [name for name in reserved if isinstance(name, str)])
        if mesh is not None and (z := third_coordinate(ds, names, mesh)) is not None:
            dims["z"] = z
        by_species = any(name != "auto" and registry.METHODS[name].by_species for name in methods)
        external = tuple(name for name, value in covariates.items() if not isinstance(value, str))
        reading = Reading(
            names,
            as_dataset=not (var is None or isinstance(var, str)),
            unnamed=isinstance(data, xr.DataArray) and data.name is None,
            dims=dims,
            sample_dim=options.get("sample_dim"),
            by_species=by_species,
            quality=quality,
            total=given.total,
            external=external,
            from_radians=True,
        )
        return cls(reading.with_fixed_positions(ds), reading, options)

    def levels(self) -> tuple[xr.DataArray, list[Request]] | None:
        """The first extra dimension, such as depth, and a request for each of its entries."""
        level_dims = self.reading.roles(self.ds).levels
        if not level_dims:
            return None
        dim = level_dims[0]
        level_requests = []
        for k in range(self.ds.sizes[dim]):
            options = {name: at_level(value, dim, k) for name, value in self.options.items()}
            level_requests.append(replace(self, ds=at_level(self.ds, dim, k), options=options))
        return self.ds[dim], level_requests

    def without_species(self, names: Sequence[str]) -> Request:
        options = dict(self.options)
        for option in ("pretransform", "bounds", "errors"):
            by_name = options.get(option)
            if isinstance(by_name, Mapping):
                options[option] = {name: by_name[name] for name in by_name if name not in names}
        dim = self.reading.roles(self.ds).species
        if dim is None:
            kept = tuple(name for name in self.reading.names if name not in names)
            return Request(self.ds, replace(self.reading, names=kept), options)
        if dim not in self.ds.indexes:
            raise ValueError(f'"{dim}" has no labels to tell the others by. Give it a coordinate.')
        ds = self.ds.isel({dim: [str(label) not in names for label in self.ds[dim].values]})
        reading = replace(self.reading, dims=self.reading.dims | {"species": dim})
        return Request(ds, reading, options)

    def topology(self) -> xr.Dataset | None:
        return ugrid.topology_of(self.ds, self.reading.names[0])

    def read(self, orders: dict[str, np.ndarray] | None = None) -> tuple[Cube, Labels]:
        given: ReadingOptions = from_options(ReadingOptions, self.options)
        return read(
            self.ds,
            self.reading,
            mask=given.mask,
            weights=given.weights,
            pretransform=given.pretransform,
            orders=orders,
        )

    def _read_connected(self, method: str) -> tuple[Cube, Labels]:
        """With dense places as their graph, unless the user or the ``method`` wants stations."""
        cube, labels = self.read()
        needs_stations = registry.needs_stations(method, cube.axes)
        if labels.roles.z is not None and registry.is_for_stations(method):
            raise ValueError(
                f'method="{method}" is for stations on a map. Use "fpca", or leave "z" out of dims '
                "to fit level by level."
            )
        mesh = _given_mesh(self.options)
        may_be_dense = "station" not in self.reading.dims and not needs_stations
        space, orders = connect(self.ds, self.reading.names[0], cube, labels, mesh, may_be_dense)
        if orders:
            del cube  # which may be a copy of the data
            cube, labels = self.read(orders)
        return replace(cube, axes=replace(cube.axes, space=space)), labels

    def fit_data(self, method: str = "auto") -> tuple[FitData, Labels]:
        settings = from_options(Settings, self.options)
        given: ReadingOptions = from_options(ReadingOptions, self.options)
        cube, labels = self._read_connected(method)
        errors = error_arrays(given.errors, self.reading.names)
        cube, side_data = read_side_data(cube, labels, self.ds, given.covariates, errors)
        self._warn_of_misreading(labels, cube.axes.species)
        fit_data = FitData(cube, settings, side_data=side_data)
        fit_data.require_room_for_maps()
        return fit_data, labels

    def _warn_of_misreading(self, labels: Labels, species: Sequence[str]) -> None:
        roles = labels.roles
        for name in self.reading.names:
            warn_of_direction(name, self.ds[name].attrs)
        for name in species if roles.species else ():
            warn_of_direction(name, {})
        if roles.time is None and not roles.is_grid and "station" not in self.reading.dims:
            (dim,) = roles.horizontal
            along = [
                name for name, variable in self.ds.variables.items() if variable.dims == (dim,)
            ]
            time_names = [name for name in along if is_a(self.ds, "time", name)]
            if time_names and len(set(self.ds[time_names[0]].values.tolist())) > 1:
                warn(
                    f'Each entry of "{dim}" has its own "{time_names[0]}", as on a trajectory. '
                    "They are fitted as stations seen at one time. To use the times, put the "
                    f'data on (station, time); to do without, pass dims={{"station": "{dim}"}}.'
                )
