"""Means and their standard errors with those of the input's labels that remain."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import xarray as xr

from xstpca.layout.axes import Part
from xstpca.layout.labels import Data, Labels, Variable
from xstpca.model.average_groups import AverageRequest, GroupCoords

# The dimension of the periods, until it is dropped or gets the name of the input's time.
_PERIOD = "_period"


@dataclass(frozen=True)
class AverageLabels:
    """Its calls take values of shape (period, species, row, column)."""

    labels: Labels
    request: AverageRequest
    coords: GroupCoords

    def means(self, values: Any) -> Data:
        extent = "area" if (depth := self.labels.roles.depth_dim) is None else f"area: {depth}"
        methods = [f"{extent}: mean"] * self.request.over_space
        methods += ["time: mean"] * self.request.over_time

        def attrs(variable: Variable) -> dict[str, Any]:
            earlier = str(variable.attrs.get("cell_methods", "")).split()
            return variable.attrs | {"cell_methods": " ".join([*earlier, *methods])}

        return self._by_variable(values, "", attrs)

    def errors(self, values: Any) -> Data:
        def attrs(variable: Variable) -> dict[str, Any]:
            long_name = f"standard error of the mean of {variable.name or 'the data'}"
            units = {key: value for key, value in variable.attrs.items() if key == "units"}
            return {"long_name": long_name} | units | variable.map_attrs

        return self._by_variable(values, "" if self.labels.as_dataset else "_std", attrs)

    def _by_variable(
        self, values: Any, suffix: str, attrs_of: Callable[[Variable], dict[str, Any]]
    ) -> Data:
        labels = self.labels
        all_species = self._labelled(values)
        arrays = []
        for k, variable in enumerate(labels.variables):
            array = all_species.isel(species=k, drop=True) if labels.as_dataset else all_species
            array = array.astype(variable.dtype)
            array.name = None if variable.name is None else f"{variable.name}{suffix}"
            array.attrs = attrs_of(variable)
            if self.request.over_space:
                array.attrs = {k: v for k, v in array.attrs.items() if k not in variable.map_attrs}
            arrays.append(array)
        return (
            xr.Dataset({array.name: array for array in arrays}) if labels.as_dataset else arrays[0]
        )

    def _labelled(self, values: Any) -> xr.DataArray:
        request = self.request
        roles = self.labels.roles
        time_role = "time"
        if request.over_time:
            time_role = "sample" if roles.sample else _PERIOD
        place_role = "region" if request.over_space else "place"
        by_place = values.reshape(*values.shape[:2], -1)
        array = self.labels.label(Part(by_place, (time_role, "species", place_role)))
        if self.coords.periods is not None:
            dim = roles.time or "time"
            periods = dim, self.coords.periods.variable.data
            array = array.rename({_PERIOD: dim}).assign_coords({roles.time_coordinate: periods})
        elif time_role == _PERIOD:
            array = array.isel({_PERIOD: 0})
        if self.coords.regions is not None:
            array = array.assign_coords(region=self.coords.regions)
        elif request.over_space:
            array = array.isel(region=0)
        if request.ends is not None and not request.over_space:
            array = array.assign_coords(request.ends.variables)
        input_dims = self.labels.variables[0].dims
        return array.transpose(*(dim for dim in input_dims if dim in array.dims), ...)
