"""Triangulate polygons and pixel masks so that no triangle crosses the shore.

The *shore* is the boundary of the domain, that of its holes (*islands*) included.
"""

from __future__ import annotations

import numpy as np
import shapely
from scipy import ndimage
from scipy.spatial import Delaunay

from xstpca.geometry.simplices import without_spare_nodes

#: Nodes (node, 2 or 3), and triangles or tetrahedra (cell, corner).
Triangulation = tuple[np.ndarray, np.ndarray]

# Guards against rounding, with lengths in spacings. The slack keeps a side of exactly n spacings
# from gaining a node, and a triangle with less than this doubled area is flat.
_SPACING_SLACK = 1e-9
_SAME_NODE_DECIMALS = 6
_FLAT_AREA = 1e-9
# A slight shear settles the ties of a square lattice, so rounding cannot settle them.
_SHEAR = 1e-4
# In spacings: just under a half, so that the centres of a mask's outermost pixels remain nodes.
_SHORE_CLEARANCE = 0.45
# A safety limit on the rounds of halving the shore's segments.
_SHORE_ATTEMPTS = 12

# The search for a spacing at which a mask fits its budget of nodes. All are judgements.
_INNER_NODE_SHARE = 0.8  # of the budget, at the first spacing; the shore takes the remainder
_LEAST_SPACING = 1.5  # pixels; a spacing of 1 has already proved too fine
_SPACING_GROWTH = 1.2  # from one attempt to the next
_SPACING_ATTEMPTS = 40  # a safety limit
_ATTEMPTS_BEFORE_DILATION = 4  # then the shore is so ragged that it alone would use up the nodes
_DILATION_DIVISOR = 4  # the domain then grows by a pixel, and by the spacing over this
_NODES_PER_SPECK = 25  # of the budget, for each piece narrower than a triangle that is kept
_TOLERANCE_DIVISOR = 5  # the simplified shore may stray by the spacing over this
_LEAST_TOLERANCE = 0.75  # pixels; enough to straighten a staircase of single pixels


def _shore(polygon: shapely.Polygon, spacing: float) -> tuple[np.ndarray, np.ndarray]:
    """Nodes along every ring, at most ``spacing`` apart, and the segments between them."""
    rings = shapely.get_rings(shapely.segmentize(polygon, spacing * (1 + _SPACING_SLACK)))
    points, ring = shapely.get_coordinates(rings, return_index=True)
    rounded = np.round(points / spacing, _SAME_NODE_DECIMALS)
    _, first, index = np.unique(rounded, axis=0, return_index=True, return_inverse=True)
    segments = np.column_stack([index[:-1], index[1:]])[ring[:-1] == ring[1:]]
    return points[first], segments[segments[:, 0] != segments[:, 1]]


def _inner_nodes(polygon: shapely.Polygon, spacing: float) -> np.ndarray:
    """The multiples of ``spacing`` inside the polygon and clear of its shore."""
    low, high = np.reshape(polygon.bounds, (2, 2)) / spacing
    x_nodes = np.arange(np.ceil(low[0]), high[0]) * spacing
    y_nodes = np.arange(np.ceil(low[1]), high[1]) * spacing
    x, y = np.meshgrid(x_nodes, y_nodes)
    inner = polygon.buffer(-_SHORE_CLEARANCE * spacing, join_style="mitre")
    keep = shapely.contains_xy(inner, x, y)
    return np.column_stack([x[keep], y[keep]])


def _triangulate_polygon(polygon: shapely.Polygon, spacing: float) -> Triangulation:
    shore, segments = _shore(polygon, spacing)
    nodes = np.vstack([shore, _inner_nodes(polygon, spacing)])
    for attempt in range(_SHORE_ATTEMPTS):
        scaled = (nodes - nodes.mean(axis=0)) / spacing
        triangles = Delaunay(scaled + _SHEAR * scaled[:, ::-1]).simplices.astype(np.int64)
        edges = np.sort(triangles[:, [[0, 1], [1, 2], [2, 0]]].reshape(-1, 2))
        to_edge_number = [len(nodes), 1]
        absent = ~np.isin(np.sort(segments) @ to_edge_number, edges @ to_edge_number)
        if not absent.any() or attempt == _SHORE_ATTEMPTS - 1:
            break
        # Halving a stretch of shore that Delaunay missed makes it an edge in the end.
        middles = len(nodes) + np.arange(absent.sum())
        halves = [np.column_stack([end, middles]) for end in segments[absent].T]
        nodes = np.vstack([nodes, nodes[segments[absent]].mean(axis=1)])
        segments = np.vstack([segments[~absent], *halves])
    corners = nodes[triangles]
    side_a = corners[:, 1] - corners[:, 0]
    side_b = corners[:, 2] - corners[:, 0]
    doubled_area = np.abs(side_a[:, 0] * side_b[:, 1] - side_a[:, 1] * side_b[:, 0])
    has_area = doubled_area > _FLAT_AREA * spacing**2
    is_inside = shapely.contains_xy(polygon, *corners.mean(axis=1).T)
    return nodes, triangles[has_area & is_inside]


def triangulate(polygons: np.ndarray, spacing: float) -> Triangulation:
    """Each polygon gets nodes of its own, so separate bodies stay separate even if they touch."""
    nodes = []
    triangles = []
    n_nodes = 0
    for polygon in polygons:
        polygon_nodes, polygon_triangles = _triangulate_polygon(polygon, spacing)
        nodes.append(polygon_nodes)
        triangles.append(polygon_triangles + n_nodes)
        n_nodes += len(polygon_nodes)
    return without_spare_nodes(np.vstack(nodes), np.vstack(triangles))


def _outline(mask: np.ndarray) -> np.ndarray:
    """The polygons that the pixels cover, with pixel (row, column) centred on (column, row)."""
    change = np.diff(mask.astype(np.int8), axis=1, prepend=0, append=0)
    rows, starts = np.nonzero(change > 0)
    _, stops = np.nonzero(change < 0)
    runs = shapely.box(starts - 0.5, rows - 0.5, stops - 0.5, rows + 0.5)
    return shapely.get_parts(shapely.simplify(shapely.union_all(runs), 0))


def _without_specks(mask: np.ndarray, spacing: float, n_kept: int) -> np.ndarray:
    """The mask less the pieces narrower than ``spacing``, but for their ``n_kept`` largest."""
    labels, count = ndimage.label(mask)
    extent = [max(s.stop - s.start for s in box) for box in ndimage.find_objects(labels)]
    small = np.flatnonzero(np.array(extent, int) < spacing) + 1
    area = np.bincount(labels.ravel(), minlength=count + 1)
    dropped = small[np.argsort(-area[small], kind="stable")][n_kept:]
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
    spacing = max(_LEAST_SPACING, np.sqrt(mask.sum() / (_INNER_NODE_SHARE * max_nodes)))
    for attempt in range(_SPACING_ATTEMPTS):
        domain = mask
        if attempt >= _ATTEMPTS_BEFORE_DILATION:
            radius = 1 + int(spacing / _DILATION_DIVISOR)
            domain = ndimage.maximum_filter(mask, 2 * radius + 1)
        domain = ~_without_specks(~domain, spacing, 0)  # covers small islands
        domain = _without_specks(domain, spacing, max_nodes // _NODES_PER_SPECK)
        tolerance = max(_LEAST_TOLERANCE, spacing / _TOLERANCE_DIVISOR)
        polygons = shapely.simplify(_outline(domain), tolerance)
        if len(polygons) and shapely.get_num_coordinates(polygons).sum() < max_nodes:
            nodes, triangles = triangulate(polygons, spacing)
            if len(nodes) <= max_nodes:
                return nodes, triangles, spacing
        spacing *= _SPACING_GROWTH
    raise ValueError(f"{max_nodes} nodes are too few for this mask. Raise max_nodes.")
