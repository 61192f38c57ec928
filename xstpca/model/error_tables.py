"""A fold's errors as figures: overall, by species, and by distance from the fitted data."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from xstpca.blocks.expand import Tiles, Tiling, expand, unchanged
from xstpca.blocks.graph import Graph
from xstpca.blocks.reading import Raw
from xstpca.blocks.tiles import Box
from xstpca.geometry.lags import lag_classes, lag_codes
from xstpca.geometry.networks import extent
from xstpca.layout.axes import Axes, Part
from xstpca.layout.labels import Labels
from xstpca.layout.targets import target_space
from xstpca.model.state import ModelState
from xstpca.uncertainty.report import distance_attrs
from xstpca.validation import metrics

_BREAKDOWNS = ("species", "distance")


def checked_breakdowns(by: Any) -> Sequence[str]:
    names = [by] if isinstance(by, str) else by
    if not isinstance(names, list | tuple) or not all(name in _BREAKDOWNS for name in names):
        raise ValueError(f'by must be "species", "distance" or a list of both, not {by!r}.')
    return names


def _classes_in_tile(raw: Raw, box: Box, axes: Axes, spacing: float) -> np.ndarray:
    values = raw.values_in(box)
    places = box.window(axes.space).places
    gaps = np.isnan(values).reshape(*values.shape[:2], -1) | ~axes.inside[places]
    return lag_classes(axes.space.distances_to_data(gaps, places, spacing)).reshape(
        1, *values.shape
    )


def distances_in_gaps(state: ModelState, spacing: float) -> xr.DataArray | xr.Dataset:
    """The class of each cell's distance to the nearest value of its species at its step."""
    cube = state.cube
    assert cube is not None
    graph = Graph("distances", cube.is_lazy)
    shared = graph.share(cube.axes), spacing
    tiles = Tiles(cube, Tiling(whole_space=True))
    (classes,) = expand(
        graph,
        tiles,
        _classes_in_tile,
        unchanged,
        lambda _: shared,
        n_outputs=1,
        dtype=np.dtype("f4"),
    )
    return state.labels.data(classes)


def distances_of_sites(state: ModelState, at: xr.Dataset, spacing: float) -> xr.DataArray:
    """The class of each site's distance to the nearest fitted station."""
    assert state.climatology is not None
    targets = state.targets(at, of_values=False)
    points = target_space(targets, state.axes.space).points()
    is_located = np.isfinite(points).all(axis=1)
    distance = np.where(is_located, state.climatology.distance(np.nan_to_num(points)), np.inf)
    classes = lag_classes(lag_codes(distance / spacing))
    return targets.labels.label(Part(classes, ("place",))).reset_coords(drop=True)


def sums_by_species(terms: xr.Dataset, labels: Labels) -> xr.Dataset:
    """``terms`` have the data's variables along "_variable"."""
    dim = labels.roles.species or "_variable"
    sums = terms.sum([other for other in terms.dims if other != dim]).reset_coords(drop=True)
    return sums if dim == "species" else sums.rename({dim: "species"})


def sums_by_distance(terms: xr.Dataset, classes: xr.DataArray, axes: Axes) -> xr.Dataset:
    """For every class that `lag_classes` can give in the domain."""
    spacing = axes.space.spacing(axes.inside)
    # A grid counts its longest distances double.
    longest = 2 * extent(axes.space.points(np.flatnonzero(axes.inside))) / spacing
    ends = np.r_[2.0 ** np.arange(np.ceil(np.log2(max(longest, 1))) + 2), np.inf]
    sums = [terms.where(classes == end, 0).sum().reset_coords(drop=True) for end in ends]
    distance = "distance", ends * spacing, distance_attrs(axes)
    return xr.concat(sums, "distance").assign_coords(distance=distance)


def figures_of(sums: dict[str, xr.Dataset]) -> xr.Dataset:
    """From sums of `metrics.TERMS`, by the dimension that they keep; under "", the overall ones."""
    named = {f"{term} {dim}": by_dim[term] for dim, by_dim in sums.items() for term in by_dim}
    computed = xr.Dataset(named).compute()  # together, so that a lazy fill is made once
    figures = xr.Dataset()
    for dim in sums:
        by_dim = xr.Dataset({term: computed[f"{term} {dim}"] for term in metrics.TERMS})
        if not dim:
            figures = figures.assign(metrics.conclude(by_dim))
            continue
        rows = [metrics.conclude(by_dim.isel({dim: k})) for k in range(by_dim.sizes[dim])]
        for name in rows[0]:
            figures[f"{name}_by_{dim}"] = by_dim["count"].copy(data=[row[name] for row in rows])
    return figures
