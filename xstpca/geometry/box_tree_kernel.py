"""What the compiled searches of a mesh share. Imported late, since numba is slow to load."""

from typing import Any

import numpy as np

from xstpca._compiled import inlined

#: A guard against rounding: how far below zero a barycentric weight may be, for a point inside.
EDGE_TOLERANCE = 1e-9

_inline = inlined(error_model="numpy")


@_inline
def box_distance(boxes: np.ndarray, box: int, point: Any) -> float:
    """Squared. The ``point`` is a tuple or an array."""
    total = 0.0
    for axis in range(len(point)):
        below = boxes[box, 0, axis] - point[axis]
        beyond = below if below > 0 else point[axis] - boxes[box, 1, axis]
        total += beyond * beyond if beyond > 0 else 0.0
    return total


@_inline
def push_halves(boxes: np.ndarray, box: int, point: Any, stack: np.ndarray, height: int) -> int:
    """Put the two boxes within ``box`` on the ``stack``, the nearer on top. Returns its height."""
    left = 2 * box
    to_left = box_distance(boxes, left, point)
    is_right_nearer = box_distance(boxes, left + 1, point) < to_left
    stack[height] = left + 1 - is_right_nearer
    stack[height + 1] = left + is_right_nearer
    return height + 2
