"""The nearest point of a surface or a volume, compiled. Imported late, since numba is slow to load.

``corners`` have shape (cell, corner, axis). The ``boxes`` and ``leaves`` are as in
`location_kernel`. A *face* is some of a cell's corners, as the bits of a number.
"""

import numpy as np

from xstpca._compiled import compiled
from xstpca.geometry.box_tree_kernel import EDGE_TOLERANCE, box_distance, push_halves

# The rows of the room to work in: after the three of a linear system, weights and corners.
_WEIGHTS = 3
_MEMBERS = 4
WORK_SHAPE = 5, 4


@compiled(allocates=False, error_model="numpy")
def _project(cell: np.ndarray, face: int, point: np.ndarray, work: np.ndarray) -> float:
    """The squared distance to the span of a ``face``. The weights there go into ``work``."""
    n_edges = -1
    for corner in range(len(cell)):
        work[_WEIGHTS, corner] = 0
        if face >> corner & 1:
            n_edges += 1
            work[_MEMBERS, n_edges] = corner
    origin = int(work[_MEMBERS, 0])
    # The normal equations, with their right-hand side in the column after the last edge's.
    for i in range(n_edges):
        for j in range(n_edges + 1):
            one = cell[int(work[_MEMBERS, i + 1])]
            other = cell[int(work[_MEMBERS, j + 1])] if j < n_edges else point
            work[i, j] = 0
            for axis in range(len(point)):
                work[i, j] += (one[axis] - cell[origin, axis]) * (other[axis] - cell[origin, axis])
    for i in range(n_edges):
        for row in range(n_edges):
            factor = work[row, i] / work[i, i] if row != i else 0.0
            for j in range(n_edges + 1):
                work[row, j] -= factor * work[i, j]
    work[_WEIGHTS, origin] = 1
    for i in range(n_edges):
        weight = work[i, n_edges] / work[i, i]
        work[_WEIGHTS, int(work[_MEMBERS, i + 1])] = weight
        work[_WEIGHTS, origin] -= weight
    total = 0.0
    for axis in range(len(point)):
        offset = 0.0
        for corner in range(len(cell)):
            offset += work[_WEIGHTS, corner] * (cell[corner, axis] - point[axis])
        total += offset * offset
    return total


@compiled(allocates=False, error_model="numpy")
def _try_cell(
    cell: np.ndarray,
    heights: np.ndarray,
    point: np.ndarray,
    least: float,
    work: np.ndarray,
    weights: np.ndarray,
) -> float:
    """The lower of ``least`` and the squared distance to the cell, which then sets ``weights``."""
    whole = (1 << len(cell)) - 1
    for face in range(whole, 0, -1):
        distance = _project(cell, face, point, work)
        beyond = 0.0
        is_inside = True
        for corner in range(len(cell)):
            is_inside &= work[_WEIGHTS, corner] >= -EDGE_TOLERANCE
            beyond_side = -work[_WEIGHTS, corner] * heights[corner]
            beyond = beyond_side if beyond_side > beyond else beyond
        if is_inside and distance < least:
            least = distance
            for corner in range(len(cell)):
                weights[corner] = work[_WEIGHTS, corner]
        # No point of the cell is nearer than the furthest side that the point lies beyond.
        if face == whole and (is_inside or distance + beyond * beyond >= least):
            break
    return least


@compiled(allocates=False, error_model="numpy")
def locate(
    points: np.ndarray,
    corners: np.ndarray,
    heights: np.ndarray,
    boxes: np.ndarray,
    leaves: np.ndarray,
    stack: np.ndarray,
    work: np.ndarray,
    cells: np.ndarray,
    weights: np.ndarray,
    squared_distances: np.ndarray,
) -> None:
    """Each point's nearest cell, its weights there, and how far from the mesh it lies.

    ``heights`` (cell, corner) are those of the corners over the opposite sides.
    """
    for k in range(len(points)):
        point = points[k]
        least = np.inf
        stack[0] = 1
        height = 1
        while height:
            height -= 1
            box = stack[height]
            if box_distance(boxes, box, point) >= least:
                continue
            if box < len(leaves):
                height = push_halves(boxes, box, point, stack, height)
                continue
            cell = leaves[box - len(leaves)]
            distance = _try_cell(corners[cell], heights[cell], point, least, work, weights[k])
            if distance < least:
                least = distance
                cells[k] = cell
        squared_distances[k] = least
