"""Components, scores and the variance they explain."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from xstpca.layout.axes import Part
from xstpca.plot.data import PlotData, arranged, arranged_scores, as_list
from xstpca.plot.panels import (
    BLUE,
    PALETTE,
    RED,
    Colours,
    Panels,
    comma_joined,
    is_single,
    name_ticks,
    quantity,
    tidy,
)
from xstpca.plot.time_axes import phase_axis, phase_text

# How much is shown unless the caller chooses: as much as stays legible on one page.
_DEFAULT_MODES = 4
_DEFAULT_PANELS = 6
_DEFAULT_MAPS_PER_SIDE = 4
_DEFAULT_ROWS_OF_SCORES = 3


def components(plot_data: PlotData, modes: Any, species: Any, phases: Any, ax: Any) -> Figure:
    loadings = plot_data.model.modes.components(plot_data.layout.axes)
    if phases is not None and not {"phase", "place"} <= set(loadings.roles):
        raise ValueError("phases selects among maps through a cycle, and this model has none.")
    if "place" in loadings.roles:
        return _component_maps(plot_data, loadings, modes, species, phases, ax)
    if "phase" in loadings.roles:
        mode_indices = plot_data.mode_indices(modes, _DEFAULT_MODES)
        return _component_curves(plot_data, loadings, mode_indices, species, ax)
    mode_indices = plot_data.mode_indices(modes, 1 if is_single(ax) else _DEFAULT_MODES)
    return _component_bars(plot_data, loadings, mode_indices, species, ax)


def _nearest_phases(
    fitted_phases: np.ndarray, phases: Any, period: str | None, n_default: int
) -> list[int]:
    """The positions in ``fitted_phases`` nearest to ``phases``, without repeats."""
    if phases is None:
        # Four even steps: round a cycle (a year's from mid-January), or else from end to end.
        start = 1 / 24 if period == "year" else 0
        phases = (start + np.arange(4) / (4 if period else 3))[:n_default]
    wanted = np.array(as_list(phases))
    are_numbers = wanted.dtype.kind in "iuf" and wanted.size > 0
    if not are_numbers or not np.all((wanted >= 0) & (wanted <= 1)):
        raise ValueError(f"phases must be shares of the cycle, from 0 to 1, not {phases!r}.")
    distances = np.abs(wanted[:, None] - fitted_phases)
    if period:
        distances = np.minimum(distances, 1 - distances)
    return list(dict.fromkeys(distances.argmin(axis=1)))


def _component_maps(
    plot_data: PlotData, loadings: Part, modes: Any, species: Any, phases: Any, ax: Any
) -> Figure:
    """A row of maps for each mode, and a column for each species and phase."""
    values = arranged(loadings, "mode", "phase", "species", "place")
    n_default = 1 if is_single(ax) else _DEFAULT_MAPS_PER_SIDE
    period = plot_data.params.get("period")
    fitted_phases = loadings.coords.get("phase")
    if fitted_phases is None:
        phase_indices = [0]
    else:
        phase_indices = _nearest_phases(fitted_phases, phases, period, n_default)
    n_species = n_default if len(phase_indices) == 1 else 1

    columns = []
    column_titles = []
    for species_index in plot_data.species_indices(species, n_species):
        for phase_index in phase_indices:
            when = "" if fitted_phases is None else phase_text(fitted_phases[phase_index], period)
            columns.append((phase_index, species_index))
            column_titles.append(comma_joined(plot_data.species_title(species_index), when))
    n_modes = _DEFAULT_PANELS if len(columns) == 1 and not is_single(ax) else n_default
    mode_indices = plot_data.mode_indices(modes, n_modes)
    row_titles = [plot_data.mode_title(mode) for mode in mode_indices]

    shown = np.array([[values[mode][column] for column in columns] for mode in mode_indices])
    if len(columns) == 1 or len(mode_indices) == 1:
        titles = [comma_joined(row, column) for row in row_titles for column in column_titles]
        maps = shown.reshape(len(titles), -1)
        return plot_data.map.on_shared_scale(maps, titles, "Loading", ax).figure
    return _facets(plot_data, shown, row_titles, column_titles, ax)


def _facets(
    plot_data: PlotData,
    values: np.ndarray,
    row_titles: list[str],
    column_titles: list[str],
    ax: Any,
) -> Figure:
    """Maps by row and column, each row on a scale of its own."""
    base_map = plot_data.map
    width, height = base_map.size(5.0)
    size = len(column_titles) * (width + 0.2) + 2.0, len(row_titles) * (height + 0.12) + 0.6
    panels = Panels.of(len(row_titles), len(column_titles), size, ax, layout=base_map.layout)
    for row_panels, row_values, row_title in zip(panels.grid, values, row_titles, strict=True):
        colours = Colours.diverging(row_values)
        for panel, map_values in zip(row_panels, row_values, strict=True):
            base_map.draw(panel, map_values, colours)
        colours.bar(row_panels, row_title)
    for panel, title in zip(panels.grid[0], column_titles, strict=True):
        panel.set_title(title, fontsize="medium")
    base_map.frame_all(panels)
    return panels.figure


def _component_curves(
    plot_data: PlotData, loadings: Part, mode_indices: list[int], species: Any, ax: Any
) -> Figure:
    """A panel for each species, with a curve through the cycle for each mode."""
    values = arranged(loadings, "species", "mode", "phase")
    species_indices = plot_data.species_indices(species, 1 if is_single(ax) else _DEFAULT_PANELS)
    is_alone = len(species_indices) == 1
    panels = Panels.wrapped(len(species_indices), (5.4, 3.0) if is_alone else (3.6, 3.0), ax)
    for panel, species_index in zip(panels.axes, species_indices, strict=True):
        for mode in mode_indices:
            style: dict[str, Any] = {
                "color": PALETTE[mode % len(PALETTE)],
                "label": plot_data.mode_title(mode, species_index),
            }
            panel.plot(loadings.coords["phase"], values[species_index, mode], **style)
        tidy(panel, zero=True)
        phase_axis(panel, plot_data.params.get("period"))
        panel.set_title(plot_data.species_title(species_index), fontsize="medium")
        panel.set_ylabel("Loading" if panels.is_left(panel) else "")
        _legend_below(panel, min(len(mode_indices), 4 if is_alone else 2))
    return panels.figure


def _legend_below(ax: Axes, columns: int) -> None:
    look: dict[str, Any] = {
        "frameon": False,
        "fontsize": "small",
        "columnspacing": 1.2,
        "handlelength": 1.5,
    }
    ax.legend(loc="upper center", bbox_to_anchor=(0.5, -0.1), ncols=columns, **look)


def _component_bars(
    plot_data: PlotData, loadings: Part, mode_indices: list[int], species: Any, ax: Any
) -> Figure:
    """A panel for each mode, with a bar for each species."""
    names = plot_data.layout.axes.species
    species_indices = plot_data.species_indices(species, len(names))
    values = arranged(loadings, "mode", "species")[np.ix_(mode_indices, species_indices)]
    width = 2.6 if len(mode_indices) < 3 else 2.0
    height = float(np.clip(0.2 * len(species_indices) + 0.4, 1.8, 12.4))
    panels = Panels.wrapped(len(mode_indices), (width, height), ax, max_columns=4)
    limit = 1.08 * np.abs(values).max() or 1.0
    for panel, mode, row in zip(panels.axes, mode_indices, values, strict=True):
        panel.barh(range(len(row)), row, color=[RED if value > 0 else BLUE for value in row])
        panel.axvline(0, color="0.3", linewidth=0.8)
        name_ticks(panel.yaxis, [names[k] for k in species_indices])
        panel.set(
            xlim=(-limit, limit), ylim=(len(row) - 0.4, -0.6), xlabel="Loading", axisbelow=True
        )
        panel.set_title(plot_data.mode_title(mode), fontsize="medium")
        panel.tick_params(labelleft=panels.is_left(panel))
        panel.grid(axis="y", color="0.92")
        tidy(panel)
    return panels.figure


def scores(plot_data: PlotData, modes: Any, species: Any, time: Any, ax: Any) -> Figure:
    all_scores = plot_data.model.modes.scores(plot_data.layout.axes)
    is_by_species = "species" in all_scores.roles
    if species is not None and not is_by_species:
        raise ValueError("All species share these scores. Leave species out.")
    species_index = plot_data.species_index(species)
    values = arranged_scores(all_scores)[..., species_index]
    units = plot_data.working_units(species_index if is_by_species else None)
    label = quantity("Score", units, 18)
    heading = plot_data.species_title(species_index) if is_by_species else ""
    if "place" not in all_scores.roles:
        if time is not None:
            raise ValueError("time selects a map of scores, and these do not vary by place.")
        mode_indices = plot_data.mode_indices(modes, _DEFAULT_MODES)
        return _series(plot_data, all_scores, values[:, 0], mode_indices, label, ax)

    maps_alone = time is not None or len(values) == 1 or is_single(ax)
    n_default = _DEFAULT_PANELS if maps_alone else _DEFAULT_ROWS_OF_SCORES
    mode_indices = plot_data.mode_indices(modes, 1 if is_single(ax) else n_default)
    titles = [plot_data.mode_title(mode, species_index) for mode in mode_indices]
    if maps_alone:
        rows, when = _score_rows_at(plot_data, all_scores, time)
        means = _mean(values[rows][..., mode_indices], axis=0).T
        titles = [title + when for title in titles]
        panels = plot_data.map.on_separate_scales(means, titles, [label] * len(means), ax)
    else:
        panels = _maps_and_series(
            plot_data, all_scores, values[..., mode_indices], titles, label, ax
        )
    panels.heading(heading)
    return panels.figure


def _mean(values: np.ndarray, axis: int) -> np.ndarray:
    """The mean over what is not NaN, without the warning of ``np.nanmean`` where all is."""
    count = np.isfinite(values).sum(axis=axis)
    return np.asarray(np.nansum(values, axis=axis) / np.where(count, count, np.nan))


def _spread(values: np.ndarray) -> np.ndarray:
    """The 10th, 50th and 90th percentile of each row."""
    is_finite = np.isfinite(values)
    has_values = is_finite.any(axis=1)
    percentile: Any = np.percentile if is_finite.all() else np.nanpercentile
    percentiles = np.full((3, len(values)), np.nan)
    percentiles[:, has_values] = percentile(values[has_values], [10, 50, 90], axis=1)
    return percentiles


def _score_rows_at(plot_data: PlotData, all_scores: Part, time: Any) -> tuple[Any, str]:
    """The steps or cycles that ``time`` selects, and words for them to end a title."""
    if time is None:
        return slice(None), ", mean" if len(arranged_scores(all_scores)) > 1 else ""
    steps = plot_data.steps(time)
    ends = [plot_data.time_text(step) for step in steps[[0, -1]]]
    rows = steps
    record = plot_data.layout.axes.time
    if all_scores.period is not None and record is not None:
        cycle_of_step, _ = record.cycles(all_scores.period)
        rows = np.flatnonzero(np.isin(all_scores.coords["cycle"], cycle_of_step[steps]))
        n_characters = len("YYYY" if all_scores.period == "year" else "YYYY-MM-DD")
        ends = [date[:n_characters] for date in ends]
    return rows, "\n" + " to ".join(dict.fromkeys(ends))


def _line_style(n_points: int) -> dict[str, Any]:
    return {
        "marker": "o" if n_points <= 40 else "",
        "markersize": 3.5,
        "linewidth": 1.3 if n_points < 400 else 0.6,
    }


def _series(
    plot_data: PlotData,
    all_scores: Part,
    values: np.ndarray,
    mode_indices: list[int],
    label: str,
    ax: Any,
) -> Figure:
    """A panel for each mode, or all modes in the one panel given."""
    n_panels = 1 if is_single(ax) else len(mode_indices)
    panels = Panels.of(n_panels, 1, (7.0, 1.5 * n_panels + 0.8), ax, sharex=True)
    for k, mode in enumerate(mode_indices):
        panel = panels.axes[k % n_panels]
        title = plot_data.mode_title(mode)
        style: dict[str, Any] = _line_style(len(values)) | {
            "color": PALETTE[mode % len(PALETTE)],
            "label": title,
        }
        if plot_data.labels.roles.sample is not None:
            style |= {"linestyle": "", "marker": "o"}
        panel.plot(plot_data.score_axis(panel, all_scores), values[:, mode], **style)
        panel.set_ylabel(label)
        tidy(panel, zero=True)
        if n_panels == len(mode_indices):
            panel.set_title(title, fontsize="medium", loc="left")
        if not panels.is_bottom(panel):
            panel.set_xlabel("")
    if n_panels < len(mode_indices):
        panels.axes[0].legend(fontsize="small")
    panels.figure.align_ylabels(panels.axes)
    return panels.figure


def _maps_and_series(
    plot_data: PlotData,
    all_scores: Part,
    values: np.ndarray,
    titles: list[str],
    label: str,
    ax: Any,
) -> Panels:
    """For each mode, a map of its mean over time and the course of its spread over places."""
    base_map = plot_data.map
    width, height = base_map.size(5.5)
    size = width + 6.8, len(titles) * (height + 0.5) + 0.4
    panels = Panels.of(len(titles), 2, size, ax, width_ratios=[width, 4.2])
    for k, (map_panel, series_panel) in enumerate(panels.grid):
        means = _mean(values[..., k], axis=0)
        colours = Colours.diverging(means)
        base_map.draw(map_panel, means, colours)
        base_map.frame(map_panel, bottom=panels.is_bottom(map_panel))
        colours.bar(map_panel, "")
        map_panel.set_title(f"{titles[k]}, mean", fontsize="medium")
        low, median, high = _spread(values[:, np.isfinite(means), k])
        x = plot_data.score_axis(series_panel, all_scores)
        series_panel.fill_between(x, low, high, color=BLUE, alpha=0.25, linewidth=0)
        series_panel.plot(x, median, color=BLUE, **_line_style(len(x)))
        series_panel.set_ylabel(label)
        if not panels.is_bottom(series_panel):
            series_panel.set_xlabel("")
        tidy(series_panel, zero=True)
    panels.grid[0, 1].set_title("Median and central 80% of places", fontsize="medium")
    return panels


def scree(plot_data: PlotData, species: Any, ax: Any) -> Figure:
    percent = 100 * plot_data.variance_shares
    n_modes, n_columns = percent.shape
    is_by_species = n_columns > 1
    if species is not None and not is_by_species and len(plot_data.layout.axes.species) > 1:
        raise ValueError("All species share these modes. Leave species out.")
    species_indices = plot_data.species_indices(species, min(n_columns, len(PALETTE)))
    panels = Panels.of(1, 1, (5.2, 3.4), ax)
    panel = panels.axes[0]
    numbers = np.arange(1, n_modes + 1)
    bar_width = 0.8 / len(species_indices)
    for k, species_index in enumerate(species_indices):
        colour = PALETTE[k % len(PALETTE)]
        name = plot_data.species_title(species_index) if is_by_species else "Each mode"
        heights = percent[:, species_index]
        centres = numbers - 0.4 + (k + 0.5) * bar_width
        panel.bar(centres, heights, bar_width, color=colour, label=name)
        look: dict[str, Any] = {
            "color": "0.2" if len(species_indices) == 1 else colour,
            "label": "" if k else "Cumulative",
        }
        panel.plot(numbers, heights.cumsum(), "o-", markersize=3.5, linewidth=1, **look)
    panel.xaxis.set_major_locator(MaxNLocator(10, integer=True, min_n_ticks=1))
    top = max(100, percent.sum(axis=0).max()) + 3
    panel.set(
        xlabel="Mode", ylabel="Explained variance [%]", xlim=(0.4, n_modes + 0.6), ylim=(0, top)
    )
    panel.legend(
        frameon=False, fontsize="small", loc="lower center", bbox_to_anchor=(0.5, 1), ncols=4
    )
    tidy(panel)
    return panels.figure
