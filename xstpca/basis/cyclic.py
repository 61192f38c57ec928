"""Cubic B-splines on a circle of length one, with equally spaced knots."""

import numpy as np
from scipy.interpolate import BSpline


def cyclic_basis(phases: np.ndarray, size: int, derivative: int = 0) -> np.ndarray:
    """Values (phase, `size`) of the splines, or of a derivative. The values sum to one."""
    if size < 4:
        raise ValueError(f"A cyclic cubic basis needs at least 4 splines, not {size}.")
    knots = np.arange(-3, size + 4) / size
    # The last three ordinary splines are the first three, one turn later.
    wrapped = np.eye(size)[np.arange(size + 3) % size]
    return BSpline(knots, wrapped, 3)(np.asarray(phases, dtype=float) % 1, nu=derivative)


def cyclic_gram(size: int, derivative: int = 0) -> np.ndarray:
    """Integrals (`size`, `size`) over one turn of products of the splines' derivatives.

    `derivative=0` gives the mass matrix, and 2 the roughness penalty.
    """
    nodes, weights = np.polynomial.legendre.leggauss(4)
    phases = (np.arange(size)[:, None] + (nodes + 1) / 2).ravel() / size
    values = cyclic_basis(phases, size, derivative)
    return values.T * np.tile(weights / (2 * size), size) @ values
