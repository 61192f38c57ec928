"""Values on a mesh: as a map if it is flat, and in a 3-D view if it is a surface in space."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import PolyCollection
from matplotlib.ticker import MaxNLocator
from mpl_toolkits.mplot3d import Axes3D
from mpl_toolkits.mplot3d.art3d import Poly3DCollection

from xstpca.geometry.cells import Cells, Tessellation
from xstpca.geometry.coarsening import coarsened
from xstpca.layout.labels import Labels
from xstpca.plot.maps import OUTSIDE_COLOUR, Map, units_of
from xstpca.plot.panels import Colours, quantity

# A mesh of more nodes is drawn as a coarser copy, which still has about one for each dot.
_MOST_DRAWN_NODES = 60_000
# The faces of a finer mesh are drawn as dots.
_MOST_DRAWN_FACES = 400_000
_MARGIN = 0.02
# Towards the light, and the share of its colour that a face has which the light only grazes.
_LIGHT = np.array([0.2, -0.6, 0.775])
_SHADE = 0.72
# No side of a 3-D view is shorter than this share of the longest.
_LEAST_SIDE_SHARE = 0.3


class MeshMap(Map):
    """Each place colours its face, or the part of each triangle that is nearest to its node."""

    @property
    def _tessellation(self) -> Tessellation:
        assert isinstance(self.space, Cells)
        assert self.space.tessellation is not None
        return self.space.tessellation

    @cached_property
    def _pieces(self) -> tuple[np.ndarray, np.ndarray]:
        """Polygons (piece, corner, axis) in the domain, and the place of each."""
        mesh = self._tessellation
        if mesh.place_of_cell is not None:
            cells, places = mesh.cells, mesh.place_of_cell
            polygons = self._unwrapped(mesh.nodes[cells])
        else:
            assert mesh.place_of_node is not None
            cells = coarsened(self.space.embedded(mesh.nodes), mesh.cells, _MOST_DRAWN_NODES)
            corners = self._unwrapped(mesh.nodes[cells])
            ahead, behind = ((corners + np.roll(corners, side, axis=1)) / 2 for side in (-1, 1))
            centres = np.broadcast_to(corners.mean(axis=1, keepdims=True), corners.shape)
            polygons = np.stack([corners, ahead, centres, behind], axis=2)
            polygons = polygons.reshape(-1, *polygons.shape[2:])
            places = mesh.place_of_node[cells].ravel()
        is_inside = self.inside[places]
        return polygons[is_inside], places[is_inside]

    def _unwrapped(self, corners: np.ndarray) -> np.ndarray:
        return np.concatenate([self.polygons(corners[..., :2]), corners[..., 2:]], axis=-1)

    @cached_property
    def extent(self) -> np.ndarray:
        points = np.vstack([self._pieces[0][..., :2].reshape(-1, 2), self.xy[self.inside]])
        limits = np.array([points.min(axis=0), points.max(axis=0)])
        if self.space.geographic and np.ptp(limits[:, 0]) > 360:  # by the triangles at a pole
            limits[:, 0] = limits[:, 0].clip(self.xy[:, 0].min(), self.xy[:, 0].max())
        return np.asarray(limits + np.ptp(limits, axis=0) * [[-_MARGIN], [_MARGIN]])

    def draw(self, ax: Axes, values: np.ndarray, colours: Colours, faint: Any = None) -> None:
        """Gaps are white."""
        polygons, places = self._pieces
        painted = _painted(values[places], colours)
        ax.set_facecolor(OUTSIDE_COLOUR)
        if len(polygons) > _MOST_DRAWN_FACES:
            x, y = polygons.mean(axis=1).T
            ax.scatter(x, y, s=1, c=painted, marker="s", linewidths=0, rasterized=True)
            return
        look: dict[str, Any] = {"linewidths": 0, "antialiased": False, "rasterized": True}
        ax.add_collection(PolyCollection(polygons, facecolors=painted, **look))  # type: ignore[arg-type]


def _painted(values: np.ndarray, colours: Colours) -> np.ndarray:
    rgba = ScalarMappable(colours.norm, colours.cmap).to_rgba(np.ma.masked_invalid(values))
    return np.where(np.isfinite(values)[:, None], rgba, 1.0)


class SurfaceView(MeshMap):
    """It can be turned in an interactive window."""

    def size(self, area: float = 7.0) -> tuple[float, float]:
        return 1.3 * area**0.5, 1.15 * area**0.5

    @property
    def layout(self) -> str:
        return "constrained"

    def draw(self, ax: Axes, values: np.ndarray, colours: Colours, faint: Any = None) -> None:
        polygons, places = self._pieces
        draw_in_space(ax, polygons, _painted(values[places], colours), self.labels)

    def frame(self, ax: Axes, left: bool = True, bottom: bool = True) -> None:
        """Drawing has done that."""


def draw_in_space(
    ax: Axes, polygons: np.ndarray, colours: np.ndarray, labels: Labels, edges: str = "none"
) -> None:
    """``polygons`` (piece, corner, 3), shaded. A flat Axes gets a 3-D one laid over it."""
    view = ax if isinstance(ax, Axes3D) else _laid_over(ax)
    points = polygons.reshape(-1, 3)
    low, high = points.min(axis=0), points.max(axis=0)
    spans = np.where(high > low, high - low, 1.0)
    sides = spans.copy()
    if labels.roles.geographic or labels.roles.depth_dim:  # z has units of its own
        sides[2] = 0
    sides = sides.clip(_LEAST_SIDE_SHARE * sides.max())
    as_drawn = polygons * sides / spans
    normals = np.cross(as_drawn[:, 1] - as_drawn[:, 0], as_drawn[:, -1] - as_drawn[:, 0])
    light = np.abs(normals @ _LIGHT) / np.linalg.norm(normals, axis=1).clip(np.finfo(float).tiny)
    shaded = colours[..., :3] * (_SHADE + (1 - _SHADE) * light.clip(max=1))[:, None]
    look = {"linewidths": 0.2, "antialiased": edges != "none", "rasterized": True}
    view.add_collection3d(Poly3DCollection(polygons, facecolors=shaded, edgecolors=edges, **look))
    view.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), zlim=(low[2], low[2] + spans[2]))
    view.set_box_aspect(sides, zoom=0.88)
    roles = labels.roles
    if points_down(labels):
        view.invert_zaxis()
    names = roles.x or "x", roles.y or "y", roles.z or "z"
    for axis, name in zip((view.xaxis, view.yaxis, view.zaxis), names, strict=True):
        axis.set_major_locator(MaxNLocator(3))
        axis.set_tick_params(labelsize="x-small", pad=-2)
        axis.labelpad = -5
        units = "" if roles.geographic and name != roles.z else units_of(labels, name)
        axis.set_label_text(quantity(name, units), fontsize="small")


def points_down(labels: Labels) -> bool:
    name = labels.roles.z
    attrs = labels.coords[name].attrs if name in labels.coords else {}
    return bool(attrs.get("positive", "down" if "depth" in str(name).lower() else "up") == "down")


def _laid_over(host: Axes) -> Any:
    host.set_axis_off()
    view = host.figure.add_axes(host.get_position().bounds, projection="3d", facecolor="none")
    view.set_in_layout(False)
    view.set_axes_locator(lambda *_: host.get_position())
    return view
