"""The dense back end: exact, at the cube of the number of places."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.linalg import lapack, solve_triangular

from xstpca.fields.covariance import Lags, correlation, correlation_derivative
from xstpca.fields.gaussian import Observations, PointSupport
from xstpca.fields.stationary import SpatialField, about_drift, most_likely, unit_covariance
from xstpca.geometry.networks import extent

# Covariances between targets and places that are formed at one time.
_BATCH_CELLS = 2**19
# As a share of the sill: enough to factorise a smooth field that has no nugget.
COLOURING_NUGGET = 1e-9


@dataclass(frozen=True)
class Cholesky:
    """The ``lower`` factor L of a covariance matrix; also for methods with their own likelihood."""

    lower: np.ndarray

    @classmethod
    def of(cls, matrix: np.ndarray, diagonal: np.ndarray | float = 0.0) -> Cholesky:
        """Of the lower triangle of ``matrix``, plus ``diagonal``. It uses up the matrix."""
        matrix[np.diag_indices_from(matrix)] += diagonal
        lower, failed = lapack.dpotrf(matrix, lower=True, overwrite_a=True)
        if failed:
            raise np.linalg.LinAlgError("A covariance matrix is not positive definite.")
        return cls(lower)

    @property
    def log_determinant(self) -> float:
        return 2 * float(np.log(self.lower.diagonal()).sum())

    def whiten(self, values: np.ndarray) -> np.ndarray:
        """L⁻¹ values."""
        return np.asarray(solve_triangular(self.lower, values, lower=True, check_finite=False))

    def solve(self, values: np.ndarray) -> np.ndarray:
        """(LLᵀ)⁻¹ values."""
        return np.asarray(lapack.dpotrs(self.lower, values, lower=True)[0])

    def lower_inverse(self) -> np.ndarray:
        """The lower triangle of (LLᵀ)⁻¹, and zeros above it."""
        return np.asarray(lapack.dpotri(self.lower, lower=True)[0])

    def inverse(self) -> np.ndarray:
        triangle = self.lower_inverse()
        inverse = triangle + triangle.T
        inverse[np.diag_indices_from(inverse)] /= 2
        return inverse


class DenseField(SpatialField):
    @classmethod
    def fit(
        cls,
        observations: Observations[PointSupport],
        form: str = "exponential",
        drift: np.ndarray | None = None,
    ) -> Self:
        """By maximum likelihood, to a single map about any ``drift`` (place, term)."""
        (values,) = observations.values.reshape(-1, observations.values.shape[-1])
        seen = ~np.isnan(values)
        columns = values[:, None] if drift is None else np.column_stack([values, drift])
        columns = columns[seen]
        points = observations.support.points[seen]
        lags = Lags.among(points)
        network_extent = extent(points)

        def factorised(log_parameters: np.ndarray) -> tuple[float, float, Cholesky, np.ndarray]:
            unit_sill = unit_covariance(form, network_extent, log_parameters)
            factor = Cholesky.of(correlation(lags, form, unit_sill.range).T, unit_sill.nugget)
            residual, sill = about_drift(factor.whiten(columns))
            deviance = np.log(sill) + factor.log_determinant / len(points)
            return deviance, sill, factor, residual

        def profile(log_parameters: np.ndarray) -> tuple[float, float]:
            return factorised(log_parameters)[:2]

        def with_gradient(log_parameters: np.ndarray) -> tuple[float, np.ndarray]:
            deviance, sill, factor, residual = factorised(log_parameters)
            unit_sill = unit_covariance(form, network_extent, log_parameters)
            weights = solve_triangular(
                factor.lower, residual, lower=True, trans="T", check_finite=False
            )
            # One triangle of the inverse is enough, since the derivative has a zero diagonal.
            triangle = factor.lower_inverse()
            slope = correlation_derivative(lags, form, unit_sill.range)
            by_range = 2 * np.vdot(triangle.T, slope) - weights @ slope @ weights / sill
            by_nugget = unit_sill.nugget * (triangle.trace() - weights @ weights / sill)
            return deviance, np.array([by_range, by_nugget]) / len(points)

        return cls(most_likely(form, network_extent, profile, with_gradient))

    def _factor(self, points: np.ndarray, noise_variance: np.ndarray | float) -> Cholesky:
        # The transpose is the same matrix in the order that LAPACK takes without a copy.
        return Cholesky.of(self.covariance.at(Lags.among(points)).T, noise_variance)

    def krige(
        self,
        points: np.ndarray,
        columns: np.ndarray,
        noise_variance: np.ndarray,
        targets: np.ndarray,
        with_variance: bool,
    ) -> tuple[np.ndarray, np.ndarray]:
        factor = self._factor(points, noise_variance)
        weights = factor.solve(columns)
        estimate = np.empty((len(targets), columns.shape[1]))
        explained = np.zeros(len(targets))
        batch_size = max(1, _BATCH_CELLS // len(points))
        for first in range(0, len(targets), batch_size):
            rows = slice(first, first + batch_size)
            to_targets = self.covariance.at(Lags(targets[rows], points))
            estimate[rows] = to_targets @ weights
            if with_variance:
                white = factor.whiten(to_targets.T)
                explained[rows] = np.einsum("st,st->t", white, white)
        return estimate, explained

    def whiten(self, points: np.ndarray, columns: np.ndarray) -> np.ndarray:
        return self._factor(points, self.nuggets(len(points))).whiten(columns)

    def colour(self, points: np.ndarray, white: np.ndarray) -> np.ndarray:
        factor = self._factor(points, COLOURING_NUGGET * self.covariance.sill)
        return np.asarray(factor.lower @ white)
