"""The make-up of a mixture by region and season, after King et al. (2018)."""

from __future__ import annotations

from typing import Any

import dask
import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch, Wedge

from xstpca.layout.places import by_place
from xstpca.layout.text import data_units, date_text
from xstpca.plot.data import PlotData
from xstpca.plot.panels import PALETTE, Panels, literal, name_ticks, quantity

_SEASONS = {"DJF": (12, 1, 2), "MAM": (3, 4, 5), "JJA": (6, 7, 8), "SON": (9, 10, 11)}
# Each region needs a labelled row. More values than this are likely a measurement, not labels.
_MOST_REGIONS = 60
# Of the largest pie, in cells of the table. It leaves room for the number below.
_RADIUS = 0.38


def shares(plot_data: PlotData, regions: Any, species: Any, time: Any, ax: Any) -> Figure:
    all_names = plot_data.layout.axes.species
    species_indices = plot_data.species_indices(species, len(all_names))
    names = [all_names[k] for k in species_indices]
    if len(names) < 2:
        raise ValueError("Shares need at least two species.")
    units = {data_units(plot_data.layout, k) for k in species_indices}
    if len(units) > 1:
        raise ValueError(f"Species in {sorted(units)} do not add up. Choose some with species=.")
    region_places = _regions(plot_data, regions)
    season_steps = _seasons(plot_data, time)
    means = _filled_means(plot_data, species_indices, region_places, season_steps)
    is_negative = (means < 0).any(axis=(0, 1))
    if is_negative.any():
        negative_names = [names[k] for k in np.flatnonzero(is_negative)]
        raise ValueError(
            f"Shares need means of zero or more, unlike those of {negative_names}. "
            "Leave them out with species=, or fit with a pretransform."
        )
    means, legend = _with_others(means, names)

    rows = list(region_places)
    columns = list(season_steps)
    if len(columns) == 1:  # with a single season, the regions run across
        rows, columns = columns, rows
        means = means.swapaxes(0, 1)
    cell = 1.0 if len(rows) < 8 else 0.8
    size = cell * len(columns) + 2.6, max(cell * len(rows) + 0.9, 0.22 * len(legend) + 0.8)
    panels = Panels.of(1, 1, size, ax)
    panel = panels.axes[0]
    _pies(panel, means)
    name_ticks(panel.yaxis, rows)
    panel.set_xticks(range(len(columns)), [quantity(name, width=11) for name in columns])
    panel.set_xlabel(quantity("Area and number: mean total", units.pop(), 60), fontsize="small")
    patches = [
        Patch(color=colour, label=literal(name, 24))
        for colour, name in zip(PALETTE, legend, strict=False)
    ]
    panel.legend(
        handles=patches, frameon=False, fontsize="small", loc="upper left", bbox_to_anchor=(1, 1)
    )
    return panels.figure


def _filled_means(
    plot_data: PlotData,
    species_indices: list[int],
    region_places: dict[str, np.ndarray],
    season_steps: dict[str, Any],
) -> np.ndarray:
    """The means of the filled data, of shape (region, season, species)."""
    filled = plot_data.filled(with_std=False)[0][:, species_indices]
    sums_and_counts = [
        (np.nansum(in_season, axis=0, dtype=float), np.isfinite(in_season).sum(axis=0))
        for in_season in (filled[steps] for steps in season_steps.values())
    ]
    shape = len(season_steps), 2, len(species_indices), -1
    per_place = np.array(dask.compute(*sums_and_counts)).reshape(shape)
    per_region = np.stack(
        [per_place[..., places].sum(axis=-1) for places in region_places.values()]
    )
    sums = per_region[:, :, 0]
    counts = per_region[:, :, 1]
    return sums / np.maximum(counts, 1)


def _regions(plot_data: PlotData, regions: Any) -> dict[str, np.ndarray]:
    """The places of each region."""
    axes = plot_data.layout.axes
    labels = plot_data.labels
    if regions is None:
        return {"All places": np.flatnonzero(axes.inside)}
    if isinstance(regions, str) and regions in axes.covariates:
        values = axes.covariates[regions]
    elif isinstance(regions, xr.DataArray) or (
        isinstance(regions, str) and regions in labels.coords
    ):
        values = by_place(labels.coords, regions, labels, "regions")
    else:
        raise ValueError(
            'regions must be a DataArray by place, such as ds["state"], or the name of a '
            f"coordinate or covariate, not {regions!r}."
        )
    values = np.asarray(values)
    has_region = axes.inside & pd.notna(values) & (values.astype(str) != "")
    names = np.unique(values[has_region])
    if not 0 < len(names) <= _MOST_REGIONS:
        raise ValueError(
            f"regions has {len(names)} different values. Give it 1 to {_MOST_REGIONS}."
        )
    return {date_text(name): np.flatnonzero(has_region & (values == name)) for name in names}


def _seasons(plot_data: PlotData, time: Any) -> dict[str, Any]:
    """The steps of the whole selection, and of each season if there are several."""
    steps = plot_data.steps(time)
    if plot_data.labels.roles.sample is not None:
        starts = np.arange(0, plot_data.layout.axes.shape[0], len(plot_data.times))
        return {"": (starts[:, None] + steps).ravel()}
    if plot_data.times.dtype.kind not in "MO":
        return {"": steps}
    months = xr.DataArray(plot_data.times[steps]).dt.month.values
    seasons = {}
    for name, season_months in _SEASONS.items():
        in_season = np.isin(months, season_months)
        if in_season.any():
            seasons[name] = steps[in_season]
    return seasons if len(seasons) == 1 else {"All": steps} | seasons


def _with_others(means: np.ndarray, names: list[str]) -> tuple[np.ndarray, list[str]]:
    """Join the smallest species where there are more than colours."""
    if len(names) <= len(PALETTE):
        return means, names
    largest_first = np.argsort(-means.sum(axis=(0, 1)))
    large, small = np.split(largest_first, [len(PALETTE) - 1])
    sum_of_small = means[..., small].sum(axis=-1, keepdims=True)
    joined = np.concatenate([means[..., large], sum_of_small], axis=-1)
    return joined, [*(names[k] for k in large), f"{len(small)} others"]


def _pies(ax: Axes, means: np.ndarray) -> None:
    """A table of pies from ``means`` of shape (row, column, species)."""
    totals = means.sum(axis=-1)
    for row, column in np.argwhere(totals > 0):
        total = totals[row, column]
        radius = _RADIUS * (total / totals.max()) ** 0.5
        # The y axis points down, so these angles run clockwise from the top.
        angles = 360 * np.append(0, means[row, column].cumsum()) / total - 90
        for colour, start, end in zip(PALETTE, angles, angles[1:], strict=False):
            ax.add_patch(
                Wedge(
                    (column, row),
                    radius,
                    start,
                    end,
                    facecolor=colour,
                    edgecolor="white",
                    linewidth=0.4,
                )
            )
        ax.text(
            column, row + radius + 0.03, f"{total:.3g}", ha="center", va="top", fontsize="x-small"
        )
    ax.set(
        xlim=(-0.5, totals.shape[1] - 0.5),
        ylim=(len(totals) - 0.4, -0.45),
        aspect=1,
        frame_on=False,
    )
    ax.tick_params(length=0, labeltop=True, labelbottom=False)
