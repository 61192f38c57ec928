"""Error bars at work: how well they held, and a mean with its band."""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from xstpca.layout.calendars import dates_like, holds_dates, read_time
from xstpca.layout.labels import Data
from xstpca.layout.text import model_units
from xstpca.plot.data import PlotData
from xstpca.plot.maps import units_of
from xstpca.plot.panels import (
    BLUE,
    GREY,
    PALETTE,
    RED,
    Panels,
    is_single,
    literal,
    quantity,
    tidy,
    tidy_series,
)
from xstpca.validation.metrics import Z90

# A class of distances with fewer held-out values is too noisy to draw.
_FEWEST_VALUES = 20
# Up to so many means, each gets a marker.
_MOST_MARKED = 60


def calibration(plot_data: PlotData, ax: Any) -> Figure:
    diagnostics = plot_data.model.diagnostics()
    if "nominal" not in diagnostics.coords:
        raise ValueError(
            "This model was saved by an earlier release, which kept no such figures. "
            "Fit it again, as with data.stpca.fit(**model.params)."
        )
    if not np.isfinite(diagnostics["expected_rmse"]):
        raise ValueError("Too few values could be held out to judge the error bars. Fit more data.")
    panels = Panels.wrapped(1 if is_single(ax) else 2, (3.6, 3.0), ax)
    for panel, draw in zip(panels.axes, (_coverage, _by_distance), strict=False):
        draw(plot_data, diagnostics, panel)
        panel.legend(frameon=False, fontsize="small")
        tidy(panel)
    return panels.figure


def _coverage(_: PlotData, diagnostics: xr.Dataset, ax: Axes) -> None:
    nominal = 100 * diagnostics["nominal"].values
    ax.plot([0, 100], [0, 100], color=GREY, linewidth=0.8)
    for name, colour, label in (("std", RED, "normal, from std"), ("quantile", BLUE, "quantile")):
        held = 100 * diagnostics[f"coverage_from_{name}"].values
        ax.plot(nominal, held, "o-", color=colour, markersize=3.5, linewidth=1, label=label)
    ax.set(xlabel="Interval [%]", ylabel="Held-out values inside [%]")
    ax.set(xlim=(0, 102), ylim=(0, 102))


def _by_distance(plot_data: PlotData, diagnostics: xr.Dataset, ax: Axes) -> None:
    counts = diagnostics["expected_count_by_distance"].values
    shown = diagnostics.isel(distance=counts >= min(_FEWEST_VALUES, counts.max()))
    positions = np.arange(shown.sizes["distance"])
    for name, colour, label in (("rmse", "0.1", "RMSE"), ("std", BLUE, "std")):
        values = shown[f"expected_{name}_by_distance"].values
        ax.plot(positions, values, "o-", color=colour, markersize=4, linewidth=1, label=label)
    ends = [f"{float(f'{end:.2g}'):g}" for end in shown["distance"].values]  # two digits
    ax.set_xticks(positions, ["empty\nstep" if end == "inf" else end for end in ends])
    axes = plot_data.layout.axes
    x_name = plot_data.labels.roles.x
    length_units = "km" if axes.space.geographic else units_of(plot_data.labels, str(x_name))
    ax.set_xlabel(quantity("Distance to data, up to", length_units))
    units = plot_data.working_units() if len(axes.species) > 1 else model_units(plot_data.layout)
    ax.set_ylabel(quantity("Error in held-out gaps", units, 26))
    ax.set_ylim(bottom=0)


def _interval(plot_data: PlotData, species: int, mean: np.ndarray, std: np.ndarray) -> np.ndarray:
    """Its two ends, within the bounds. Under a log, those of the lognormal with these moments."""
    bounds = plot_data.layout.scaling.bounds
    sides = np.array([[-Z90], [Z90]])
    if plot_data.is_logarithmic(species):
        log_variance = np.log1p((std / mean) ** 2)
        ends = mean * np.exp(sides * np.sqrt(log_variance) - log_variance / 2)
    else:
        ends = mean + sides * std
    return np.asarray(ends if bounds is None else ends.clip(*bounds[:, species]))


def average(plot_data: PlotData, selection: dict[str, Any], species: Any, ax: Any) -> Figure:
    """``selection`` holds the arguments of ``Model.average`` that the user gave."""
    roles = plot_data.labels.roles
    if roles.time is None or roles.sample is not None:
        raise ValueError('This figure needs one record in time. Use model.average("space").')
    species_index = plot_data.species_index(species)
    results = plot_data.model.average("space", return_std=True, **selection)
    pair = {
        name: _of_species(plot_data, result, species_index)
        for name, result in zip(("mean", "std"), results, strict=True)
    }
    series = xr.Dataset(pair).compute()
    has_regions = "region" in series.dims
    series = series if has_regions else series.expand_dims("region")
    if series.sizes["region"] > len(PALETTE):
        raise ValueError(
            f"{series.sizes['region']} regions are too many for one figure. Keep at most "
            f"{len(PALETTE)}, as with regions.where(regions.isin([...]))."
        )
    times = [dim for dim in series.dims if dim != "region"]
    if not times:
        raise ValueError("This figure needs several times. Give at more, or none.")
    series = series.sortby(times[0]) if times[0] in series.coords else series
    time = series.get(str(roles.time_coordinate), series[times[0]])
    is_encoded = time.dtype.kind in "iuf" and holds_dates(time)
    panels = Panels.of(1, 1, (8.0, 3.2), ax)
    panel = panels.axes[0]
    x = plot_data.time_axis(
        panel, dates_like(read_time(time).days, time) if is_encoded else time.values
    )
    marker = "o" if len(x) <= _MOST_MARKED else None
    for k, colour in zip(range(series.sizes["region"]), PALETTE, strict=False):
        region = series.isel(region=k)
        mean = region["mean"].values
        low, high = _interval(plot_data, species_index, mean, region["std"].values)
        band: dict[str, Any] = {
            "alpha": 0.25,
            "linewidth": 0,
            "label": "" if has_regions else "90% interval",
        }
        panel.fill_between(x, low, high, color=colour, **band)
        label = literal(region["region"].item(), 24) if has_regions else "Mean"
        panel.plot(x, mean, color=colour, linewidth=1, marker=marker, markersize=3, label=label)
    title = "Means by region, with 90% intervals" if has_regions else "Mean over space"
    panel.set_title(title, fontsize="medium", loc="left")
    panel.set_ylabel(plot_data.value_label(species_index))
    tidy_series(panel)
    return panels.figure


def _of_species(plot_data: PlotData, result: Data, index: int) -> xr.DataArray:
    if isinstance(result, xr.Dataset):
        return result[list(result.data_vars)[index]]
    dim = plot_data.labels.roles.species
    if dim is None:
        return result
    return result.isel({dim: int(plot_data.labels.orders.get(dim, range(index + 1))[index])})
