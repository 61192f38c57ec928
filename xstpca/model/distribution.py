"""Quantiles and draws of every value."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from itertools import pairwise
from numbers import Integral
from typing import Any

import numpy as np
from scipy.special import ndtri

from xstpca._machine import require_memory
from xstpca.blocks.tiles import BLOCK_VALUES, even_edges
from xstpca.fields.multiscale import Cells
from xstpca.model.context import Context
from xstpca.model.forecast import Forecast, Forecasts
from xstpca.uncertainty.shape import from_normal


def checked_probabilities(q: Any) -> np.ndarray:
    probabilities = np.asarray(q)
    is_numbers = (
        probabilities.dtype.kind in "iuf" and probabilities.ndim <= 1 and probabilities.size
    )
    if not (is_numbers and ((probabilities > 0) & (probabilities < 1)).all()):
        raise ValueError(
            f"q must be one or more probabilities strictly between 0 and 1, as in [0.05, 0.95], "
            f"not {q!r}."
        )
    return probabilities.astype(float)


def check_draws(n: Any, random_state: Any) -> None:
    if not isinstance(n, Integral) or isinstance(n, bool) or n < 1:
        raise ValueError(f"n must be a positive number of draws, not {n!r:.40}.")
    if not isinstance(random_state, Integral) or random_state < 0:
        raise ValueError(f"random_state must be an integer from 0, not {random_state!r}.")


class _UncertainCells:
    """The cells of a forecast that are to be varied, sorted by place."""

    def __init__(self, forecast: Forecast, context: Context) -> None:
        from xstpca.model import forecast_kernel

        assert forecast.std is not None
        assert context.error_model is not None
        self.forecast = forecast
        self.scaling = context.scaling
        self.shapes = context.error_model.shapes
        self.index, *by_place = forecast_kernel.list_by_place(
            forecast.is_uncertain, forecast.regime_rows
        )
        self.cells = Cells(*by_place)
        self.shape_rows = self.cells.species * np.uint32(self.shapes.shape[1]) + self.cells.regimes
        self.estimate = forecast.estimate.take(self.index)
        self.std = forecast.std.take(self.index)

    def at_normal_scores(self, scores: np.ndarray | float) -> np.ndarray:
        """The tile as data, with errors of these scores added to its estimates."""
        values = self.forecast.estimate.copy()
        errors = from_normal(self.shapes, self.shape_rows, scores)
        values.reshape(-1)[self.index] = self.scaling.with_errors(
            self.cells.species, self.estimate, self.std * errors
        )
        return self.forecast.in_input_units(values, self.scaling)


def _stacked(tiles: list[np.ndarray], forecast: Forecast, dtype: np.dtype) -> np.ndarray:
    stacked = np.stack(tiles, dtype=dtype)
    return stacked.reshape(*stacked.shape[:3], forecast.window.shape[0], -1)


def _quantiles(
    forecast: Forecast, context: Context, probabilities: np.ndarray, dtype: np.dtype
) -> np.ndarray:
    uncertain = _UncertainCells(forecast, context)
    tiles = [uncertain.at_normal_scores(score) for score in ndtri(probabilities)]
    return _stacked(tiles, forecast, dtype)


def _draws(
    forecast: Forecast, context: Context, draws: range, dtype: np.dtype, seed: tuple[int, ...]
) -> np.ndarray:
    assert context.error_model is not None
    field = context.error_model.field
    uncertain = _UncertainCells(forecast, context)
    tiles = [
        uncertain.at_normal_scores(
            field.draw(forecast.points, forecast.days, uncertain.cells, [draw, *seed])
        )
        for draw in draws
    ]
    return _stacked(tiles, forecast, dtype)


def _along(
    dim: str,
    entries: Any,
    function: Callable[..., np.ndarray],
    forecasts: Forecasts,
    progress: bool | None,
) -> Any:
    """``function`` of each tile and each batch of ``entries``, joined along a first dimension."""
    graph = forecasts.graph
    dtype = forecasts.labels.dtype
    steps, rows, columns = forecasts.edges
    if not graph.lazy:
        n_values = len(entries) * forecasts.n_species * float(steps[-1]) * rows[-1] * columns[-1]
        remedy = "Ask for fewer, or chunk the input, as with .chunk(), for a lazy result."
        require_memory(n_values * dtype.itemsize, f"A result of {len(entries)} {dim}s", remedy)
    tile_values = forecasts.n_species * np.prod([np.diff(edges).max() for edges in forecasts.edges])
    batch_edges = even_edges(0, len(entries), BLOCK_VALUES // tile_values).tolist()
    blocks = {
        (batch, slab, 0, *position): graph.add(
            function, forecast, forecasts.context, entries[start:stop], dtype
        )
        for (slab, *position), forecast in forecasts.tiles.items()
        for batch, (start, stop) in enumerate(pairwise(batch_edges))
    }
    edges = [batch_edges, steps, [0, forecasts.n_species], rows, columns]
    return forecasts.finish(graph.array(blocks, edges, dtype, progress), dim)


def quantile(forecasts: Forecasts, probabilities: np.ndarray, progress: bool | None) -> Any:
    listed = np.atleast_1d(probabilities)
    result = _along("quantile", listed, _quantiles, forecasts, progress)
    result = result.assign_coords(quantile=listed)
    return result if probabilities.ndim else result.isel(quantile=0)


def sample(forecasts: Forecasts, n: int, seed: tuple[int, ...], progress: bool | None) -> Any:
    draws = _along("draw", range(n), partial(_draws, seed=seed), forecasts, progress)
    return draws.assign_coords(draw=np.arange(n))
