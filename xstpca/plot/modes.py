"""Components, scores and the variance they explain."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from xstpca.layout.axes import Part
from xstpca.plot.clocks import phase_axis, phase_text
from xstpca.plot.data import PlotData, arranged, arranged_units, as_list
from xstpca.plot.panels import (
    BLUE,
    PALETTE,
    RED,
    Colours,
    Panels,
    is_single,
    name_ticks,
    quantity,
    tidy,
)


def components(plot_data: PlotData, modes: Any, species: Any, phases: Any, ax: Any) -> Figure:
    part = plot_data.model.modes.components(plot_data.layout.axes)
    if phases is not None and not {"phase", "place"} <= set(part.roles):
        raise ValueError("phases selects among maps through a cycle, and this model has none.")
    if "place" in part.roles:
        return _component_maps(plot_data, part, modes, species, phases, ax)
    if "phase" in part.roles:
        return _curves(plot_data, part, plot_data.modes(modes, 4), species, ax)
    return _loadings(
        plot_data, part, plot_data.modes(modes, 1 if is_single(ax) else 4), species, ax
    )


def _nearest_phases(known: np.ndarray, phases: Any, period: str | None, most: int) -> list[int]:
    if phases is None:
        start = 1 / 24 if period == "year" else 0
        phases = (start + np.arange(4) / (4 if period else 3))[:most]
    wanted = np.array(as_list(phases))
    if (
        wanted.dtype.kind not in "iuf"
        or not wanted.size
        or not np.all((wanted >= 0) & (wanted <= 1))
    ):
        raise ValueError(f"phases must be shares of the cycle, from 0 to 1, not {phases!r}.")
    apart = np.abs(wanted[:, None] - known)
    return list(dict.fromkeys((np.minimum(apart, 1 - apart) if period else apart).argmin(axis=1)))


def _component_maps(
    plot_data: PlotData, part: Part, modes: Any, species: Any, phases: Any, ax: Any
) -> Figure:
    values, most = arranged(part, "mode", "phase", "species", "place"), 1 if is_single(ax) else 4
    period, known = plot_data.params.get("period"), part.coords.get("phase")
    at = [0] if known is None else _nearest_phases(known, phases, period, most)
    kinds = plot_data.species(species, most if len(at) == 1 else 1)
    columns = [(phase, kind) for kind in kinds for phase in at]
    titles = [
        ", ".join(
            filter(
                None,
                [
                    plot_data.species_title(kind),
                    "" if known is None else phase_text(known[phase], period),
                ],
            )
        )
        for phase, kind in columns
    ]
    rows = plot_data.modes(modes, 6 if len(columns) == 1 and most > 1 else most)
    shown = np.array([[values[mode, phase, kind] for phase, kind in columns] for mode in rows])
    if len(columns) == 1 or len(rows) == 1:
        names = [
            ", ".join(filter(None, [plot_data.mode_title(k), own])) for k in rows for own in titles
        ]
        return plot_data.map.several(shown.reshape(len(names), -1), names, "Loading", ax).figure
    return _facets(plot_data, shown, [plot_data.mode_title(mode) for mode in rows], titles, ax)


def _facets(
    plot_data: PlotData, values: np.ndarray, rows: list[str], columns: list[str], ax: Any
) -> Figure:
    """Maps by row and column, each row on a scale of its own."""
    chart = plot_data.map
    width, height = chart.size(5.0)
    size = len(columns) * (width + 0.2) + 2.0, len(rows) * (height + 0.12) + 0.6
    panels = Panels.of(len(rows), len(columns), size, ax, layout=chart.layout)
    for axes, maps, name in zip(panels.grid, values, rows, strict=True):
        colours = Colours.diverging(maps)
        for own, one in zip(axes, maps, strict=True):
            chart.draw(own, one, colours)
        colours.bar(axes, name)
    for own, title in zip(panels.grid[0], columns, strict=True):
        own.set_title(title, fontsize="medium")
    chart.frame_all(panels)
    return panels.figure


def _curves(plot_data: PlotData, part: Part, modes: list[int], species: Any, ax: Any) -> Figure:
    values = arranged(part, "species", "mode", "phase")
    kinds = plot_data.species(species, 1 if is_single(ax) else 6)
    panels = Panels.wrapped(len(kinds), (5.4, 3.0) if len(kinds) == 1 else (3.6, 3.0), ax)
    for own, kind in zip(panels.axes, kinds, strict=True):
        for mode in modes:
            style: dict[str, Any] = {
                "color": PALETTE[mode % len(PALETTE)],
                "label": plot_data.mode_title(mode, kind),
            }
            own.plot(part.coords["phase"], values[kind, mode], **style)
        tidy(own, zero=True)
        phase_axis(own, plot_data.params.get("period"))
        own.set_title(plot_data.species_title(kind), fontsize="medium")
        own.set_ylabel("Loading" if panels.is_left(own) else "")
        _legend_below(own, min(len(modes), 4 if len(kinds) == 1 else 2))
    return panels.figure


def _legend_below(ax: Axes, columns: int) -> None:
    look: dict[str, Any] = {
        "frameon": False,
        "fontsize": "small",
        "columnspacing": 1.2,
        "handlelength": 1.5,
    }
    ax.legend(loc="upper center", bbox_to_anchor=(0.5, -0.1), ncols=columns, **look)


def _loadings(plot_data: PlotData, part: Part, modes: list[int], species: Any, ax: Any) -> Figure:
    names = plot_data.layout.axes.species
    kinds = plot_data.species(species, len(names))
    values = arranged(part, "mode", "species")[np.ix_(modes, kinds)]
    height = float(np.clip(0.2 * len(kinds) + 0.4, 1.8, 12.4))
    panels = Panels.wrapped(len(modes), (2.6 if len(modes) < 3 else 2.0, height), ax, 4)
    limit = 1.08 * np.abs(values).max() or 1.0
    for own, mode, row in zip(panels.axes, modes, values, strict=True):
        own.barh(range(len(row)), row, color=[RED if value > 0 else BLUE for value in row])
        own.axvline(0, color="0.3", linewidth=0.8)
        name_ticks(own.yaxis, [names[kind] for kind in kinds])
        own.set(xlim=(-limit, limit), ylim=(len(row) - 0.4, -0.6), xlabel="Loading", axisbelow=True)
        own.set_title(plot_data.mode_title(mode), fontsize="medium")
        own.tick_params(labelleft=panels.is_left(own))
        own.grid(axis="y", color="0.92")
        tidy(own)
    return panels.figure


def scores(plot_data: PlotData, modes: Any, species: Any, time: Any, ax: Any) -> Figure:
    part = plot_data.model.modes.scores(plot_data.layout.axes)
    if species is not None and "species" not in part.roles:
        raise ValueError("All species share these scores. Leave species out.")
    kind = plot_data.one_species(species)
    values = arranged_units(part)[..., kind]
    own_species = kind if "species" in part.roles else None
    label = quantity("Score", plot_data.working_units(own_species), 18)
    heading = "" if own_species is None else plot_data.species_title(kind)
    if "place" not in part.roles:
        if time is not None:
            raise ValueError("time selects a map of scores, and these do not vary by place.")
        return _series(plot_data, part, values[:, 0], plot_data.modes(modes, 4), label, ax)
    maps_alone = time is not None or len(values) == 1 or is_single(ax)
    chosen = plot_data.modes(modes, 1 if is_single(ax) else 6 if maps_alone else 3)
    titles = [plot_data.mode_title(mode, kind) for mode in chosen]
    if not maps_alone:
        panels = _maps_and_series(plot_data, part, values[..., chosen], titles, label, ax)
    else:
        units, when = _units_at(plot_data, part, time)
        means = _mean(values[units][..., chosen], axis=0).T
        panels = plot_data.map.each(means, [own + when for own in titles], [label] * len(means), ax)
    panels.heading(heading)
    return panels.figure


def _mean(values: np.ndarray, axis: int) -> np.ndarray:
    count = np.isfinite(values).sum(axis=axis)
    return np.asarray(np.nansum(values, axis=axis) / np.where(count, count, np.nan))


def _spread(values: np.ndarray) -> np.ndarray:
    """The 10th, 50th and 90th percentile of each row."""
    found, known = np.full((3, len(values)), np.nan), np.isfinite(values)
    percentile: Any = np.percentile if known.all() else np.nanpercentile
    found[:, known.any(axis=1)] = percentile(values[known.any(axis=1)], [10, 50, 90], axis=1)
    return found


def _units_at(plot_data: PlotData, part: Part, time: Any) -> tuple[Any, str]:
    """The steps or cycles that ``time`` selects, and words for them to end a title."""
    if time is None:
        return slice(None), ", mean" if len(arranged_units(part)) > 1 else ""
    steps, clock = plot_data.steps(time), plot_data.layout.axes.time
    ends = [plot_data.time_text(step) for step in steps[[0, -1]]]
    if part.period is not None and clock is not None:
        steps = np.flatnonzero(np.isin(part.coords["cycle"], clock.cycles(part.period)[0][steps]))
        ends = [own[: 4 if part.period == "year" else 10] for own in ends]
    return steps, "\n" + " to ".join(dict.fromkeys(ends))


def _line(count: int) -> dict[str, Any]:
    return {
        "marker": "o" if count <= 40 else "",
        "markersize": 3.5,
        "linewidth": 1.3 if count < 400 else 0.6,
    }


def _series(
    plot_data: PlotData, part: Part, values: np.ndarray, modes: list[int], label: str, ax: Any
) -> Figure:
    """A panel for each mode, or all modes in the one panel given."""
    rows = 1 if is_single(ax) else len(modes)
    panels = Panels.of(rows, 1, (7.0, 1.5 * rows + 0.8), ax, sharex=True)
    for k, mode in enumerate(modes):
        own, title = panels.axes[k % rows], plot_data.mode_title(mode)
        style: dict[str, Any] = _line(len(values)) | {
            "color": PALETTE[mode % len(PALETTE)],
            "label": title,
        }
        if plot_data.labels.roles.sample is not None:
            style |= {"linestyle": "", "marker": "o"}
        own.plot(plot_data.unit_axis(own, part), values[:, mode], **style)
        own.set_ylabel(label)
        tidy(own, zero=True)
        if rows == len(modes):
            own.set_title(title, fontsize="medium", loc="left")
        if not panels.is_bottom(own):
            own.set_xlabel("")
    if rows < len(modes):
        panels.axes[0].legend(fontsize="small")
    panels.figure.align_ylabels(panels.axes)
    return panels.figure


def _maps_and_series(
    plot_data: PlotData, part: Part, values: np.ndarray, titles: list[str], label: str, ax: Any
) -> Panels:
    """For each mode, a map of its mean over time and the course of its spread over places."""
    chart = plot_data.map
    width, height = chart.size(5.5)
    size = width + 6.8, len(titles) * (height + 0.5) + 0.4
    panels = Panels.of(len(titles), 2, size, ax, width_ratios=[width, 4.2])
    for k, (left, right) in enumerate(panels.grid):
        means = _mean(values[..., k], axis=0)
        colours = Colours.diverging(means)
        chart.draw(left, means, colours)
        chart.frame(left, bottom=panels.is_bottom(left))
        colours.bar(left, "")
        left.set_title(f"{titles[k]}, mean", fontsize="medium")
        low, middle, high = _spread(values[:, np.isfinite(means), k])
        x = plot_data.unit_axis(right, part)
        right.fill_between(x, low, high, color=BLUE, alpha=0.25, linewidth=0)
        right.plot(x, middle, color=BLUE, **_line(len(x)))
        right.set_ylabel(label)
        if not panels.is_bottom(right):
            right.set_xlabel("")
        tidy(right, zero=True)
    panels.grid[0, 1].set_title("Median and central 80% of places", fontsize="medium")
    return panels


def scree(plot_data: PlotData, species: Any, ax: Any) -> Figure:
    shares = 100 * plot_data.variance_shares
    if species is not None and shares.shape[1] == 1 and len(plot_data.layout.axes.species) > 1:
        raise ValueError("All species share these modes. Leave species out.")
    kinds = plot_data.species(species, min(shares.shape[1], len(PALETTE)))
    panels = Panels.of(1, 1, (5.2, 3.4), ax)
    own, numbers, width = panels.axes[0], np.arange(1, len(shares) + 1), 0.8 / len(kinds)
    for k, kind in enumerate(kinds):
        colour, alone = PALETTE[k % len(PALETTE)], len(kinds) == 1
        name = plot_data.species_title(kind) if shares.shape[1] > 1 else "Each mode"
        own.bar(numbers - 0.4 + (k + 0.5) * width, shares[:, kind], width, color=colour, label=name)
        look: dict[str, Any] = {
            "color": "0.2" if alone else colour,
            "label": "" if k else "Cumulative",
        }
        own.plot(numbers, shares[:, kind].cumsum(), "o-", markersize=3.5, linewidth=1, **look)
    own.xaxis.set_major_locator(MaxNLocator(10, integer=True, min_n_ticks=1))
    top = max(100, shares.sum(axis=0).max()) + 3
    own.set(
        xlabel="Mode", ylabel="Explained variance [%]", xlim=(0.4, len(shares) + 0.6), ylim=(0, top)
    )
    own.legend(
        frameon=False, fontsize="small", loc="lower center", bbox_to_anchor=(0.5, 1), ncols=4
    )
    tidy(own)
    return panels.figure
