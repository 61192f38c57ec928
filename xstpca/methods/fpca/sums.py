"""The sums through which the data reach ``fpca``: b = Ψᵀ(w·x), G = Ψᵀdiag(w)Ψ and xᵀx by step."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np
from scipy import sparse

from xstpca.geometry.simplices import edge_corners


class BlockCollection(Protocol):
    """Sums, or what is derived from them, in blocks that may live on other machines."""

    def map(self, function: Callable[..., Any], *shared: Any, beside: Any = None) -> Any: ...

    def sum(self, function: Callable[..., Any], *shared: Any) -> Any: ...

    def gather(self, function: Callable[..., Any], *shared: Any) -> list[Any]: ...


@dataclass(frozen=True)
class Topology:
    """The ``nodes`` of each cell, and its ``edges``, which index the pairs of nodes ``ends``.

    Edges are in the order of `edge_corners`, and -1 where no place has a share in both ends.
    """

    nodes: np.ndarray
    edges: np.ndarray
    ends: np.ndarray
    n_nodes: int

    @classmethod
    def of(cls, cells: np.ndarray, n_nodes: int, is_used: np.ndarray | np.bool_) -> Topology:
        """``is_used`` (cell, edge) marks the edges that are kept."""
        first, second = (cells[:, corners] for corners in edge_corners(cells.shape[1]).T)
        is_used = np.broadcast_to(is_used, first.shape)
        low = np.minimum(first, second)[is_used]
        high = np.maximum(first, second)[is_used]
        keys, numbers = np.unique(low.astype(np.int64) * n_nodes + high, return_inverse=True)
        edges = np.full(first.shape, -1, np.int32)
        edges[is_used] = numbers
        ends = np.column_stack(np.divmod(keys, n_nodes))
        return cls(np.ascontiguousarray(cells, np.int32), edges, ends, n_nodes)

    @property
    def apex(self) -> int | None:
        """The corner that a tetrahedron has beyond a triangle's."""
        return 3 if self.nodes.shape[1] == 4 else None


@dataclass(frozen=True)
class Footprint:
    """Rows of Ψ: for some places, their ``cell`` and their ``shares`` in its nodes.

    Outside the domain the cell is -1.
    """

    topology: Topology
    cell: np.ndarray
    shares: np.ndarray

    def take(self, places: np.ndarray) -> Footprint:
        return Footprint(self.topology, self.cell[places], self.shares.take(places, axis=0))

    def interpolate(self, fields: np.ndarray) -> np.ndarray:
        """Nodal ``fields`` (..., node) as (..., place); 0 outside the domain."""
        from xstpca.methods.fpca import sum_kernels

        rows = np.require(fields.reshape(-1, fields.shape[-1]), float, ["C", "W"])
        values = np.zeros((len(rows), len(self.cell)))
        mesh = self.topology.nodes, self.topology.apex
        sum_kernels.interpolate(rows, self.cell, self.shares, *mesh, values)
        return values.reshape(*fields.shape[:-1], len(self.cell))


@dataclass(frozen=True)
class MeshSums:
    """The sums of some ``steps`` on some ``nodes`` and ``edges``; ``ends`` indexes those nodes.

    Arrays have shape (step, species, ...). ``loads`` is b. G is held as its ``diagonal`` and its
    ``off_diagonal`` by edge. ``squares`` holds Σw and Σwx².
    """

    steps: np.ndarray
    nodes: np.ndarray
    edges: np.ndarray
    ends: np.ndarray
    loads: np.ndarray
    diagonal: np.ndarray
    off_diagonal: np.ndarray
    squares: np.ndarray

    @property
    def arrays(self) -> tuple[np.ndarray, ...]:
        return self.loads, self.diagonal, self.off_diagonal, self.squares

    def gram(self, n_nodes: int) -> sparse.csr_array:
        """G over all steps and species."""
        shape = n_nodes, n_nodes
        diagonal = self.diagonal.sum(axis=(0, 1)), (self.nodes, self.nodes)
        by_edge = self.off_diagonal.sum(axis=(0, 1)), tuple(self.nodes[self.ends.T])
        one_way = sparse.csr_array(by_edge, shape=shape)
        return sparse.csr_array(sparse.csr_array(diagonal, shape=shape) + one_way + one_way.T)

    def restrict(self, by_node: np.ndarray) -> np.ndarray:
        """The part of an array (..., node) on this block's nodes."""
        return by_node if by_node.shape[-1] == len(self.nodes) else by_node[..., self.nodes]

    def residual(self, field: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """b − Gu for nodal values u, and the squared error by step and species."""
        from xstpca.methods.fpca import sum_kernels

        out = np.empty_like(self.loads)
        gain = np.empty(self.loads.shape[:2])
        loads, diagonal, off_diagonal = map(_rows, self.arrays[:3])
        field = _rows(np.ascontiguousarray(field))
        sum_kernels.residual(
            loads, diagonal, off_diagonal, self.ends, field, _rows(out), gain.ravel()
        )
        return out, self.squares[..., 1] - gain

    def minus(self, field: np.ndarray) -> MeshSums:
        """The sums that the data would have given with nodal values ``field`` taken off."""
        loads, error = self.residual(np.broadcast_to(field, self.loads.shape).copy())
        return replace(self, loads=loads, squares=np.stack([self.squares[..., 0], error], axis=-1))


def _rows(array: np.ndarray) -> np.ndarray:
    return array.reshape(array.shape[0] * array.shape[1], array.shape[2])


def _renumbered(numbers: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    """The numbers below ``size`` that occur, and a table of new numbers that maps -1 to -1."""
    occurs = np.zeros(size + 1, bool)
    occurs[numbers] = True
    new_numbers = np.append(np.cumsum(occurs[:-1]) - 1, -1).astype(np.int32)
    return np.flatnonzero(occurs[:-1]), new_numbers


def accumulate(
    values: np.ndarray,
    steps: np.ndarray,
    weights: np.ndarray,
    footprint: Footprint,
    shift: np.ndarray | float = 0.0,
) -> MeshSums:
    """The sums of ``values`` (step, species, place) less ``shift``, on the nodes they may touch."""
    from xstpca.methods.fpca import sum_kernels

    topology = footprint.topology
    used_cells, _ = _renumbered(footprint.cell, len(topology.nodes))
    used_nodes, new_node = _renumbered(topology.nodes[used_cells], topology.n_nodes)
    used_edges, new_edge = _renumbered(topology.edges[used_cells], len(topology.ends))
    mesh = new_node[topology.nodes], new_edge[topology.edges], topology.apex
    ends = new_node[topology.ends[used_edges]]
    sizes = len(used_nodes), len(used_nodes), len(used_edges), 2
    arrays = [np.zeros((*values.shape[:2], size)) for size in sizes]
    shifts = (np.zeros(values.shape[:2]) + shift).ravel()
    values = _rows(np.ascontiguousarray(values, float))
    values.flags.writeable = False  # one compiled version then serves all callers
    places = weights, footprint.cell, footprint.shares
    sum_kernels.accumulate(values, shifts, *places, *mesh, *map(_rows, arrays))
    return MeshSums(steps, used_nodes, used_edges, ends.astype(np.int64), *arrays)


def combine(
    blocks: Iterable[MeshSums], steps: np.ndarray, n_species: int, ends: np.ndarray, n_nodes: int
) -> MeshSums:
    """One block that holds the total of ``blocks``."""
    arrays = [np.zeros((len(steps), n_species, n)) for n in (n_nodes, n_nodes, len(ends), 2)]
    for block in blocks:
        rows = np.searchsorted(steps, block.steps)
        indices = block.nodes, block.nodes, block.edges, np.arange(2)
        for total, term, index in zip(arrays, block.arrays, indices, strict=True):
            covers_mesh = len(index) == total.shape[2]
            cells = rows if covers_mesh else np.ix_(rows, np.arange(n_species), index)
            total[cells] += term
    return MeshSums(steps, np.arange(n_nodes), np.arange(len(ends)), ends.astype(np.int64), *arrays)


def scaled(sums: MeshSums, scale: np.ndarray) -> MeshSums:
    """The sums of the data divided by ``scale``, one number for each species."""
    squares = sums.squares / np.column_stack([np.ones_like(scale), scale**2])
    return replace(sums, loads=sums.loads / scale[:, None], squares=squares)


def without(sums: MeshSums, hidden: MeshSums) -> MeshSums:
    """``sums`` less those of some of its values."""
    arrays = [array.copy() for array in sums.arrays]
    rows = np.searchsorted(sums.steps, hidden.steps)
    for total, term in zip(arrays, hidden.arrays, strict=True):
        total[rows] -= term
    return MeshSums(sums.steps, sums.nodes, sums.edges, sums.ends, *arrays)


def at_steps(sums: MeshSums, steps: np.ndarray) -> MeshSums:
    """The sums of ``steps``, which may repeat, renumbered by their position in ``steps``."""
    present = np.flatnonzero(np.isin(steps, sums.steps))
    rows = np.searchsorted(sums.steps, steps[present])
    arrays = [array[rows] for array in sums.arrays]
    return MeshSums(present, sums.nodes, sums.edges, sums.ends, *arrays)


@dataclass(frozen=True)
class StatisticalUnits:
    """How steps fall into units, each of which has one row of scores: years, say, or single steps.

    ``of_step`` is the unit of each step, ascending, and ``time_basis`` holds the step's row Φ.
    """

    of_step: np.ndarray
    time_basis: np.ndarray

    @property
    def count(self) -> int:
        return int(self.of_step[-1]) + 1

    @property
    def n_splines(self) -> int:
        return self.time_basis.shape[1]

    @property
    def are_steps(self) -> bool:
        return self.n_splines == 1 and self.count == len(self.of_step)

    def runs(self, steps: np.ndarray) -> tuple[np.ndarray, list[slice]]:
        """The units among ``steps``, and the positions that each takes up."""
        units, starts = np.unique(self.of_step[steps], return_index=True)
        stops = [*starts[1:], len(steps)]
        return units, list(map(slice, starts, stops))

    def expand(self, steps: np.ndarray, scores: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
        """Nodal values (step, species, node) of scores × coefficients (mode, time basis, ...)."""
        size = int(np.prod(coefficients.shape[1:]))
        flat = coefficients.reshape(len(coefficients), size)
        field_shape = coefficients.shape[2:]
        if self.are_steps:
            return (scores[steps] * self.time_basis[steps] @ flat).reshape(-1, *field_shape)
        units, runs = self.runs(steps)
        by_step = np.empty((len(steps), size // self.n_splines))
        for unit_coefficients, run in zip(scores[units] @ flat, runs, strict=True):
            by_spline = unit_coefficients.reshape(self.n_splines, -1)
            np.matmul(self.time_basis[steps[run]], by_spline, out=by_step[run])
        return by_step.reshape(-1, *field_shape)

    def collect(self, steps: np.ndarray, by_step: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The transpose: the units, and Φᵀ of their steps, of shape (unit, time basis, ...)."""
        if self.are_steps:
            return steps, by_step[:, None]
        units, runs = self.runs(steps)
        flat = by_step.reshape(len(steps), int(np.prod(by_step.shape[1:])))
        by_unit = np.empty((len(units), self.n_splines, flat.shape[1]))
        for k, run in enumerate(runs):
            np.matmul(self.time_basis[steps[run]].T, flat[run], out=by_unit[k])
        return units, by_unit.reshape(*by_unit.shape[:2], *by_step.shape[1:])
