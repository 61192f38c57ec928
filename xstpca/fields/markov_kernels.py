"""Compiled loops of the local field's multigrid. Imported late, since numba is slow to load.

Fields have shape (pixel, time). The system is diag(seen) + I ⊗ diag(mass)·C + L ⊗ B, with L the
graph Laplacian of the pixels. ``bands`` holds the tridiagonal B and C over time: B's diagonal, B's
link from each step to the one before, then the same for C. In the loops, p is a pixel, a to d
are its four neighbours, and wa to wd the weights of its links to them. Where the lattice has a
diagonal, e and f are the neighbours on it.
"""

import numpy as np

from xstpca._compiled import compiled

_compile = compiled(fastmath=True, error_model="numpy")
_STRIP = 64  # pixels transposed at a time, which fit the first cache
_SIDES = 4  # of a pixel; any further links are diagonal


@_compile
def factor(
    seen: np.ndarray, mass: np.ndarray, links: np.ndarray, bands: np.ndarray, pivots: np.ndarray
) -> None:
    """The inverse pivots of each pixel's tridiagonal system in time."""
    for p in range(seen.shape[0]):
        degree = links[p, 0] + links[p, 1] + links[p, 2] + links[p, 3]
        if links.shape[1] > _SIDES:
            degree += links[p, 4] + links[p, 5]
        previous = 0.0
        for t in range(seen.shape[1]):
            link = np.float64(degree) * bands[1, t] + np.float64(mass[p]) * bands[3, t]
            diagonal = seen[p, t] + np.float64(degree) * bands[0, t]
            diagonal += np.float64(mass[p]) * bands[2, t]
            previous = 1 / (diagonal - link * link * previous)
            pivots[p, t] = previous


@_compile
def sweep(
    u: np.ndarray,
    rhs: np.ndarray,
    pivots: np.ndarray,
    mass: np.ndarray,
    neighbours: np.ndarray,
    links: np.ndarray,
    bands: np.ndarray,
    order: np.ndarray,
) -> None:
    """Gauss-Seidel over the pixels in ``order``, solving each one's whole series at once."""
    n = u.shape[1]
    neighbour_sum = np.zeros(n + 2, u.dtype)  # padded by a step at either end
    work = np.zeros(n, u.dtype)
    ratio = np.zeros(n + 1, u.dtype)
    for p in order:
        a, b, c, d = neighbours[p, 0], neighbours[p, 1], neighbours[p, 2], neighbours[p, 3]
        wa, wb, wc, wd = links[p, 0], links[p, 1], links[p, 2], links[p, 3]
        degree = wa + wb + wc + wd
        area = mass[p]
        for t in range(n):
            neighbour_sum[t + 1] = wa * u[a, t] + wb * u[b, t] + wc * u[c, t] + wd * u[d, t]
        if links.shape[1] > _SIDES:
            e, f = neighbours[p, 4], neighbours[p, 5]
            we, wf = links[p, 4], links[p, 5]
            degree += we + wf
            for t in range(n):
                neighbour_sum[t + 1] += we * u[e, t] + wf * u[f, t]
        for t in range(n):
            coupled = bands[1, t] * neighbour_sum[t] + bands[1, t + 1] * neighbour_sum[t + 2]
            work[t] = (rhs[p, t] + bands[0, t] * neighbour_sum[t + 1] - coupled) * pivots[p, t]
            ratio[t] = (degree * bands[1, t] + area * bands[3, t]) * pivots[p, t]
        carried = ratio[n]
        for t in range(n):
            carried = work[t] + ratio[t] * carried
            work[t] = carried
        for t in range(n):
            ratio[t] = (degree * bands[1, t + 1] + area * bands[3, t + 1]) * pivots[p, t]
        for back in range(n):
            at = np.uint64(n - 1 - back)  # unsigned, which spares the check for negative indices
            carried = work[at] + ratio[at] * carried
            u[p, at] = carried


@_compile
def multiply(
    u: np.ndarray,
    seen: np.ndarray,
    mass: np.ndarray,
    neighbours: np.ndarray,
    links: np.ndarray,
    bands: np.ndarray,
    pixels: np.ndarray,
    rows: np.ndarray,
    out: np.ndarray,
) -> None:
    """Subtract the system times ``u``, at each of the ``pixels`` p, from ``out[rows[p]]``."""
    n = u.shape[1]
    # L·u and mass·u at one pixel, padded by a step at either end.
    roughness = np.zeros(n + 2, u.dtype)
    weighted = np.zeros(n + 2, u.dtype)
    for p in pixels:
        a, b, c, d = neighbours[p, 0], neighbours[p, 1], neighbours[p, 2], neighbours[p, 3]
        wa, wb, wc, wd = links[p, 0], links[p, 1], links[p, 2], links[p, 3]
        area = mass[p]
        row = rows[p]
        for t in range(n):
            x = u[p, t]
            weighted[t + 1] = area * x
            roughness[t + 1] = (
                wa * (x - u[a, t]) + wb * (x - u[b, t]) + wc * (x - u[c, t]) + wd * (x - u[d, t])
            )
        if links.shape[1] > _SIDES:
            e, f = neighbours[p, 4], neighbours[p, 5]
            we, wf = links[p, 4], links[p, 5]
            for t in range(n):
                roughness[t + 1] += we * (u[p, t] - u[e, t]) + wf * (u[p, t] - u[f, t])
        for t in range(n):
            here = (
                seen[p, t] * u[p, t]
                + bands[0, t] * roughness[t + 1]
                + bands[2, t] * weighted[t + 1]
            )
            before = bands[1, t] * roughness[t] + bands[3, t] * weighted[t]
            after = bands[1, t + 1] * roughness[t + 2] + bands[3, t + 1] * weighted[t + 2]
            out[row, t] -= here - before - after


@_compile
def add_roughness(
    u: np.ndarray, scale: np.ndarray, neighbours: np.ndarray, links: np.ndarray, out: np.ndarray
) -> None:
    """Add diag(scale)·L·u to ``out``."""
    for p in range(u.shape[0]):
        a, b, c, d = neighbours[p, 0], neighbours[p, 1], neighbours[p, 2], neighbours[p, 3]
        s = scale[p]
        wa, wb, wc, wd = s * links[p, 0], s * links[p, 1], s * links[p, 2], s * links[p, 3]
        for t in range(u.shape[1]):
            x = u[p, t]
            out[p, t] += (
                wa * (x - u[a, t]) + wb * (x - u[b, t]) + wc * (x - u[c, t]) + wd * (x - u[d, t])
            )
        if links.shape[1] > _SIDES:
            e, f = neighbours[p, 4], neighbours[p, 5]
            we, wf = s * links[p, 4], s * links[p, 5]
            for t in range(u.shape[1]):
                out[p, t] += we * (u[p, t] - u[e, t]) + wf * (u[p, t] - u[f, t])


@_compile
def restrict(fine: np.ndarray, pixels: np.ndarray, parent: np.ndarray, coarse: np.ndarray) -> None:
    for p in pixels:
        q = parent[p]
        for t in range(fine.shape[1]):
            coarse[q, t] += fine[p, t]


@_compile
def prolong(coarse: np.ndarray, parent: np.ndarray, fine: np.ndarray) -> None:
    for p in range(fine.shape[0]):
        q = parent[p]
        for t in range(fine.shape[1]):
            fine[p, t] += coarse[q, t]


@_compile
def dots(a: np.ndarray, b: np.ndarray) -> tuple[float, float]:
    """a·b and b·b, summed in double precision, which BLAS would not do."""
    cross = square = 0.0
    for k in range(len(a)):
        cross += np.float64(a[k]) * b[k]
        square += np.float64(b[k]) * b[k]
    return cross, square


@_compile
def combine(keep: np.float32, a: np.ndarray, add: np.float32, b: np.ndarray) -> None:
    """a = keep·a + add·b."""
    for k in range(len(a)):
        a[k] = keep * a[k] + add * b[k]


@compiled(error_model="numpy")
def gather(
    maps: np.ndarray, pixels: np.ndarray, noise: np.ndarray, values: np.ndarray, seen: np.ndarray
) -> None:
    """From ``maps`` (time, place) to ``values`` over their ``noise``, which are zero in gaps."""
    for start in range(0, len(pixels), _STRIP):
        for t in range(len(maps)):
            for p in range(start, min(start + _STRIP, len(pixels))):
                x = maps[t, pixels[p]]
                is_seen = x == x  # false for NaN
                values[p, t] = x / noise[p] if is_seen else 0
                seen[p, t] = is_seen


@_compile
def scatter(values: np.ndarray, pixels: np.ndarray, noise: np.ndarray, maps: np.ndarray) -> None:
    """The reverse of `gather`."""
    for start in range(0, len(pixels), _STRIP):
        for t in range(len(maps)):
            for p in range(start, min(start + _STRIP, len(pixels))):
                maps[t, pixels[p]] = values[p, t] * noise[p]
