"""Values in a volume, as maps at a few depths; and the choice of how to draw any places."""

from __future__ import annotations

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from scipy.spatial import KDTree

from xstpca.geometry.cells import Cells
from xstpca.geometry.grid import Grid
from xstpca.geometry.layers import Layers
from xstpca.geometry.location import CellTree
from xstpca.geometry.space import Space
from xstpca.layout.labels import Labels
from xstpca.plot.maps import Map, units_of
from xstpca.plot.mesh_maps import MeshMap, SurfaceView, points_down
from xstpca.plot.panels import Colours, literal
from xstpca.plot.stations import LabelChoice

_MOST_SLICES = 4
# Slices through tetrahedra, or scattered points, have so many pixels a side.
_SLICE_PIXELS = 120
# The panel has this many times the area of one map. The share of each slot left for its title.
_ROOM_FOR_SLICES = 2.0
_TITLE_SHARE = 0.14


def map_of(space: Space, inside: np.ndarray, labels: Labels, labelled: LabelChoice = False) -> Map:
    if space.z is not None and labelled is not False:
        raise ValueError("labels are for flat maps of stations. Leave it out.")
    if space.is_volume:
        return Slices(space, inside, labels)
    if not isinstance(space, Cells) or space.tessellation is None:
        return Map(space, inside, labels, labelled)
    return (MeshMap if space.z is None else SurfaceView)(space, inside, labels, labelled)


class _Cuts(NamedTuple):
    """The ``places`` (slice, horizontal place) that are shown, -1 for none, and each slice's z."""

    horizontal: Space
    places: np.ndarray
    z: np.ndarray


def _levels(space: Layers, inside: np.ndarray) -> _Cuts:
    places = np.arange(space.size).reshape(-1, space.n_levels).T
    used = np.flatnonzero(inside[places].any(axis=1))
    chosen = np.unique(used[np.linspace(0, len(used) - 1, _MOST_SLICES).round().astype(int)])
    z = [np.nanmedian(space.coordinates(level)[:, 2]) for level in places[chosen]]
    return _Cuts(space.horizontal, places[chosen], np.array(z))


def _planes(space: Cells, coordinates: np.ndarray) -> _Cuts:
    """Each pixel shows the nearest place, if it lies within the mesh or near that place."""
    low, high = coordinates.min(axis=0), coordinates.max(axis=0)
    x, y = np.linspace(low[:2], high[:2], _SLICE_PIXELS).T
    grid = Grid((len(y), len(x)), x[None], y[:, None], space.geographic)
    z = low[2] + (high[2] - low[2]) * (np.arange(_MOST_SLICES) + 0.5) / _MOST_SLICES
    points = space.embedded(np.column_stack([np.tile(grid.xy(), (len(z), 1)), z.repeat(grid.size)]))
    distance, nearest = KDTree(space.points()).query(points)
    if (mesh := space.tessellation) is None:
        is_shown = distance <= space.widths(nearest, space.usual_spacing)
    else:
        outside = CellTree.for_places(space, mesh.nodes, mesh.cells).locate(points).distance_outside
        is_shown = np.isclose(outside, 0, atol=1e-3)
    return _Cuts(grid, np.where(is_shown, nearest, -1).reshape(len(z), -1), z)


class Slices(Map):
    """Up to four in each panel, from the top down."""

    @cached_property
    def _cuts(self) -> _Cuts:
        space = self.space
        if isinstance(space, Layers):
            cuts = _levels(space, self.inside)
        else:
            assert isinstance(space, Cells)
            coordinates = np.column_stack([self.xy, space.coordinates()[:, 2]])
            cuts = _planes(space, coordinates[self.inside])
        order = np.argsort(cuts.z if points_down(self.labels) else -cuts.z)
        return _Cuts(cuts.horizontal, cuts.places[order], cuts.z[order])

    @cached_property
    def _are_inside(self) -> np.ndarray:
        places = self._cuts.places
        return np.asarray((places >= 0) & self.inside[places])

    @cached_property
    def _from_above(self) -> Map:
        inside = np.asarray(self._are_inside.any(axis=0))
        return map_of(self._cuts.horizontal, inside, self.labels)

    @cached_property
    def _maps(self) -> list[Map]:
        return [map_of(self._cuts.horizontal, inside, self.labels) for inside in self._are_inside]

    @cached_property
    def extent(self) -> np.ndarray:
        return self._from_above.extent

    def size(self, area: float = 7.0) -> tuple[float, float]:
        width, height = super().size(min(_ROOM_FOR_SLICES * area, 24.0))
        return width, height / (1 - _TITLE_SHARE)

    @property
    def layout(self) -> str:
        return "constrained"

    def draw(self, ax: Axes, values: np.ndarray, colours: Colours, faint: Any = None) -> None:
        ax.set_axis_off()
        cuts = self._cuts
        name = str(self.labels.roles.z)
        n_rows = -(-len(cuts.z) // 2)
        for k, (flat, places, z) in enumerate(zip(self._maps, cuts.places, cuts.z, strict=True)):
            if not flat.inside.any():
                continue
            row, column = divmod(k, 2)
            slot = 0.51 * column, 1 - (row + 1) / n_rows, 0.49, (1 - _TITLE_SHARE) / n_rows
            inset = ax.inset_axes(slot)
            flat.draw(inset, values[places], colours, None if faint is None else faint[places])
            self._from_above.frame(inset, left=column == 0, bottom=row == n_rows - 1)
            inset.tick_params(labelsize="x-small")
            inset.xaxis.set_major_locator(MaxNLocator(3, prune="both"))  # clear of the next slice's
            title = f"{name} = {z:.4g} {units_of(self.labels, name)}"
            inset.set_title(literal(title.strip()), fontsize="small", pad=3)

    def frame(self, ax: Axes, left: bool = True, bottom: bool = True) -> None:
        for inset in ax.child_axes:
            for axis, is_labelled in ((inset.xaxis, bottom), (inset.yaxis, left)):
                if not is_labelled:
                    axis.set_label_text("")
                    axis.set_tick_params(label1On=False)
