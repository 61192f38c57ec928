"""Cubic B-splines over one cycle, with the integrals that the roughness penalty needs."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.interpolate import BSpline


@dataclass(frozen=True)
class Splines:
    """``size`` cubic B-splines on even knots over [0, 1]; or, if ``size`` is 1, the constant."""

    size: int

    def _spline(self) -> BSpline:
        if self.size == 1:
            return BSpline([0.0, 1.0], np.eye(1), 0)
        knots = np.pad(np.linspace(0, 1, self.size - 2), 3, "edge")
        return BSpline(knots, np.eye(self.size), 3)

    def at(self, phase: np.ndarray) -> np.ndarray:
        """Φ, of shape (phase, size)."""
        return np.asarray(self._spline()(np.clip(phase, 0, 1)))

    def gram(self, derivative: int = 0) -> np.ndarray:
        """Integrals of products of the functions (R_t), or of their second derivatives (P_t)."""
        if self.size == 1:  # older SciPy overruns a buffer for derivatives beyond the degree
            return np.full((1, 1), float(derivative == 0))
        intervals = self.size - 3
        # Four Gauss points integrate a product of two cubics exactly.
        points, weights = np.polynomial.legendre.leggauss(4)
        phase = ((np.arange(intervals)[:, None] + (points + 1) / 2) / intervals).ravel()
        values = self._spline()(phase, nu=derivative)
        weighted = np.tile(weights, intervals)[:, None] * values
        return np.asarray(values.T @ weighted / (2 * intervals))
