"""Compiled loops of the local field's multigrid. Imported late, since numba is slow to load.

Fields have shape (pack, time, lane), after a `Level`, and a loop covers the packs from
``first`` to ``stop``. The system is diag(seen) + diag(mass) ⊗ C + L ⊗ B, with L the graph Laplacian
of the pixels. ``bands`` holds the tridiagonal B and C over time: B's diagonal, B's link from each
step to the one before, then the same for C. Links before the first step and after the last are 0.
``pulls`` (time + 2, lane) is room to work in, with zeros in its first and last rows.
"""

from typing import Any

import numpy as np

from xstpca._compiled import compiled, inlined
from xstpca.fields.lanes import load, repeated, store
from xstpca.geometry.packed_graph import LANES, Bundles

_compile = compiled(allocates=False, fastmath=True, error_model="numpy")


@inlined()
def _bundle(bundles: Bundles, j: int, stop: int, length: int) -> tuple[int, Any]:
    """Where its neighbours begin in a field, and its links. From ``stop`` on there are none."""
    exists = j < stop
    k = j if exists else stop - 1
    links = load(bundles.weights, k * LANES) * repeated(exists)
    return bundles.packs[k] * length + bundles.shifts[k], links


@inlined()
def _sum_pulls(
    u: np.ndarray, bundles: Bundles, pack: int, less_own: bool, pulls: np.ndarray
) -> None:
    """Σ link × neighbour, into all rows of ``pulls`` but its ends. Four bundles go at a time.

    If it is ``less_own``, the pixel's value comes off each neighbour's first, against rounding.
    """
    length = u.shape[1] * LANES
    start = bundles.starts[pack]
    stop = bundles.starts[pack + 1]
    for j in range(start, stop, 4):
        a, link_a = _bundle(bundles, j, stop, length)
        b, link_b = _bundle(bundles, j + 1, stop, length)
        c, link_c = _bundle(bundles, j + 2, stop, length)
        d, link_d = _bundle(bundles, j + 3, stop, length)
        for row in range(0, length, LANES):
            own = load(u, pack * length + row) if less_own else repeated(0)
            pull = load(pulls, row + LANES) if j > start else repeated(0)
            pull = pull + link_a * (load(u, a + row) - own) + link_b * (load(u, b + row) - own)
            pull = pull + link_c * (load(u, c + row) - own) + link_d * (load(u, d + row) - own)
            store(pulls, row + LANES, pull)


@inlined()
def _across_time(values: np.ndarray, step: int, bands: np.ndarray) -> Any:
    """A row of B times ``values`` (time + 2, lane), whose first and last rows are zero."""
    before = repeated(bands[1, step]) * load(values, step * LANES)
    after = repeated(bands[1, step + 1]) * load(values, (step + 2) * LANES)
    return repeated(bands[0, step]) * load(values, (step + 1) * LANES) - before - after


@_compile
def factor(
    seen: np.ndarray,
    mass: np.ndarray,
    degree: np.ndarray,
    bands: np.ndarray,
    previous: np.ndarray,
    pivots: np.ndarray,
) -> None:
    """The inverse pivots of each pixel's tridiagonal system in time; 0 in an empty slot.

    ``previous`` (lane,) holds the last of them in double precision, which the recurrence needs.
    """
    for pack in range(len(seen)):
        for t in range(seen.shape[1]):
            for lane in range(len(previous)):
                area = np.float64(mass[pack, lane])
                links = np.float64(degree[pack, lane])
                link = links * bands[1, t] + area * bands[3, t]
                diagonal = seen[pack, t, lane] + links * bands[0, t] + area * bands[2, t]
                is_empty = np.float64(area == 0)
                pivot = diagonal - link * link * previous[lane] + is_empty
                previous[lane] = (1 - is_empty) / pivot
                pivots[pack, t, lane] = previous[lane]


@_compile
def sweep(
    u: np.ndarray,
    rhs: np.ndarray,
    pivots: np.ndarray,
    mass: np.ndarray,
    degree: np.ndarray,
    bundles: Bundles,
    bands: np.ndarray,
    first: int,
    stop: int,
    from_zero: bool,
    pulls: np.ndarray,
) -> None:
    """Gauss-Seidel over one colour, solving each pixel's whole series at once.

    ``from_zero`` takes the neighbours to be zero, and does not read them.
    """
    n_steps = u.shape[1]
    for pack in range(first, stop):
        area = load(mass, pack * LANES)
        links = load(degree, pack * LANES)
        if not from_zero:
            _sum_pulls(u, bundles, pack, False, pulls)
        carried = repeated(0)
        for t in range(n_steps):
            cell = (pack * n_steps + t) * LANES
            force = load(rhs, cell)
            if not from_zero:
                force = force + _across_time(pulls, t, bands)
            link = links * repeated(bands[1, t]) + area * repeated(bands[3, t])
            carried = (force + link * carried) * load(pivots, cell)
            store(u, cell, carried)
        for t in range(n_steps - 2, -1, -1):
            cell = (pack * n_steps + t) * LANES
            link = links * repeated(bands[1, t + 1]) + area * repeated(bands[3, t + 1])
            carried = load(u, cell) + link * load(pivots, cell) * carried
            store(u, cell, carried)


@_compile
def multiply(
    u: np.ndarray,
    seen: np.ndarray,
    mass: np.ndarray,
    bundles: Bundles,
    bands: np.ndarray,
    first: int,
    stop: int,
    pulls: np.ndarray,
    out: np.ndarray,
    scale: np.ndarray,
    roughness: np.ndarray,
) -> None:
    """The system times ``u``, into ``out``; and diag(scale)·L·u, if there is room for it."""
    n_steps = u.shape[1]
    for pack in range(first, stop):
        area = load(mass, pack * LANES)
        _sum_pulls(u, bundles, pack, True, pulls)
        for t in range(n_steps):
            cell = (pack * n_steps + t) * LANES
            # The steps beyond either end belong to other packs, and have no link.
            before = repeated(bands[3, t]) * load(u, cell - LANES)
            after = repeated(bands[3, t + 1]) * load(u, cell + LANES)
            in_time = repeated(bands[2, t]) * load(u, cell) - before - after
            own = load(seen, cell) * load(u, cell) + area * in_time
            store(out, cell, own - _across_time(pulls, t, bands))
            if len(roughness):
                pull = load(pulls, (t + 1) * LANES)
                store(roughness, cell, repeated(-1) * load(scale, pack * LANES) * pull)


@_compile
def add_roughness(u: np.ndarray, bundles: Bundles, pulls: np.ndarray, out: np.ndarray) -> None:
    """Add L·u to ``out``."""
    n_steps = u.shape[1]
    for pack in range(len(u)):
        _sum_pulls(u, bundles, pack, True, pulls)
        for t in range(n_steps):
            cell = (pack * n_steps + t) * LANES
            store(out, cell, load(out, cell) - load(pulls, (t + 1) * LANES))


@_compile
def restrict(
    fine: np.ndarray,
    less: np.ndarray,
    share: np.float32,
    parent: np.ndarray,
    first: int,
    stop: int,
    coarse: np.ndarray,
) -> None:
    """Add ``fine`` − ``share`` × ``less`` to each slot's ``parent``: its pack and its lane."""
    for pack in range(np.uint64(first), np.uint64(stop)):
        for lane in range(fine.shape[2]):
            to_pack, to_lane = parent[0, pack, lane], parent[1, pack, lane]
            for t in range(fine.shape[1]):
                coarse[to_pack, t, to_lane] += fine[pack, t, lane] - share * less[pack, t, lane]


@_compile
def prolong(
    coarse: np.ndarray, parent: np.ndarray, first: int, stop: int, fine: np.ndarray
) -> None:
    for pack in range(np.uint64(first), np.uint64(stop)):
        for lane in range(fine.shape[2]):
            from_pack, from_lane = parent[0, pack, lane], parent[1, pack, lane]
            for t in range(fine.shape[1]):
                fine[pack, t, lane] += coarse[from_pack, t, from_lane]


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


@compiled(allocates=False, error_model="numpy")
def gather(
    maps: np.ndarray, pixels: np.ndarray, scale: np.ndarray, values: np.ndarray, seen: np.ndarray
) -> None:
    """From ``maps`` (time, place) to ``values`` over their ``scale``, which are zero in gaps.

    ``pixels`` and ``scale`` have shape (pack, lane). An empty slot has a scale of 0.
    """
    for pack in range(len(values)):
        for t in range(len(maps)):
            for lane in range(values.shape[2]):
                x = maps[t, pixels[pack, lane]] / scale[pack, lane]
                is_seen = (x == x) & (scale[pack, lane] > 0)  # NaN differs from itself
                values[pack, t, lane] = x if is_seen else np.float32(0)
                seen[pack, t, lane] = is_seen


@_compile
def scatter(values: np.ndarray, pixels: np.ndarray, scale: np.ndarray, maps: np.ndarray) -> None:
    """The reverse of `gather`, into ``maps`` of zeros."""
    for pack in range(len(values)):
        for t in range(len(maps)):
            for lane in range(values.shape[2]):
                maps[t, pixels[pack, lane]] += values[pack, t, lane] * scale[pack, lane]
