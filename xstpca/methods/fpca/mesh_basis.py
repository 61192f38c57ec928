"""The basis of ``fpca`` in space: finite elements on a mesh, and where the places lie in it."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from xstpca._runtime import in_parallel
from xstpca._stored import stored
from xstpca.basis import elements
from xstpca.geometry import simplices
from xstpca.geometry.dense import ON_PIXEL_DISTANCE, DenseSpace, GraphSpace
from xstpca.geometry.layers import Layers
from xstpca.geometry.location import CellTree, Locations
from xstpca.geometry.meshing import MAX_NODES
from xstpca.geometry.nearest_pixels import NearestPixels
from xstpca.geometry.space import Space
from xstpca.layout.axes import Axes
from xstpca.layout.mesh import Mesh
from xstpca.layout.mesh_checks import require_on_mesh, usable_mesh
from xstpca.methods.fpca.roughness import SpatialPenalty
from xstpca.methods.fpca.sums import Footprint, Topology, accumulate

# How far beyond the mesh of dense places predictions go, in widths of a cell. A judgement.
_MOST_BEYOND_DOMAIN = 0.25
# Places that are no grid have their positions in memory anyway. Up to so many, Ψ is held too.
_MOST_HELD_PLACES = 4_000_000


@stored("mesh-basis", in_file={"is_default_mesh": "built"})
class MeshBasis:
    """The default mesh, unlike the user's, takes a lumped mass matrix, which is much faster.

    Roughness is measured with one unit of z as long as the ``vertical_scale``.
    The places of a large grid are located when they are needed, so that no map of it is held.
    """

    mesh: Mesh
    space: Space
    domain: np.ndarray
    is_default_mesh: bool
    vertical_scale: float | None = None

    @classmethod
    def of(cls, axes: Axes, mesh: Mesh | None, is_observed: np.ndarray | None = None) -> MeshBasis:
        """The default mesh of levels avoids those where no place ``is_observed``."""
        space = axes.space
        if not space.located and not space.is_dense:
            raise ValueError(
                "Smoothing in space needs the stations' positions. Give them lat and lon, name "
                'them with dims={"x": ..., "y": ...}, or use method="ppca".'
            )
        if mesh is not None:
            basis = cls(usable_mesh(mesh, space), space, axes.inside, is_default_mesh=False)
            require_on_mesh(space, basis.is_off_mesh())
            return basis
        if isinstance(space, Layers):
            triangulation = space.triangulation(axes.inside, MAX_NODES, is_observed)
        else:
            triangulation = space.triangulation(axes.inside, MAX_NODES)
        return cls(Mesh(*triangulation), space, axes.inside, is_default_mesh=True)

    @property
    def cells(self) -> np.ndarray:
        return self.mesh.triangles

    @property
    def n_nodes(self) -> int:
        return len(self.mesh.nodes)

    @property
    def even_vertical_scale(self) -> float:
        """The one under which a volume's cells are about as high as they are wide."""
        return simplices.aspect(self.space.embedded(self.mesh.nodes, 1.0), self.cells)

    def stretched(self, vertical_scale: float) -> MeshBasis:
        """It shares what has been located, which no scale changes."""
        basis = replace(self, vertical_scale=vertical_scale)
        vars(basis).update(vars(self) | {"vertical_scale": vertical_scale})
        return basis

    @cached_property
    def _tree(self) -> CellTree:
        return CellTree.for_places(self.space, self.mesh.nodes, self.cells)

    @cached_property
    def _whole_topology(self) -> Topology:
        return Topology.of(self.cells, self.n_nodes, np.True_)

    def at(self, space: Space) -> tuple[Footprint, np.ndarray]:
        """Ψ at other places, and which of them lie beyond the domain."""
        points = space.points()
        cell, shares, distance_outside = self._tree.locate(points)
        footprint = Footprint(self._whole_topology, cell, shares)
        return footprint, self._are_beyond_domain(points, distance_outside)

    def _are_beyond_domain(self, points: np.ndarray, distance_outside: np.ndarray) -> np.ndarray:
        space = self.space
        if not self.is_default_mesh and (isinstance(space, GraphSpace) or not space.is_dense):
            return distance_outside > self._tree.most_outside
        if not space.is_dense:  # their mesh is only their hull, and marks no border
            return np.zeros(len(points), bool)
        is_beyond = distance_outside > _MOST_BEYOND_DOMAIN
        if isinstance(space, GraphSpace) and is_beyond.any():  # a coarse mesh cuts off creeks
            is_beyond[is_beyond] = ~self.nearest_places(points[is_beyond])[1]
        return is_beyond

    def nearest_places(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Among dense places: the nearest in the domain, and whether a point counts as on it."""
        space = self.space
        assert isinstance(space, DenseSpace)
        distance, nearest = self._domain_search.nearest(points)
        widths = space.widths(nearest, space.spacing(self.domain))
        return nearest, distance <= ON_PIXEL_DISTANCE * widths

    @cached_property
    def _domain_search(self) -> NearestPixels:
        return NearestPixels(self.space, self.domain)

    def _locations(self, places: np.ndarray) -> Locations:
        """Outside the domain the cell is -1, and the rest is 0."""
        is_inside = self.domain[places]
        found = self._tree.locate(self.space.points(places[is_inside]))
        if is_inside.all():
            return found
        # Row 0 stands for the places outside.
        rows = np.cumsum(is_inside) * is_inside
        blank = Locations(np.full(1, -1, np.int32), np.zeros((1, self.cells.shape[1])), np.zeros(1))
        pairs = zip(blank, found, strict=True)
        return Locations(*(np.concatenate(pair).take(rows, axis=0) for pair in pairs))

    @property
    def _holds_footprint(self) -> bool:
        space = self.space
        return space.is_small or (isinstance(space, GraphSpace) and space.size <= _MOST_HELD_PLACES)

    @cached_property
    def _whole_footprint(self) -> Footprint:
        by_band = in_parallel(self._locations, list(self.space.places_by_band()))
        cell, shares, _ = map(np.concatenate, zip(*by_band, strict=True))
        edges = simplices.edge_corners(self.cells.shape[1])
        is_used = np.zeros((len(self.cells), len(edges)), bool)
        for edge, (first, second) in enumerate(edges):
            is_used[cell[shares[:, first] * shares[:, second] != 0], edge] = True
        return Footprint(Topology.of(self.cells, self.n_nodes, is_used), cell, shares)

    @property
    def topology(self) -> Topology:
        return self._whole_footprint.topology if self._holds_footprint else self._whole_topology

    def footprint(self, places: np.ndarray) -> Footprint:
        if self._holds_footprint:
            return self._whole_footprint.take(places)
        cell, shares, _ = self._locations(places)
        return Footprint(self.topology, cell, shares)

    def evaluation(self, places: np.ndarray) -> sparse.csr_array:
        """Ψ at some places of the domain, as a matrix."""
        footprint = self.footprint(places)
        locations = Locations(footprint.cell, footprint.shares, np.zeros(0))
        return locations.as_matrix(self.cells, self.n_nodes)

    def is_off_mesh(self) -> np.ndarray:
        """By place: whether it is in the domain, yet too far from the mesh to take its values."""
        by_band = [self._locations(band).distance_outside for band in self.space.places_by_band()]
        return np.concatenate([distances > self._tree.most_outside for distances in by_band])

    def gram(self, weights: np.ndarray | None) -> sparse.csr_array:
        """Ψᵀdiag(weights)Ψ."""
        _ = self.topology  # found once, before the threads share it

        def of_band(band: slice) -> sparse.csr_array:
            places = np.arange(band.start, band.stop)
            of_places = np.ones(len(places)) if weights is None else weights[places]
            zeros = np.zeros((1, 1, len(places)))
            sums = accumulate(zeros, np.zeros(1, int), of_places, self.footprint(places))
            return sums.gram(self.n_nodes)

        first, *others = in_parallel(of_band, self.space.bands())
        return sparse.csr_array(sum(others, first))

    def penalty(self, gram: sparse.csr_array) -> SpatialPenalty:
        scale = self.vertical_scale or self.space.true_height_scale
        points = self.space.embedded(self.mesh.nodes, scale)
        return SpatialPenalty(elements.assemble(points, self.cells, self.is_default_mesh), gram)

    def without_empty_pieces(self, has_data: np.ndarray) -> tuple[MeshBasis, np.ndarray]:
        """The basis without pieces that hold no observation, and the places that this cuts off.

        ``has_data`` is by node. A place right beside a piece that is kept takes its values from
        there.
        """
        edges = simplices.cells_by_edge(self.cells, self.n_nodes)
        _, piece_of_node = connected_components(edges, directed=False)
        kept = np.isin(piece_of_node[self.cells[:, 0]], piece_of_node[has_data])
        if kept.all():
            return self, np.zeros(self.space.size, bool)
        basis = replace(self, mesh=Mesh(self.mesh.nodes, self.cells[kept]))
        return basis, basis.is_off_mesh() & ~self.is_off_mesh()
