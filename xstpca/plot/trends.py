"""Maps of change over the years."""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from xstpca.layout.axes import PERIOD_DAYS
from xstpca.layout.labels import Data, Labels
from xstpca.layout.targets import read_targets, target_space
from xstpca.layout.text import model_units
from xstpca.plot.data import PlotData
from xstpca.plot.maps import Map
from xstpca.plot.panels import is_single, quantity

# As many maps as stay legible on one page.
_DEFAULT_SPECIES = 6
# A trend within this many standard errors of zero is not significant at about the 5% level.
_STANDARD_ERRORS = 2


def trends(plot_data: PlotData, at: Data | None, modes: Any, species: Any, ax: Any) -> Figure:
    model = plot_data.model
    if model.trends is None:
        if at is not None or modes is not None:
            raise TypeError('Trends at other places or by mode need method="fts".')
        return _linear_trend(plot_data, species, ax)
    estimates = model.trends(at)
    base_map, labels = _map_of(plot_data, at)
    if modes is None:
        n_default = 1 if is_single(ax) else _DEFAULT_SPECIES
        species_indices = plot_data.species_indices(species, n_default)
        values = _by_place(estimates["change"], labels, "species")[species_indices]
        errors = _by_place(estimates["change_se"], labels, "species")[species_indices]
        titles = [plot_data.species_title(k) for k in species_indices]
        name = f"Change per {plot_data.params['period']}"
        bar_labels = [quantity(name, model_units(plot_data.layout, k)) for k in species_indices]
    else:
        species_index = plot_data.species_index(species)
        mode_indices = plot_data.mode_indices(modes, 0)
        selection = species_index, mode_indices
        values = _by_place(estimates["slope"], labels, "species", "mode")[selection]
        errors = _by_place(estimates["slope_se"], labels, "species", "mode")[selection]
        suffix = "" if model.modes is model.modes.unrotated else " (unrotated)"
        if plot_data.layout.axes.has_species:
            suffix += f", {plot_data.species_title(species_index)}"
        titles = [f"Mode {mode + 1}{suffix}" for mode in mode_indices]
        units = plot_data.working_units(species_index)
        bar_labels = [quantity("Change of the score over the record", units)] * len(mode_indices)
    is_insignificant = np.abs(values) < _STANDARD_ERRORS * errors
    panels = base_map.on_separate_scales(values, titles, bar_labels, ax, faint=is_insignificant)
    if is_insignificant.any():
        marks = "Dots" if base_map.is_grid else "Small circles"
        panels.footnote(f"{marks}: within two standard errors of zero")
    return panels.figure


def _by_place(array: xr.DataArray, labels: Labels, *roles: str) -> np.ndarray:
    return np.asarray(labels.unlabel(array, (*roles, "place")), float)


def _map_of(plot_data: PlotData, at: Data | None) -> tuple[Map, Labels]:
    if at is None:
        return plot_data.map, plot_data.labels
    targets = read_targets(at, plot_data.layout)
    space = target_space(targets, plot_data.layout.axes.space)
    return Map(space, space.has_position, targets.labels, plot_data.labelled), targets.labels


def _linear_trend(plot_data: PlotData, species: Any, ax: Any) -> Figure:
    """The straight line in time that fpca takes off each place."""
    trend = plot_data.model.modes.unrotated.linear_trend()
    time = plot_data.layout.axes.time
    if trend is None or not plot_data.params.get("detrend") or time is None:
        raise TypeError(
            'This model has no trends. Fit with method="fts", or "fpca" and detrend=True.'
        )
    interval = "year" if time.calendar else "unit of time"
    slopes = trend * PERIOD_DAYS.get(interval, 1.0)
    species_indices = plot_data.species_indices(species, 1 if is_single(ax) else _DEFAULT_SPECIES)
    values = np.where(
        plot_data.map.inside, slopes * plot_data.layout.scaling.scale[:, None], np.nan
    )
    titles = [plot_data.species_title(k) for k in species_indices]
    bar_labels = [
        quantity(f"Change per {interval}", model_units(plot_data.layout, k))
        for k in species_indices
    ]
    return plot_data.map.on_separate_scales(values[species_indices], titles, bar_labels, ax).figure
