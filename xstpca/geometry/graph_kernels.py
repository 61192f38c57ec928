"""Compiled loops over a graph. Imported late, since numba is slow to load.

A graph is the three arrays of a symmetric CSR matrix: ``starts``, ``neighbours`` and any values.
"""

import numpy as np

from xstpca._compiled import compiled

_compile = compiled(allocates=False, error_model="numpy")
# A partner's link must have this share of the strength of the place's strongest.
_STRONG_SHARE = 0.25
# A path that is no shorter than this share of the known one is not worth passing on.
_SHORTER_SHARE = np.float32(0.97)


@_compile
def pair_up(
    starts: np.ndarray, neighbours: np.ndarray, links: np.ndarray, group: np.ndarray
) -> int:
    """Group each place with a strongly linked one, free if there is any. Returns the count.

    ``group`` comes in as -1.
    """
    n_groups = 0
    for place in range(len(group)):
        if group[place] >= 0:
            continue
        strongest = strongest_free = 0.0
        best = best_free = place
        for k in range(starts[place], starts[place + 1]):
            if links[k] > strongest:
                strongest = links[k]
                best = neighbours[k]
            if links[k] > strongest_free and group[neighbours[k]] < 0:
                strongest_free = links[k]
                best_free = neighbours[k]
        if strongest_free >= _STRONG_SHARE * strongest:
            group[place] = group[best_free] = n_groups
            n_groups += 1
        else:
            group[place] = group[best]
    return n_groups


@compiled(allocates=False, fastmath=True, error_model="numpy")
def shorten_paths(
    starts: np.ndarray,
    neighbours: np.ndarray,
    lengths: np.ndarray,
    distances: np.ndarray,
    is_stale: np.ndarray,
) -> None:
    """Lower ``distances`` (place, map) along the links, for all maps at once (Bellman and Ford).

    Sweeps go forwards and backwards in turn, over the places that are stale.
    """
    n_places, n_maps = distances.shape
    backwards = False
    has_changed = True
    while has_changed:
        has_changed = False
        for count in range(n_places):
            place = n_places - 1 - count if backwards else count
            if not is_stale[place]:
                continue
            is_stale[place] = False
            own = distances[place]
            n_shortened = 0
            for k in range(starts[place], starts[place + 1]):
                other = distances[neighbours[k]]
                length = lengths[k]
                for m in range(n_maps):
                    through_other = other[m] + length
                    is_shorter = through_other < _SHORTER_SHARE * own[m]
                    own[m] = through_other if is_shorter else own[m]
                    n_shortened += is_shorter
            if n_shortened:
                has_changed = True
                for k in range(starts[place], starts[place + 1]):
                    is_stale[neighbours[k]] = True
        backwards = not backwards


@_compile
def spread_seeds(
    starts: np.ndarray,
    neighbours: np.ndarray,
    candidates: np.ndarray,
    radius: int,
    hops: np.ndarray,
    queue: np.ndarray,
) -> None:
    """Make a seed of each candidate in turn that is over ``radius`` links from all earlier seeds.

    ``hops`` comes in above the radius, and leaves as 0 at the seeds.
    """
    for seed in candidates:
        if hops[seed] <= radius:
            continue
        hops[seed] = 0
        queue[0] = seed
        head = 0
        tail = 1
        while head < tail:
            place = queue[head]
            head += 1
            for k in range(starts[place], starts[place + 1]):
                if hops[place] + 1 < hops[neighbours[k]]:
                    hops[neighbours[k]] = hops[place] + 1
                    queue[tail] = neighbours[k]
                    tail += 1


@_compile
def surroundings(
    starts: np.ndarray, neighbours: np.ndarray, places: np.ndarray, around: np.ndarray
) -> None:
    """Into each row of ``around``, the places within two links, the adjacent first; then -1."""
    most = around.shape[1]
    for row, place in enumerate(places):
        count = 0
        n_adjacent = starts[place + 1] - starts[place]
        for turn in range(-1, n_adjacent):
            middle = place if turn < 0 else neighbours[starts[place] + turn]
            for k in range(starts[middle], starts[middle + 1]):
                is_new = count < most and neighbours[k] != place
                for earlier in range(count):
                    is_new &= around[row, earlier] != neighbours[k]
                if is_new:
                    around[row, count] = neighbours[k]
                    count += 1
        for column in range(count, most):
            around[row, column] = -1


@_compile
def count_alike(ends: np.ndarray, values: np.ndarray, tolerance: float, counts: np.ndarray) -> None:
    """For each of ``values`` (time, place), how many linked ones lie within ``tolerance``."""
    for step in range(len(values)):
        of_step = values[step]
        for link in range(len(ends)):
            first, second = np.uint32(ends[link, 0]), np.uint32(ends[link, 1])
            is_alike = abs(of_step[first] - of_step[second]) <= tolerance
            counts[step, first] += is_alike
            counts[step, second] += is_alike
