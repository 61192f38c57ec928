"""Triangulate polygons and pixel masks so that no triangle crosses a shoreline."""

from __future__ import annotations

import numpy as np
import shapely
from scipy import ndimage
from scipy.spatial import Delaunay

Triangulation = tuple[np.ndarray, np.ndarray]


def _shore(polygon: shapely.Polygon, spacing: float) -> tuple[np.ndarray, np.ndarray]:
    """Nodes along every ring, at most ``spacing`` apart, and the segments between them."""
    # The slack keeps a side of exactly n spacings from gaining a node through rounding.
    rings = shapely.get_rings(shapely.segmentize(polygon, spacing * (1 + 1e-9)))
    points, ring = shapely.get_coordinates(rings, return_index=True)
    _, first, index = np.unique(
        np.round(points / spacing, 6), axis=0, return_index=True, return_inverse=True
    )
    segments = np.column_stack([index[:-1], index[1:]])[ring[:-1] == ring[1:]]
    return points[first], segments[segments[:, 0] != segments[:, 1]]


def _lattice(polygon: shapely.Polygon, spacing: float) -> np.ndarray:
    """The multiples of ``spacing`` inside the polygon and clear of its shore."""
    low, high = np.reshape(polygon.bounds, (2, 2)) / spacing
    x, y = np.meshgrid(
        *(np.arange(np.ceil(a), b) * spacing for a, b in zip(low, high, strict=True))
    )
    inner = polygon.buffer(-0.45 * spacing, join_style="mitre")
    keep = shapely.contains_xy(inner, x, y)
    return np.column_stack([x[keep], y[keep]])


def _one_polygon(polygon: shapely.Polygon, spacing: float) -> Triangulation:
    shore, segments = _shore(polygon, spacing)
    nodes = np.vstack([shore, _lattice(polygon, spacing)])
    for attempt in range(12):
        # A slight shear settles the ties of a square lattice, so rounding cannot settle them.
        unit = (nodes - nodes.mean(axis=0)) / spacing
        triangles = Delaunay(unit + 1e-4 * unit[:, ::-1]).simplices.astype(np.int64)
        edges = np.sort(triangles[:, [[0, 1], [1, 2], [2, 0]]].reshape(-1, 2))
        key = [len(nodes), 1]
        absent = ~np.isin(np.sort(segments) @ key, edges @ key)
        if not absent.any() or attempt == 11:
            break
        # Halving a stretch of shore that Delaunay missed makes it an edge in the end.
        middles = len(nodes) + np.arange(absent.sum())
        halves = [np.column_stack([end, middles]) for end in segments[absent].T]
        nodes = np.vstack([nodes, nodes[segments[absent]].mean(axis=1)])
        segments = np.vstack([segments[~absent], *halves])
    corners = nodes[triangles]
    a, b = corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0]
    solid = np.abs(a[:, 0] * b[:, 1] - a[:, 1] * b[:, 0]) > 1e-9 * spacing**2
    return nodes, triangles[solid & shapely.contains_xy(polygon, *corners.mean(axis=1).T)]


def without_spare_nodes(nodes: np.ndarray, triangles: np.ndarray) -> Triangulation:
    used, index = np.unique(triangles, return_inverse=True)
    return nodes[used], index.reshape(-1, 3)


def triangulate(polygons: np.ndarray, spacing: float) -> Triangulation:
    """Each polygon gets nodes of its own, so separate bodies stay separate even if they touch."""
    nodes, triangles, count = [], [], 0
    for polygon in polygons:
        own, cells = _one_polygon(polygon, spacing)
        nodes.append(own)
        triangles.append(cells + count)
        count += len(own)
    return without_spare_nodes(np.vstack(nodes), np.vstack(triangles))


def _outline(mask: np.ndarray) -> np.ndarray:
    """The polygons that the pixels cover, with pixel (row, column) centred on (column, row)."""
    change = np.diff(mask.astype(np.int8), axis=1, prepend=0, append=0)
    (rows, starts), (_, stops) = np.nonzero(change > 0), np.nonzero(change < 0)
    runs = shapely.box(starts - 0.5, rows - 0.5, stops - 0.5, rows + 0.5)
    return shapely.get_parts(shapely.simplify(shapely.union_all(runs), 0))


def _without_specks(mask: np.ndarray, spacing: float, most: int) -> np.ndarray:
    """The mask less the pieces narrower than ``spacing``, but for the ``most`` largest of them."""
    labels, count = ndimage.label(mask)
    extent = [max(s.stop - s.start for s in box) for box in ndimage.find_objects(labels)]
    small = np.flatnonzero(np.array(extent, int) < spacing) + 1
    area = np.bincount(labels.ravel(), minlength=count + 1)
    dropped = small[np.argsort(-area[small], kind="stable")][most:]
    return np.asarray(mask & ~np.isin(labels, dropped))


def triangulate_mask(mask: np.ndarray, max_nodes: int) -> tuple[np.ndarray, np.ndarray, float]:
    """Nodes as (column, row), triangles, and the spacing in pixels.

    Each pixel is a node if ``max_nodes`` allows. Otherwise the shore is simplified, and islands
    narrower than a triangle are covered over.
    """
    padded = np.pad(mask, 1)
    perimeter = sum(np.count_nonzero(np.diff(padded, axis=axis)) for axis in (0, 1))
    if mask.sum() + perimeter <= max_nodes:
        return *triangulate(_outline(mask), 1.0), 1.0
    spacing = max(1.5, np.sqrt(mask.sum() / (0.8 * max_nodes)))
    for attempt in range(40):
        water = mask
        if attempt >= 4:  # a shore so ragged that it alone would use up the nodes
            water = ndimage.maximum_filter(mask, 2 * int(spacing / 4) + 3)
        water = _without_specks(~_without_specks(~water, spacing, 0), spacing, max_nodes // 25)
        polygons = shapely.simplify(_outline(water), max(0.75, spacing / 5))
        if len(polygons) and shapely.get_num_coordinates(polygons).sum() < max_nodes:
            nodes, triangles = triangulate(polygons, spacing)
            if len(nodes) <= max_nodes:
                return nodes, triangles, spacing
        spacing *= 1.2
    raise ValueError(f"{max_nodes} nodes are too few for this mask. Raise max_nodes.")
