"""Cubic B-splines over one cycle [0, 1), with equally spaced knots.

With n intervals there are n + 3 splines, whose ends are free. `closing` ties the ends together,
which leaves the n cyclic splines.
"""

import numpy as np
from scipy.interpolate import BSpline


def cycle_basis(phases: np.ndarray, intervals: int, derivative: int = 0) -> np.ndarray:
    """Values (phase, spline) of the splines, or of a derivative. The values sum to one."""
    knots = np.arange(-3, intervals + 4) / intervals
    splines = BSpline(knots, np.eye(intervals + 3), 3)
    return splines(np.asarray(phases, dtype=float) % 1, nu=derivative)


def cycle_gram(intervals: int, derivative: int = 0) -> np.ndarray:
    """Integrals (spline, spline) over the cycle of products of the splines' derivatives.

    `derivative=0` gives the mass matrix, and 2 the roughness penalty.
    """
    # Four Gauss points integrate a product of two cubics exactly.
    nodes, weights = np.polynomial.legendre.leggauss(4)
    phases = (np.arange(intervals)[:, None] + (nodes + 1) / 2).ravel() / intervals
    values = cycle_basis(phases, intervals, derivative)
    return values.T * np.tile(weights / (2 * intervals), intervals) @ values


def closing(intervals: int) -> np.ndarray:
    """The matrix (spline, cyclic spline): the last three splines join the first three."""
    return np.eye(intervals)[np.arange(intervals + 3) % intervals]
