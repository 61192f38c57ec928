"""Read a mask that comes without data."""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr

from xstpca.layout.axes import Space
from xstpca.layout.read import Reading, read


def read_mask_alone(mask: Any) -> tuple[Space, np.ndarray]:
    """The grid of a 2-D DataArray or array, and where it is non-zero."""
    if np.ndim(mask) != 2:
        raise ValueError(f"The mask must have two dimensions, not {np.ndim(mask)}.")
    if not isinstance(mask, xr.DataArray):
        mask = xr.DataArray(np.asarray(mask), dims=("y", "x"))
    ds = mask.astype(float).drop_attrs(deep=False).to_dataset(name="_mask")
    axes = read(ds, Reading(("_mask",)), mask="_mask")[0].axes
    if not axes.space.is_grid:
        raise ValueError(f"The mask must be a map, but its dimensions are {mask.dims}.")
    return axes.space, axes.inside
