"""Where and when values are missing."""

from __future__ import annotations

import numpy as np
import xarray as xr

from xstpca.blocks.reduce import reduce
from xstpca.layout.axes import Part
from xstpca.methods.fit_data import survey_job, warn_of_sentinels
from xstpca.model.by_level import stack_levels
from xstpca.model.request import Request
from xstpca.validation import survey


def gaps(request: Request) -> xr.Dataset:
    if (levels := request.levels()) is not None:
        coordinate, level_requests = levels
        coords = coordinate.coords.to_dataset()
        dim = str(coordinate.dims[0])
        by_level = [gaps(level_request) for level_request in level_requests]
        stacked: xr.Dataset = stack_levels(by_level, coords, dim)
        return stacked
    cube, labels = request.read()
    axes = cube.axes
    (tally,) = reduce(cube, [survey_job(cube)], progress=None)
    counts = survey.conclude(tally, axes)
    warn_of_sentinels(counts)
    n_steps, n_species, _ = axes.shape
    domain = axes.space.domain_of(counts.seen) if axes.domain is None else axes.domain
    n_places = max(1, int(domain.sum()))
    observed_shares = {
        "place": counts.at().counts.sum(axis=0) / (n_steps * n_species),
        "time": counts.by_step.sum(axis=1) / (n_places * n_species),
        "species": counts.by_step.sum(axis=0) / (n_places * n_steps),
    }
    arrays = {
        f"by_{role}": labels.label(
            Part(1 - share, (role,)), long_name=f"fraction missing by {role}", units="1"
        )
        for role, share in observed_shares.items()
        if labels.dims_of(role)
    }
    arrays["domain"] = labels.label(
        Part(np.asarray(domain), ("place",)), long_name="places that count"
    )
    overall = np.float64(1 - observed_shares["species"].mean())
    arrays["overall"] = xr.DataArray(overall, attrs={"long_name": "fraction missing", "units": "1"})
    return xr.merge(
        [array.rename(name) for name, array in arrays.items()],
        compat="override",
        combine_attrs="override",
    ).drop_attrs(deep=False)
