"""Finding points in a map of triangles, compiled. Imported late, since numba is slow to load.

Points have three coordinates; in the plane the last is 0. The ``boxes`` (box, 2, axis) form a
binary tree: box 1 holds all triangles, box k holds boxes 2k and 2k + 1, and those of the second
half hold one each, the ``leaves``. ``corners`` has three rows for each triangle.
"""

import numpy as np

from xstpca._compiled import compiled, inlined
from xstpca.geometry.box_tree_kernel import EDGE_TOLERANCE, box_distance, push_halves
from xstpca.geometry.simplices import LEAST_WEIGHT

Vector = tuple[float, float, float]

_inline = inlined(error_model="numpy")


@_inline
def _towards(corners: np.ndarray, row: int, point: Vector) -> Vector:
    return point[0] - corners[row, 0], point[1] - corners[row, 1], point[2] - corners[row, 2]


@_inline
def _dot(p: Vector, q: Vector) -> float:
    return p[0] * q[0] + p[1] * q[1] + p[2] * q[2]


@_inline
def _volume(p: Vector, q: Vector, r: Vector) -> float:
    """(p × q) · r."""
    x = p[1] * q[2] - p[2] * q[1]
    y = p[2] * q[0] - p[0] * q[2]
    z = p[0] * q[1] - p[1] * q[0]
    return _dot((x, y, z), r)


@_inline
def _is_inside(
    corners: np.ndarray, triangle: int, point: Vector, up: Vector, weights: np.ndarray
) -> bool:
    """Seen along ``up``. If so, ``weights`` become the barycentric ones."""
    a = _towards(corners, 3 * triangle, point)
    b = _towards(corners, 3 * triangle + 1, point)
    c = _towards(corners, 3 * triangle + 2, point)
    areas = _volume(b, c, up), _volume(c, a, up), _volume(a, b, up)
    scale = 1 / (areas[0] + areas[1] + areas[2])
    for corner in range(3):
        if not areas[corner] * scale >= -EDGE_TOLERANCE:
            return False
    # Through the centre of a sphere, a triangle would also be seen from the far side.
    height = areas[0] * _dot(a, up) + areas[1] * _dot(b, up) + areas[2] * _dot(c, up)
    if height * scale > _dot(point, up):
        return False
    for corner in range(3):
        weights[corner] = areas[corner] * scale
    return True


@_inline
def _on_edge(corners: np.ndarray, triangle: int, corner: int, point: Vector) -> tuple[float, float]:
    """The squared distance to the edge that starts at a corner, and how far along it is nearest."""
    offset = _towards(corners, 3 * triangle + corner, point)
    from_end = _towards(corners, 3 * triangle + (corner + 1) % 3, point)
    along = length = distance = 0.0
    for axis in range(3):
        edge = offset[axis] - from_end[axis]
        along += offset[axis] * edge
        length += edge * edge
    share = 0.0 if along < 0 else along / length if along < length else 1.0
    for axis in range(3):
        to_point = (1 - share) * offset[axis] + share * from_end[axis]
        distance += to_point * to_point
    return distance, share


@_inline
def _search(
    corners: np.ndarray,
    boxes: np.ndarray,
    leaves: np.ndarray,
    point: Vector,
    up: Vector,
    weights: np.ndarray,
    stack: np.ndarray,
) -> tuple[int, float]:
    """The leaf that holds the point or else is nearest, and the squared distance to it."""
    least = np.inf
    nearest = 0
    stack[0] = 1
    height = 1
    while height:
        height -= 1
        box = stack[height]
        to_box = box_distance(boxes, box, point)
        if to_box > least:
            continue
        if box < len(leaves):
            height = push_halves(boxes, box, point, stack, height)
            continue
        leaf = box - len(leaves)
        if to_box == 0 and _is_inside(corners, leaves[leaf], point, up, weights):
            return leaf, 0.0
        for corner in range(3):
            distance, share = _on_edge(corners, leaves[leaf], corner, point)
            if distance < least:
                least = distance
                nearest = leaf
                weights[corner] = 1 - share
                weights[(corner + 1) % 3] = share
                weights[(corner + 2) % 3] = 0
    return nearest, least


@compiled(allocates=False, error_model="numpy")
def locate(
    points: np.ndarray,
    on_sphere: bool,
    corners: np.ndarray,
    boxes: np.ndarray,
    leaves: np.ndarray,
    stack: np.ndarray,
    triangles: np.ndarray,
    weights: np.ndarray,
    squared_distances: np.ndarray,
) -> None:
    """Each point's triangle, its weights there, and how far outside the mesh it lies.

    Points are seen from the Earth's centre if they are ``on_sphere``. The triangle of the point
    before is tried first, which is right for most pixels of a row.
    """
    leaf = len(leaves) - 1
    for k in range(len(points)):
        point = points[k, 0], points[k, 1], points[k, 2]
        up = point if on_sphere else (0.0, 0.0, 1.0)
        shares = weights[k]
        is_near = box_distance(boxes, len(leaves) + leaf, point) == 0
        if not (is_near and _is_inside(corners, leaves[leaf], point, up, shares)):
            leaf, squared_distances[k] = _search(corners, boxes, leaves, point, up, shares, stack)
        triangles[k] = leaves[leaf]
        for corner in range(3):
            shares[corner] *= shares[corner] >= LEAST_WEIGHT
        scale = 1 / (shares[0] + shares[1] + shares[2])
        for corner in range(3):
            shares[corner] *= scale
