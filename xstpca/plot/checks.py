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

from xstpca.layout.text import model_units
from xstpca.plot.data import PlotData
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

_SETTINGS = {
    "n_modes": "Number of modes",
    "smoothing": "Smoothing in space",
    "time_smoothing": "Smoothing in time",
}
_PERIODS = {"step": "period=None", "year": 'period="year"', "day": 'period="day"'}


def validation(plot_data: PlotData, ax: Any) -> Figure:
    found = plot_data.model.diagnostics()
    drawers: list[Callable[[Axes], None]] = [
        partial(_trials, plot_data, found, str(name).removeprefix("trial_"))
        for name, tried in found.data_vars.items()
        if str(name).startswith("trial_")
        and name not in ("trial_rmse", "trial_loss")
        and tried.dtype.kind in "iuf"
        and len(np.unique(tried.values[_comparable(plot_data, found, str(name))])) > 1
    ]
    if plot_data.model.covariance is not None:
        drawers.append(partial(_candidates, plot_data.model.covariance()["candidate_aic"]))
    drawers.append(partial(_errors, plot_data, found))
    if "objective" in found and found["objective"].size > 1:
        drawers.append(partial(_convergence, found))
    drawers = drawers[:1] if is_single(ax) else drawers
    panels = Panels.wrapped(len(drawers), (3.2, 2.7), ax)
    for own, draw in zip(panels.axes, drawers, strict=True):
        draw(own)
        tidy(own)
    return panels.figure


def _comparable(plot_data: PlotData, found: xr.Dataset, name: str) -> np.ndarray:
    """The trials that one axis can hold: smoothing has another meaning under each period."""
    usable = np.isfinite(found["trial_rmse"].values) & np.isfinite(found[name].values)
    if "trial_period" in found and name != "trial_n_modes" and not plot_data.labels.roles.sample:
        usable &= found["trial_period"].values == (plot_data.params["period"] or "step")
    return np.asarray(usable)


def _chosen(plot_data: PlotData, setting: str) -> Any:
    if setting in ("smoothing", "time_smoothing"):
        return np.ravel(plot_data.params["smoothing"])[0 if setting == "smoothing" else -1]
    return plot_data.params.get(setting)


def _trials(plot_data: PlotData, found: xr.Dataset, setting: str, ax: Axes) -> None:
    """Every trial as a dot, and a line through the best at each value of ``setting``."""
    usable = _comparable(plot_data, found, f"trial_{setting}")
    criterion = "trial_loss" if "trial_loss" in found else "trial_rmse"
    tried, errors = found[f"trial_{setting}"].values[usable], found[criterion].values[usable]
    groups = (
        found["trial_period"].values[usable] if "trial_period" in found else np.full(len(tried), "")
    )
    names = np.unique(groups)
    for colour, name in zip((BLUE, *PALETTE[2:]), names, strict=False):
        x, y = tried[groups == name], errors[groups == name]
        values = np.unique(x)
        label = _PERIODS.get(name, name) if len(names) > 1 else ""
        ax.plot(x, y, ".", color=colour, alpha=0.35)
        ax.plot(
            values,
            [y[x == own].min() for own in values],
            "o-",
            color=colour,
            markersize=4,
            label=label,
        )
    if isinstance(chosen := _chosen(plot_data, setting), int | float | np.number):
        ax.axvline(float(chosen), color=RED, linestyle="--", linewidth=1, label="chosen")
        ax.legend(fontsize="small", framealpha=0.9, edgecolor="none")
    if setting == "n_modes":
        ax.xaxis.set_major_locator(MaxNLocator(6, integer=True))
    elif tried.min() > 0 and tried.max() > 8 * tried.min():
        ax.set_xscale("log")
        plain_log_ticks(ax.xaxis)
    else:
        ax.xaxis.set_major_locator(MaxNLocator(4))
    units = "" if plot_data.params["standardize"] else model_units(plot_data.layout)
    ax.set_xlabel(_SETTINGS.get(setting, setting.replace("_", " ").capitalize()))
    is_rmse = criterion == "trial_rmse"
    ax.set_ylabel(quantity("Held-out RMSE", units, 26) if is_rmse else "Relative held-out error")
    ax.ticklabel_format(axis="y", useOffset=False)


def _candidates(aic: xr.DataArray, ax: Axes) -> None:
    """For each mode, how far the best model of each correlation form is from the best of all."""
    best = aic.fillna(np.inf).min(["slopes", "nugget"])
    best = best.where(np.isfinite(best))
    excess = (best - best.fillna(np.inf).min("form")).transpose("form", "mode", ...)
    for k, own in enumerate(excess):
        values = own.values.reshape(own.sizes["mode"], -1)
        x = np.repeat(own["mode"].values, values.shape[1]) + 0.15 * (k - (len(excess) - 1) / 2)
        ax.plot(
            x, values.ravel(), "o", color=PALETTE[k], markersize=4, label=str(own["form"].item())
        )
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


def _errors(plot_data: PlotData, found: xr.Dataset, ax: Axes) -> None:
    names = [
        name
        for name in ("rmse", "mae", "crps")
        if np.isfinite(found.get(f"expected_{name}", np.nan))
    ]
    if not names:
        ax.text(0.5, 0.5, "Too few values\nto measure the error", ha="center", color=GREY)
        ax.set_axis_off()
        return
    values = [float(found[f"expected_{name}"]) for name in names]
    ax.bar_label(ax.bar([name.upper() for name in names], values, 0.6, color=BLUE), fmt="%.3g")
    axes = plot_data.layout.axes
    mixed = len(axes.species) > 1 and not axes.space.is_dense
    units = plot_data.working_units() if mixed else model_units(plot_data.layout)
    ax.set_ylabel(quantity("Error in held-out gaps", units, 26))
    ax.margins(y=0.12)
    if np.isfinite(coverage := found.get("expected_coverage", np.nan)):
        ax.set_xlabel(f"90% intervals cover {float(coverage):.0%}")


def _convergence(found: xr.Dataset, ax: Axes) -> None:
    objective = found["objective"].values
    ax.plot(objective, "o-" if len(objective) <= 40 else "-", color=BLUE, markersize=3)
    ax.xaxis.set_major_locator(MaxNLocator(6, integer=True))
    state = "converged" if found["converged"].all() else "not converged"
    ax.set(xlabel=f"Iteration ({state})", ylabel="Objective")


def mesh(plot_data: PlotData, ax: Any) -> Figure:
    triangulation = plot_data.model.modes.unrotated.triangulation()
    if triangulation is None:
        raise TypeError(
            f'Only method="fpca" has a mesh, and this model is "{plot_data.params["method"]}".'
        )
    nodes, triangles = triangulation
    chart = plot_data.map
    width, height = chart.size(24.0)
    panels = Panels.of(1, 1, (width + 0.8, height + 0.7), ax)
    own, shapes = panels.axes[0], chart.polygons(nodes[triangles])
    if chart.is_grid:
        chart.draw_domain(own)
    else:
        own.plot(
            *chart.xy[chart.inside].T,
            "o",
            color=RED,
            markersize=3.5 if chart.space.size < 500 else 1,
        )
    thickness = 0.5 if len(nodes) < 1500 else 0.3
    own.add_collection(
        PolyCollection(list(shapes), facecolors="none", edgecolors=BLUE, linewidths=thickness)
    )
    chart.frame(own)
    corners = np.vstack([shapes.reshape(-1, 2), chart.extent])
    low, high = corners.min(axis=0), corners.max(axis=0)
    limits = np.array([low, high]) + (high - low) * [[-0.02], [0.02]]
    own.set(xlim=limits[:, 0], ylim=limits[:, 1])
    own.set_title(f"{len(nodes):,} nodes, {len(triangles):,} triangles", fontsize="medium")
    return panels.figure
