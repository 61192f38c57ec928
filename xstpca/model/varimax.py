"""The varimax rotation, by Kaiser's (1958) exact turns of one pair of modes at a time."""

from itertools import combinations

import numpy as np

_SMALLEST_ANGLE, _MAX_SWEEPS = 1e-8, 2000


def varimax(loadings: np.ndarray) -> tuple[np.ndarray, bool]:
    """The orthogonal matrix that most spreads the squares of ``loadings`` (feature, mode).

    Rows are first scaled to unit length, as Kaiser did. Also returns whether it converged.
    """
    lengths = np.linalg.norm(loadings, axis=1)
    used = lengths > 1e-12 * lengths.max()
    modes = np.ascontiguousarray((loadings[used] / lengths[used, None]).T)
    rotation = np.eye(len(modes))
    for _ in range(_MAX_SWEEPS):
        largest = 0.0
        for pair in map(list, combinations(range(len(modes)), 2)):
            angle = _best_angle(modes[pair[0]], modes[pair[1]])
            turn = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
            modes[pair], rotation[pair] = turn @ modes[pair], turn @ rotation[pair]
            largest = max(largest, abs(angle))
        if largest <= _SMALLEST_ANGLE:
            return rotation.T, True
    return rotation.T, False


def _best_angle(first: np.ndarray, second: np.ndarray) -> float:
    squares = (first + 1j * second) ** 2
    spread = squares @ squares - squares.sum() ** 2 / max(len(squares), 1)
    # Where all angles are as good, rounding must not choose one.
    return float(np.angle(spread)) / 4 if abs(spread) > 1e-12 * len(squares) else 0.0
