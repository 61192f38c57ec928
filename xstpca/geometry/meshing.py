"""Triangular meshes of the domain."""

from __future__ import annotations

from typing import Any

import numpy as np
import shapely
from scipy import ndimage

from xstpca.geometry.repeats import without_repeats
from xstpca.geometry.simplices import without_spare_nodes
from xstpca.geometry.space import Space, angles_of, unwrap_longitude
from xstpca.geometry.triangulate import (
    Triangulation,
    triangulate,
    triangulate_mask,
)

# The default size of a mesh: a judgement between detail and the cost of solving on it.
MAX_NODES = 3000
# A large mask is coarsened as far as leaves so many pixels to a node. A judgement.
_LEAST_PIXELS_PER_NODE = 100
# In spacings. Nodes on a shore are at most one distance, so a node's match is within about a half.
_SEAM_TOLERANCE = 0.6
# As a share of a row's height: how far short of a pole a grid's mesh is held.
_POLE_CLEARANCE = 1 / 8
# In degrees. The margin of a mesh of stations must not reach a pole, where triangles collapse.
_HIGHEST_LATITUDE = 89.5

# The outline of a mesh of stations, in shares of the network's extent. Both are judgements: the
# margin keeps stations off the edge, and simplifying spares nodes at the rounded corners.
_HULL_MARGIN = 0.08
_HULL_TOLERANCE = 0.015
# Scaled positions are rounded, so that rounding errors in another unit cannot change the mesh.
_POSITION_DECIMALS = 7
# Judgements: a mesh finer than the network, and not too coarse for a small one.
_NODES_PER_STATION = 2
_LEAST_NODES = 250


def mesh_of_polygon(polygon: Any, max_nodes: int) -> Triangulation:
    # The spacing h at which area / h² + length / h nodes make up the budget.
    length = polygon.length
    area = polygon.area
    spacing = (length + np.sqrt(length**2 + 4 * max_nodes * area)) / (2 * max_nodes)
    return triangulate(shapely.get_parts(polygon), spacing)


def mesh_of_grid(space: Space, domain: np.ndarray, max_nodes: int) -> Triangulation:
    """The mesh is made among rows and columns, so units and spacing cannot change it."""
    space, inside = without_repeats(space, domain.reshape(space.shape))
    nodes, triangles, spacing = _triangulate_coarsely(inside, max_nodes)
    if space.periodic:
        triangles = _close_seam(nodes, triangles, space.shape[1], spacing)
        nodes, triangles = without_spare_nodes(nodes, triangles)
    return _coordinates(space, nodes), triangles


def _triangulate_coarsely(mask: np.ndarray, max_nodes: int) -> tuple[np.ndarray, np.ndarray, float]:
    """`triangulate_mask`, on squares of pixels where those are still far smaller than triangles."""
    side = int(np.sqrt(np.count_nonzero(mask) / (_LEAST_PIXELS_PER_NODE * max_nodes)))
    if side < 2:
        return triangulate_mask(mask, max_nodes)
    coarse = mask
    for axis, size in enumerate(mask.shape):
        count = -(-size // side)
        coarse = np.logical_or.reduceat(coarse, np.arange(count) * size // count, axis=axis)
    nodes, triangles, spacing = triangulate_mask(coarse, max_nodes)
    stretch = np.divide(mask.shape, coarse.shape)[::-1]
    return (nodes + 0.5) * stretch - 0.5, triangles, spacing * side


def _close_seam(nodes: np.ndarray, triangles: np.ndarray, width: int, spacing: float) -> np.ndarray:
    """Join the nodes on the eastern edge of a global grid to their like on the western."""
    west, east = (np.flatnonzero(np.isclose(nodes[:, 0], edge)) for edge in (-0.5, width - 0.5))
    if not (west.size and east.size):
        return triangles
    distance = np.abs(nodes[east, 1][:, None] - nodes[west, 1])
    near = distance.min(axis=1) < _SEAM_TOLERANCE * spacing
    number = np.arange(len(nodes))
    number[east[near]] = west[distance.argmin(axis=1)[near]]
    triangles = number[triangles]
    has_three_corners = (np.diff(np.sort(triangles), axis=1) > 0).all(axis=1)
    return triangles[has_three_corners]


def _coordinates(space: Space, nodes: np.ndarray) -> np.ndarray:
    """Positions among columns and rows as coordinates, continued linearly past the edges."""
    x, y = space.x, space.y
    if x.shape[0] == 1 and y.shape[1] == 1:
        lines = [np.unwrap(x[0], period=360) if space.geographic else x[0], y[:, 0]]
        steps = [abs(line[1] - line[0]) for line in lines if len(line) > 1] or [1.0]
        lines = [_extended(line, steps[0]) for line in lines]
        east = np.interp(nodes[:, 0] + 1, np.arange(len(lines[0])), lines[0])
        north = np.interp(nodes[:, 1] + 1, np.arange(len(lines[1])), lines[1])
        if space.geographic:
            north = _short_of_poles(north, steps[-1])
        return np.column_stack([east, north])
    points = space.points().reshape(*space.shape, -1)
    unlocated = np.isnan(points).any(axis=-1)
    if unlocated.any():
        points = extrapolate_positions(points, unlocated)
    points = np.pad(points, ((1, 1), (1, 1), (0, 0)), mode="reflect", reflect_type="odd")
    padded_index = nodes[:, ::-1].T + 1
    components = [
        ndimage.map_coordinates(component, padded_index, order=1)
        for component in np.moveaxis(points, -1, 0)
    ]
    positions = np.column_stack(components)
    return np.degrees(angles_of(positions)) if space.geographic else positions


def _extended(line: np.ndarray, step: float) -> np.ndarray:
    if len(line) == 1:
        return np.asarray(line + step * np.arange(-1, 2))
    return np.pad(line, 1, mode="reflect", reflect_type="odd")


def _short_of_poles(latitude: np.ndarray, step: float) -> np.ndarray:
    """Squeeze the last rows, whose triangles would otherwise collapse at the pole."""
    original = [0, 90 - step, 90 + step]
    squeezed = [0, 90 - step, 90 - _POLE_CLEARANCE * step]
    return np.asarray(np.sign(latitude) * np.interp(np.abs(latitude), original, squeezed))


def extrapolate_positions(points: np.ndarray, unlocated: np.ndarray) -> np.ndarray:
    """Give pixels without a position that of the nearest one, moved by the typical step."""
    nearest = ndimage.distance_transform_edt(unlocated, return_distances=False, return_indices=True)
    continued = points[tuple(nearest)]
    for axis, index in enumerate(np.indices(unlocated.shape)):
        step = np.nanmedian(np.diff(points, axis=axis), axis=(0, 1))
        continued = continued + (index - nearest[axis])[..., None] * step
    return continued


def mesh_of_stations(space: Space, domain: np.ndarray, max_nodes: int) -> Triangulation:
    """A mesh of the stations' convex hull and a margin, with a few nodes to each station."""
    xy = space.xy()[domain]
    stretch = np.ones(2)
    if space.geographic:
        unwrapped = unwrap_longitude(xy[:, 0])
        western_edge = float(xy[unwrapped.argmin(), 0])
        stretch[0] = np.cos(np.radians(xy[:, 1].mean()))
        xy = np.column_stack([unwrapped - unwrapped.min() + western_edge, xy[:, 1]])
    centre = (xy.min(axis=0) + xy.max(axis=0)) / 2
    extent = np.ptp(xy * stretch, axis=0).max() or 1.0
    scaled = np.round((xy - centre) * stretch / extent, _POSITION_DECIMALS)
    hull = shapely.MultiPoint(scaled).convex_hull
    outline = hull.buffer(_HULL_MARGIN, quad_segs=2).simplify(_HULL_TOLERANCE)
    n_nodes = min(max_nodes, max(_LEAST_NODES, _NODES_PER_STATION * len(xy)))
    nodes, triangles = mesh_of_polygon(outline, int(n_nodes))
    nodes = nodes * extent / stretch + centre
    if space.geographic:
        highest_latitude = np.abs(nodes[:, 1]).max()
        nodes[:, 1] *= min(1.0, _HIGHEST_LATITUDE / highest_latitude)
    return nodes, triangles
