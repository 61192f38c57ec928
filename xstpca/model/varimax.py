"""The varimax rotation, by Kaiser's (1958) exact turns of one pair of modes at a time."""

from itertools import combinations

import numpy as np

# A sweep over all pairs that turns none by more than this, in radians, has converged. A judgement.
_SMALLEST_ANGLE = 1e-8
# Only a guard against a rotation that never settles.
_MAX_SWEEPS = 2000
# A guard against rounding: a quantity below this share of its scale counts as zero.
_ROUNDING_SHARE = 1e-12


def varimax(loadings: np.ndarray) -> tuple[np.ndarray, bool]:
    """The orthogonal matrix that most spreads the squares of ``loadings`` (feature, mode).

    Rows are first scaled to unit length, as Kaiser did. Also returns whether it converged.
    """
    lengths = np.linalg.norm(loadings, axis=1)
    is_nonzero = lengths > _ROUNDING_SHARE * lengths.max()
    modes = np.ascontiguousarray((loadings[is_nonzero] / lengths[is_nonzero, None]).T)
    rotation = np.eye(len(modes))
    for _ in range(_MAX_SWEEPS):
        largest_angle = 0.0
        for pair in map(list, combinations(range(len(modes)), 2)):
            angle = _best_angle(modes[pair[0]], modes[pair[1]])
            turn = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
            modes[pair] = turn @ modes[pair]
            rotation[pair] = turn @ rotation[pair]
            largest_angle = max(largest_angle, abs(angle))
        if largest_angle <= _SMALLEST_ANGLE:
            return rotation.T, True
    return rotation.T, False


def _best_angle(first: np.ndarray, second: np.ndarray) -> float:
    """The turn of two modes that maximises the varimax criterion, in closed form."""
    squares = (first + 1j * second) ** 2
    spread = squares @ squares - squares.sum() ** 2 / max(len(squares), 1)
    # Where all angles are as good, rounding must not choose one.
    return float(np.angle(spread)) / 4 if abs(spread) > _ROUNDING_SHARE * len(squares) else 0.0
