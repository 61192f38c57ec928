"""A variable's usable values: unpacked, with a gap wherever a file or a quality flag says so."""

from __future__ import annotations

import xarray as xr

from xstpca._machine import memory_limit
from xstpca.layout.packing import physical
from xstpca.layout.quality import Quality, kept_by

# A variable that is still on disk is read in chunks if it is larger than this share of the memory.
_EAGER_SHARE = 1 / 8


def clean(ds: xr.Dataset, name: str, quality: Quality) -> xr.DataArray:
    """Variable ``name`` as floats in physical units, NaN in its gaps and below ``quality``."""
    array = ds[name]
    is_on_disk = array.chunks is None and not array.variable._in_memory
    if is_on_disk and array.nbytes > _EAGER_SHARE * memory_limit():
        array = array.chunk("auto")
    variable = physical(array.variable, name)
    for flag, conditions in quality.items():
        kept = variable.where(kept_by(ds, flag, conditions, array))
        variable = variable.copy(data=kept.transpose(*array.dims).data)
    cleaned = array.copy(deep=False, data=variable.data)
    cleaned.attrs = variable.attrs
    cleaned.encoding = variable.encoding
    return cleaned
