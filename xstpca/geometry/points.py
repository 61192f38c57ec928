"""Places that are no grid: scattered stations, and the nodes of a mesh."""

from __future__ import annotations

from dataclasses import field
from functools import cached_property
from typing import ClassVar, Literal

import numpy as np
from scipy import sparse

from xstpca._stored import stored
from xstpca.geometry.meshing import mesh_of_stations
from xstpca.geometry.networks import nearest
from xstpca.geometry.space import Space, adjacency, unwrap_longitude

# As many as a node of a planar triangulation has on average.
_NEIGHBOURS = 6


@stored("points")
class Points(Space):
    gap_shape: ClassVar[Literal["clouds", "outages"]] = "outages"
    is_dense: ClassVar[bool] = False
    place_noun: ClassVar[str] = "station"

    @classmethod
    def at(cls, xy: np.ndarray, geographic: bool) -> Points:
        """From coordinates of shape (place, 2)."""
        return cls((len(xy),), xy[:, 0], xy[:, 1], geographic)

    @cached_property
    def _ranks(self) -> np.ndarray:
        x, y = self.xy().T
        return np.argsort(np.lexsort((unwrap_longitude(x) if self.geographic else x, y)))

    def rank(self, places: np.ndarray) -> np.ndarray:
        return self._ranks[places] if self.located else places

    def areas(self, places: np.ndarray) -> np.ndarray:
        """A share of the disc that reaches to the station's farthest neighbour."""
        points = self.points()
        closest = nearest(points, points[places], _NEIGHBOURS + 1)
        radius = np.linalg.norm(points[closest[:, -1]] - points[places], axis=1)
        return np.asarray(np.pi * radius**2 / closest.shape[1])

    def neighbours(self) -> sparse.csr_array:
        points = self.points()
        closest = nearest(points, points, _NEIGHBOURS + 1)
        stations = np.repeat(np.arange(self.size), closest.shape[1])
        return adjacency(stations, closest.ravel(), self.size)

    def triangulation(self, domain: np.ndarray, max_nodes: int) -> tuple[np.ndarray, np.ndarray]:
        return mesh_of_stations(self, domain, max_nodes)


@stored("mesh-nodes")
class MeshNodes(Points):
    """Points that ``triangles`` (triangle, 3) connect."""

    place_noun: ClassVar[str] = "node"

    triangles: np.ndarray = field(kw_only=True)

    @classmethod
    def of(cls, nodes: np.ndarray, triangles: np.ndarray, geographic: bool) -> MeshNodes:
        return cls((len(nodes),), nodes[:, 0], nodes[:, 1], geographic, triangles=triangles)

    def areas(self, places: np.ndarray) -> np.ndarray:
        """A third of each triangle around the node."""
        corners = self.points()[self.triangles]
        edges = corners[:, 1:] - corners[:, :1]
        triangle_areas = np.sqrt(np.linalg.det(edges @ edges.mT).clip(0)) / 2
        shares = np.repeat(triangle_areas / 3, 3)
        return np.bincount(self.triangles.ravel(), shares, self.size)[places]

    def neighbours(self) -> sparse.csr_array:
        following = np.roll(self.triangles, 1, axis=1)
        return adjacency(self.triangles.ravel(), following.ravel(), self.size)

    def triangulation(self, domain: np.ndarray, max_nodes: int) -> tuple[np.ndarray, np.ndarray]:
        return self.xy(), self.triangles
