"""The loops of `markov_kernels` that follow links, for any graph. Import it late.

Fields have shape (place, time), so that a neighbour's whole series is read at once. ``rows`` are
those of a `GraphLevel`, and ``pulls`` has room for one series and a zero at either end.
"""

import numpy as np

from xstpca._compiled import compiled, inlined

Rows = tuple[np.ndarray, np.ndarray, np.ndarray]

_compile = compiled(allocates=False, fastmath=True, error_model="numpy")
_inline = inlined(fastmath=True)


@_inline
def _sum_pulls(
    u: np.ndarray, rows: Rows, place: int, own_share: np.float32, pulls: np.ndarray
) -> None:
    """Σ link × (neighbour − ``own_share`` × own), two links at a time."""
    starts, neighbours, links = rows
    n_steps = u.shape[1]
    for t in range(n_steps):
        pulls[t + 1] = 0
    own = u[place]
    stop = np.int64(starts[place + 1])
    for k in range(np.int64(starts[place]), stop, 2):
        second = k + 1 if k + 1 < stop else k
        a = u[neighbours[k]]
        b = u[neighbours[second]]
        link_a = links[k]
        link_b = links[second] if second > k else np.float32(0)
        for t in range(n_steps):
            centre = own_share * own[t]
            pulls[t + 1] += link_a * (a[t] - centre) + link_b * (b[t] - centre)


@_inline
def _across_time(pulls: np.ndarray, t: int, bands: np.ndarray) -> np.float32:
    """A row of B times the pulls."""
    before = bands[1, t] * pulls[t]
    after = bands[1, t + 1] * pulls[t + 2]
    return np.float32(bands[0, t] * pulls[t + 1] - before - after)


@_inline
def _substitute(series: np.ndarray, factors: np.ndarray, first: int, stride: int) -> None:
    """x(t) += factor(t) · x(t − stride). Two steps at a time halve the wait for the last result."""
    carried = series[first]
    n_steps = len(series)
    for count in range(1, n_steps - 1, 2):
        t = np.uint64(first + stride * count)
        following = np.uint64(first + stride * (count + 1))
        own = series[t]
        series[t] = own + factors[t] * carried
        skipped = series[following] + factors[following] * own
        carried = skipped + factors[following] * factors[t] * carried
        series[following] = carried
    if n_steps % 2 == 0:
        last = np.uint64(first + stride * (n_steps - 1))
        series[last] += factors[last] * carried


@_compile
def sweep(
    u: np.ndarray,
    rhs: np.ndarray,
    pivots: np.ndarray,
    mass: np.ndarray,
    degree: np.ndarray,
    rows: Rows,
    bands: np.ndarray,
    backwards: bool,
    pulls: np.ndarray,
) -> None:
    """Gauss-Seidel over all places, solving each one's whole series at once."""
    n_places, n_steps = u.shape
    for count in range(n_places):
        place = n_places - 1 - count if backwards else count
        _sum_pulls(u, rows, place, np.float32(0), pulls)
        series = u[place]
        inverse = pivots[place]
        loads = rhs[place]
        for t in range(n_steps):
            series[t] = (loads[t] + _across_time(pulls, t, bands)) * inverse[t]
        links = degree[place]
        area = mass[place]
        factors = pulls[1:]
        for t in range(n_steps):
            factors[t] = (links * bands[1, t] + area * bands[3, t]) * inverse[t]
        _substitute(series, factors, 0, 1)
        for t in range(n_steps):
            factors[t] = (links * bands[1, t + 1] + area * bands[3, t + 1]) * inverse[t]
        _substitute(series, factors, n_steps - 1, -1)


@_compile
def multiply(
    u: np.ndarray,
    seen: np.ndarray,
    mass: np.ndarray,
    rows: Rows,
    bands: np.ndarray,
    pulls: np.ndarray,
    out: np.ndarray,
    scale: np.ndarray,
    roughness: np.ndarray,
) -> None:
    """The system times ``u``, into ``out``; and diag(scale)·L·u, if there is room for it."""
    n_places, n_steps = u.shape
    for place in range(n_places):
        _sum_pulls(u, rows, place, np.float32(1), pulls)
        series = u[place]
        product = out[place]
        weights = seen[place]
        area = mass[place]
        for t in range(n_steps):
            own = (weights[t] + area * bands[2, t]) * series[t]
            product[t] = own - _across_time(pulls, t, bands)
        for t in range(n_steps - 1):
            product[t] -= area * bands[3, t + 1] * series[t + 1]
        for t in range(n_steps - 1):
            product[t + 1] -= area * bands[3, t + 1] * series[t]
        for t in range(n_steps if len(roughness) else 0):
            roughness[place, t] = -scale[place] * pulls[t + 1]


@_compile
def add_roughness(u: np.ndarray, rows: Rows, pulls: np.ndarray, out: np.ndarray) -> None:
    """Add L·u to ``out``."""
    for place in range(len(u)):
        _sum_pulls(u, rows, place, np.float32(1), pulls)
        for t in range(u.shape[1]):
            out[place, t] -= pulls[t + 1]
