"""Where and when values are missing."""

from __future__ import annotations

import numpy as np
import xarray as xr

from xstpca.blocks.reduce import Job, reduce
from xstpca.layout.axes import Part
from xstpca.methods.fit_data import warn_of_sentinels
from xstpca.model.levels import stack_levels
from xstpca.model.request import Request
from xstpca.validation import survey


def gaps(request: Request) -> xr.Dataset:
    if (levels := request.levels()) is not None:
        coordinate, parts = levels
        coords, dim = coordinate.coords.to_dataset(), str(coordinate.dims[0])
        stacked: xr.Dataset = stack_levels([gaps(part) for part in parts], coords, dim)
        return stacked
    cube, labels = request.read()
    axes = cube.axes
    (tally,) = reduce(cube, [Job(survey.tally, merge=survey.merge_tallies)], progress=None)
    found = survey.conclude(tally, axes)
    warn_of_sentinels(found)
    n_steps, n_species, _ = axes.shape
    domain = found.seen if axes.domain is None else axes.domain
    n_places = max(1, int(domain.sum()))
    shares = {
        "place": found.by_place.sum(axis=0) / (n_steps * n_species),
        "time": found.by_step.sum(axis=1) / (n_places * n_species),
        "species": found.by_step.sum(axis=0) / (n_places * n_steps),
    }
    result = {
        f"by_{role}": labels.label(
            Part(1 - share, (role,)), long_name=f"fraction missing by {role}", units="1"
        )
        for role, share in shares.items()
        if labels.dims_of(role)
    }
    result["domain"] = labels.label(
        Part(np.asarray(domain), ("place",)), long_name="places that count"
    )
    overall = np.float64(1 - shares["species"].mean())
    result["overall"] = xr.DataArray(overall, attrs={"long_name": "fraction missing", "units": "1"})
    return xr.merge(
        [own.rename(name) for name, own in result.items()],
        compat="override",
        combine_attrs="override",
    ).drop_attrs(deep=False)
