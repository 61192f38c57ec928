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
_MOST_REGIONS, _RADIUS = 60, 0.38


def shares(plot_data: PlotData, regions: Any, species: Any, time: Any, ax: Any) -> Figure:
    names = plot_data.layout.axes.species
    kinds = plot_data.species(species, len(names))
    if len(kinds) < 2:
        raise ValueError("Shares need at least two species.")
    if len(units := {data_units(plot_data.layout, kind) for kind in kinds}) > 1:
        raise ValueError(f"Species in {sorted(units)} do not add up. Choose some with species=.")
    places, seasons = _regions(plot_data, regions), _seasons(plot_data, time)
    filled = plot_data.filled(with_std=False)[0][:, kinds]
    sums = [
        (np.nansum(own, axis=0, dtype=float), np.isfinite(own).sum(axis=0))
        for own in (filled[steps] for steps in seasons.values())
    ]
    found = np.array(dask.compute(*sums)).reshape(len(seasons), 2, len(kinds), -1)
    totals = np.stack([found[..., own].sum(axis=-1) for own in places.values()])
    means = totals[:, :, 0] / np.maximum(totals[:, :, 1], 1)
    if (negative := (means < 0).any(axis=(0, 1))).any():
        culprits = [names[kind] for kind in np.array(kinds)[negative]]
        raise ValueError(
            f"Shares need means of zero or more, unlike those of {culprits}. "
            "Leave them out with species=, or fit with a pretransform."
        )
    means, legend = _with_others(means, [names[kind] for kind in kinds])
    across = len(seasons) == 1
    rows, columns = (list(seasons), list(places)) if across else (list(places), list(seasons))
    cell = 1.0 if len(rows) < 8 else 0.8
    size = cell * len(columns) + 2.6, max(cell * len(rows) + 0.9, 0.22 * len(legend) + 0.8)
    panels = Panels.of(1, 1, size, ax)
    own = panels.axes[0]
    _pies(own, means.swapaxes(0, 1) if across else means)
    name_ticks(own.yaxis, rows)
    own.set_xticks(range(len(columns)), [quantity(name, width=11) for name in columns])
    own.set_xlabel(quantity("Area and number: mean total", units.pop(), 60), fontsize="small")
    patches = [
        Patch(color=colour, label=literal(name, 24))
        for colour, name in zip(PALETTE, legend, strict=False)
    ]
    own.legend(
        handles=patches, frameon=False, fontsize="small", loc="upper left", bbox_to_anchor=(1, 1)
    )
    return panels.figure


def _regions(plot_data: PlotData, regions: Any) -> dict[str, np.ndarray]:
    """The places of each region."""
    axes, labels = plot_data.layout.axes, plot_data.labels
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
    known = axes.inside & pd.notna(values) & (values.astype(str) != "")
    found = np.unique(values[known])
    if not 0 < len(found) <= _MOST_REGIONS:
        raise ValueError(
            f"regions has {len(found)} different values. Give it 1 to {_MOST_REGIONS}."
        )
    return {date_text(name): np.flatnonzero(known & (values == name)) for name in found}


def _seasons(plot_data: PlotData, time: Any) -> dict[str, Any]:
    """The steps of the whole selection, and of each season if there are several."""
    steps = plot_data.steps(time)
    if plot_data.labels.roles.sample is not None:
        starts = np.arange(0, plot_data.layout.axes.shape[0], len(plot_data.times))
        return {"": (starts[:, None] + steps).ravel()}
    if plot_data.times.dtype.kind not in "MO":
        return {"": steps}
    months = xr.DataArray(plot_data.times[steps]).dt.month.values
    seasons = {name: steps[np.isin(months, own)] for name, own in _SEASONS.items()}
    seasons = {name: own for name, own in seasons.items() if own.size}
    return seasons if len(seasons) == 1 else {"All": steps} | seasons


def _with_others(means: np.ndarray, names: list[str]) -> tuple[np.ndarray, list[str]]:
    """Join the smallest species where there are more than colours."""
    if len(names) <= len(PALETTE):
        return means, names
    large, small = np.split(np.argsort(-means.sum(axis=(0, 1))), [len(PALETTE) - 1])
    joined = np.concatenate([means[..., large], means[..., small].sum(-1, keepdims=True)], -1)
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
