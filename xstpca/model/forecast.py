"""The distribution of each value, tile by tile: the source of quantiles, draws and averages."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from xstpca.blocks.graph import Graph, Ref
from xstpca.layout.axes import Axes, Window
from xstpca.layout.labels import Labels
from xstpca.layout.scaling import Scaling


@dataclass(frozen=True)
class Forecast:
    """One tile. Its arrays have the shape (time, species, place).

    Attributes
    ----------
    estimate, std
        On the working scale. There is no ``std`` if none was asked for.
    regime_rows
        The rows in the tables of the error model.
    points, days
        Where (place, axis) and when the cells lie.
    observed
        In the input's units, and NaN in gaps. None at other places than the data's.
    total
        What shares are multiplied by, if the species are shares. It has one species.
    """

    window: Window
    points: np.ndarray
    days: np.ndarray
    estimate: np.ndarray
    std: np.ndarray | None = None
    regime_rows: np.ndarray | None = None
    observed: np.ndarray | None = None
    total: np.ndarray | None = None

    @property
    def is_uncertain(self) -> np.ndarray:
        """True at the cells that have an estimate and no observation."""
        has_estimate = np.isfinite(self.estimate)
        return has_estimate if self.observed is None else has_estimate & np.isnan(self.observed)

    def in_input_units(self, values: np.ndarray, scaling: Scaling) -> np.ndarray:
        """``values`` on the working scale as data: within the bounds, and exact where observed."""
        values = scaling.to_data(values)
        if self.total is not None:
            values *= self.total
        if self.observed is not None:
            np.copyto(values, self.observed, where=~np.isnan(self.observed))
        return values


@dataclass(frozen=True)
class Forecasts:
    """The tasks that give the forecasts of all tiles.

    Attributes
    ----------
    context
        The task of the `Context` that they share.
    tiles
        By position in ``edges``, which are the tiles' boundaries in steps, rows and columns.
    axes : callable
        Gives the axes of all the places and times, which may take some reading.
    finish : callable
        Turns values (output, time, species, row, column) into xarray objects, given a name for the
        dimension of the outputs.
    has_point_times
        Whether ``finish`` keeps only one step of each point.
    """

    graph: Graph
    context: Ref
    tiles: dict[tuple[int, ...], Ref]
    edges: list[list[int]]
    n_species: int
    labels: Labels
    axes: Callable[[], Axes]
    finish: Callable[[Any, str], Any]
    has_point_times: bool = False
