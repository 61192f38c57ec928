"""Values at places: pixels of any grid, or stations, at their true shape."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.colors import ListedColormap
from matplotlib.ticker import FuncFormatter, MaxNLocator

from xstpca.geometry.grid import Grid
from xstpca.geometry.meshing import extrapolate_positions
from xstpca.geometry.space import Space, angles_of, on_sphere, unwrap_longitude
from xstpca.layout.labels import Labels
from xstpca.plot.panels import GREY, Colours, Panels, literal, quantity, tidy
from xstpca.plot.stations import LabelChoice, Stations, draw_labels

OUTSIDE_COLOUR = "0.82"
# A panel has fewer dots than this along a side, so a finer grid is thinned.
_MOST_PIXELS = 1500
# Longitudes are unwrapped only if that narrows the map by more than this; a global grid stays put.
_SEAM_WIDTH_RATIO = 1.05
# The aspect 1 / cos(latitude) has no bound at a pole, so it stops growing at this latitude.
_ASPECT_LATITUDE_LIMIT = 80
# Stipple dots along a side: few enough to let the colours show.
_MOST_STIPPLES = 40
# More stations than this are drawn as an image, which keeps a vector file small.
_MOST_VECTOR_STATIONS = 5000
# A map wider than this many degrees prefers ticks that divide a circle, such as every 30.
_WIDE_MAP_DEGREES = 100
# Coordinates larger than this many metres are labelled in km, to keep the ticks short.
_KILOMETRES_ABOVE = 1e4
# A map with labels has this many times the area.
_ROOM_FOR_LABELS = 2
_METRES = ("m", "metre", "meter", "metres", "meters")


def east_text(lon: float, _: Any = None) -> str:
    lon = round((lon + 180) % 360 - 180, 6)
    return f"{abs(lon):g}°" + ("" if lon in (0, 180, -180) else "E" if lon > 0 else "W")


def north_text(lat: float, _: Any = None) -> str:
    lat = round(lat, 6)
    return f"{abs(lat):g}°" + ("" if lat == 0 else "N" if lat > 0 else "S")


def units_of(labels: Labels, name: str) -> str:
    return str(labels.coords[name].attrs.get("units", "")) if name in labels.coords else ""


def without_seam(lon: np.ndarray) -> np.ndarray:
    """Longitudes as given, unless that would cut the data in two."""
    unwrapped = unwrap_longitude(lon)
    given_width = np.nanmax(lon) - np.nanmin(lon)
    unwrapped_width = np.nanmax(unwrapped) - np.nanmin(unwrapped)
    if given_width <= _SEAM_WIDTH_RATIO * unwrapped_width:
        return lon
    western_edge = lon.flat[np.nanargmin(unwrapped)]
    return np.asarray(unwrapped - np.nanmin(unwrapped) + western_edge)


def _edges(centres: np.ndarray, axis: int) -> np.ndarray:
    """Points (row, column, coordinate) halfway between ``centres`` along ``axis``, and beyond."""
    centres = np.moveaxis(centres, axis, 0)
    if len(centres) == 1:
        # A single row or column gets square cells.
        step = np.nanmax(np.abs(np.diff(centres, axis=1)), initial=0) or 1.0
        half = step / 2 * np.eye(centres.shape[-1])[1 - axis]
        return np.moveaxis(np.concatenate([centres - half, centres + half]), 0, axis)
    padded = np.concatenate(
        [2 * centres[:1] - centres[1:2], centres, 2 * centres[-1:] - centres[-2:-1]]
    )
    return np.moveaxis((padded[1:] + padded[:-1]) / 2, 0, axis)


class Map:
    """Draws arrays of shape (place,). Profiles and unplaced stations are drawn along a line."""

    def __init__(
        self, space: Space, inside: np.ndarray, labels: Labels, labelled: LabelChoice = False
    ) -> None:
        self.space = space
        self.inside = inside
        self.labels = labels
        self.is_grid = isinstance(space, Grid)
        self.is_line = labels.roles.y is None and not self.is_grid
        self.x = without_seam(space.x) if space.geographic else space.x
        self.xy = replace(space, x=self.x).xy()
        self.station_texts = {} if labelled is False else Stations(labels).chosen_labels(labelled)

    @cached_property
    def _drawn_indices(self) -> tuple[np.ndarray, np.ndarray]:
        """The rows and columns that are drawn: the domain's box, with one more on each side."""
        inside = self.inside.reshape(self.space.shape)
        indices = []
        for axis, size in enumerate(self.space.shape):
            order = np.arange(size)
            if axis == 1 and self.x.shape == (1, size):
                order = np.argsort(self.x[0], kind="stable")
            used = np.flatnonzero(inside.sum(axis=1 - axis)[order])
            order = order[max(0, used[0] - 1) : used[-1] + 2]
            stride = -(-len(order) // _MOST_PIXELS)
            indices.append(order[::stride])
        return indices[0], indices[1]

    def _pixels(self, values: np.ndarray) -> np.ndarray:
        """Values of shape (place, ...) as the (row, column, ...) that are drawn."""
        on_grid = values.reshape(*self.space.shape, *values.shape[1:])
        return np.asarray(on_grid[np.ix_(*self._drawn_indices)])

    @cached_property
    def _corners(self) -> np.ndarray:
        """Shape (rows + 1, columns + 1, 2)."""
        centres = self._pixels(self.xy)
        is_curvilinear = self.space.geographic and min(self.x.shape) > 1
        points = on_sphere(centres[..., 0], centres[..., 1]) if is_curvilinear else centres
        is_unlocated = np.isnan(points).any(axis=-1)
        if is_unlocated.any():
            points = extrapolate_positions(points, is_unlocated)
        corners = _edges(_edges(points, 0), 1)
        if is_curvilinear:
            corners = np.degrees(angles_of(corners))
            corners[..., 0] = self.near_middle(corners[..., 0])
        if self.space.geographic:
            corners[..., 1] = corners[..., 1].clip(-90, 90)
        return corners

    def near_middle(self, lon: np.ndarray) -> np.ndarray:
        """Longitudes within half a turn of the map's middle."""
        middle = (np.nanmin(self.x) + np.nanmax(self.x)) / 2
        return np.asarray((lon - middle + 180) % 360 - 180 + middle)

    def polygons(self, corners: np.ndarray) -> np.ndarray:
        """Shapes (n, corner, 2) on this map, each kept whole where the seam runs through it."""
        if not self.space.geographic:
            return corners
        first = self.near_middle(corners[:, :1, 0])
        lon = (corners[..., 0] - first + 180) % 360 - 180 + first
        return np.stack([lon, corners[..., 1]], axis=-1)

    @cached_property
    def extent(self) -> np.ndarray:
        """The lowest and the highest (x, y) in view."""
        if self.is_grid:
            # Each pixel of the domain marks its four corners.
            is_domain_corner = np.pad(self._pixels(self.inside), ((0, 1), (0, 1)))
            is_domain_corner |= np.roll(is_domain_corner, 1, 0)
            is_domain_corner |= np.roll(is_domain_corner, 1, 1)
            if is_domain_corner.any():
                points = self._corners[is_domain_corner]
            else:
                points = self._corners.reshape(-1, 2)
            return np.array([points.min(axis=0), points.max(axis=0)])
        low = self.xy[self.inside].min(axis=0)
        high = self.xy[self.inside].max(axis=0)
        longest = (high - low).max() or 1.0
        # A margin all round, and more across a narrow network, so that its map is no sliver.
        margin = np.maximum(0.07 * longest, (0.4 * longest - (high - low)) / 2)
        return np.array([low - margin, high + margin])

    @property
    def aspect(self) -> float:
        """A degree of latitude against one of longitude, in the middle of the map."""
        middle = np.clip(self.extent[:, 1].mean(), -_ASPECT_LATITUDE_LIMIT, _ASPECT_LATITUDE_LIMIT)
        return float(1 / np.cos(np.radians(middle))) if self.space.geographic else 1.0

    def size(self, area: float = 7.0) -> tuple[float, float]:
        """Inches for a panel of about ``area``."""
        area *= _ROOM_FOR_LABELS if self.station_texts else 1
        width, height = np.diff(self.extent, axis=0)[0]
        ratio = 0.7 if self.is_line else float(np.clip(height * self.aspect / width, 0.3, 2.2))
        return (area / ratio) ** 0.5, (area * ratio) ** 0.5

    def panels(self, count: int, ax: Any, extra_width: float = 0.1) -> Panels:
        """Panels for ``count`` maps, each with ``extra_width`` inches beside it."""
        width, height = self.size(15.0 if count == 1 else 7.0)
        is_wide = width > 1.6 * height
        size = width + extra_width, height + 0.35
        return Panels.wrapped(count, size, ax, 2 if is_wide else 3, layout=self.layout)

    @property
    def layout(self) -> str:
        return "constrained" if self.is_line else "compressed"

    def draw(self, ax: Axes, values: np.ndarray, colours: Colours, faint: Any = None) -> None:
        """Gaps are white pixels or crosses. Places that are ``faint`` are stippled or small."""
        values = np.where(self.inside, values, np.nan)
        style = {"norm": colours.norm, "cmap": colours.cmap}
        if not self.is_grid:
            self._stations(ax, values, style, faint)
            return
        if np.isnan(values[self.inside]).any():
            self.draw_domain(ax)
        self._cells(ax, values, style)
        if faint is not None:
            stride = -(-max(map(len, self._drawn_indices)) // _MOST_STIPPLES)
            thinned = np.s_[::stride, ::stride]
            dots = self._pixels(self.xy)[thinned][self._pixels(faint)[thinned]]
            ax.plot(*dots.T, ".", color="0.2", markersize=1.5)

    def draw_domain(self, ax: Axes) -> None:
        self._cells(ax, np.where(self.inside, 0.0, np.nan), {"cmap": ListedColormap(["white"])})

    def _cells(self, ax: Axes, values: np.ndarray, style: dict[str, Any]) -> None:
        corners = self._corners
        values = self._pixels(values)
        ax.set_facecolor(OUTSIDE_COLOUR)
        largest_x_step = max(np.abs(np.diff(corners[..., 0], axis=k)).max() for k in (0, 1))
        if not self.space.geographic or largest_x_step < 180:
            x, y = np.moveaxis(corners, -1, 0)
            ax.pcolormesh(x, y, np.ma.masked_invalid(values), rasterized=True, **style)
            return
        # The seam runs through the grid, as around a pole: a mesh would smear cells across the map.
        has_value = np.isfinite(values)
        cell_corners = corners[:-1, :-1], corners[:-1, 1:], corners[1:, 1:], corners[1:, :-1]
        cells = self.polygons(np.stack([corner[has_value] for corner in cell_corners], axis=1))
        look: dict[str, Any] = {"edgecolors": "none", "antialiased": False, "rasterized": True}
        ax.add_collection(PolyCollection(list(cells), array=values[has_value], **look, **style))

    def _stations(self, ax: Axes, values: np.ndarray, style: dict[str, Any], faint: Any) -> None:
        has_value = np.isfinite(values)
        n_stations = int(self.inside.sum())
        x = self.xy[:, 0]
        y = values if self.is_line else self.xy[:, 1]
        size = float(np.clip(5000 / n_stations, 3, 48))
        if self.is_line:
            ax.update_datalim([(x.min(), style["norm"].vmin), (x.max(), style["norm"].vmax)])
        else:
            gaps = self.inside & ~has_value
            ax.plot(x[gaps], y[gaps], "x", color=GREY, markersize=0.6 * size**0.5, zorder=0.5)
        sizes = size if faint is None else np.where(faint, size / 4, 1.3 * size)[has_value]
        look: dict[str, Any] = {
            "rasterized": n_stations > _MOST_VECTOR_STATIONS,
            "edgecolors": "0.25",
            "linewidths": 0.4 if n_stations < 150 else 0.2 if n_stations < 1000 else 0,
        }
        ax.scatter(x[has_value], y[has_value], sizes, values[has_value], **look, **style)

    def frame(self, ax: Axes, left: bool = True, bottom: bool = True) -> None:
        """Limits, aspect and ticks; labels only on the sides named."""
        if self.is_line:
            tidy(ax)
            ax.xaxis.set_major_locator(MaxNLocator(5, integer=True))
            suffix = "" if self.space.located else " (position)"
            ax.set_xlabel(literal(self.labels.roles.space[0]) + suffix if bottom else "")
            if texts := self.station_texts:
                names = [literal(text) for text in texts.values()]
                ax.set_xticks(self.xy[list(texts), 0], names, rotation=90, fontsize="x-small")
            return
        ax.set(xlim=self.extent[:, 0], ylim=self.extent[:, 1], aspect=self.aspect)
        sides = zip((ax.xaxis, ax.yaxis), (east_text, north_text), (bottom, left), strict=True)
        for k, (axis, degree_text, labelled) in enumerate(sides):
            is_wide = self.space.geographic and np.ptp(self.extent[:, k]) > _WIDE_MAP_DEGREES
            steps = [1, 3, 6, 9, 10] if is_wide else [1, 2, 4, 5, 10]
            inches_per_tick = 0.5 if k else 0.62
            n_intervals = max(2, int(self.size()[k] / inches_per_tick) + int(is_wide))
            axis.set_major_locator(MaxNLocator(n_intervals, steps=steps, min_n_ticks=2))
            if self.space.geographic:
                axis.set_major_formatter(FuncFormatter(degree_text))
            else:
                name, factor = self._planar_axis(k)
                axis.set_major_formatter(FuncFormatter(lambda at, _, f=factor: f"{at * f:.8g}"))
                axis.set_label_text(name if labelled else "")
        ax.tick_params(labelleft=left, labelbottom=bottom, labelsize="small")
        if self.station_texts:
            shown = np.where(self.inside[:, None], self.xy, np.nan)
            draw_labels(ax, shown, self.station_texts, self.size())

    def _planar_axis(self, k: int) -> tuple[str, float]:
        """The label of x or y, and the factor on its ticks: long distances read best in km."""
        roles = self.labels.roles
        name = (roles.x, roles.y)[k] or roles.space[1 - k]
        units = units_of(self.labels, name)
        if units in _METRES and np.abs(self.extent).max() > _KILOMETRES_ABOVE:
            return quantity(name, "km"), 1e-3
        return quantity(name, units), 1.0

    def frame_all(self, panels: Panels) -> None:
        for ax in panels.axes:
            self.frame(ax, panels.is_left(ax), panels.is_bottom(ax))

    def on_shared_scale(
        self, values: np.ndarray, titles: Sequence[str], label: str, ax: Any
    ) -> Panels:
        """A map for each row of ``values``, on one scale that is centred on zero."""
        panels = self.panels(len(values), ax)
        colours = Colours.diverging(values)
        for k, panel in enumerate(panels.axes):
            self.draw(panel, values[k], colours)
            panel.set_title(titles[k], fontsize="medium")
        self.frame_all(panels)
        colours.bar(panels.axes, label)
        return panels

    def on_separate_scales(
        self,
        values: np.ndarray,
        titles: Sequence[str],
        labels: Sequence[str],
        ax: Any,
        faint: Any = None,
    ) -> Panels:
        """A map for each row of ``values``, each with a colour bar that is centred on zero."""
        panels = self.panels(len(values), ax, extra_width=1.0 if len(values) > 1 else 0.1)
        for k, panel in enumerate(panels.axes):
            colours = Colours.diverging(values[k])
            self.draw(panel, values[k], colours, None if faint is None else faint[k])
            panel.set_title(titles[k], fontsize="medium")
            colours.bar(panel, labels[k])
        self.frame_all(panels)
        return panels
