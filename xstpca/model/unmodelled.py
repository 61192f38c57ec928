"""The levels and species that have no model, whose observations must still come back."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import xarray as xr

from xstpca._stored import stored
from xstpca.layout.clean import clean
from xstpca.layout.labels import Data
from xstpca.layout.read import Reading, as_dataset


@stored("unmodelled")
class UnmodelledData:
    """What is needed where some level has no model, or a model of only some species.

    ``species`` has the coordinates of their dimension, if they lie along one. ``observed`` has the
    fitted data, unless the model was loaded and they were a grid.
    """

    reading: Reading
    species: xr.Dataset
    observed: xr.Dataset | None

    def cleaned(self, data: Data) -> xr.Dataset:
        ds = as_dataset(data, self.reading.names[0])
        quality = self.reading.quality
        return xr.Dataset({name: clean(ds, name, quality) for name in self.reading.names})

    def for_file(self, is_grid: bool) -> UnmodelledData:
        return replace(self, observed=None) if is_grid else self

    def with_all_species(self, result: Any, data: Data | None) -> Any:
        """``result`` with the species in the order of ``data``, or else as they were fitted."""
        if isinstance(result, tuple):
            return tuple(self.with_all_species(output, data) for output in result)
        if isinstance(result, xr.Dataset) and set(result.data_vars) <= set(self.reading.names):
            result = result[[name for name in self.reading.names if name in result]]
        for dim in set(self.species.indexes) & set(result.dims):
            if data is not None and dim in data.indexes:
                order = data.indexes[dim]
            else:
                order = self.species.indexes[dim]
            result = result.reindex({dim: order})
            result = result.assign_coords(self.species.sel({dim: order}).coords)
        return result

    def with_observations(self, filled: Data, data: Data | None) -> Data:
        """``filled`` with the values that no model has handed back."""
        observed = self.observed if data is None else self.cleaned(data)
        assert observed is not None
        if isinstance(filled, xr.DataArray):
            return _overlaid(filled, observed[self.reading.names[0]])
        arrays = {
            name: _overlaid(filled[name], array) if name in filled else array
            for name, array in observed.data_vars.items()
        }
        return xr.Dataset(arrays)


def _overlaid(filled: xr.DataArray, observed: xr.DataArray) -> xr.DataArray:
    """``filled`` may have a further dimension, as of draws, which stays in front."""
    values = observed.variable.set_dims(dict(filled.sizes)).transpose(*filled.dims)
    values = values if filled.chunks is None else values.chunk(dict(filled.variable.chunksizes))
    return filled.copy(data=values.fillna(filled.variable).data).transpose(..., *observed.dims)
