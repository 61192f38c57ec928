"""Compiled loops for sums over a mesh. Imported late, since numba is slow to load.

For triangles the ``apex`` is None, and the compiler then drops the work on a fourth corner.
"""

import numpy as np

from xstpca._compiled import compiled, inlined


@inlined()
def _end_of_run(cell: np.ndarray, start: int) -> int:
    """Neighbouring places mostly share a cell, and are taken together."""
    stop = start + 1
    while stop < len(cell) and cell[stop] == cell[start]:
        stop += 1
    return stop


@compiled(allocates=False, fastmath={"reassoc", "contract"})
def accumulate(
    values: np.ndarray,
    shift: np.ndarray,
    weights: np.ndarray,
    cell: np.ndarray,
    shares: np.ndarray,
    nodes: np.ndarray,
    edges: np.ndarray,
    apex: int | None,
    loads: np.ndarray,
    diagonal: np.ndarray,
    off_diagonal: np.ndarray,
    squares: np.ndarray,
) -> None:
    """Add each observed value (row, place), less its row's ``shift``, to its cell's sums.

    ``squares`` gets Σw and Σwx² of each row. A cell's nodes are a, b, c, d: ``ax`` sums
    w·ψ_a·x, ``ab`` sums w·ψ_a·ψ_b, and so on.
    """
    stop = 0
    while stop < len(cell):
        start = stop
        stop = _end_of_run(cell, start)
        current = cell[start]
        for row in range(len(values) if current >= 0 else 0):
            ax = bx = cx = aa = bb = cc = ab = bc = ca = sum_w = sum_wxx = 0.0
            dx = dd = ad = bd = cd = 0.0
            for place in range(np.uint64(start), np.uint64(stop)):
                x = values[row, place] - shift[row]
                if x == x:  # false for NaN
                    w = weights[place]
                    psi_a, psi_b, psi_c = shares[place, 0], shares[place, 1], shares[place, 2]
                    ax += w * psi_a * x
                    bx += w * psi_b * x
                    cx += w * psi_c * x
                    aa += w * psi_a * psi_a
                    bb += w * psi_b * psi_b
                    cc += w * psi_c * psi_c
                    ab += w * psi_a * psi_b
                    bc += w * psi_b * psi_c
                    ca += w * psi_c * psi_a
                    sum_w += w
                    sum_wxx += w * x * x
                    if apex is not None:
                        psi_d = shares[place, apex]
                        dx += w * psi_d * x
                        dd += w * psi_d * psi_d
                        ad += w * psi_d * psi_a
                        bd += w * psi_d * psi_b
                        cd += w * psi_d * psi_c
            if sum_w > 0:
                for load, square, cross, k in ((ax, aa, ab, 0), (bx, bb, bc, 1), (cx, cc, ca, 2)):
                    loads[row, nodes[current, k]] += load
                    diagonal[row, nodes[current, k]] += square
                    if edges[current, k] >= 0:
                        off_diagonal[row, edges[current, k]] += cross
                if apex is not None:
                    loads[row, nodes[current, apex]] += dx
                    diagonal[row, nodes[current, apex]] += dd
                    for cross, k in ((ad, 3), (bd, 4), (cd, 5)):
                        if edges[current, k] >= 0:
                            off_diagonal[row, edges[current, k]] += cross
                squares[row, 0] += sum_w
                squares[row, 1] += sum_wxx


@compiled(allocates=False)
def interpolate(
    fields: np.ndarray,
    cell: np.ndarray,
    shares: np.ndarray,
    nodes: np.ndarray,
    apex: int | None,
    out: np.ndarray,
) -> None:
    """From ``fields`` (row, node) into ``out`` (row, place), where a place has a cell."""
    stop = 0
    while stop < len(cell):
        start = stop
        stop = _end_of_run(cell, start)
        current = cell[start]
        for row in range(len(fields) if current >= 0 else 0):
            a = fields[row, nodes[current, 0]]
            b = fields[row, nodes[current, 1]]
            c = fields[row, nodes[current, 2]]
            for place in range(np.uint64(start), np.uint64(stop)):
                out[row, place] = a * shares[place, 0] + b * shares[place, 1] + c * shares[place, 2]
                if apex is not None:
                    out[row, place] += fields[row, nodes[current, apex]] * shares[place, apex]


@compiled(allocates=False, fastmath=True)
def residual(
    loads: np.ndarray,
    diagonal: np.ndarray,
    off_diagonal: np.ndarray,
    ends: np.ndarray,
    field: np.ndarray,
    out: np.ndarray,
    gain: np.ndarray,
) -> None:
    """``out`` = b − Gu for each row, and ``gain`` = 2uᵀb − uᵀGu, the fall in squared error."""
    for row in range(field.shape[0]):
        u = field[row]
        r = out[row]
        b = loads[row]
        g_by_node = diagonal[row]
        g_by_edge = off_diagonal[row]
        for node in range(len(u)):
            r[node] = b[node] - g_by_node[node] * u[node]
        for edge in range(len(ends)):
            first, second = ends[edge, 0], ends[edge, 1]
            r[first] -= g_by_edge[edge] * u[second]
            r[second] -= g_by_edge[edge] * u[first]
        total = 0.0
        for node in range(len(u)):
            total += u[node] * (b[node] + r[node])
        gain[row] = total
