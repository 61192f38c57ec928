"""Read what a fitted model is given later: new data, and scores to turn back into data."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from xstpca._stored import stored
from xstpca.layout.axes import Axes, Part
from xstpca.layout.calendars import dates_like, first_day, read_time
from xstpca.layout.cube import Cube
from xstpca.layout.detect import choose_variables
from xstpca.layout.labels import Labels
from xstpca.layout.read import Reading, as_dataset, read
from xstpca.layout.scaling import Scaling


@stored("layout")
class Layout:
    """All that a model remembers of the data it was fitted on, apart from their values."""

    reading: Reading
    axes: Axes
    labels: Labels
    scaling: Scaling


@dataclass(frozen=True)
class NewData:
    cube: Cube
    labels: Labels


def read_like(data: xr.Dataset | xr.DataArray, fitted: Layout, portable: bool) -> NewData:
    """Read ``data`` as the fitted data were read. Only a ``portable`` model takes new places."""
    reading, roles = fitted.reading, fitted.labels.roles
    if isinstance(data, xr.DataArray) and reading.as_dataset:
        raise TypeError(f"This model needs a Dataset with the variables {list(reading.names)}.")
    ds = as_dataset(data, reading.names[0])
    choose_variables(ds, reading.names)
    ds = reading.with_fixed_positions(ds)
    orders = _matching_order(ds, fitted.labels, roles.species, required=True)
    if len(roles.space) == 1:
        orders |= _matching_order(ds, fitted.labels, roles.space[0], required=False)
    if roles.species is not None:
        reading = replace(reading, dims={**reading.dims, "species": roles.species})
    reading = replace(reading, unnamed=isinstance(data, xr.DataArray) and data.name is None)
    present = [name for name in fitted.axes.covariates if name in ds.variables]
    cube, labels = read(ds, reading, covariates=present, orders=orders, like=roles)
    _check_alike(cube.axes, labels, fitted)
    if cube.axes.space.matches(fitted.axes.space):
        axes = replace(fitted.axes, time=cube.axes.time)
    elif not portable:
        raise ValueError(
            f"The data are not on the places that the model was fitted on (shape "
            f"{cube.axes.space.shape} against {fitted.axes.space.shape}). Put them there with "
            "reindex_like, or use predict for values at other places."
        )
    elif missing := [name for name in fitted.axes.covariates if name not in present]:
        raise ValueError(f"Data at new places need the model's covariates; {missing} are absent.")
    else:
        axes = replace(cube.axes, domain=cube.axes.inside)
    return NewData(replace(cube, axes=axes, scaling=fitted.scaling), labels)


def _matching_order(
    ds: xr.Dataset, labels: Labels, dim: str | None, required: bool
) -> dict[str, np.ndarray]:
    """The order that lines ``dim`` up with the fitted data, if both hold the same labels."""
    if dim is None:
        return {}
    same_size = ds.sizes.get(dim) == labels.sizes[dim]
    if same_size and dim in ds.indexes and dim in labels.coords.indexes:
        found, wanted = ds.indexes[dim], labels.coords.indexes[dim]
        if found.equals(wanted):
            return {}
        if found.is_unique and wanted.isin(found).all():
            return {dim: found.get_indexer(wanted)}
    elif same_size:
        return {}
    if required:
        raise ValueError(
            f"The data's \"{dim}\" differs from the model's. Line them up with "
            f'data.reindex({dim}=model.mean()["{dim}"]); those that are absent become gaps.'
        )
    return {}


def _check_alike(axes: Axes, labels: Labels, fitted: Layout) -> None:
    check_calendar(axes, fitted.axes)
    for new, old in zip(labels.variables, fitted.labels.variables, strict=True):
        units = new.attrs.get("units"), old.attrs.get("units")
        if all(units) and str(units[0]).lower() != str(units[1]).lower():
            raise ValueError(
                f'"{old.name}" is in {units[0]} but the model was fitted in {units[1]}. Convert '
                "the values, or correct the units attribute if both mean the same."
            )


def check_calendar(new: Axes, fitted: Axes) -> None:
    if new.time is not None and fitted.time is not None:
        kinds = [time.calendar or "plain numbers" for time in (new.time, fitted.time)]
        if kinds[0] != kinds[1]:
            raise ValueError(
                f"The times are given as {kinds[0]} but the model's as {kinds[1]}. "
                "Convert them, as with convert_calendar."
            )


def read_scores(
    scores: xr.DataArray, like: Part, fitted: Layout, portable: bool
) -> tuple[NewData, np.ndarray]:
    """The places and times that ``scores`` describe, and their values laid out as ``like``."""
    labels = fitted.labels
    needed = [dim for role in like.roles for dim in labels.dims_of(role)]
    if not isinstance(scores, xr.DataArray):
        raise TypeError(f"scores must be a DataArray over {needed}, as model.scores() is.")
    scores = scores.expand_dims([d for d in needed if d not in scores.dims and d in scores.coords])
    if set(scores.dims) != set(needed):
        raise ValueError(f"scores must have the dimensions {needed}, not {list(scores.dims)}.")
    modes = np.arange(1, like.values.shape[like.roles.index("mode")] + 1)
    scores = scores.assign_coords(mode=scores.indexes.get("mode", 1 + scores["mode"].values))
    if not np.isin(scores["mode"], modes).all():
        raise ValueError(f"The model has modes 1 to {len(modes)}, not {scores['mode'].values}.")
    scores = scores.reindex(mode=modes, fill_value=0)
    replaced = [dim for dim in needed if dim in labels.sizes]
    coords = labels.coords.drop_dims(replaced, errors="ignore").assign_coords(
        scores.coords.to_dataset().drop_dims(["mode", "cycle"], errors="ignore").coords
    )
    sizes = {**labels.sizes, **{dim: scores.sizes[dim] for dim in replaced}}
    if "cycle" in needed:
        scores, dim = scores.sortby("cycle"), str(labels.roles.time)
        dates = _dates_of_cycles(scores["cycle"], str(like.period), fitted)
        coords = coords.drop_dims(dim).assign_coords({labels.roles.time_coordinate: (dim, dates)})
        sizes[dim] = len(dates)
    blanks = {
        name: (v.dims, np.broadcast_to(np.zeros((), v.dtype), [sizes[d] for d in v.dims]), v.attrs)
        for name, v in zip(fitted.reading.names, labels.variables, strict=True)
    }
    reading = replace(fitted.reading, quality={}, total=None)
    plain = replace(fitted, reading=reading, axes=replace(fitted.axes, covariates={}))
    new = read_like(coords.assign(blanks), plain, portable)
    return new, np.asarray(new.labels.unlabel(scores, like.roles), float)


def _dates_of_cycles(cycles: xr.DataArray, period: str, fitted: Layout) -> np.ndarray:
    """The fitted dates in each cycle; for a new cycle, those of the fullest one, moved there."""
    time, labels = fitted.axes.time, fitted.labels
    assert time is not None
    clock = labels.coords[labels.roles.time_coordinate]
    own = time.cycles(period)[0]
    numbers = cycles.values if period == "year" else np.floor(read_time(cycles).days)
    fullest = own.min() + np.argmax(np.bincount(own - own.min()))

    def start(cycle: int) -> float:
        return first_day(int(cycle), str(time.calendar)) if period == "year" else float(cycle)

    pattern = time.days[own == fullest] - start(fullest)
    days = [
        time.days[own == n] if n in own else start(n) + pattern[pattern < start(n + 1) - start(n)]
        for n in numbers
    ]
    return dates_like(np.concatenate(days), clock)
