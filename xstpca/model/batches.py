"""Points with times of their own, in batches that are close in time.

A prediction covers all its points at all its steps. An address needs only its own few, so each
batch is given just the steps that its points span. That also bounds the memory.
"""

from __future__ import annotations

import re
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xstpca._runtime import default_progress, progress_bar, warn
from xstpca.io.tables.addresses import PERIOD_ENDS
from xstpca.layout.calendars import read_time
from xstpca.layout.labels import Data
from xstpca.layout.new_data import Layout
from xstpca.model.average_groups import AverageRequest, period_days

# Enough points to outweigh what a batch costs by itself, such as the stations' residuals.
_BATCH_POINTS = 2000


def record_for_batches(
    request: AverageRequest, data: Data | None, at: Any, fitted: Layout
) -> xr.DataArray | None:
    """The time coordinate that the periods are cut from, if batches pay."""
    name = fitted.labels.roles.time_coordinate
    time = fitted.axes.time
    # A grid's field is solved anew for each batch, which costs more than it saves.
    if request.ends is None or request.over_space or fitted.axes.space.is_dense:
        return None
    if time is None or time.sample is not None or not isinstance(at, xr.Dataset):
        return None
    are_points = len(at.dims) == 1 and all(at[end].ndim for end in PERIOD_ENDS)
    is_in_memory = all(variable.chunks is None for variable in at.variables.values())
    coords = fitted.labels.coords.coords if data is None else data.coords
    if not (are_points and is_in_memory) or name in at.variables or name not in coords:
        return None
    return coords[name] if coords[name].ndim == 1 else None


def average_in_batches(
    average: Callable[[AverageRequest, xr.Dataset], Any],
    request: AverageRequest,
    at: xr.Dataset,
    record: xr.DataArray,
) -> Any:
    """``average`` of each point's own period."""
    assert request.ends is not None
    (dim,) = at.dims
    ends = request.ends
    time = read_time(record)
    steps_in_order = np.argsort(time.days)
    time = time.take(steps_in_order)
    days = period_days(ends, time)
    # With a step to spare on each side, no batch is left without any.
    first_steps = (np.searchsorted(time.days, days["start"].values) - 1).clip(0)
    stop_steps = np.searchsorted(time.days, days["end"].values) + 1
    places = at.drop_vars(PERIOD_ENDS)

    def of_batch(points: np.ndarray) -> Any:
        steps = steps_in_order[first_steps[points].min() : stop_steps[points].max()]
        batch = places.isel({dim: points}).assign_coords({record.name: record.variable[steps]})
        own = replace(request, ends=ends.isel({dim: points}), end_days=days.isel({dim: points}))
        return average(own, batch)

    # Periods of like length go together, or one long period would widen every batch.
    length_classes = np.ceil(np.log2((stop_steps - first_steps).clip(1)))
    return _in_batches(of_batch, np.lexsort([first_steps, length_classes]), str(dim))


def predict_in_batches(predict: Callable[[xr.Dataset], Any], at: xr.Dataset, fitted: Layout) -> Any:
    """``predict`` at points. If each has a time, those that lack it get NaN."""
    name = fitted.labels.roles.time_coordinate
    if name not in at.coords:
        return predict(at)
    (dim,) = at.dims
    times = at[name].values
    is_dated = ~pd.isna(times)
    stand_ins = np.where(is_dated, times, times[is_dated][0])
    dated = at.assign_coords({name: (dim, stand_ins)})
    order = np.argsort(stand_ins, kind="stable")
    results = _in_batches(lambda points: predict(dated.isel({dim: points})), order, str(dim))
    mask = xr.DataArray(is_dated, dims=[dim])
    return _each(lambda result: result.where(mask).assign_coords({name: (dim, times)}), results)


def _in_batches(compute: Callable[[np.ndarray], Any], order: np.ndarray, dim: str) -> Any:
    """The results for runs of ``order``, joined in the points' own order."""
    if len(order) <= _BATCH_POINTS:
        return compute(np.arange(len(order)))
    batches = np.array_split(order, -(-len(order) // _BATCH_POINTS))
    results = []
    bar = progress_bar(None, "predicting", len(batches))
    with bar, default_progress(False), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for points in batches:
            results.append(compute(points))
            bar.update()
    # Warnings that differ in their figures alone are given once.
    kinds = {re.sub(r"[\d.,]+", "", str(entry.message)): entry for entry in reversed(caught)}
    for entry in kinds.values():
        warn(f"{entry.message} (The figures are of {len(batches[0]):,} points.)", entry.category)

    def joined(*parts: Any) -> Any:
        whole = xr.concat(parts, dim, coords="minimal", compat="override", join="override")
        return whole.isel({dim: np.argsort(order)})

    return _each(joined, *results)


def _each(function: Callable[..., Any], *results: Any) -> Any:
    """``function`` of the values, and likewise of their standard errors if those come with them."""
    return tuple(map(function, *results)) if isinstance(results[0], tuple) else function(*results)
