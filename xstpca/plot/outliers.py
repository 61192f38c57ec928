"""The outliers: where they lie, when, and how far beyond the other values."""

from __future__ import annotations

from typing import Any

import dask
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from xstpca.layout.text import plain
from xstpca.plot.data import PlotData
from xstpca.plot.panels import BLUE, GREY, RED, Colours, Panels, literal, tidy

# Scores are drawn on an axis that is linear up to this many standard deviations, then logarithmic.
_LINEAR_SCORES = 2.0
# The histogram's classes are even on that axis. Scores beyond them count in the last.
_EDGES = _LINEAR_SCORES * np.sinh(np.linspace(-12, 12, 161))
_TICKS = np.array([0, 2, 10, 100, 1e3, 1e4, 1e5])


def outliers(plot_data: PlotData, species: Any, ax: Any) -> Figure:
    axes = plot_data.layout.axes
    species_index = plot_data.species_index(species)
    all_species = plot_data.model.outliers(plot_data.cube)
    scores, is_outlier = (array[:, species_index] for array in all_species)
    within = scores.clip(_EDGES[0], _EDGES[-1])
    by_place, by_step, n_sound, n_outlying = dask.compute(
        is_outlier.sum(axis=0),
        is_outlier.sum(axis=(1, 2)),
        np.histogram(np.where(is_outlier, np.nan, within), bins=_EDGES)[0],
        np.histogram(np.where(is_outlier, within, np.nan), bins=_EDGES)[0],
    )
    n_steps = len(plot_data.times)
    base_map = plot_data.map
    map_width, map_height = base_map.size()
    widths = [map_width, *[3.6] * (n_steps > 1), 3.6]
    size = sum(widths) + 0.9 * len(widths) + 0.8, map_height + 0.9
    panels = Panels.of(1, len(widths), size, ax, width_ratios=widths)

    map_panel = panels.axes[0]
    colours = Colours(Normalize(0, max(1, by_place.max())), "Reds")
    base_map.draw(map_panel, by_place.ravel().astype(float), colours)
    base_map.frame(map_panel)
    colours.bar(map_panel, "")
    map_panel.set_title("Outliers by place", fontsize="medium")
    if n_steps > 1:
        _in_time(plot_data, panels.axes[1], by_step.reshape(-1, n_steps).sum(axis=0))
    _histogram(panels.axes[-1], n_sound, n_outlying)
    name = literal(plain(axes.species[species_index]))
    n_values = n_sound.sum() + n_outlying.sum()
    panels.heading(f"Outliers: {by_step.sum():,} of the {n_values:,} values of {name}")
    return panels.figure


def _in_time(plot_data: PlotData, ax: Axes, counts: np.ndarray) -> None:
    times = plot_data.time_axis(ax)
    ax.plot(times[[0, -1]], [0, 0], color=GREY, linewidth=0.5)
    ax.vlines(times[counts > 0], 0, counts[counts > 0], color=RED)
    ax.yaxis.set_major_locator(MaxNLocator(integer=True))
    ax.set_ylim(0, 1.05 * max(1, counts.max()))
    ax.set_title("Outliers by time", fontsize="medium")
    tidy(ax)


def _histogram(ax: Axes, n_sound: np.ndarray, n_outlying: np.ndarray) -> None:
    ax.stairs(n_sound + n_outlying, _EDGES, fill=True, color=RED, label="outliers")
    ax.stairs(n_sound, _EDGES, fill=True, color=BLUE, label="the rest")
    occupied = np.flatnonzero(n_sound + n_outlying)
    reach = np.abs(_EDGES[np.r_[occupied, occupied + 1]]).max(initial=_TICKS[2])
    ax.set_xscale("asinh", linear_width=_LINEAR_SCORES)
    ticks = np.union1d(-_TICKS[1:], _TICKS)
    ax.set_xticks(ticks, [f"{tick:g}".replace("-", "−") for tick in ticks])
    ax.set_xticks([], minor=True)
    ax.set_xlim(-1.2 * reach, 1.2 * reach)
    ax.set_ylim(0.5, 2 * max(1, (n_sound + n_outlying).max()))
    ax.set(yscale="log", xlabel="Standard deviations", ylabel="Values")
    ax.set_title("Departure from the neighbours", fontsize="medium")
    ax.legend(frameon=False, fontsize="small")
    tidy(ax)
