"""Maps of change over the years."""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from xstpca.geometry.grid import Grid
from xstpca.geometry.points import Points
from xstpca.layout.axes import PERIOD_DAYS
from xstpca.layout.labels import Data, Labels
from xstpca.layout.targets import read_targets
from xstpca.layout.text import model_units
from xstpca.plot.data import PlotData
from xstpca.plot.maps import Map
from xstpca.plot.panels import is_single, quantity


def trends(plot_data: PlotData, at: Data | None, modes: Any, species: Any, ax: Any) -> Figure:
    model = plot_data.model
    if model.trends is None:
        if at is not None or modes is not None:
            raise TypeError('Trends at other places or by mode need method="fts".')
        return _fitted_line(plot_data, species, ax)
    found, (chart, labels) = model.trends(at), _map_of(plot_data, at)
    if modes is None:
        kinds = plot_data.species(species, 1 if is_single(ax) else 6)
        values, errors = (
            _by_place(found[name], labels, "species")[kinds] for name in ("change", "change_se")
        )
        titles = [plot_data.species_title(kind) for kind in kinds]
        names = [
            quantity(
                f"Change per {plot_data.params['period']}", model_units(plot_data.layout, kind)
            )
            for kind in kinds
        ]
    else:
        kind, chosen = plot_data.one_species(species), plot_data.modes(modes, 0)
        values, errors = (
            _by_place(found[name], labels, "species", "mode")[kind, chosen]
            for name in ("slope", "slope_se")
        )
        about = ("" if model.modes is model.modes.unrotated else " (unrotated)") + (
            f", {plot_data.species_title(kind)}" if plot_data.layout.axes.has_species else ""
        )
        titles = [f"Mode {mode + 1}{about}" for mode in chosen]
        names = [
            quantity("Change of the score over the record", plot_data.working_units(kind))
        ] * len(chosen)
    faint = np.abs(values) < 2 * errors
    panels = chart.each(values, titles, names, ax, faint)
    if faint.any():
        marks = "Dots" if chart.is_grid else "Small circles"
        panels.footnote(f"{marks}: within two standard errors of zero")
    return panels.figure


def _by_place(array: xr.DataArray, labels: Labels, *roles: str) -> np.ndarray:
    return np.asarray(labels.unlabel(array, (*roles, "place")), float)


def _map_of(plot_data: PlotData, at: Data | None) -> tuple[Map, Labels]:
    if at is None:
        return plot_data.map, plot_data.labels
    targets = read_targets(at, plot_data.layout)
    shape = tuple(targets.labels.sizes[dim] for dim in targets.labels.roles.space)
    shape = shape if len(shape) == 2 else (int(np.prod(shape)),)
    x, y = (np.asarray(column, float).reshape(shape) for column in targets.columns[:2])
    kind = Grid if len(shape) == 2 else Points
    space = kind(shape, x, y, plot_data.layout.axes.space.geographic)
    return Map(space, np.isfinite(x + y).ravel(), targets.labels), targets.labels


def _fitted_line(plot_data: PlotData, species: Any, ax: Any) -> Figure:
    """The straight line in time that fpca takes off each place."""
    trend = plot_data.model.modes.unrotated.linear_trend()
    time = plot_data.layout.axes.time
    if trend is None or not plot_data.params.get("detrend") or time is None:
        raise TypeError(
            'This model has no trends. Fit with method="fts", or "fpca" and detrend=True.'
        )
    step = "year" if time.calendar else "unit of time"
    slopes = trend * PERIOD_DAYS.get(step, 1.0)
    kinds = plot_data.species(species, 1 if is_single(ax) else 6)
    values = np.where(
        plot_data.map.inside, slopes * plot_data.layout.scaling.scale[:, None], np.nan
    )
    titles = [plot_data.species_title(kind) for kind in kinds]
    names = [quantity(f"Change per {step}", model_units(plot_data.layout, kind)) for kind in kinds]
    return plot_data.map.each(values[kinds], titles, names, ax).figure
