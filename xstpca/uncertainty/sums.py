"""The variance of weighted sums of a multiscale field, from pieces of it and without any draw.

A component is a sum of independent nodes. So a weighted sum of its cells is a sum of those nodes,
each times a *load*, and its variance is the sum of the squared loads. The loads of different
tiles add up. Once no other tile can reach a node, its load is squared and dropped.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from xstpca.fields.multiscale import MultiscaleField, Scales

# A region's nodes of one scale are folded onto so many columns, with random signs. That bounds the
# memory, and changes a variance by about √(2 / columns) at most, without bias.
_COLUMNS_PER_REGION = 2**13
# Any position of the lattices will do. This one keeps their nodes off round numbers.
_SHIFT = np.array([0.382, 0.618, 0.236, 0.854])
_ODD_MULTIPLIER = np.uint64(0x9E3779B97F4A7C15)


class SpaceLoads(NamedTuple):
    """One component's ``loads`` (time, species, column), on nodes in space.

    ``columns`` names the nodes. It is None where each place is a sum of its own.
    """

    component: int
    columns: np.ndarray | None
    loads: np.ndarray


def space_loads(
    field: MultiscaleField,
    weighted_std: np.ndarray,
    regime_rows: np.ndarray,
    points: np.ndarray,
    regions: np.ndarray | None,
) -> Iterator[SpaceLoads]:
    """Of one tile (time, species, place). ``regions`` numbers the sum that each place goes into."""

    @cache
    def onto_nodes(scale: int) -> tuple[np.ndarray, sparse.csr_array]:
        assert regions is not None
        keys, weights = field.scales.space_nodes(scale, points, _SHIFT)
        folded = (keys % np.uint64(_COLUMNS_PER_REGION)).astype(np.int64)
        signs = np.where(keys >> np.uint64(63), np.float32(1), np.float32(-1))
        return _onto_rows(regions[:, None] * _COLUMNS_PER_REGION + folded, signs * weights)

    n_steps, n_species, n_places = weighted_std.shape
    table_index = regime_rows + np.arange(n_species)[:, None] * field.amplitudes.shape[2]
    for component, (space_scale, _) in enumerate(field.components):
        loads = field.amplitudes[component].take(table_index) * weighted_std
        if regions is None:
            yield SpaceLoads(component, None, loads)
        else:
            columns, matrix = onto_nodes(space_scale)
            on_nodes = (matrix @ loads.reshape(-1, n_places).T).T
            yield SpaceLoads(component, columns, on_nodes.reshape(n_steps, n_species, -1))


def _onto_rows(keys: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, sparse.csr_array]:
    """The distinct ``keys`` (point, corner), and the matrix (key, point) of their ``weights``."""
    distinct, rows = np.unique(keys, return_inverse=True)
    points = np.repeat(np.arange(len(keys)), keys.shape[1])
    shape = len(distinct), len(keys)
    return distinct, sparse.csr_array((weights.ravel(), (rows.ravel(), points)), shape)


def added_in_space(first: list[SpaceLoads], second: list[SpaceLoads]) -> list[SpaceLoads]:
    """The loads of two tiles of the same steps."""
    added = []
    for one, other in zip(first, second, strict=True):
        assert one.columns is not None
        assert other.columns is not None
        columns = np.union1d(one.columns, other.columns)
        loads = np.zeros((*one.loads.shape[:2], len(columns)), one.loads.dtype)
        loads[..., np.searchsorted(columns, one.columns)] = one.loads
        loads[..., np.searchsorted(columns, other.columns)] += other.loads
        added.append(SpaceLoads(one.component, columns, loads))
    return added


@dataclass(frozen=True)
class Periods:
    """All the steps: their ``days``, and the ``numbers`` of the sums they go into, which rise."""

    days: np.ndarray
    numbers: np.ndarray

    def nodes(self, scales: Scales, scale: int, steps: Any) -> tuple[np.ndarray, np.ndarray]:
        """Keys and weights (step, corner). Each period has nodes of its own."""
        keys, weights = scales.time_nodes(scale, self.days[steps], _SHIFT[0])
        return keys + self.numbers[steps, None].astype(np.uint64) * _ODD_MULTIPLIER, weights

    def spanned_by(self, steps: slice) -> range:
        return range(self.numbers[steps.start], self.numbers[steps.stop - 1] + 1)


class _NodeLoads(NamedTuple):
    """One component's ``loads`` (node, species, column), on nodes in time with these ``keys``."""

    time_scale: int
    columns: np.ndarray | None
    keys: np.ndarray
    periods: np.ndarray
    loads: np.ndarray


@dataclass(frozen=True)
class SumVariances:
    """Of a run of ``steps``: the ``variance`` (period, species, sum) from nodes that no other step
    reaches, and the loads of the nodes that are still ``shared``.
    """

    steps: slice
    variance: np.ndarray
    shared: list[_NodeLoads]

    @classmethod
    def of(
        cls,
        by_component: Iterable[SpaceLoads],
        field: MultiscaleField,
        periods: Periods,
        steps: slice,
        shape: tuple[int, ...],
    ) -> SumVariances:
        """``shape`` is that of the variance."""

        def on_time_nodes(
            component: int, columns: np.ndarray | None, loads: np.ndarray
        ) -> _NodeLoads:
            time_scale = int(field.components[component, 1])
            keys, weights = periods.nodes(field.scales, time_scale, steps)
            return _summed(time_scale, columns, keys, weights, periods.numbers[steps], loads)

        nodes = (on_time_nodes(*loads) for loads in by_component)
        return cls(steps, np.zeros(shape), [])._settled(nodes, field.scales, periods)

    def followed_by(self, later: SumVariances, scales: Scales, periods: Periods) -> SumVariances:
        def joined(first: _NodeLoads, second: _NodeLoads) -> _NodeLoads:
            keys = np.r_[first.keys, second.keys][:, None]
            numbers = np.r_[first.periods, second.periods]
            loads = np.concatenate([first.loads, second.loads])
            weights = np.ones(keys.shape, np.float32)
            return _summed(first.time_scale, first.columns, keys, weights, numbers, loads)

        steps = slice(self.steps.start, later.steps.stop)
        variance = added_over_periods(self.variance, later.variance, len(periods.spanned_by(steps)))
        nodes = map(joined, self.shared, later.shared)
        return SumVariances(steps, variance, [])._settled(nodes, scales, periods)

    def _settled(
        self, nodes: Iterable[_NodeLoads], scales: Scales, periods: Periods
    ) -> SumVariances:
        """With the ``nodes`` squared, but for those that the steps before and after reach too."""
        steps = self.steps
        adjacent = [step for step in (steps.start - 1, steps.stop) if 0 <= step < len(periods.days)]
        first_period = periods.numbers[steps.start]
        shared = []
        for time_scale, columns, keys, numbers, loads in nodes:
            adjacent_keys, _ = periods.nodes(scales, time_scale, adjacent)
            is_shared = (keys[:, None] == adjacent_keys.ravel()).any(axis=1)
            shared.append(
                _NodeLoads(
                    time_scale, columns, keys[is_shared], numbers[is_shared], loads[is_shared]
                )
            )
            squares = np.square(loads, dtype=float)
            sums: slice | np.ndarray = slice(None)
            if columns is not None:
                sums, starts = np.unique(columns // _COLUMNS_PER_REGION, return_index=True)
                squares = np.add.reduceat(squares, starts, axis=2)
            by_period = sparse.csr_array(
                ((~is_shared).astype(np.float32), (numbers - first_period, np.arange(len(keys)))),
                (len(self.variance), len(keys)),
            )
            self.variance[..., sums] += _times(by_period, squares)
        return replace(self, shared=shared)


def _summed(
    time_scale: int,
    columns: np.ndarray | None,
    keys: np.ndarray,
    weights: np.ndarray,
    numbers: np.ndarray,
    loads: np.ndarray,
) -> _NodeLoads:
    """Rows of ``loads``, in the periods ``numbers``, shared among their ``keys`` (row, corner)."""
    distinct, matrix = _onto_rows(keys, weights)
    node_periods = np.zeros(len(distinct), int)
    node_periods[np.searchsorted(distinct, keys)] = numbers[:, None]
    return _NodeLoads(time_scale, columns, distinct, node_periods, _times(matrix, loads))


def _times(matrix: sparse.csr_array, array: np.ndarray) -> np.ndarray:
    """The product over the array's first axis."""
    product = matrix @ array.reshape(len(array), np.prod(array.shape[1:]))
    return np.asarray(product.reshape(matrix.shape[0], *array.shape[1:]))


def added_over_periods(earlier: np.ndarray, later: np.ndarray, n_periods: int) -> np.ndarray:
    """Sums (period, ...) of two runs of steps, which together span ``n_periods``."""
    total = np.zeros((n_periods, *earlier.shape[1:]))
    total[: len(earlier)] = earlier
    total[n_periods - len(later) :] += later
    return total
