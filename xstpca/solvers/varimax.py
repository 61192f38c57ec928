"""The varimax rotation (Kaiser, 1958)."""

import numpy as np

_TOLERANCE, _MAX_ITERATIONS = 1e-9, 2000


def varimax(loadings: np.ndarray) -> tuple[np.ndarray, bool]:
    """The orthogonal matrix that most spreads the squares of ``loadings`` (feature, mode).

    Rows are first scaled to unit length, as Kaiser did. Also returns whether it converged.
    """
    lengths = np.linalg.norm(loadings, axis=1)
    used = lengths > 1e-12 * lengths.max()
    rows, rotation = loadings[used] / lengths[used, None], np.eye(loadings.shape[1])
    if not used.any():
        return rotation, True
    criterion = -np.inf
    for _ in range(_MAX_ITERATIONS):
        turned = rows @ rotation
        squares = turned**2
        last, criterion = criterion, squares.var(axis=0).sum()
        if abs(criterion - last) <= _TOLERANCE**2:
            return rotation, True
        gradient = rows.T @ (turned * (squares - squares.mean(axis=0))) / len(rows)
        # The plain fixed point can swing between two rotations; a pull to the last one stops it.
        left, _, right = np.linalg.svd(gradient + _pull(gradient) * rotation)
        last_rotation, rotation = rotation, left @ right
        if np.abs(rotation - last_rotation).max() <= _TOLERANCE:
            return rotation, True
    return rotation, False


def _pull(gradient: np.ndarray) -> float:
    return 0.5 * float(np.linalg.norm(gradient, 2)) + 1e-12
