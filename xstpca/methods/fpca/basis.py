"""The bases of ``fpca``: finite elements on a mesh in space, and splines over a unit in time.

A unit is one statistical unit of the PCA, which has one row of scores: a year, a day, an entry of
a sample dimension, or a single step.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from xstpca._runtime import in_parallel
from xstpca._stored import stored
from xstpca.basis import elements
from xstpca.basis.location import Locations, TriangleTree
from xstpca.basis.splines import Splines
from xstpca.geometry.meshing import MAX_NODES
from xstpca.geometry.points import MeshNodes
from xstpca.geometry.space import Space
from xstpca.layout.axes import PERIOD_DAYS, Axes, Time
from xstpca.layout.mesh import Mesh
from xstpca.methods.fpca.roughness import SpatialPenalty
from xstpca.methods.fpca.sums import Footprint, StatisticalUnits, Topology, accumulate

# Each spline adds a sparse system to solve. These have 24 knots, one for each hour of a day.
_MOST_SPLINES = 26
# Each phase is one more map of every component. This is two for each of those knots.
_MOST_PHASES = 48
# Phases that average less than this share of a step before a cycle's start are reported from its
# start, not from almost a step later. A judgement.
_MOST_EARLY = 0.1
# Phases are coordinates, which should not show rounding errors.
_PHASE_DECIMALS = 6
# How far outside the mesh a place may lie, in widths of the triangle nearest to it. A judgement.
MOST_OUTSIDE = 1.0


@stored("mesh-basis", in_file={"is_default_mesh": "built"})
class MeshBasis:
    """The default mesh, unlike the user's, takes a lumped mass matrix, which is much faster.

    The places of a large grid are located when they are needed, so that no map of it is held.
    """

    mesh: Mesh
    space: Space
    domain: np.ndarray
    is_default_mesh: bool

    @classmethod
    def of(cls, axes: Axes, mesh: Mesh | None) -> MeshBasis:
        space = axes.space
        if not space.located and not space.is_dense:
            raise ValueError(
                "Smoothing in space needs the stations' positions. Give them lat and lon, name "
                'them with dims={"x": ..., "y": ...}, or use method="ppca".'
            )
        if mesh is None:
            mesh = Mesh(*space.triangulation(axes.inside, MAX_NODES))
            return cls(mesh, space, axes.inside, is_default_mesh=True)
        if not isinstance(mesh, Mesh):
            raise TypeError(f"mesh must be an xstpca.Mesh, not {type(mesh).__name__}.")
        used_nodes, triangles = np.unique(mesh.triangles, return_inverse=True)
        mesh = Mesh(mesh.nodes[used_nodes], triangles.reshape(-1, 3))
        basis = cls(mesh, space, axes.inside, is_default_mesh=False)
        is_off_mesh = basis.is_off_mesh()
        if is_off_mesh.any():
            x, y = space.xy(np.flatnonzero(is_off_mesh)[:1])[0]
            raise ValueError(
                f"{is_off_mesh.sum()} places lie outside the mesh, the first at ({x:g}, {y:g}). "
                "Give the nodes in the data's coordinates, or leave those places out with mask=."
            )
        return basis

    @property
    def nodes(self) -> MeshNodes:
        return MeshNodes.of(self.mesh.nodes, self.mesh.triangles, self.space.geographic)

    @property
    def n_nodes(self) -> int:
        return len(self.mesh.nodes)

    @cached_property
    def _tree(self) -> TriangleTree:
        return TriangleTree.of(self.nodes.points(), self.mesh.triangles)

    def at(self, space: Space) -> tuple[Footprint, np.ndarray]:
        """Ψ at other places, and how far outside the mesh each lies."""
        triangle, shares, distance_outside = self._tree.locate(space.points())
        return Footprint(self._topology_of(np.True_), triangle, shares), distance_outside

    def _locations(self, places: np.ndarray) -> Locations:
        """Outside the domain the triangle is -1, and the rest is 0."""
        is_inside = self.domain[places]
        found = self._tree.locate(self.space.points(places[is_inside]))
        if is_inside.all():
            return found
        # Row 0 stands for the places outside.
        rows = np.cumsum(is_inside) * is_inside
        blank = Locations(np.full(1, -1, np.int32), np.zeros((1, 3)), np.zeros(1))
        pairs = zip(blank, found, strict=True)
        return Locations(*(np.concatenate(pair).take(rows, axis=0) for pair in pairs))

    def _topology_of(self, is_used: np.ndarray | np.bool_) -> Topology:
        triangles = self.mesh.triangles
        return Topology.of(triangles, self.n_nodes, np.broadcast_to(is_used, triangles.shape))

    @cached_property
    def _whole_footprint(self) -> Footprint:
        triangle, shares, _ = self._locations(np.arange(self.space.size))
        is_used = np.zeros(self.mesh.triangles.shape, bool)
        places, edges = np.nonzero(shares * np.roll(shares, -1, axis=1))
        is_used[triangle[places], edges] = True
        return Footprint(self._topology_of(is_used), triangle, shares)

    @cached_property
    def topology(self) -> Topology:
        is_small = self.space.is_small
        return self._whole_footprint.topology if is_small else self._topology_of(np.True_)

    def footprint(self, places: np.ndarray) -> Footprint:
        if self.space.is_small:
            return self._whole_footprint.take(places)
        triangle, shares, _ = self._locations(places)
        return Footprint(self.topology, triangle, shares)

    def evaluation(self, places: np.ndarray) -> sparse.csr_array:
        """Ψ at some places of the domain, as a matrix."""
        footprint = self.footprint(places)
        locations = Locations(footprint.triangle, footprint.shares, np.zeros(0))
        return locations.as_matrix(self.mesh.triangles, self.n_nodes)

    def is_off_mesh(self) -> np.ndarray:
        """By place: whether it is in the domain, yet too far from the mesh to take its values."""
        bands = (np.arange(band.start, band.stop) for band in self.space.bands())
        return np.concatenate([self._locations(b).distance_outside > MOST_OUTSIDE for b in bands])

    def gram(self, weights: np.ndarray | None) -> sparse.csr_array:
        """Ψᵀdiag(weights)Ψ."""

        def of_band(band: slice) -> sparse.csr_array:
            places = np.arange(band.start, band.stop)
            of_places = np.ones(len(places)) if weights is None else weights[places]
            zeros = np.zeros((1, 1, len(places)))
            sums = accumulate(zeros, np.zeros(1, int), of_places, self.footprint(places))
            return sums.gram(self.n_nodes)

        first, *others = in_parallel(of_band, self.space.bands())
        return sparse.csr_array(sum(others, first))

    def penalty(self, weights: np.ndarray | None) -> SpatialPenalty:
        points = self.nodes.points()
        matrices = elements.assemble(points, self.mesh.triangles, lumped=self.is_default_mesh)
        return SpatialPenalty(matrices, self.gram(weights))

    def without_empty_pieces(self, has_data: np.ndarray) -> tuple[MeshBasis, np.ndarray]:
        """The basis without pieces that hold no observation, and the places that this cuts off.

        ``has_data`` is by node. A place right beside a piece that is kept takes its values from
        there.
        """
        triangles = self.mesh.triangles
        _, piece_of_node = connected_components(self.nodes.neighbours(), directed=False)
        kept = np.isin(piece_of_node[triangles[:, 0]], piece_of_node[has_data])
        if kept.all():
            return self, np.zeros(self.space.size, bool)
        basis = replace(self, mesh=Mesh(self.mesh.nodes, triangles[kept]))
        return basis, basis.is_off_mesh() & ~self.is_off_mesh()


@stored("fpca-clock")
class UnitBasis:
    """The splines over one unit. ``period`` is "year", "day", "sample" or, for a step, None.

    ``phases`` are where components are reported within a unit.
    """

    period: str | None
    n_splines: int
    phases: np.ndarray

    @classmethod
    def of(
        cls, time: Time | None, period: str | None, most_splines: int = _MOST_SPLINES
    ) -> UnitBasis:
        if time is None and period is not None:
            raise ValueError(
                f'period="{period}" needs a time dimension, and none was found. '
                'Name it with dims={"time": ...}.'
            )
        if time is None or period is None:
            return cls(None, 1, np.zeros(1))
        _, step_phases = cls(period, 1, np.zeros(1)).positions(time)
        if period in PERIOD_DAYS:
            is_short_year = time.calendar == "360_day" and period == "year"
            days = 360 if is_short_year else PERIOD_DAYS[period]
            steps_per_unit = max(1, round(days / time.spacing))
            phases = _reported_phases(step_phases, steps_per_unit)
        else:
            phases = np.unique(step_phases)
            steps_per_unit = len(phases)
        if steps_per_unit == 1 and period in PERIOD_DAYS:
            raise ValueError(
                f'period="{period}" needs several steps in each {period}, but they are '
                f"{time.spacing:g} days apart. Use a longer period, or period=None."
            )
        if steps_per_unit == 1:
            return cls(period, 1, phases)
        # A knot for each step. There are two cubic splines more than knots, and at least four.
        return cls(period, int(np.clip(steps_per_unit + 2, 4, most_splines)), phases)

    @property
    def splines(self) -> Splines:
        return Splines(self.n_splines)

    def positions(self, time: Time | None) -> tuple[np.ndarray, np.ndarray]:
        """The label of each step's unit, and the step's phase in it."""
        if time is None or self.period is None:
            size = 1 if time is None else time.size
            return np.arange(size), np.zeros(size)
        if self.period == "sample":
            assert time.sample is not None
            assert time.within is not None
            return time.sample, time.within
        return time.cycles(self.period)

    def units(self, time: Time | None) -> StatisticalUnits:
        labels, phases = self.positions(time)
        _, unit_of_step = np.unique(labels, return_inverse=True)
        return StatisticalUnits(unit_of_step, self.splines.at(phases))


def _reported_phases(step_phases: np.ndarray, steps_per_cycle: int) -> np.ndarray:
    """Evenly spaced phases: those of the data, where they repeat and are not too many."""
    if steps_per_cycle > _MOST_PHASES:
        return (np.arange(_MOST_PHASES) + 0.5) / _MOST_PHASES
    # The circular mean of how far the steps lie past the even phases, as a share of a step.
    shift = np.angle(np.exp(2j * np.pi * steps_per_cycle * step_phases).mean()) / (2 * np.pi)
    shift = max(shift, 0.0) if shift > -_MOST_EARLY else shift + 1
    return (np.arange(steps_per_cycle) + round(shift, _PHASE_DECIMALS)) / steps_per_cycle


def most_modes(basis: MeshBasis, axes: Axes, unit_basis: UnitBasis) -> int:
    """The units less one for the mean, or the values that a unit's basis can tell apart."""
    in_space = min(basis.n_nodes, int(axes.inside.sum()))
    in_time = min(unit_basis.n_splines, len(unit_basis.phases))
    return min(unit_basis.units(axes.time).count - 1, in_time * len(axes.species) * in_space)
