"""How a model came about: the settings tried, its convergence, its error and its mesh."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from xstpca.geometry.simplices import outer_sides
from xstpca.layout.text import model_units
from xstpca.plot.data import PlotData
from xstpca.plot.mesh_maps import MeshMap, draw_in_space
from xstpca.plot.panels import (
    BLUE,
    GREY,
    PALETTE,
    RED,
    Panels,
    is_single,
    plain_log_ticks,
    quantity,
    tidy,
)

_SETTING_LABELS = {
    "n_modes": "Number of modes",
    "smoothing": "Smoothing in space",
    "time_smoothing": "Smoothing in time",
}
_PERIOD_LABELS = {"step": "period=None", "year": 'period="year"', "day": 'period="day"'}
# Settings that span about a decade or more read best on a log axis.
_LOG_AXIS_RATIO = 8


def validation(plot_data: PlotData, ax: Any) -> Figure:
    diagnostics = plot_data.model.diagnostics()
    drawers: list[Callable[[Axes], None]] = [
        partial(_trials, plot_data, diagnostics, setting)
        for setting in _varied_settings(plot_data, diagnostics)
    ]
    if plot_data.model.covariance is not None:
        drawers.append(partial(_candidates, plot_data.model.covariance()["candidate_aic"]))
    drawers.append(partial(_errors, plot_data, diagnostics))
    if "objective" in diagnostics and diagnostics["objective"].size > 1:
        drawers.append(partial(_convergence, diagnostics))
    if is_single(ax):
        drawers = drawers[:1]
    panels = Panels.wrapped(len(drawers), (3.2, 2.7), ax)
    for panel, draw in zip(panels.axes, drawers, strict=True):
        draw(panel)
        tidy(panel)
    return panels.figure


def _varied_settings(plot_data: PlotData, diagnostics: xr.Dataset) -> list[str]:
    """The numeric settings of which tuning tried more than one value."""
    settings = []
    for name in map(str, diagnostics.data_vars):
        is_setting = name.startswith("trial_") and name not in ("trial_rmse", "trial_loss")
        if is_setting and diagnostics[name].dtype.kind in "iuf":
            tried = diagnostics[name].values[_comparable(plot_data, diagnostics, name)]
            if len(np.unique(tried)) > 1:
                settings.append(name.removeprefix("trial_"))
    return settings


def _comparable(plot_data: PlotData, diagnostics: xr.Dataset, name: str) -> np.ndarray:
    """The trials that one axis can hold: smoothing has another meaning under each period."""
    usable = np.isfinite(diagnostics["trial_rmse"].values) & np.isfinite(diagnostics[name].values)
    depends_on_period = "trial_period" in diagnostics and name != "trial_n_modes"
    if depends_on_period and not plot_data.labels.roles.sample:
        usable &= diagnostics["trial_period"].values == (plot_data.params["period"] or "step")
    return np.asarray(usable)


def _chosen(plot_data: PlotData, setting: str) -> Any:
    if setting in ("smoothing", "time_smoothing"):
        return np.ravel(plot_data.params["smoothing"])[0 if setting == "smoothing" else -1]
    return plot_data.params.get(setting)


def _trials(plot_data: PlotData, diagnostics: xr.Dataset, setting: str, ax: Axes) -> None:
    """Every trial as a dot, and a line through the best at each value of ``setting``."""
    usable = _comparable(plot_data, diagnostics, f"trial_{setting}")
    criterion = "trial_loss" if "trial_loss" in diagnostics else "trial_rmse"
    tried = diagnostics[f"trial_{setting}"].values[usable]
    errors = diagnostics[criterion].values[usable]
    if "trial_period" in diagnostics:
        trial_periods = diagnostics["trial_period"].values[usable]
    else:
        trial_periods = np.full(len(tried), "")
    periods = np.unique(trial_periods)
    for colour, period in zip((BLUE, *PALETTE[2:]), periods, strict=False):
        x = tried[trial_periods == period]
        y = errors[trial_periods == period]
        values = np.unique(x)
        least_errors = [y[x == value].min() for value in values]
        label = _PERIOD_LABELS.get(period, period) if len(periods) > 1 else ""
        ax.plot(x, y, ".", color=colour, alpha=0.35)
        ax.plot(values, least_errors, "o-", color=colour, markersize=4, label=label)
    chosen = _chosen(plot_data, setting)
    if isinstance(chosen, int | float | np.number):
        ax.axvline(float(chosen), color=RED, linestyle="--", linewidth=1, label="chosen")
        ax.legend(fontsize="small", framealpha=0.9, edgecolor="none")
    if setting == "n_modes":
        ax.xaxis.set_major_locator(MaxNLocator(6, integer=True))
    elif tried.min() > 0 and tried.max() > _LOG_AXIS_RATIO * tried.min():
        ax.set_xscale("log")
        plain_log_ticks(ax.xaxis)
    else:
        ax.xaxis.set_major_locator(MaxNLocator(4))
    units = "" if plot_data.params["standardize"] else model_units(plot_data.layout)
    ax.set_xlabel(_SETTING_LABELS.get(setting, setting.replace("_", " ").capitalize()))
    is_rmse = criterion == "trial_rmse"
    ax.set_ylabel(quantity("Held-out RMSE", units, 26) if is_rmse else "Relative held-out error")
    ax.ticklabel_format(axis="y", useOffset=False)


def _candidates(aic: xr.DataArray, ax: Axes) -> None:
    """For each mode, how far the best model of each correlation form is from the best of all."""
    best = aic.fillna(np.inf).min(["slopes", "nugget"])
    best = best.where(np.isfinite(best))
    excess = (best - best.fillna(np.inf).min("form")).transpose("form", "mode", ...)
    for k, form_excess in enumerate(excess):
        values = form_excess.values.reshape(form_excess.sizes["mode"], -1)
        sideways = 0.15 * (k - (len(excess) - 1) / 2)
        x = np.repeat(form_excess["mode"].values, values.shape[1]) + sideways
        label = str(form_excess["form"].item())
        ax.plot(x, values.ravel(), "o", color=PALETTE[k], markersize=4, label=label)
    ax.xaxis.set_major_locator(MaxNLocator(8, integer=True, min_n_ticks=1))
    ax.set(xlabel="Mode", ylabel="AIC above the chosen model")
    ax.legend(
        frameon=False,
        fontsize="small",
        loc="lower center",
        bbox_to_anchor=(0.5, 1),
        ncols=3,
        columnspacing=0.6,
        handletextpad=0,
    )


def _errors(plot_data: PlotData, diagnostics: xr.Dataset, ax: Axes) -> None:
    names = [
        name
        for name in ("rmse", "mae", "crps")
        if np.isfinite(diagnostics.get(f"expected_{name}", np.nan))
    ]
    if not names:
        ax.text(0.5, 0.5, "Too few values\nto measure the error", ha="center", color=GREY)
        ax.set_axis_off()
        return
    values = [float(diagnostics[f"expected_{name}"]) for name in names]
    bars = ax.bar([name.upper() for name in names], values, 0.6, color=BLUE)
    ax.bar_label(bars, fmt="%.3g")
    axes = plot_data.layout.axes
    pools_species = len(axes.species) > 1 and not axes.space.is_dense
    units = plot_data.working_units() if pools_species else model_units(plot_data.layout)
    ax.set_ylabel(quantity("Error in held-out gaps", units, 26))
    ax.margins(y=0.12)
    coverage = diagnostics.get("expected_coverage", np.nan)
    if np.isfinite(coverage):
        ax.set_xlabel(f"90% intervals cover {float(coverage):.0%}")


def _convergence(diagnostics: xr.Dataset, ax: Axes) -> None:
    objective = diagnostics["objective"].values
    ax.plot(objective, "o-" if len(objective) <= 40 else "-", color=BLUE, markersize=3)
    ax.xaxis.set_major_locator(MaxNLocator(6, integer=True))
    state = "converged" if diagnostics["converged"].all() else "not converged"
    ax.set(xlabel=f"Iteration ({state})", ylabel="Objective")


def mesh(plot_data: PlotData, ax: Any) -> Figure:
    triangulation = plot_data.model.modes.unrotated.triangulation()
    if triangulation is None:
        raise TypeError(
            f'Only method="fpca" has a mesh, and this model is "{plot_data.params["method"]}".'
        )
    nodes, triangles = triangulation
    base_map = plot_data.map
    is_volume = triangles.shape[1] == 4
    title = f"{len(nodes):,} nodes, {len(triangles):,} {'tetrahedra' if is_volume else 'triangles'}"
    if nodes.shape[1] == 3:
        panels = Panels.of(1, 1, (6.0, 5.2), ax)
        corners = nodes[outer_sides(triangles) if is_volume else triangles]
        corners[..., :2] = base_map.polygons(corners[..., :2])
        draw_in_space(panels.axes[0], corners, np.ones(3), plot_data.labels, edges=BLUE)
        panels.axes[0].set_title(title, fontsize="medium")
        return panels.figure
    width, height = base_map.size(24.0)
    panels = Panels.of(1, 1, (width + 0.8, height + 0.7), ax)
    panel = panels.axes[0]
    polygons = base_map.polygons(nodes[triangles])
    if base_map.is_grid:
        base_map.draw_domain(panel)
    elif not isinstance(base_map, MeshMap):
        panel.plot(
            *base_map.xy[base_map.inside].T,
            "o",
            color=RED,
            markersize=3.5 if base_map.space.size < 500 else 1,
        )
    thickness = 0.5 if len(nodes) < 1500 else 0.3
    panel.add_collection(
        PolyCollection(list(polygons), facecolors="none", edgecolors=BLUE, linewidths=thickness)
    )
    base_map.frame(panel)
    corners = np.vstack([polygons.reshape(-1, 2), base_map.extent])
    low = corners.min(axis=0)
    high = corners.max(axis=0)
    limits = np.array([low, high]) + (high - low) * [[-0.02], [0.02]]
    panel.set(xlim=limits[:, 0], ylim=limits[:, 1])
    panel.set_title(title, fontsize="medium")
    return panels.figure
