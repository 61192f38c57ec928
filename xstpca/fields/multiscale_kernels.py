"""Compiled loops of the multiscale field. Imported late, since numba is slow to load."""

import numpy as np

from xstpca._compiled import compiled

_compile = compiled(fastmath=True, error_model="numpy")
# Neighbouring places share nodes, whose noise is kept in at most so many slots, and values in all.
_MOST_SLOTS = 4096
_MOST_KEPT_VALUES = 4_000_000
_INCREMENT = np.uint64(0x9E3779B97F4A7C15)


@_compile
def _mixed(state: np.uint64) -> np.uint64:
    """The finaliser of SplitMix64."""
    state = (state ^ (state >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    state = (state ^ (state >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return state ^ (state >> np.uint64(31))


@_compile
def corners(positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Keys and weights (point, corner) of the integer nodes around ``positions`` (point, axis)."""
    n_points, n_axes = positions.shape
    keys = np.zeros((n_points, 2**n_axes), np.uint64)
    weights = np.ones((n_points, 2**n_axes), np.float32)
    for point in range(n_points):
        for axis in range(n_axes):
            below = np.floor(positions[point, axis])
            upper_weight = np.sin(np.float32(np.pi / 2 * (positions[point, axis] - below)))
            lower_weight = np.sqrt(max(np.float32(1) - upper_weight**2, np.float32(0)))
            # Each axis doubles the corners.
            n_corners = 1 << axis
            for corner in range(n_corners):
                state = keys[point, corner] + _INCREMENT + np.uint64(np.int64(below))
                keys[point, corner] = _mixed(state)
                keys[point, corner + n_corners] = _mixed(state + np.uint64(1))
                weights[point, corner + n_corners] = weights[point, corner] * upper_weight
                weights[point, corner] *= lower_weight
    return keys, weights


@_compile
def nearest_nodes(positions: np.ndarray) -> np.ndarray:
    """The key (point, 1) of the integer node nearest to each of ``positions`` (point, axis)."""
    keys = np.zeros((len(positions), 1), np.uint64)
    for point in range(len(positions)):
        for axis in range(positions.shape[1]):
            node = np.uint64(np.int64(np.floor(positions[point, axis] + 0.5)))
            keys[point, 0] = _mixed(keys[point, 0] + _INCREMENT + node)
    return keys


@_compile
def add_scale(
    seed: np.uint64,
    table: np.ndarray,
    space_keys: np.ndarray,
    space_weights: np.ndarray,
    time_keys: np.ndarray,
    first_keys: np.ndarray,
    time_nodes: np.ndarray,
    time_weights: np.ndarray,
    species_roots: np.ndarray,
    amplitudes: np.ndarray,
    starts: np.ndarray,
    species: np.ndarray,
    steps: np.ndarray,
    regimes: np.ndarray,
    out: np.ndarray,
) -> None:
    """Add the components of one scale in space to ``out``: interpolated in space, then in time.

    ``time_keys`` has the nodes of all of them, those of component c from ``first_keys[c]`` on.
    ``time_nodes`` (step, component, 2) are positions in it. ``amplitudes`` are (species, regime,
    component).
    """
    n_components, n_species, _ = species_roots.shape
    n_times = len(time_keys)
    size = n_species * n_times
    n_slots = 1
    while n_slots < min(_MOST_SLOTS, space_keys.size, _MOST_KEPT_VALUES // size):
        n_slots *= 2
    kept_keys = np.zeros(n_slots, np.uint64)
    kept = np.empty((n_slots, size), np.float32)
    at_place = np.empty(size, np.float32)
    table_mask = np.uint64(len(table) - 1)
    for place in range(len(space_keys)):
        for k in range(size):
            at_place[k] = 0
        for corner in range(space_keys.shape[1]):
            key = space_keys[place, corner] | np.uint64(1)  # zero marks an empty slot
            slot = (key >> np.uint64(1)) & np.uint64(n_slots - 1)
            if kept_keys[slot] != key:
                kept_keys[slot] = key
                state = key ^ seed
                for first in range(0, size, n_times):
                    state = _mixed(state + _INCREMENT)
                    for time in range(n_times):
                        kept[slot, first + time] = table[
                            _mixed(state ^ time_keys[time]) & table_mask
                        ]
            weight = space_weights[place, corner]
            for k in range(size):
                at_place[k] += weight * kept[slot, k]
        if n_species > 1:
            _correlate_species(species_roots, first_keys, at_place.reshape(n_species, n_times))
        for cell in range(starts[place], starts[place + 1]):
            step = steps[cell]
            row = species[cell]
            regime = regimes[cell]
            first_node = row * np.uint32(n_times)
            total = np.float32(0)
            for c in range(n_components):
                before = time_weights[step, c, 0] * at_place[first_node + time_nodes[step, c, 0]]
                after = time_weights[step, c, 1] * at_place[first_node + time_nodes[step, c, 1]]
                total += amplitudes[row, regime, c] * (before + after)
            out[cell] += total


@_compile
def _correlate_species(roots: np.ndarray, first_keys: np.ndarray, noise: np.ndarray) -> None:
    """Multiply each component's ``noise`` (species, node) by its Cholesky factor, in place."""
    for c in range(len(roots)):
        first, stop = first_keys[c], first_keys[c + 1]
        for row in range(len(noise) - 1, -1, -1):
            target = noise[row, first:stop]
            target *= roots[c, row, row]
            for other in range(row):
                source = noise[other, first:stop]
                weight = roots[c, row, other]
                for node in range(len(target)):
                    target[node] += weight * source[node]
