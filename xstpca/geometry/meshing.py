"""Triangular meshes of the domain."""

from __future__ import annotations

from typing import Any

import numpy as np
import shapely
from scipy import ndimage

from xstpca.geometry.repeats import without_repeats
from xstpca.geometry.space import Space, unwrap_longitude
from xstpca.geometry.triangulate import (
    Triangulation,
    triangulate,
    triangulate_mask,
    without_spare_nodes,
)

MAX_NODES = 3000


def mesh_of_polygon(polygon: Any, max_nodes: int) -> Triangulation:
    # The spacing h at which area / h² + length / h nodes make up the budget.
    length, area = polygon.length, polygon.area
    spacing = (length + np.sqrt(length**2 + 4 * max_nodes * area)) / (2 * max_nodes)
    return triangulate(shapely.get_parts(polygon), spacing)


def mesh_of_grid(space: Space, domain: np.ndarray, max_nodes: int) -> Triangulation:
    """The mesh is made among rows and columns, so units and spacing cannot change it."""
    space, inside = without_repeats(space, domain.reshape(space.shape))
    nodes, triangles, spacing = triangulate_mask(inside, max_nodes)
    if space.periodic:
        triangles = _close_seam(nodes, triangles, space.shape[1], spacing)
        nodes, triangles = without_spare_nodes(nodes, triangles)
    return _coordinates(space, nodes), triangles


def _close_seam(nodes: np.ndarray, triangles: np.ndarray, width: int, spacing: float) -> np.ndarray:
    """Join the nodes on the eastern edge of a global grid to their like on the western."""
    west, east = (np.flatnonzero(np.isclose(nodes[:, 0], edge)) for edge in (-0.5, width - 0.5))
    if not (west.size and east.size):
        return triangles
    apart = np.abs(nodes[east, 1][:, None] - nodes[west, 1])
    near = apart.min(axis=1) < 0.6 * spacing
    number = np.arange(len(nodes))
    number[east[near]] = west[apart.argmin(axis=1)[near]]
    triangles = number[triangles]
    return triangles[(np.diff(np.sort(triangles), axis=1) > 0).all(axis=1)]


def _coordinates(space: Space, nodes: np.ndarray) -> np.ndarray:
    """Positions among columns and rows as coordinates, continued linearly past the edges."""
    x, y = space.x, space.y
    if x.shape[0] == 1 and y.shape[1] == 1:
        lines = [np.unwrap(x[0], period=360) if space.geographic else x[0], y[:, 0]]
        steps = [abs(line[1] - line[0]) for line in lines if len(line) > 1] or [1.0]
        lines = [_extended(line, steps[0]) for line in lines]
        east, north = (
            np.interp(nodes[:, k] + 1, np.arange(len(c)), c) for k, c in enumerate(lines)
        )
        if space.geographic:
            north = _short_of_poles(north, steps[-1])
        return np.column_stack([east, north])
    points = space.points().reshape(*space.shape, -1)
    lost = np.isnan(points).any(axis=-1)
    if lost.any():
        points = _continued(points, lost)
    points = np.pad(points, ((1, 1), (1, 1), (0, 0)), mode="reflect", reflect_type="odd")
    at = nodes[:, ::-1].T + 1
    found = [ndimage.map_coordinates(c, at, order=1) for c in np.moveaxis(points, -1, 0)]
    if not space.geographic:
        return np.column_stack(found)
    latitude = np.arctan2(found[2], np.hypot(found[0], found[1]))
    return np.degrees(np.column_stack([np.arctan2(found[1], found[0]), latitude]))


def _extended(line: np.ndarray, step: float) -> np.ndarray:
    if len(line) == 1:
        return np.asarray(line + step * np.arange(-1, 2))
    return np.pad(line, 1, mode="reflect", reflect_type="odd")


def _short_of_poles(latitude: np.ndarray, step: float) -> np.ndarray:
    """Squeeze the last rows, whose triangles would otherwise collapse at the pole."""
    given, kept = [0, 90 - step, 90 + step], [0, 90 - step, 90 - step / 8]
    return np.asarray(np.sign(latitude) * np.interp(np.abs(latitude), given, kept))


def _continued(points: np.ndarray, lost: np.ndarray) -> np.ndarray:
    """Give pixels without a position that of the nearest one, moved by the typical step."""
    nearest = ndimage.distance_transform_edt(lost, return_distances=False, return_indices=True)
    result = points[tuple(nearest)]
    for axis, own in enumerate(np.indices(lost.shape)):
        step = np.nanmedian(np.diff(points, axis=axis), axis=(0, 1))
        result = result + (own - nearest[axis])[..., None] * step
    return result


def mesh_of_stations(space: Space, domain: np.ndarray, max_nodes: int) -> Triangulation:
    """A mesh of the stations' convex hull and a margin, with a few nodes to each station."""
    xy = space.xy()[domain]
    stretch = np.ones(2)
    start = np.zeros(2)
    if space.geographic:
        turned = unwrap_longitude(xy[:, 0])
        start[0], stretch[0] = xy[turned.argmin(), 0], np.cos(np.radians(xy[:, 1].mean()))
        xy = np.column_stack([turned - turned.min() + start[0], xy[:, 1]])
    centre = (xy.min(axis=0) + xy.max(axis=0)) / 2
    extent = np.ptp(xy * stretch, axis=0).max() or 1.0
    unit = np.round((xy - centre) * stretch / extent, 7)
    hull = shapely.MultiPoint(unit).convex_hull.buffer(0.08, quad_segs=2).simplify(0.015)
    nodes, triangles = mesh_of_polygon(hull, int(min(max_nodes, max(250, 2 * len(xy)))))
    nodes = nodes * extent / stretch + centre
    if space.geographic:
        reach = np.abs(nodes[:, 1]).max()
        nodes[:, 1] *= min(1.0, 89.5 / reach)
    return nodes, triangles
