"""Close a covariate's gaps, and interpolate it to other places and times.

Arrays are (time, layer, row, column), and lazy.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import dask.array as da
import numpy as np
from scipy import ndimage, sparse
from scipy.spatial import KDTree

from xstpca.geometry.networks import coinciding
from xstpca.geometry.points import Points
from xstpca.geometry.space import Space
from xstpca.layout.axes import Time

# The values in a chunk, which holds whole maps.
_CHUNK_VALUES = 4_000_000
# A gap is bridged in time from values up to so many steps away. A judgement.
_BRIDGED_STEPS = 3
# On a curved grid a place takes so many nodes, by inverse squared distance.
_CURVED_NODES = 4
# A place or a time may lie so many of a covariate's steps beyond its last node.
_MOST_OVERHANG = 1.0
# Times that differ by less than this share of a step are the same.
_SAME_TIME = 1e-6
_TINY = 1e-30  # guards against division by zero


def in_whole_maps(values: Any, map_values: int = 0) -> da.Array:
    """In chunks that also have room for maps of ``map_values``, to which they may be regridded."""
    n_layers = values.shape[1]
    most_steps = _CHUNK_VALUES // max(int(np.prod(values.shape[1:])), n_layers * map_values)
    chunks = max(most_steps, _BRIDGED_STEPS), -1, -1, -1
    if isinstance(values, np.ndarray):
        return da.from_array(values, chunks, name=False)
    return values.rechunk(chunks)


def without_gaps(values: Any) -> Any:
    """Gaps are bridged in time, and then filled from the same step. An empty step may stay so."""
    if isinstance(values, np.ndarray) and np.isfinite(values).all():
        return values
    values = in_whole_maps(values)
    depth = min(_BRIDGED_STEPS, len(values) - 1)
    return values.map_overlap(_closed, depth={0: depth}, boundary="none", meta=values._meta)


def _closed(values: np.ndarray) -> np.ndarray:
    is_known = np.isfinite(values)
    if is_known.all():
        return values
    values = np.where(is_known, values, np.nan)
    total = np.zeros_like(values)
    weights = np.zeros_like(values)
    for direction in (1, -1):  # the closest value on each side, by inverse distance: a line
        is_open = ~is_known[::direction]
        for lag in range(1, _BRIDGED_STEPS + 1):
            is_bridged = is_open[lag:] & is_known[::direction][:-lag]
            total[::direction][lag:] += np.where(is_bridged, values[::direction][:-lag], 0) / lag
            weights[::direction][lag:] += is_bridged / lag
            is_open[lag:] &= ~is_bridged
    np.divide(total, weights, out=values, where=weights > 0)
    for index in np.ndindex(values.shape[:2]):
        values[index] = _from_nearest(values[index])
    return values


def _from_nearest(image: np.ndarray) -> np.ndarray:
    """A map whose gaps have the nearest value. Stations, in one column, get the others' mean."""
    gaps = np.isnan(image)
    if gaps.all() or not gaps.any():
        return image
    if image.shape[1] == 1:
        return np.where(gaps, np.nanmean(image), image)
    nearest = ndimage.distance_transform_edt(gaps, return_distances=False, return_indices=True)
    return np.asarray(image[tuple(nearest)])


@dataclass(frozen=True)
class Brackets:
    """For each target, the nodes on either side, and the ``share`` of the way to the second.

    Targets that are not ``covered`` take the nearest node.
    """

    before: np.ndarray
    after: np.ndarray
    share: np.ndarray
    covered: np.ndarray

    @classmethod
    def of(cls, nodes: np.ndarray, targets: np.ndarray) -> Brackets:
        """``nodes`` ascend."""
        position = np.interp(targets, nodes, np.arange(len(nodes)))
        nearest = np.rint(position)
        position = np.where(np.abs(position - nearest) < _SAME_TIME, nearest, position)
        steps = np.diff(nodes) if len(nodes) > 1 else np.zeros(1)
        first, last = nodes[[0, -1]] + _MOST_OVERHANG * steps[[0, -1]] * [-1, 1]
        covered = ((targets > first) & (targets < last)) | np.isin(targets, nodes[[0, -1]])
        before = np.floor(position).astype(int)
        return cls(before, np.ceil(position).astype(int), position - before, covered)

    @classmethod
    def of_times(cls, own: Time, wanted: Time) -> Brackets:
        """Daily values hold for their day, whatever hour they are stamped with."""
        if own.calendar is not None and min(own.spacing, wanted.spacing) >= 1:
            days = np.floor(own.days)
            if np.isin(np.floor(wanted.days), days).all():
                return cls.of(days, np.floor(wanted.days))
        return cls.of(own.days, wanted.days)

    def interpolate(self, values: Any) -> Any:
        """Along the first axis."""
        if not self.share.any():
            is_run = (np.diff(self.before) == 1).all()
            return values[slice(self.before[0], self.before[-1] + 1) if is_run else self.before]
        share = self.share.astype(values.dtype)[:, None, None, None]
        return values[self.before] * (1 - share) + values[self.after] * share


@dataclass(frozen=True)
class Regridder:
    """``weights`` (target, node), and the targets that the nodes have ``covered``."""

    weights: sparse.csr_array
    covered: np.ndarray

    @classmethod
    def of(cls, nodes: Space, xy: np.ndarray) -> Regridder:
        """Bilinear on a grid with axes. Stations cover only the targets that stand on them."""
        has_position = np.isfinite(xy).all(axis=1)
        xy = np.where(has_position[:, None], xy, 0.0)
        points = Points.at(xy, nodes.geographic).points()
        if not nodes.is_dense:
            stations = coinciding(nodes.points(), points)
            indices, weights, covered = stations.clip(0)[None], np.ones((1, len(xy))), stations >= 0
        elif nodes.x.shape[0] == nodes.y.shape[1] == 1:
            indices, weights, covered = _bilinear(nodes, xy)
        else:
            indices, weights, covered = _inverse_distance(nodes, points)
        targets = np.broadcast_to(np.arange(len(xy)), indices.shape)
        entries = weights.ravel(), (targets.ravel(), indices.ravel())
        return cls(sparse.csr_array(entries, (len(xy), nodes.size)), covered | ~has_position)

    def interpolate(self, values: Any, shape: tuple[int, int]) -> da.Array:
        """To targets that form rows and columns of ``shape``."""
        values = in_whole_maps(values, len(self.covered))
        chunks = *values.chunks[:2], *((size,) for size in shape)
        return values.map_blocks(_regridded, self, shape, chunks=chunks, meta=values._meta)


def _regridded(values: np.ndarray, regridder: Regridder, shape: tuple[int, int]) -> np.ndarray:
    maps = values.reshape(np.prod(values.shape[:2]), -1)
    regridded = (regridder.weights @ maps.T).T
    return np.asarray(regridded.reshape(*values.shape[:2], *shape), values.dtype)


def _bilinear(grid: Space, xy: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Nodes and weights (corner, target), and the targets that are covered."""
    x, y = xy.T
    columns_x = grid.x.ravel()
    if grid.geographic:
        # Longitudes count east from the first column, and turn over opposite the grid's middle.
        first = columns_x[0]
        columns_x = (columns_x - first) % 360
        columns_x[1:][columns_x[1:] == 0] = 360
        if grid.periodic and columns_x[-1] < 360:
            columns_x = np.r_[columns_x, 360]
        middle = columns_x[-1] / 2
        x = (x - first - middle + 180) % 360 - 180 + middle
    rows = Brackets.of(grid.y.ravel(), y)
    columns = Brackets.of(columns_x, x)
    corners = [
        (row * grid.width + column % grid.width, row_share * column_share)
        for row, row_share in ((rows.before, 1 - rows.share), (rows.after, rows.share))
        for column, column_share in (
            (columns.before, 1 - columns.share),
            (columns.after, columns.share),
        )
    ]
    indices, weights = map(np.stack, zip(*corners, strict=True))
    return indices, weights, rows.covered & columns.covered


def _inverse_distance(grid: Space, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    nodes = np.flatnonzero(grid.has_position)
    ranks = np.arange(1, min(_CURVED_NODES, len(nodes)) + 1)
    distances, closest = KDTree(grid.points(nodes)).query(points, k=ranks)
    weights = 1 / (distances.T**2 + _TINY)
    covered = distances[:, 0] <= (_MOST_OVERHANG + 0.5) * grid.spacing(grid.has_position)
    return nodes[closest.T], weights / weights.sum(axis=0), covered
