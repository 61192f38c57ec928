"""Orders, neighbours and groups of stations that do not depend on how the input lists them."""

import numpy as np
from scipy.spatial import KDTree

# Lengths are compared at this share of the network's extent, so that ties stay ties in any unit.
_RESOLUTION = 1e-9
# As a share of the extent: wide enough for positions that went through single precision.
_SAME_POSITION = 1e-6
# A few more than needed, so that a tie at the edge is settled by the index and not by the tree.
_SPARE_NEIGHBOURS = 8
# So many stations are enough for a median.
_SAMPLED_STATIONS = 4096


def extent(coordinates: np.ndarray) -> float:
    """Diagonal of the box around `coordinates` (station, axis); 1 if they all coincide."""
    if len(coordinates) == 0:
        return 1.0
    return float(np.linalg.norm(np.ptp(_aligned(coordinates), axis=0))) or 1.0


def canonical_order(coordinates: np.ndarray, *ties: np.ndarray) -> np.ndarray:
    """Indices that sort stations by position, and those that share one by the keys `ties`."""
    return np.lexsort((*ties[::-1], *_rounded(coordinates).T[::-1]))


def nearest(coordinates: np.ndarray, points: np.ndarray, count: int) -> np.ndarray:
    """Indices (point, at most `count`) of the closest stations, closest first.

    Among stations equally far away, the one listed first comes first.
    """
    count = min(count, len(coordinates))
    n_queried = min(count + _SPARE_NEIGHBOURS, len(coordinates))
    distance, index = KDTree(coordinates).query(points, k=np.arange(1, n_queried + 1))
    rounded_distance = np.round(distance / (_RESOLUTION * extent(coordinates)))
    order = np.lexsort((index, rounded_distance), axis=1)[:, :count]
    return np.take_along_axis(index, order, axis=1).astype(np.int32)


def coinciding(coordinates: np.ndarray, points: np.ndarray) -> np.ndarray:
    """For each point the index of the one station that stands on it, or -1 (none, or several)."""
    distance, index = KDTree(coordinates).query(points, k=[1, 2])
    on_spot = distance <= _SAME_POSITION * extent(coordinates)
    return np.where(on_spot[:, 0] & ~on_spot[:, 1], index[:, 0], -1)


def compact_groups(coordinates: np.ndarray, size: int) -> list[np.ndarray]:
    """Indices of groups of at most `size` neighbouring stations, by halving the longest side."""
    rounded = _rounded(coordinates)
    groups = []
    pending = [np.arange(len(coordinates))]
    while pending:
        members = pending.pop()
        if len(members) <= size:
            groups.append(np.sort(members))
            continue
        axis = np.argmax(np.ptp(rounded[members], axis=0))
        members = members[np.lexsort((members, rounded[members, axis]))]
        pending += [members[len(members) // 2 :], members[: len(members) // 2]]
    return groups


def typical_spacing(coordinates: np.ndarray) -> float:
    """Median distance from a position to the next distinct one."""
    _, first_at_position = np.unique(_rounded(coordinates), axis=0, return_index=True)
    distinct = coordinates[first_at_position]
    if len(distinct) < 2:
        return 1.0
    stride = 1 + len(distinct) // _SAMPLED_STATIONS
    # The closest position is the station's own, hence the second.
    distance, _ = KDTree(distinct).query(distinct[::stride], k=[2])
    return float(np.median(distance))


def spread_evenly(total: int, count: int) -> np.ndarray:
    """At most `count` distinct indices below `total`, without a period that data could share."""
    if total <= count:
        return np.arange(total)
    golden = (5**0.5 - 1) / 2
    indices = np.sort((np.arange(1, count + 1) * golden % 1 * total).astype(np.int64))
    return indices[np.diff(indices, prepend=-1) > 0]  # several times as fast as np.unique


def _aligned(coordinates: np.ndarray) -> np.ndarray:
    """Points on the sphere turned about its axis, so that no choice of meridian matters."""
    if coordinates.shape[1] != 3:
        return coordinates
    equatorial = coordinates[:, 0] + 1j * coordinates[:, 1]
    equatorial = equatorial * np.exp(-1j * np.angle(equatorial.sum()))
    return np.column_stack([equatorial.real, equatorial.imag, coordinates[:, 2]])


def _rounded(coordinates: np.ndarray) -> np.ndarray:
    coordinates = _aligned(coordinates)
    corner = coordinates.min(axis=0) if len(coordinates) else 0.0
    return np.round((coordinates - corner) / (_RESOLUTION * extent(coordinates)))
