"""What ``predict`` gives, from other data than the fitted ones."""

from __future__ import annotations

from typing import Any

import numpy as np

from xstpca.layout.labels import Data
from xstpca.layout.new_data import Layout
from xstpca.model.context import Context
from xstpca.model.forecast import Forecast, Forecasts
from xstpca.model.results import labelled
from xstpca.model.state import ModelState

_OUTPUT = "_output"


def holds(state: ModelState, data: Data) -> bool:
    """Whether the model has just these data in it, as a saved model of stations does."""
    own = state.cube
    if own is None:
        return False
    given = state.read(data).cube
    if given.values.shape != own.values.shape or not own.axes.space.matches(given.axes.space):
        return False
    is_at_same_times = np.array_equal(given.axes.days, own.axes.days)
    return is_at_same_times and np.array_equal(given.values, own.values, equal_nan=True)


def _value_and_std(forecast: Forecast, context: Context, dtype: np.dtype) -> np.ndarray:
    assert forecast.std is not None
    outputs = context.scaling.to_data(forecast.estimate), context.scaling.unscale(forecast.std)
    return np.stack(outputs, dtype=dtype).reshape(2, *outputs[0].shape[:2], *forecast.window.shape)


def values_and_std(forecasts: Forecasts, fitted: Layout) -> tuple[Any, Any]:
    graph = forecasts.graph
    dtype = forecasts.labels.dtype
    blocks = {
        (0, slab, 0, *position): graph.add(_value_and_std, forecast, forecasts.context, dtype)
        for (slab, *position), forecast in forecasts.tiles.items()
    }
    steps, *places = forecasts.edges
    outputs = graph.array(blocks, [[0, 2], steps, [0, forecasts.n_species], *places], dtype, None)
    if not forecasts.has_point_times:
        values, std = labelled(fitted, forecasts.labels, *outputs)
        return values, std
    both = forecasts.finish(outputs, _OUTPUT)
    return both.isel({_OUTPUT: 0}), both.isel({_OUTPUT: 1})
