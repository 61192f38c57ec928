"""The sums through which the data reach ``fpca``: b = Ψᵀ(w·x), G = Ψᵀdiag(w)Ψ and xᵀx by step."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np
from scipy import sparse


class Blocks(Protocol):
    """Sums, or what is derived from them, in blocks that may live on other machines."""

    def map(self, function: Callable[..., Any], *shared: Any, beside: Any = None) -> Any: ...

    def sum(self, function: Callable[..., Any], *shared: Any) -> Any: ...

    def gather(self, function: Callable[..., Any], *shared: Any) -> list[Any]: ...


@dataclass(frozen=True)
class Footprint:
    """For each place: three ``nodes``, its ``shares`` in them, and the ``edges`` between them.

    ``edges`` counts in ``ends``, and is -1 where a share is zero.
    """

    nodes: np.ndarray
    shares: np.ndarray
    edges: np.ndarray
    ends: np.ndarray

    @classmethod
    def of(cls, evaluation: sparse.csr_array) -> Footprint:
        counts, n_nodes = np.diff(evaluation.indptr), evaluation.shape[1]
        filled = np.arange(3) < counts[:, None]
        nodes, shares = np.zeros(filled.shape, np.int32), np.zeros(filled.shape)
        nodes[filled], shares[filled] = evaluation.indices, evaluation.data
        nodes = np.where(filled, nodes, nodes[:, :1])
        linked, other = filled & np.roll(filled, -1, axis=1), np.roll(nodes, -1, axis=1)
        low, high = np.minimum(nodes, other)[linked], np.maximum(nodes, other)[linked]
        keys = low.astype(np.int64) * n_nodes + high
        distinct = np.unique(keys)
        edges = np.full(filled.shape, -1, np.int32)
        edges[linked] = np.searchsorted(distinct, keys)
        return cls(nodes, shares, edges, np.column_stack(np.divmod(distinct, n_nodes)))


@dataclass(frozen=True)
class MeshSums:
    """The sums of some ``steps`` on some ``nodes`` and ``edges``; ``ends`` counts among the nodes.

    Arrays have shape (step, species, ...). G is held as its ``diagonal`` and its ``off_diagonal``
    by edge. ``squares`` holds Σw and Σwx².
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

    def own(self, by_node: np.ndarray) -> np.ndarray:
        """The part of an array (..., node) on this block's nodes."""
        return by_node if by_node.shape[-1] == len(self.nodes) else by_node[..., self.nodes]

    def residual(self, field: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """b − Gu for nodal values u, and the squared error by step and species."""
        from xstpca.methods.fpca import sum_kernels

        out, gain = np.empty_like(self.loads), np.empty(self.loads.shape[:2])
        loads, diagonal, off = map(_rows, self.arrays[:3])
        field = _rows(np.ascontiguousarray(field))
        sum_kernels.residual(loads, diagonal, off, self.ends, field, _rows(out), gain.ravel())
        return out, self.squares[..., 1] - gain

    def minus(self, field: np.ndarray) -> MeshSums:
        """The sums that the data would have given with nodal values ``field`` taken off."""
        loads, error = self.residual(np.broadcast_to(field, self.loads.shape).copy())
        return replace(self, loads=loads, squares=np.stack([self.squares[..., 0], error], axis=-1))


def _rows(array: np.ndarray) -> np.ndarray:
    return array.reshape(array.shape[0] * array.shape[1], array.shape[2])


def _renumbered(numbers: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    """The numbers below ``size`` that occur, and a table to their ranks that maps -1 to -1."""
    occurs = np.zeros(size + 1, bool)
    occurs[numbers] = True
    return np.flatnonzero(occurs[:-1]), np.append(np.cumsum(occurs[:-1]) - 1, -1).astype(np.int32)


def accumulate(
    values: np.ndarray,
    steps: np.ndarray,
    places: np.ndarray,
    weights: np.ndarray,
    footprint: Footprint,
    n_nodes: int,
    shift: np.ndarray | float = 0.0,
) -> MeshSums:
    """The sums of ``values`` (step, species, place) less ``shift``, on the nodes they touch."""
    from xstpca.methods.fpca import sum_kernels

    nodes, shares, edges = footprint.nodes, footprint.shares, footprint.edges
    used_nodes, used_edges, ends = (
        np.arange(n_nodes),
        np.arange(len(footprint.ends)),
        footprint.ends,
    )
    if len(places) < len(nodes):
        nodes, shares, edges = nodes[places], shares[places], edges[places]
        used_nodes, node_rank = _renumbered(nodes, n_nodes)
        used_edges, edge_rank = _renumbered(edges, len(ends))
        nodes, edges, ends = node_rank[nodes], edge_rank[edges], node_rank[ends[used_edges]]
    sizes = len(used_nodes), len(used_nodes), len(used_edges), 2
    arrays = [np.zeros((*values.shape[:2], size)) for size in sizes]
    shifts = (np.zeros(values.shape[:2]) + shift).ravel()
    values = _rows(np.ascontiguousarray(values, float))
    values.flags.writeable = False  # one compiled version then serves all callers
    sum_kernels.accumulate(values, shifts, weights, nodes, shares, edges, *map(_rows, arrays))
    return MeshSums(steps, used_nodes, used_edges, ends.astype(np.int64), *arrays)


def combine(
    parts: Iterable[MeshSums], steps: np.ndarray, n_species: int, ends: np.ndarray, n_nodes: int
) -> MeshSums:
    """One block that holds the total of ``parts``."""
    arrays = [np.zeros((len(steps), n_species, n)) for n in (n_nodes, n_nodes, len(ends), 2)]
    for part in parts:
        rows = np.searchsorted(steps, part.steps)
        indices = part.nodes, part.nodes, part.edges, np.arange(2)
        for total, own, index in zip(arrays, part.arrays, indices, strict=True):
            whole = len(index) == total.shape[2]
            total[rows if whole else np.ix_(rows, np.arange(n_species), index)] += own
    return MeshSums(steps, np.arange(n_nodes), np.arange(len(ends)), ends.astype(np.int64), *arrays)


def scaled(sums: MeshSums, scale: np.ndarray) -> MeshSums:
    """The sums of the data divided by ``scale``, one number for each species."""
    squares = sums.squares / np.column_stack([np.ones_like(scale), scale**2])
    return replace(sums, loads=sums.loads / scale[:, None], squares=squares)


def without(sums: MeshSums, hidden: MeshSums) -> MeshSums:
    """``sums`` less those of some of its values."""
    arrays = [array.copy() for array in sums.arrays]
    rows = np.searchsorted(sums.steps, hidden.steps)
    for total, own in zip(arrays, hidden.arrays, strict=True):
        total[rows] -= own
    return MeshSums(sums.steps, sums.nodes, sums.edges, sums.ends, *arrays)


def at_steps(sums: MeshSums, steps: np.ndarray) -> MeshSums:
    """The sums of ``steps``, which may repeat, renumbered by their position in ``steps``."""
    present = np.flatnonzero(np.isin(steps, sums.steps))
    rows = np.searchsorted(sums.steps, steps[present])
    return MeshSums(present, sums.nodes, sums.edges, sums.ends, *(a[rows] for a in sums.arrays))


@dataclass(frozen=True)
class Units:
    """The statistical ``unit`` of each step, ascending, and the step's row Φ of the time basis."""

    unit: np.ndarray
    basis: np.ndarray

    @property
    def count(self) -> int:
        return int(self.unit[-1]) + 1

    @property
    def are_steps(self) -> bool:
        return self.basis.shape[1] == 1 and self.count == len(self.unit)

    def runs(self, steps: np.ndarray) -> tuple[np.ndarray, list[slice]]:
        """The units among ``steps``, and the positions that each takes up."""
        units, starts = np.unique(self.unit[steps], return_index=True)
        return units, list(map(slice, starts, [*starts[1:], len(steps)]))

    def spread(self, steps: np.ndarray, scores: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
        """Nodal values (step, species, node) of scores × coefficients (mode, time basis, ...)."""
        size = int(np.prod(coefficients.shape[1:]))
        flat = coefficients.reshape(len(coefficients), size)
        if self.are_steps:
            return (scores[steps] * self.basis[steps] @ flat).reshape(-1, *coefficients.shape[2:])
        units, runs = self.runs(steps)
        field = np.empty((len(steps), size // self.basis.shape[1]))
        for own, run in zip(scores[units] @ flat, runs, strict=True):
            np.matmul(self.basis[steps[run]], own.reshape(self.basis.shape[1], -1), out=field[run])
        return field.reshape(-1, *coefficients.shape[2:])

    def collect(self, steps: np.ndarray, by_step: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The transpose: the units, and Φᵀ of their steps, of shape (unit, time basis, ...)."""
        if self.are_steps:
            return steps, by_step[:, None]
        units, runs = self.runs(steps)
        flat = by_step.reshape(len(steps), int(np.prod(by_step.shape[1:])))
        by_unit = np.empty((len(units), self.basis.shape[1], flat.shape[1]))
        for own, run in zip(by_unit, runs, strict=True):
            np.matmul(self.basis[steps[run]].T, flat[run], out=own)
        return units, by_unit.reshape(*by_unit.shape[:2], *by_step.shape[1:])
