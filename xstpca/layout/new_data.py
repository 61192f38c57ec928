"""Read what a fitted model is given later: new data, and scores to turn back into data."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np
import xarray as xr

from xstpca._stored import stored
from xstpca.geometry.space import Space
from xstpca.layout.axes import Axes, Part
from xstpca.layout.calendars import dates_like, first_day, read_time
from xstpca.layout.cube import Cube
from xstpca.layout.detect import choose_variables
from xstpca.layout.labels import Labels
from xstpca.layout.read import Reading, as_dataset, read
from xstpca.layout.scaling import Scaling
from xstpca.layout.side_data import SideData


@stored("layout")
class Layout:
    """All that a model remembers of the data it was fitted on, apart from their values.

    ``topology`` has the variables that describe a UGRID mesh.
    """

    reading: Reading
    axes: Axes
    labels: Labels
    scaling: Scaling
    side_data: SideData = field(default_factory=SideData)
    topology: xr.Dataset | None = None

    def scaling_at(self, space: Space) -> Scaling:
        """At other places than the fitted ones, outliers are judged by other neighbours."""
        screen = self.scaling.screen
        if screen is None or space is self.axes.space:
            return self.scaling
        return replace(self.scaling, screen=screen.on_places(space))


@dataclass(frozen=True)
class NewData:
    """Data given to a fitted model, on its scaling, and the labels that lead back to them."""

    cube: Cube
    labels: Labels


def read_like(data: xr.Dataset | xr.DataArray, fitted: Layout, portable: bool) -> NewData:
    """Read ``data`` as the fitted data were read. Only a ``portable`` model takes new places."""
    reading = fitted.reading
    roles = fitted.labels.roles
    if isinstance(data, xr.DataArray) and reading.as_dataset:
        raise TypeError(f"This model needs a Dataset with the variables {list(reading.names)}.")
    ds = as_dataset(data, reading.names[0])
    choose_variables(ds, reading.names)
    ds = reading.with_fixed_positions(_with_fitted_positions(ds, fitted))
    orders = _matching_order(ds, fitted.labels, roles.species, required=True)
    if not roles.is_grid:
        orders |= _order_of_places(ds, fitted.labels)
    if roles.species is not None:
        reading = replace(reading, dims={**reading.dims, "species": roles.species})
    reading = replace(reading, unnamed=isinstance(data, xr.DataArray) and data.name is None)
    cube, labels = read(ds, reading, orders=orders, like=roles)
    _check_alike(cube.axes, labels, fitted)
    if fitted.axes.space.matches(cube.axes.space):
        axes = replace(fitted.axes, time=cube.axes.time)
    elif not portable:
        raise ValueError(
            f"The data are not on the places that the model was fitted on (shape "
            f"{cube.axes.space.shape} against {fitted.axes.space.shape}). Put them there with "
            "reindex_like, or use predict for values at other places. For the mean of a part of "
            "them, give all the data to average, and mark that part in its regions."
        )
    else:
        covariates = fitted.side_data.static(list(fitted.axes.covariates), ds, cube, labels)
        axes = replace(cube.axes, domain=cube.axes.inside, covariates=covariates)
    cube = replace(cube, axes=axes, scaling=fitted.scaling_at(axes.space))
    return NewData(fitted.side_data.added_to(cube, ds, labels), labels)


def _with_fitted_positions(ds: xr.Dataset, fitted: Layout) -> xr.Dataset:
    """A variable that is taken out of a mesh's Dataset may have lost its positions."""
    labels = fitted.labels
    roles = labels.roles
    names = [name for name in (roles.x, roles.y, roles.z) if name in labels.coords]
    is_alike = all(ds.sizes.get(dim) == labels.sizes[dim] for dim in roles.space)
    if fitted.topology is None or not is_alike or roles.x in ds.variables:
        return ds
    return ds.assign_coords({name: labels.coords.variables[name] for name in names})


def _order_of_places(ds: xr.Dataset, labels: Labels) -> dict[str, np.ndarray]:
    """That of `_matching_order`, followed by any that the fit put its places in."""
    (dim,) = labels.roles.horizontal
    orders = _matching_order(ds, labels, dim, required=False)
    if dim not in labels.orders or ds.sizes.get(dim) != labels.sizes[dim]:
        return orders
    return {dim: orders[dim][labels.orders[dim]] if orders else labels.orders[dim]}


def _matching_order(
    ds: xr.Dataset, labels: Labels, dim: str | None, required: bool
) -> dict[str, np.ndarray]:
    """The order that lines ``dim`` up with the fitted data, if both hold the same labels."""
    if dim is None:
        return {}
    same_size = ds.sizes.get(dim) == labels.sizes[dim]
    if same_size and dim in ds.indexes and dim in labels.coords.indexes:
        new_index = ds.indexes[dim]
        fitted_index = labels.coords.indexes[dim]
        if new_index.equals(fitted_index):
            return {}
        if new_index.is_unique and fitted_index.isin(new_index).all():
            return {dim: new_index.get_indexer(fitted_index)}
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
        new_units = new.attrs.get("units")
        old_units = old.attrs.get("units")
        if new_units and old_units and str(new_units).lower() != str(old_units).lower():
            raise ValueError(
                f'"{old.name}" is in {new_units} but the model was fitted in {old_units}. Convert '
                "the values, or correct the units attribute if both mean the same."
            )


def check_calendar(new: Axes, fitted: Axes) -> None:
    if new.time is not None and fitted.time is not None:
        new_kind = new.time.calendar or "plain numbers"
        fitted_kind = fitted.time.calendar or "plain numbers"
        if new_kind != fitted_kind:
            raise ValueError(
                f"The times are given as {new_kind} but the model's as {fitted_kind}. "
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
    scalar_dims = [dim for dim in needed if dim not in scores.dims and dim in scores.coords]
    scores = scores.expand_dims(scalar_dims)
    if set(scores.dims) != set(needed):
        raise ValueError(f"scores must have the dimensions {needed}, not {list(scores.dims)}.")
    modes = np.arange(1, like.values.shape[like.roles.index("mode")] + 1)
    scores = scores.assign_coords(mode=scores.indexes.get("mode", 1 + scores["mode"].values))
    if not np.isin(scores["mode"], modes).all():
        raise ValueError(f"The model has modes 1 to {len(modes)}, not {scores['mode'].values}.")
    scores = scores.reindex(mode=modes, fill_value=0)
    replaced = [dim for dim in needed if dim in labels.sizes]
    score_coords = scores.coords.to_dataset().drop_dims(["mode", "cycle"], errors="ignore").coords
    coords = labels.coords.drop_dims(replaced, errors="ignore").assign_coords(score_coords)
    sizes = {**labels.sizes, **{dim: scores.sizes[dim] for dim in replaced}}
    if "cycle" in needed:
        scores = scores.sortby("cycle")
        dim = str(labels.roles.time)
        dates = _dates_of_cycles(scores["cycle"], str(like.period), fitted)
        coords = coords.drop_dims(dim).assign_coords({labels.roles.time_coordinate: (dim, dates)})
        sizes[dim] = len(dates)
    # Zeros that take no memory stand in for data, so that read_like can find places and times.
    blanks = {}
    for name, variable in zip(fitted.reading.names, labels.variables, strict=True):
        shape = [sizes[dim] for dim in variable.dims]
        zeros = np.broadcast_to(np.zeros((), variable.dtype), shape)
        blanks[name] = (variable.dims, zeros, variable.attrs)
    reading = replace(fitted.reading, quality={}, total=None)
    bare_layout = replace(
        fitted, reading=reading, axes=replace(fitted.axes, covariates={}), side_data=SideData()
    )
    new = read_like(coords.assign(blanks), bare_layout, portable)
    return new, np.asarray(new.labels.unlabel(scores, like.roles), float)


def _dates_of_cycles(cycles: xr.DataArray, period: str, fitted: Layout) -> np.ndarray:
    """The fitted dates in each cycle; for a new cycle, those of the fullest one, moved there."""
    time = fitted.axes.time
    labels = fitted.labels
    assert time is not None
    time_coordinate = labels.coords[labels.roles.time_coordinate]
    cycle_of_step = time.cycles(period)[0]
    wanted_cycles = cycles.values if period == "year" else np.floor(read_time(cycles).days)
    first_cycle = cycle_of_step.min()
    fullest = first_cycle + np.argmax(np.bincount(cycle_of_step - first_cycle))

    def start(cycle: int) -> float:
        return first_day(int(cycle), str(time.calendar)) if period == "year" else float(cycle)

    offsets = time.days[cycle_of_step == fullest] - start(fullest)
    days = []
    for cycle in wanted_cycles:
        if cycle in cycle_of_step:
            days.append(time.days[cycle_of_step == cycle])
        else:
            length = start(cycle + 1) - start(cycle)
            days.append(start(cycle) + offsets[offsets < length])
    return dates_like(np.concatenate(days), time_coordinate)
