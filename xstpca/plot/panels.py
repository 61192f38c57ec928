"""Figures, their panels, their colours and their text."""

from __future__ import annotations

import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter, StrMethodFormatter

from xstpca.layout.text import plain

# Okabe and Ito's colours, which stay apart under colour blindness.
PALETTE = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#f0e442", "#555555")
BLUE, RED = PALETTE[:2]
GREY = "0.45"
# The percentile at which colours end, so that a few extremes do not wash out the rest.
_CLIP_PERCENTILE = 99.5
# Of this many values or fewer, that percentile would cut off one at most, so none is clipped.
_MOST_UNCLIPPED = 200
# A log colour scale is worth its odd ticks only over more than a decade.
_LOG_SCALE_RATIO = 10
# Ticks at 1, 2 and 5 would crowd a log axis of two decades or more.
_DECADE_TICKS_RATIO = 100
# Between these, plain decimals are short enough to stand in for powers of ten.
_PLAIN_TICKS_FROM = 1e-3
_PLAIN_TICKS_TO = 1e4
# Enough choices for an error message to show what they look like.
_MOST_LISTED = 12


def literal(text: Any, width: int = 40) -> str:
    """Text from a user's file, cut to ``width``, that matplotlib will show as it is."""
    text = plain(text)
    text = text if len(text) <= width else text[: width - 1] + "…"
    # Legends drop labels that start with an underscore.
    return (" " if text.startswith("_") else "") + text.replace("$", r"\$")


def no_such(noun: str, label: Any, names: Sequence[str]) -> ValueError:
    choices = ", ".join(names[:_MOST_LISTED]) + (", ..." if len(names) > _MOST_LISTED else "")
    return ValueError(f"There is no {noun} {label!r}. Choose from: {choices}.")


def quantity(name: str, units: str = "", width: int = 30) -> str:
    """An axis label: the name, wrapped to ``width``, and the units in brackets."""
    if " " in name:
        name = textwrap.shorten(plain(name), 2 * width, placeholder="…")
    lines = [literal(line, width) for line in textwrap.wrap(plain(name), width)[:3]] or [""]
    if units:
        separator = " " if len(lines[-1]) + len(units) + 3 <= width else "\n"
        lines[-1] += f"{separator}[{literal(units)}]"
    return "\n".join(lines).strip()


def comma_joined(*texts: str) -> str:
    """A title from those of ``texts`` that are not empty."""
    return ", ".join(filter(None, texts))


def is_single(ax: Any) -> bool:
    """Whether the caller gave exactly one Axes to draw in."""
    return ax is not None and np.size(ax) == 1


@dataclass(frozen=True)
class Panels:
    """Axes by row and column. ``owns_figure`` is false where the caller supplied them."""

    figure: Figure
    grid: np.ndarray
    owns_figure: bool

    @classmethod
    def of(
        cls, rows: int, columns: int, size: tuple[float, float], ax: Any, **layout: Any
    ) -> Panels:
        """``size`` is that of the whole figure, in inches."""
        if ax is not None:
            return cls._given(ax, rows * columns, rows)
        layout.setdefault("layout", "constrained")
        figure, grid = plt.subplots(rows, columns, figsize=size, squeeze=False, **layout)
        engine: Any = figure.get_layout_engine()
        engine.set(w_pad=0.09, h_pad=0.06)
        return cls(figure, grid, owns_figure=True)

    @classmethod
    def wrapped(
        cls, count: int, size: tuple[float, float], ax: Any, max_columns: int = 3, **layout: Any
    ) -> Panels:
        """``count`` panels of ``size`` each, in rows of at most ``max_columns``."""
        if ax is not None:
            return cls._given(ax, count, 1)
        rows = -(-count // max_columns)
        columns = -(-count // rows)
        figure_size = columns * (size[0] + 0.1) + 1.6, rows * size[1] + 0.6
        panels = cls.of(rows, columns, figure_size, None, **layout)
        for k in range(count, rows * columns):
            panels.grid.flat[k].remove()
            panels.grid.flat[k] = None
            panels.grid.flat[k - columns].tick_params(labelbottom=True)
        return panels

    @classmethod
    def _given(cls, ax: Any, count: int, rows: int) -> Panels:
        grid = np.array(ax, dtype=object).ravel()
        if not all(isinstance(entry, Axes) for entry in grid):
            raise TypeError(f"ax must be matplotlib Axes or a list of them, not {ax!r}.")
        if grid.size != count:
            raise ValueError(
                f"This figure has {count} panels, but ax holds {grid.size}. Pass {count} Axes, "
                "select fewer panels, or leave ax out."
            )
        return cls(grid[0].figure.figure, grid.reshape(rows, -1), owns_figure=False)

    @property
    def axes(self) -> list[Axes]:
        return [ax for ax in self.grid.flat if ax is not None]

    def is_left(self, ax: Axes) -> bool:
        return not self.owns_figure or ax in self.grid[:, 0]

    def is_bottom(self, ax: Axes) -> bool:
        lowest = [[panel for panel in column if panel is not None][-1] for column in self.grid.T]
        return not self.owns_figure or ax in lowest

    def heading(self, text: str) -> None:
        """A title over a figure made here; the caller's figure is left alone."""
        if self.owns_figure and text:
            self.figure.suptitle(text)

    def footnote(self, text: str) -> None:
        if self.owns_figure:
            self.figure.supxlabel(text, fontsize="small", color=GREY)


@dataclass(frozen=True)
class Colours:
    """A colour scale, and the ends at which values run past it."""

    norm: Normalize
    cmap: str
    extend: str = "neither"

    @classmethod
    def diverging(cls, values: np.ndarray) -> Colours:
        finite = _finite(values)
        limit = _upper_limit(np.abs(finite)) or 1.0
        return cls._with_arrows(Normalize(-limit, limit), "RdBu_r", finite)

    @classmethod
    def sequential(cls, values: np.ndarray, log: bool = False) -> Colours:
        finite = _finite(values)
        low = -_upper_limit(-finite)
        high = _upper_limit(finite)
        if low == high:
            low, high = low - 0.5, high + 0.5
        norm_type = LogNorm if log and low > 0 and high > _LOG_SCALE_RATIO * low else Normalize
        return cls._with_arrows(norm_type(low, high), "viridis", finite)

    @classmethod
    def from_zero(cls, values: np.ndarray) -> Colours:
        finite = _finite(values)
        return cls._with_arrows(Normalize(0, _upper_limit(finite) or 1.0), "YlOrBr", finite)

    @classmethod
    def _with_arrows(cls, norm: Any, cmap: str, finite: np.ndarray) -> Colours:
        """The scale, with an arrow at each end that some value runs past."""
        runs_below = finite.min() < norm.vmin
        runs_above = finite.max() > norm.vmax
        extend = ("neither", "min", "max", "both")[int(runs_below) + 2 * int(runs_above)]
        return cls(norm, cmap, extend)

    def bar(self, axes: Any, label: str, below: bool = False) -> None:
        """A colour bar beside or ``below`` all of ``axes``."""
        axes = list(np.ravel(axes))
        specs = [ax.get_subplotspec() for ax in axes]
        starts = {spec and (spec.colspan if below else spec.rowspan).start for spec in specs}
        n_spanned = len(starts)
        shrink = 0.9 if n_spanned == 1 else 0.7
        bar = axes[0].figure.colorbar(
            ScalarMappable(self.norm, self.cmap),
            ax=axes,
            label=label,
            extend=self.extend,
            location="bottom" if below else "right",
            shrink=shrink,
            aspect=20 * n_spanned * shrink,
            pad=0.04 if below else 0.03,
        )
        axis = bar.ax.xaxis if below else bar.ax.yaxis
        if isinstance(self.norm, LogNorm):
            plain_log_ticks(axis)
        else:
            bar.ax.locator_params(nbins=3 if below and n_spanned == 1 else 6)
            bar.formatter.set_useOffset(False)


def plain_log_ticks(axis: Any) -> None:
    low, high = axis.get_view_interval()
    multiples = (1, 2, 5) if high < _DECADE_TICKS_RATIO * low else (1,)
    axis.set_major_locator(LogLocator(subs=multiples, numticks=6))
    if low > _PLAIN_TICKS_FROM and high < _PLAIN_TICKS_TO:
        axis.set_major_formatter(StrMethodFormatter("{x:g}"))
    axis.set_minor_formatter(NullFormatter())


def _finite(values: np.ndarray) -> np.ndarray:
    finite = np.asarray(values, float)[np.isfinite(values)]
    return finite if finite.size else np.zeros(1)


def _upper_limit(values: np.ndarray) -> float:
    """The largest value, or of many values a high percentile."""
    is_clipped = values.size > _MOST_UNCLIPPED
    high = np.percentile(values, _CLIP_PERCENTILE) if is_clipped else values.max()
    return float(high if high > values.min() else values.max())


def tidy(ax: Axes, zero: bool = False) -> None:
    """The look of a panel other than a map."""
    ax.spines[["top", "right"]].set_visible(False)
    if zero:
        ax.axhline(0, color="0.75", linewidth=0.8, zorder=0)


def tidy_series(ax: Axes) -> None:
    """The look of a panel of values through time, with its legend beside it."""
    ax.margins(x=0.01)
    ax.legend(frameon=False, fontsize="small", loc="upper left", bbox_to_anchor=(1, 1))
    tidy(ax)


def name_ticks(axis: Any, names: Any, max_ticks: int = 60) -> None:
    """Label positions 0, 1, ... with ``names``, thinned to at most ``max_ticks``."""
    positions = np.arange(0, len(names), -(-len(names) // max_ticks))
    axis.set_ticks(positions, [literal(names[k], 24) for k in positions])
