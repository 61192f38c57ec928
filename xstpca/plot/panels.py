"""Figures, their panels, their colours and their text."""

from __future__ import annotations

import textwrap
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
_PERCENTILE = 99.5


def literal(text: Any, width: int = 40) -> str:
    """Text from a user's file, cut to ``width``, that matplotlib will show as it is."""
    text = plain(text)
    text = text if len(text) <= width else text[: width - 1] + "…"
    # Legends drop labels that start with an underscore.
    return (" " if text.startswith("_") else "") + text.replace("$", r"\$")


def quantity(name: str, units: str = "", width: int = 30) -> str:
    """An axis label: the name, wrapped to ``width``, and the units in brackets."""
    name = textwrap.shorten(plain(name), 2 * width, placeholder="…") if " " in name else name
    lines = [literal(line, width) for line in textwrap.wrap(plain(name), width)[:3]] or [""]
    if units:
        joint = " " if len(lines[-1]) + len(units) + 3 <= width else "\n"
        lines[-1] += f"{joint}[{literal(units)}]"
    return "\n".join(lines).strip()


def is_single(ax: Any) -> bool:
    return ax is not None and np.size(ax) == 1


@dataclass(frozen=True)
class Panels:
    """Axes by row and column. ``own`` is false where the caller supplied them."""

    figure: Figure
    grid: np.ndarray
    own: bool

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
        return cls(figure, grid, True)

    @classmethod
    def wrapped(
        cls, count: int, size: tuple[float, float], ax: Any, most: int = 3, **layout: Any
    ) -> Panels:
        """``count`` panels of ``size`` each, in rows of at ``most`` so many."""
        if ax is not None:
            return cls._given(ax, count, 1)
        rows = -(-count // most)
        columns = -(-count // rows)
        whole = columns * (size[0] + 0.1) + 1.6, rows * size[1] + 0.6
        panels = cls.of(rows, columns, whole, None, **layout)
        for k in range(count, rows * columns):
            panels.grid.flat[k].remove()
            panels.grid.flat[k] = None
            panels.grid.flat[k - columns].tick_params(labelbottom=True)
        return panels

    @classmethod
    def _given(cls, ax: Any, count: int, rows: int) -> Panels:
        grid = np.array(ax, dtype=object).ravel()
        if not all(isinstance(own, Axes) for own in grid):
            raise TypeError(f"ax must be matplotlib Axes or a list of them, not {ax!r}.")
        if grid.size != count:
            raise ValueError(
                f"This figure has {count} panels, but ax holds {grid.size}. Pass {count} Axes, "
                "select fewer panels, or leave ax out."
            )
        return cls(grid[0].figure.figure, grid.reshape(rows, -1), False)

    @property
    def axes(self) -> list[Axes]:
        return [ax for ax in self.grid.flat if ax is not None]

    def is_left(self, ax: Axes) -> bool:
        return not self.own or ax in self.grid[:, 0]

    def is_bottom(self, ax: Axes) -> bool:
        lowest = [[own for own in column if own is not None][-1] for column in self.grid.T]
        return not self.own or ax in lowest

    def heading(self, text: str) -> None:
        """A title over a figure of our own; the caller's figure is left alone."""
        if self.own and text:
            self.figure.suptitle(text)

    def footnote(self, text: str) -> None:
        if self.own:
            self.figure.supxlabel(text, fontsize="small", color=GREY)


@dataclass(frozen=True)
class Colours:
    """A colour scale, and the ends at which values run past it."""

    norm: Normalize
    cmap: str
    extend: str = "neither"

    @classmethod
    def diverging(cls, values: np.ndarray) -> Colours:
        known = _finite(values)
        limit = _upper(np.abs(known)) or 1.0
        return cls._fitted(Normalize(-limit, limit), "RdBu_r", known)

    @classmethod
    def sequential(cls, values: np.ndarray, log: bool = False) -> Colours:
        known = _finite(values)
        low, high = -_upper(-known), _upper(known)
        if low == high:
            low, high = low - 0.5, high + 0.5
        kind = LogNorm if log and low > 0 and high > 10 * low else Normalize
        return cls._fitted(kind(low, high), "viridis", known)

    @classmethod
    def from_zero(cls, values: np.ndarray) -> Colours:
        known = _finite(values)
        return cls._fitted(Normalize(0, _upper(known) or 1.0), "YlOrBr", known)

    @classmethod
    def _fitted(cls, norm: Any, cmap: str, known: np.ndarray) -> Colours:
        beyond = int(known.min() < norm.vmin) + 2 * int(known.max() > norm.vmax)
        return cls(norm, cmap, ("neither", "min", "max", "both")[beyond])

    def bar(self, axes: Any, label: str, below: bool = False) -> None:
        """A colour bar beside or ``below`` all of ``axes``."""
        axes = list(np.ravel(axes))
        specs = [ax.get_subplotspec() for ax in axes]
        along = len({own and (own.colspan if below else own.rowspan).start for own in specs})
        shrink = 0.9 if along == 1 else 0.7
        bar = axes[0].figure.colorbar(
            ScalarMappable(self.norm, self.cmap),
            ax=axes,
            label=label,
            extend=self.extend,
            location="bottom" if below else "right",
            shrink=shrink,
            aspect=20 * along * shrink,
            pad=0.04 if below else 0.03,
        )
        axis = bar.ax.xaxis if below else bar.ax.yaxis
        if isinstance(self.norm, LogNorm):
            plain_log_ticks(axis)
        else:
            bar.ax.locator_params(nbins=3 if below and along == 1 else 6)
            bar.formatter.set_useOffset(False)


def plain_log_ticks(axis: Any) -> None:
    low, high = axis.get_view_interval()
    axis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 100 * low else (1,), numticks=6))
    if low > 1e-3 and high < 1e4:
        axis.set_major_formatter(StrMethodFormatter("{x:g}"))
    axis.set_minor_formatter(NullFormatter())


def _finite(values: np.ndarray) -> np.ndarray:
    known = np.asarray(values, float)[np.isfinite(values)]
    return known if known.size else np.zeros(1)


def _upper(known: np.ndarray) -> float:
    """The largest value, or of many values a high percentile."""
    high = np.percentile(known, _PERCENTILE) if known.size > 200 else known.max()
    return float(high if high > known.min() else known.max())


def tidy(ax: Axes, zero: bool = False) -> None:
    """The look of a panel that is no map."""
    ax.spines[["top", "right"]].set_visible(False)
    if zero:
        ax.axhline(0, color="0.75", linewidth=0.8, zorder=0)


def name_ticks(axis: Any, names: Any, most: int = 60) -> None:
    """Label positions 0, 1, ... with ``names``, skipping some if there are more than ``most``."""
    positions = np.arange(0, len(names), -(-len(names) // most))
    axis.set_ticks(positions, [literal(names[k], 24) for k in positions])
