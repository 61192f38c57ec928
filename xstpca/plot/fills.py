"""The data with their gaps, and what fills them. Only what is drawn is computed."""

from __future__ import annotations

from typing import Any

import dask
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from xstpca.layout.scaling import TRANSFORMS
from xstpca.layout.text import model_units
from xstpca.plot.data import PlotData, as_list
from xstpca.plot.panels import (
    BLUE,
    Colours,
    Panels,
    comma_joined,
    name_ticks,
    plain_log_ticks,
    quantity,
    tidy,
    tidy_series,
)
from xstpca.validation.metrics import Z90

# What is searched for a map to show. Lazy data must be read, so only a short run of steps is;
# of data in memory, steps spread over the record. The limits keep the search quick.
_LAZY_STEPS_SEARCHED = 6
_EAGER_STEPS_SEARCHED = 200
_SPECIES_SEARCHED = 64
# With about half of its values missing, a picture shows both the data and the fill.
_IDEAL_MISSING_SHARE = 0.45
# About as many steps as a panel's width can tell apart. Longer series are cut or averaged.
_MOST_STEPS_DRAWN = 400
# A profile that is only a little longer than that is not worth cutting.
_MOST_STEPS_UNCUT = 1.5 * _MOST_STEPS_DRAWN


def _flat(values: Any) -> np.ndarray:
    """Shape (..., row, column) as (..., place)."""
    return np.asarray(values, float).reshape(*values.shape[:-2], -1)


def _best_example(missing_shares: np.ndarray) -> int:
    """The entry that best shows what a fill does. No gaps is a poor example, and no data worse."""
    distance = np.abs(missing_shares - _IDEAL_MISSING_SHARE)
    return int(np.argmin(distance + (missing_shares == 0) / 2 + (missing_shares == 1)))


def _middle(steps: np.ndarray, count: int) -> np.ndarray:
    start = max(0, (len(steps) - count) // 2)
    return steps[start : start + count]


def _step_and_species(plot_data: PlotData, steps: np.ndarray, species: Any) -> tuple[int, int]:
    """A step among ``steps`` and a species, chosen for their gaps unless given."""
    if species is None:
        species_indices = plot_data.species_indices(None, _SPECIES_SEARCHED)
    else:
        species_indices = [plot_data.species_index(species)]
    if plot_data.cube.is_lazy:
        steps = _middle(steps, _LAZY_STEPS_SEARCHED)
        if plot_data.layout.axes.space.is_dense:
            species_indices = species_indices[:1]
    else:
        stride = -(-len(steps) // _EAGER_STEPS_SEARCHED)
        steps = steps[::stride]
    if len(steps) * len(species_indices) == 1:
        return int(steps[0]), species_indices[0]
    inside = plot_data.layout.axes.inside.reshape(plot_data.observed.shape[2:])
    gap_counts = [
        (np.isnan(plot_data.observed[step][species_indices]) & inside).sum(axis=(1, 2))
        for step in steps
    ]
    missing_shares = np.ravel(dask.compute(*gap_counts)) / inside.sum()
    best_step, best_species = divmod(_best_example(missing_shares), len(species_indices))
    return int(steps[best_step]), species_indices[best_species]


def fill(plot_data: PlotData, time: Any, species: Any, sample: Any, ax: Any) -> Figure:
    first_step, sample_name = plot_data.sample(sample)
    steps = []
    for label in as_list(time) or [None]:
        candidates = first_step + plot_data.steps(label)
        step, species_index = _step_and_species(plot_data, candidates, species)
        steps.append(step)
        # Later rows keep the species of the first.
        species = plot_data.layout.axes.species[species_index]
    selections = [
        array[steps, species_index]
        for array in (plot_data.observed, *plot_data.filled(with_std=True))
    ]
    observed, filled, std = map(_flat, dask.compute(*selections))

    base_map = plot_data.map
    width, height = base_map.size()
    size = 3 * (width + 0.25) + 1.0, len(steps) * (height + 0.35) + 1.3
    panels = Panels.of(len(steps), 3, size, ax, layout=base_map.layout)
    inside = plot_data.layout.axes.inside
    is_log = plot_data.is_logarithmic(species_index)
    value_colours = Colours.sequential(filled[:, inside], is_log)
    std_colours = Colours.from_zero(std)
    for k, row in enumerate(panels.grid):
        when = plot_data.time_text(steps[k] - first_step) if plot_data.has_time else ""
        columns = [
            (observed[k], value_colours, comma_joined("Observed", when)),
            (filled[k], value_colours, "Filled"),
            (std[k], std_colours, "Expected error"),
        ]
        for panel, (values, colours, title) in zip(row, columns, strict=True):
            base_map.draw(panel, values, colours)
            panel.set_title(title, fontsize="medium")
    base_map.frame_all(panels)
    value_colours.bar(panels.grid[:, :2], plot_data.value_label(species_index, 60), below=True)
    std_label = quantity("standard deviation", model_units(plot_data.layout, species_index))
    std_colours.bar(panels.grid[:, 2], std_label, below=True)
    panels.heading(sample_name)
    return panels.figure


def _prediction_interval(
    plot_data: PlotData, species_index: int, filled: np.ndarray, std: np.ndarray, total: Any
) -> Any:
    """The 90% limits, made on the scale where errors are normal and brought within bounds."""
    scaling = plot_data.layout.scaling
    transform_name = scaling.transforms[species_index]
    with np.errstate(divide="ignore", invalid="ignore"):
        centre = filled / total
        centre = centre if transform_name is None else TRANSFORMS[transform_name].forward(centre)
        ends = (centre + Z90 * np.array([-std, std])) / scaling.scale[species_index]
        return [scaling.of_species(species_index, end) * total for end in ends]


def _default_place(plot_data: PlotData, steps: slice, species_index: int) -> int:
    """A place with gaps to show. Of lazy data or a grid, the one nearest to the middle."""
    axes = plot_data.layout.axes
    inside = np.flatnonzero(axes.inside)
    if plot_data.cube.is_lazy or axes.space.is_dense:
        points = axes.space.points(inside)
        distances = np.linalg.norm(points - points.mean(axis=0), axis=1)
        return int(inside[distances.argmin()])
    missing_shares = np.isnan(plot_data.observed[steps, species_index, :, 0]).mean(axis=0)
    return int(inside[_best_example(missing_shares[inside])])


def profile(
    plot_data: PlotData, place: Any, time: Any, species: Any, sample: Any, ax: Any
) -> Figure:
    if len(plot_data.times) < 2:
        raise ValueError("A profile runs along time, and these data have none. Use plot.fill().")
    first_step, sample_name = plot_data.sample(sample)
    species_index = plot_data.species_index(species)
    selected = plot_data.steps(time)
    if time is None and len(selected) > _MOST_STEPS_UNCUT:
        selected = _middle(selected, _MOST_STEPS_DRAWN)
    start = int(selected.min())
    stop = int(selected.max()) + 1
    steps = slice(first_step + start, first_step + stop)
    if place is None:
        place_index = _default_place(plot_data, steps, species_index)
    else:
        place_index = plot_data.place_index(place)
    row, column = divmod(place_index, plot_data.observed.shape[3])
    selections = [
        array[steps, species_index, row, column]
        for array in (plot_data.observed, *plot_data.filled(with_std=True))
    ]
    total = 1.0 if plot_data.cube.total is None else plot_data.cube.total[steps, 0, row, column]
    observed, filled, std, total = dask.compute(*selections, total)

    panels = Panels.of(1, 1, (8.0, 3.2), ax)
    panel = panels.axes[0]
    x = plot_data.time_axis(panel, plot_data.times[start:stop])
    low, high = _prediction_interval(plot_data, species_index, filled, std, total)
    panel.fill_between(x, low, high, color=BLUE, alpha=0.25, linewidth=0, label="90% interval")
    is_short = len(x) < 300
    panel.plot(x, filled, color=BLUE, linewidth=1.1 if is_short else 0.7, label="Filled")
    panel.plot(x, observed, ".", color="0.1", markersize=5 if is_short else 2.5, label="Observed")
    if plot_data.is_logarithmic(species_index):
        panel.set_yscale("log")
        plain_log_ticks(panel.yaxis)
    title = comma_joined(plot_data.place_title(place_index), sample_name)
    panel.set_title(title, fontsize="medium", loc="left")
    panel.set_ylabel(plot_data.value_label(species_index))
    tidy_series(panel)
    return panels.figure


def gaps(plot_data: PlotData, ax: Any) -> Figure:
    axes = plot_data.layout.axes
    base_map = plot_data.map
    missing = np.isnan(plot_data.observed) & axes.inside.reshape(plot_data.observed.shape[2:])
    share_by_place, gap_counts = dask.compute(missing.mean(axis=(0, 1)), missing.sum(axis=(2, 3)))
    n_steps = len(plot_data.times)
    n_species = len(axes.species)
    # Shape (sample, step, species).
    percent = 100 * gap_counts.reshape(-1, n_steps, n_species) / axes.inside.sum()

    map_width, map_height = base_map.size()
    widths = [map_width]
    if n_steps > 1:
        widths.append(4.0)
    if n_species > 1:
        widths.append(1.8)
    bars_height = min(0.17 * n_species, 10)
    size = sum(widths) + 0.9 * len(widths) + 0.8, max(map_height, bars_height) + 0.9
    panels = Panels.of(1, len(widths), size, ax, width_ratios=widths)
    map_panel = panels.axes[0]
    colours = Colours(Normalize(0, 100), "YlOrBr")
    base_map.draw(map_panel, 100 * share_by_place.ravel(), colours)
    base_map.frame(map_panel)
    colours.bar(map_panel, "")
    map_panel.set_title("By place [%]", fontsize="medium")
    if n_steps > 1:
        _gaps_in_time(plot_data, panels.axes[1], percent.mean(axis=(0, 2)))
    if n_species > 1:
        species_panel = panels.axes[-1]
        species_panel.barh(range(n_species), percent.mean(axis=(0, 1)), color=BLUE)
        name_ticks(species_panel.yaxis, axes.species)
        species_panel.set(xlim=(0, 100), ylim=(n_species - 0.4, -0.6), xlabel="Missing [%]")
        species_panel.set_title("By species", fontsize="medium")
        tidy(species_panel)
    panels.heading(f"{percent.mean():.0f}% of the values in the domain are missing")
    return panels.figure


def _gaps_in_time(plot_data: PlotData, ax: Axes, percent: np.ndarray) -> None:
    run_length = -(-len(percent) // _MOST_STEPS_DRAWN)
    starts = np.arange(0, len(percent), run_length)
    means = np.add.reduceat(percent, starts) / np.diff(starts, append=len(percent))
    ax.fill_between(plot_data.time_axis(ax)[starts], means, step="mid", color=BLUE, linewidth=0)
    ax.set(ylim=(0, 100), ylabel="Missing [%]")
    title = f"By time, in runs of {run_length} steps" if run_length > 1 else "By time"
    ax.set_title(title, fontsize="medium")
    ax.margins(x=0)
    tidy(ax)
