"""Compiled loops over cells and their neighbours. Imported late, since numba is slow to load."""

import numpy as np

from xstpca._compiled import compiled
from xstpca.geometry.lags import CODES_PER_DOUBLING, NO_DATA, SAME


@compiled(allocates=False)
def add_pairs(
    scores: np.ndarray,
    classes: np.ndarray,
    anchors: np.ndarray,
    partners: np.ndarray,
    space_codes: np.ndarray,
    offsets: np.ndarray,
    time_codes: np.ndarray,
    stride: int,
    sums: np.ndarray,
) -> None:
    """Pair every ``stride``-th step of the ``anchors`` with their ``partners``, ``offsets`` later.

    ``scores`` and ``classes`` are (time, place). ``sums`` (class, space bin, time bin, 5) gain the
    count, both codes, 2ab and a² + b² of each pair of scores a and b. Lags double by the bin.
    """
    n_steps = len(scores)
    for row, anchor in enumerate(anchors):
        for step in range(row % stride, n_steps, stride):
            a = scores[step, anchor]
            if a != a:  # NaN
                continue
            for slot, offset in enumerate(offsets):
                if step + offset >= n_steps:
                    break
                time_code = np.int64(time_codes[step, slot])
                time_bin = (time_code + CODES_PER_DOUBLING - 1) // CODES_PER_DOUBLING
                for rank in range(partners.shape[1]):
                    partner = partners[row, rank]
                    b = scores[step + offset, partner]
                    if b != b or (partner == anchor and (rank > 0 or offset == 0)):
                        continue
                    space_code = np.int64(space_codes[row, rank])
                    space_bin = (space_code + CODES_PER_DOUBLING - 1) // CODES_PER_DOUBLING
                    group = classes[step, anchor]
                    sums[group, space_bin, time_bin, 0] += 1
                    sums[group, space_bin, time_bin, 1] += space_code
                    sums[group, space_bin, time_bin, 2] += time_code
                    sums[group, space_bin, time_bin, 3] += 2 * a * b
                    sums[group, space_bin, time_bin, 4] += a * a + b * b


@compiled(allocates=False, fastmath=True)
def unexplained_in_gaps(
    distances: np.ndarray,
    wanted: np.ndarray,
    offsets: np.ndarray,
    time_codes: np.ndarray,
    by_one: np.ndarray,
    by_two: np.ndarray,
    out: np.ndarray,
) -> None:
    """The share of each ``wanted`` cell's variance that its best observations do not explain.

    ``distances`` (time, place) are codes of the lag to a step's nearest observation. The steps
    ``offsets`` away, nearest first, are at the lags ``time_codes`` (time, offset). The tables, by
    lag in time and then in space, give what is explained ``by_one`` observation, and ``by_two``:
    one in the same step, and one at the same place.
    """
    n_steps, n_places = distances.shape
    for step in range(n_steps):
        for place in range(n_places):
            if not wanted[step, place]:
                continue
            in_step = distances[step, place]
            best = by_two[NO_DATA, in_step]
            for slot in range(len(offsets)):
                other = step + offsets[slot]
                if not 0 <= other < n_steps:
                    continue
                time_code = time_codes[step, slot]
                in_other = distances[other, place]
                if in_other == SAME:
                    best = max(best, by_two[time_code, in_step])
                    break  # no step that is further off can do better
                best = max(best, by_one[time_code, in_other])
            out[step, place] = 1 - best
