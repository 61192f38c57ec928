"""Dense places in no rows and columns: a mesh's nodes or faces, bins, or points on a surface."""

from __future__ import annotations

from dataclasses import field
from functools import cached_property

import numpy as np

from xstpca._stored import stored
from xstpca.geometry import simplices
from xstpca.geometry.coarsening import coarsened
from xstpca.geometry.dense import GraphSpace, patches_around
from xstpca.geometry.extrusion import mesh_of_volume
from xstpca.geometry.meshing import mesh_of_stations
from xstpca.geometry.place_graph import PlaceGraph
from xstpca.geometry.points import Points
from xstpca.geometry.space import Space, TileSize, unwrap_longitude
from xstpca.geometry.triangulate import Triangulation

# A strip is about so many places thick, if the places fill a square.
_STRIP_ROWS = 4
# Positions that agree to this share of the extent are level with each other, in any unit.
_RESOLUTION = 1e-9
# All but the longest links, such as those of a few coarse cells, stay within `Cells.reach`.
_REACHED_SHARE = 0.99
_SAMPLED_LINKS = 100_000


def sweep_order(space: Space) -> np.ndarray:
    """An order in which neighbours lie close: strip after strip, and along each strip.

    A run of places is then a band across the region, and serves as a tile.
    """
    if space.geographic:
        coordinates = space.coordinates()
        keys = [coordinates[:, 1], unwrap_longitude(coordinates[:, 0]), *coordinates.T[2:]]
    else:
        points = space.points()
        extents = np.ptp(points, axis=0)
        points = np.round((points - points.min(axis=0)) / (_RESOLUTION * extents.max() or 1.0))
        keys = list(points.T[np.argsort(-points.max(axis=0), kind="stable")])
    across, *along = keys
    strip = np.empty(space.size, int)
    strip[np.lexsort(keys[::-1])] = np.arange(space.size) // int(_STRIP_ROWS * space.size**0.5)
    return np.lexsort([across, *along[::-1], strip])


@stored("tessellation")
class Tessellation:
    """The mesh that places lie on: ``nodes`` in the coordinates as given, and ``cells``.

    Each cell is a part of its ``place_of_cell``, or else each node has a nearest ``place_of_node``.
    """

    nodes: np.ndarray
    cells: np.ndarray
    place_of_node: np.ndarray | None = None
    place_of_cell: np.ndarray | None = None

    def cells_in(self, domain: np.ndarray) -> np.ndarray:
        if self.place_of_cell is not None:
            return np.asarray(self.cells[domain[self.place_of_cell]])
        return np.asarray(self.cells[domain[self.place_of_node][self.cells].any(axis=1)])


@stored("cells")
class Cells(GraphSpace):
    """Places in `sweep_order`, with their ``links``, which count in the ``usual_spacing``.

    Stations and points in a volume have no ``tessellation``.
    """

    links: PlaceGraph = field(kw_only=True)
    usual_spacing: float = field(kw_only=True)
    tessellation: Tessellation | None = field(kw_only=True)
    noun: str = field(kw_only=True)

    @property
    def place_noun(self) -> str:
        return self.noun

    @property
    def is_volume(self) -> bool:
        return self.links.steepness is not None

    @property
    def _dimension(self) -> int:
        return 3 if self.is_volume else 2

    def typical_area(self, inside: np.ndarray) -> float:
        return self.usual_spacing**2

    def areas(self, places: np.ndarray) -> np.ndarray:
        unit = self.usual_spacing**self._dimension
        return np.asarray(self.links.measure[places].astype(float) * unit)

    def widths(self, places: np.ndarray, usual_width: float) -> np.ndarray:
        return np.asarray(usual_width * self.links.measure[places].clip(1) ** (1 / self._dimension))

    def averaging_weights(self, places: np.ndarray) -> np.ndarray:
        """Stations cover no area, and count alike."""
        are_stations = self.tessellation is None and not self.is_volume
        return np.ones(len(places)) if are_stations else self.areas(places)

    def _graph(self, places: np.ndarray) -> PlaceGraph:
        return self.links.among(places)

    def _link_spans(self) -> np.ndarray:
        """For a sample of the links, how far apart in the order their places are."""
        ends = self.links.ends[:: 1 + len(self.links.ends) // _SAMPLED_LINKS]
        return np.append(1, np.abs(np.diff(ends)))

    @cached_property
    def _places_per_strip(self) -> int:
        """How far apart in the order linked places may be."""
        return int(np.quantile(self._link_spans(), _REACHED_SHARE))

    @cached_property
    def _places_per_link(self) -> float:
        """How far a link leads on average, if it points across the strips."""
        return float(np.pi / 2 * np.mean(self._link_spans()))

    def reach(self, n_links: int) -> tuple[int, int]:
        return int(n_links * self._places_per_link) + self._places_per_strip * (n_links > 0), 0

    def tile(self, side: int, halo_side: int) -> TileSize:
        return self._tile_of(side**2 / self._places_per_link, halo_side, (side**2, 1))

    def patches(self, inside: np.ndarray, n_places: int, count: int) -> list[np.ndarray]:
        return patches_around(self.points(), inside, n_places, count)

    def triangulation(self, domain: np.ndarray, max_nodes: int) -> Triangulation:
        if self.tessellation is not None:
            nodes = self.tessellation.nodes
            cells = coarsened(self.embedded(nodes), self.tessellation.cells_in(domain), max_nodes)
            cells = simplices.without_repeats(cells)
            if len(cells):
                return simplices.without_spare_nodes(nodes, cells)
        stations = Points.at(self.xy(), self.geographic)
        if not self.is_volume:
            return mesh_of_stations(stations, domain, max_nodes)
        z = self.coordinates()[:, 2]
        extent = np.where(domain, [[z[domain].min()], [z[domain].max()]], np.nan)
        return mesh_of_volume(stations, extent, np.unique(z[domain]), max_nodes)
