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
from xstpca.plot.panels import BLUE, Colours, Panels, name_ticks, plain_log_ticks, quantity, tidy
from xstpca.validation.metrics import Z90

# Steps looked at to choose one to show: a short run of lazy data, or a spread of data in memory.
_LAZY_STEPS, _EAGER_STEPS = 6, 200
_PROFILE_STEPS = 400


def _flat(values: Any) -> np.ndarray:
    return np.asarray(values, float).reshape(*values.shape[:-2], -1)


def _telling(missing: np.ndarray) -> int:
    """Where the share missing best shows what a fill does: some of both."""
    return int(np.argmin(np.abs(missing - 0.45) + (missing == 0) / 2 + (missing == 1)))


def _defaults(plot_data: PlotData, steps: np.ndarray, species: Any) -> tuple[int, int]:
    """A step among ``steps`` and a species, chosen for their gaps unless given."""
    kinds = [plot_data.one_species(species)] if species is not None else plot_data.species(None, 64)
    if plot_data.cube.is_lazy:
        steps = steps[max(0, (len(steps) - _LAZY_STEPS) // 2) :][:_LAZY_STEPS]
        kinds = kinds[:1] if plot_data.layout.axes.space.is_dense else kinds
    else:
        steps = steps[:: -(-len(steps) // _EAGER_STEPS)]
    if len(steps) * len(kinds) == 1:
        return int(steps[0]), kinds[0]
    inside = plot_data.layout.axes.inside.reshape(plot_data.observed.shape[2:])
    counts = [
        (np.isnan(plot_data.observed[step][kinds]) & inside).sum(axis=(1, 2)) for step in steps
    ]
    step, kind = divmod(_telling(np.ravel(dask.compute(*counts)) / inside.sum()), len(kinds))
    return int(steps[step]), kinds[kind]


def fill(plot_data: PlotData, time: Any, species: Any, sample: Any, ax: Any) -> Figure:
    first, sample_name = plot_data.sample(sample)
    steps = []
    for label in as_list(time) or [None]:
        step, kind = _defaults(plot_data, first + plot_data.steps(label), species)
        steps.append(step)
        species = plot_data.layout.axes.species[kind]
    layers = [own[steps, kind] for own in (plot_data.observed, *plot_data.filled(with_std=True))]
    seen, filled, std = map(_flat, dask.compute(*layers))
    chart, inside = plot_data.map, plot_data.layout.axes.inside
    width, height = chart.size()
    size = 3 * (width + 0.25) + 1.0, len(steps) * (height + 0.35) + 1.3
    panels = Panels.of(len(steps), 3, size, ax, layout=chart.layout)
    logs = plot_data.layout.scaling.transforms[kind] in ("log", "log10")
    colours, errors = Colours.sequential(filled[:, inside], logs), Colours.from_zero(std)
    for k, row in enumerate(panels.grid):
        when = plot_data.time_text(steps[k] - first) if plot_data.has_time else ""
        titles = ", ".join(filter(None, ["Observed", when])), "Filled", "Expected error"
        maps = zip(row, (seen, filled, std), (colours, colours, errors), titles, strict=True)
        for own, values, scale, title in maps:
            chart.draw(own, values[k], scale)
            own.set_title(title, fontsize="medium")
    chart.frame_all(panels)
    colours.bar(panels.grid[:, :2], plot_data.value_label(kind, 60), below=True)
    errors.bar(
        panels.grid[:, 2],
        quantity("standard deviation", model_units(plot_data.layout, kind)),
        below=True,
    )
    panels.heading(sample_name)
    return panels.figure


def _band(plot_data: PlotData, kind: int, filled: np.ndarray, std: np.ndarray, total: Any) -> Any:
    """The 90% interval, made on the scale where errors are normal and brought back."""
    name, reach = plot_data.layout.scaling.transforms[kind], Z90 * np.array([-std, std])
    with np.errstate(divide="ignore", invalid="ignore"):
        if name is None:
            return filled + reach * total
        transform = TRANSFORMS[name]
        return transform.inverse(transform.forward(filled / total) + reach) * total


def _usual_place(plot_data: PlotData, steps: slice, kind: int) -> int:
    """A place with gaps to show. Of lazy data or a grid, the one nearest to the middle."""
    axes = plot_data.layout.axes
    inside = np.flatnonzero(axes.inside)
    if plot_data.cube.is_lazy or axes.space.is_dense:
        points = axes.space.points(inside)
        return int(inside[np.linalg.norm(points - points.mean(axis=0), axis=1).argmin()])
    missing = np.isnan(plot_data.observed[steps, kind, :, 0]).mean(axis=0)
    return int(inside[_telling(missing[inside])])


def profile(
    plot_data: PlotData, place: Any, time: Any, species: Any, sample: Any, ax: Any
) -> Figure:
    if len(plot_data.times) < 2:
        raise ValueError("A profile runs along time, and these data have none. Use plot.fill().")
    (first, sample_name), kind = plot_data.sample(sample), plot_data.one_species(species)
    chosen = plot_data.steps(time)
    if time is None and len(chosen) > 1.5 * _PROFILE_STEPS:
        chosen = chosen[(len(chosen) - _PROFILE_STEPS) // 2 :][:_PROFILE_STEPS]
    steps = slice(first + int(chosen.min()), first + int(chosen.max()) + 1)
    place = _usual_place(plot_data, steps, kind) if place is None else plot_data.place(place)
    row, column = divmod(place, plot_data.observed.shape[3])
    layers = [
        own[steps, kind, row, column] for own in (plot_data.observed, *plot_data.filled(True))
    ]
    total = 1.0 if plot_data.cube.total is None else plot_data.cube.total[steps, 0, row, column]
    seen, filled, std, total = dask.compute(*layers, total)
    panels = Panels.of(1, 1, (8.0, 3.2), ax)
    own = panels.axes[0]
    x = plot_data.time_axis(own, plot_data.times[steps.start - first : steps.stop - first])
    own.fill_between(
        x,
        *_band(plot_data, kind, filled, std, total),
        color=BLUE,
        alpha=0.25,
        linewidth=0,
        label="90% interval",
    )
    own.plot(x, filled, color=BLUE, linewidth=1.1 if len(x) < 300 else 0.7, label="Filled")
    own.plot(x, seen, ".", color="0.1", markersize=5 if len(x) < 300 else 2.5, label="Observed")
    if plot_data.layout.scaling.transforms[kind] in ("log", "log10"):
        own.set_yscale("log")
        plain_log_ticks(own.yaxis)
    own.set_title(
        ", ".join(filter(None, [plot_data.place_title(place), sample_name])),
        fontsize="medium",
        loc="left",
    )
    own.set_ylabel(plot_data.value_label(kind))
    own.margins(x=0.01)
    own.legend(frameon=False, fontsize="small", loc="upper left", bbox_to_anchor=(1, 1))
    tidy(own)
    return panels.figure


def gaps(plot_data: PlotData, ax: Any) -> Figure:
    axes, chart = plot_data.layout.axes, plot_data.map
    missing = np.isnan(plot_data.observed) & axes.inside.reshape(plot_data.observed.shape[2:])
    by_place, by_step = dask.compute(missing.mean(axis=(0, 1)), missing.sum(axis=(2, 3)))
    by_step = 100 * by_step.reshape(-1, len(plot_data.times), len(axes.species)) / axes.inside.sum()
    (width, height), has_time, has_species = (
        chart.size(),
        len(plot_data.times) > 1,
        len(axes.species) > 1,
    )
    widths = [width, *[4.0] * has_time, *[1.8] * has_species]
    size = (
        sum(widths) + 0.9 * len(widths) + 0.8,
        max(height, min(0.17 * len(axes.species), 10)) + 0.9,
    )
    panels = Panels.of(1, len(widths), size, ax, width_ratios=widths)
    colours, first = Colours(Normalize(0, 100), "YlOrBr"), panels.axes[0]
    chart.draw(first, 100 * by_place.ravel(), colours)
    chart.frame(first)
    colours.bar(first, "")
    first.set_title("By place [%]", fontsize="medium")
    if has_time:
        _gaps_in_time(plot_data, panels.axes[1], by_step.mean(axis=(0, 2)))
    if has_species:
        last = panels.axes[-1]
        last.barh(range(len(axes.species)), by_step.mean(axis=(0, 1)), color=BLUE)
        name_ticks(last.yaxis, axes.species)
        last.set(xlim=(0, 100), ylim=(len(axes.species) - 0.4, -0.6), xlabel="Missing [%]")
        last.set_title("By species", fontsize="medium")
        tidy(last)
    panels.heading(f"{by_step.mean():.0f}% of the values in the domain are missing")
    return panels.figure


def _gaps_in_time(plot_data: PlotData, ax: Axes, percent: np.ndarray) -> None:
    run = -(-len(percent) // 400)
    starts = np.arange(0, len(percent), run)
    means = np.add.reduceat(percent, starts) / np.diff(starts, append=len(percent))
    ax.fill_between(plot_data.time_axis(ax)[starts], means, step="mid", color=BLUE, linewidth=0)
    ax.set(ylim=(0, 100), ylabel="Missing [%]")
    ax.set_title("By time" + (f", in runs of {run} steps" if run > 1 else ""), fontsize="medium")
    ax.margins(x=0)
    tidy(ax)
