"""The finite elements of one mesh at the data's places, and the units that steps fall into."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from xstpca._stored import stored
from xstpca.basis import elements
from xstpca.basis.splines import Splines
from xstpca.geometry.meshing import MAX_NODES
from xstpca.geometry.points import MeshNodes
from xstpca.geometry.space import Space
from xstpca.layout.axes import PERIOD_DAYS, Axes, Time
from xstpca.layout.mesh import Mesh
from xstpca.methods.fpca.roughness import SpatialPenalty
from xstpca.methods.fpca.sums import Footprint, Units

_MOST_SPLINES, _MOST_PHASES = 26, 48
# How far from the mesh a place may lie, in units of the triangle nearest to it.
NEAR = 1.0


@stored("mesh-basis")
class MeshBasis:
    """A ``built`` mesh is one made here. It takes a lumped mass matrix, which is much faster."""

    mesh: Mesh
    space: Space
    domain: np.ndarray
    built: bool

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
            return cls(mesh, space, axes.inside, True)
        if not isinstance(mesh, Mesh):
            raise TypeError(f"mesh must be an xstpca.Mesh, not {type(mesh).__name__}.")
        used, triangles = np.unique(mesh.triangles, return_inverse=True)
        basis = cls(Mesh(mesh.nodes[used], triangles.reshape(-1, 3)), space, axes.inside, False)
        if (astray := basis.astray).any():
            x, y = space.xy(np.flatnonzero(astray)[:1])[0]
            raise ValueError(
                f"{astray.sum()} places lie outside the mesh, the first at ({x:g}, {y:g}). Give "
                "the nodes in the data's coordinates, or leave those places out with mask=."
            )
        return basis

    @property
    def nodes(self) -> MeshNodes:
        return MeshNodes.of(self.mesh.nodes, self.mesh.triangles, self.space.geographic)

    @property
    def n_nodes(self) -> int:
        return len(self.mesh.nodes)

    def at(
        self, space: Space, places: np.ndarray | None = None
    ) -> tuple[sparse.csr_array, np.ndarray]:
        """Ψ at any places, and how far outside the mesh each lies."""
        points = self.nodes.points()
        return elements.evaluation(points, self.mesh.triangles, space.points(places))

    @cached_property
    def _located(self) -> tuple[sparse.csr_array, np.ndarray]:
        inner, outside = self.at(self.space, np.flatnonzero(self.domain))
        starts = inner.indptr[np.append(0, np.cumsum(self.domain))]
        shape = self.space.size, self.n_nodes
        astray = np.zeros(self.space.size, bool)
        astray[self.domain] = outside > NEAR
        return sparse.csr_array((inner.data, inner.indices, starts), shape=shape), astray

    @property
    def evaluation(self) -> sparse.csr_array:
        """Ψ, with an empty row for each place outside the domain."""
        return self._located[0]

    @property
    def astray(self) -> np.ndarray:
        return self._located[1]

    def footprint(self) -> Footprint:
        return Footprint.of(self.evaluation)

    def gram(self, weights: np.ndarray | None) -> sparse.csr_array:
        """Ψᵀdiag(weights)Ψ."""
        own = self.evaluation
        return sparse.csr_array(
            own.T @ (own if weights is None else sparse.diags_array(weights) @ own)
        )

    def penalty(self, weights: np.ndarray | None) -> SpatialPenalty:
        points = self.nodes.points()
        parts = elements.assemble(points, self.mesh.triangles, lumped=self.built)
        return SpatialPenalty(parts, self.gram(weights))

    def reached_by(self, observed: np.ndarray) -> tuple[MeshBasis, np.ndarray]:
        """The basis without pieces that hold no observation, and the places that this cuts off.

        A place right beside a piece that is kept takes its values from there.
        """
        triangles = self.mesh.triangles
        _, piece = connected_components(self.nodes.neighbours(), directed=False)
        touched = self.evaluation.T @ observed.astype(float) > 0
        kept = np.isin(piece[triangles[:, 0]], piece[touched])
        if kept.all():
            return self, np.zeros_like(observed)
        basis = replace(self, mesh=Mesh(self.mesh.nodes, triangles[kept]))
        return basis, basis.astray & ~self.astray


@stored("fpca-clock")
class UnitBasis:
    """What a unit is: a "year", a "day", a "sample", or, with None, a step.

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
        phase = cls(period, 1, np.zeros(1)).positions(time)[1]
        if period in PERIOD_DAYS:
            count = max(1, round(PERIOD_DAYS[period] / time.spacing))
            if time.calendar == "360_day" and period == "year":
                count = max(1, round(360 / time.spacing))
            # Report at the data's own phases where those repeat from cycle to cycle.
            shift = np.angle(np.exp(2j * np.pi * count * phase).mean()) / (2 * np.pi)
            shift = max(shift, 0.0) if shift > -0.1 else shift + 1
            shown = min(count, _MOST_PHASES)
            phases = (np.arange(shown) + (round(shift, 6) if shown == count else 0.5)) / shown
        else:
            phases = np.unique(phase)
            count = len(phases)
        if count == 1 and period in PERIOD_DAYS:
            raise ValueError(
                f'period="{period}" needs several steps in each {period}, but they are '
                f"{time.spacing:g} days apart. Use a longer period, or period=None."
            )
        return cls(period, 1 if count == 1 else int(np.clip(count + 2, 4, most_splines)), phases)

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

    def units(self, time: Time | None) -> Units:
        labels, phase = self.positions(time)
        return Units(np.unique(labels, return_inverse=True)[1], self.splines.at(phase))


def most_modes(basis: MeshBasis, axes: Axes, clock: UnitBasis) -> int:
    """The units less one for the mean, or the values that a unit's basis can tell apart."""
    in_space = min(basis.n_nodes, int(axes.inside.sum()))
    in_time = min(clock.n_splines, len(clock.phases))
    return min(clock.units(axes.time).count - 1, in_time * len(axes.species) * in_space)
