"""The sums through which multi-species data enter smc and proprpca-spline.

A row is a (time, place) pair. The orthonormal design Q has one column per time step, constant
over places, then the products of `temporal` (time, m) and `spatial` (place, k). Both have
orthonormal columns, and those of `spatial` sum to zero. A table without time is one step, so
its Q is an intercept and `spatial`.

For species j with mask w, the solvers need G_j = Qᵀdiag(w)Q and b_j = Qᵀ(w·x). The step columns
don't overlap, so G_j is a diagonal, a small dense block, and the cross terms between them.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

# Places are taken in batches, so that their rows of the basis stay in the processor's cache.
_CACHED_PLACES = 2048


@dataclass(frozen=True)
class SpeciesSums:
    """G_j and b_j for every species. Coefficients have shape (time + m·k, species)."""

    diagonal: np.ndarray  # (time, species)
    cross: np.ndarray  # (species, time, k); times `temporal`, the off-diagonal block
    gram: np.ndarray  # (species, m·k, m·k)
    rhs: np.ndarray  # (time + m·k, species)
    squares: np.ndarray  # (species,)
    temporal: np.ndarray  # (time, m)
    n_places: int

    @property
    def n_steps(self) -> int:
        return len(self.diagonal)

    @cached_property
    def constant(self) -> np.ndarray:
        """The coefficients of a field of ones."""
        return np.sqrt(self.n_places) * (np.arange(len(self.rhs)) < self.n_steps)

    @cached_property
    def ones(self) -> np.ndarray:
        """Qᵀw for each species."""
        return self.apply(np.broadcast_to(self.constant[:, None], self.rhs.shape))

    @cached_property
    def count(self) -> np.ndarray:
        """Observations by species."""
        return np.rint(self.constant @ self.ones)

    @cached_property
    def total(self) -> np.ndarray:
        """The sum of the observations by species."""
        return self.constant @ self.rhs

    def apply(self, coefficients: np.ndarray) -> np.ndarray:
        """G_j times column j, for every species."""
        steps = coefficients[: self.n_steps]
        smooth = coefficients[self.n_steps :].T
        n_species = len(smooth)
        m = self.temporal.shape[1]
        k = self.cross.shape[2]
        by_term = self.cross @ smooth.reshape(n_species, m, k).transpose(0, 2, 1)
        top = self.diagonal * steps + np.einsum("jtm,tm->tj", by_term, self.temporal)
        from_steps = (self.temporal.T * steps.T[:, None, :]) @ self.cross
        bottom = (self.gram @ smooth[..., None])[..., 0] + from_steps.reshape(n_species, m * k)
        return np.concatenate([top, bottom.T])

    def solve(self, weights: np.ndarray, rhs: np.ndarray, ridge: float) -> np.ndarray:
        """Solve (Σ_j weights_j·G_j + ridge·I) β = rhs, by eliminating the steps."""
        diagonal = self.diagonal @ weights + ridge
        cross = np.tensordot(weights, self.cross, 1)
        cross = (self.temporal[:, :, None] * cross[:, None, :]).reshape(self.n_steps, -1)
        root = np.sqrt(diagonal)
        cross /= root[:, None]
        top = rhs[: self.n_steps] / root
        schur = np.tensordot(weights, self.gram, 1) - cross.T @ cross
        schur[np.diag_indices_from(schur)] += ridge
        smooth = np.linalg.solve(schur, rhs[self.n_steps :] - top @ cross)
        return np.concatenate([(top - cross @ smooth) / root, smooth])

    def mean(self, coefficients: np.ndarray) -> np.ndarray:
        """The species means that fit best beside these coefficients."""
        explained = np.einsum("kj,kj->j", self.ones, coefficients)
        return (self.total - explained) / np.maximum(self.count, 1)

    def error(self, coefficients: np.ndarray, mean: np.ndarray) -> np.ndarray:
        """The sum of squared residuals by species."""
        full = coefficients + np.outer(self.constant, mean)
        return self.squares + np.einsum("kj,kj->j", full, self.apply(full) - 2 * self.rhs)

    def subtract_field(self, coefficients: np.ndarray) -> "SpeciesSums":
        """The sums of the residuals that these coefficients leave."""
        squares = self.error(coefficients, np.zeros(len(self.squares)))
        return replace(self, rhs=self.rhs - self.apply(coefficients), squares=squares)

    def without(self, fold: "SpeciesSums") -> "SpeciesSums":
        """The sums of the cells that are not in `fold`."""
        names = ("diagonal", "cross", "gram", "rhs", "squares")
        differences = {name: getattr(self, name) - getattr(fold, name) for name in names}
        return replace(self, **differences)


def block_sums(
    values: np.ndarray, spatial: np.ndarray, temporal: np.ndarray, n_places: int
) -> SpeciesSums:
    """Sums of a block (time, species, place), given its rows of the two bases."""
    n_steps, n_species, _ = values.shape
    m = temporal.shape[1]
    k = spatial.shape[1]
    pairs = (temporal[:, :, None] * temporal[:, None, :]).reshape(n_steps, m * m)
    root = np.sqrt(n_places)
    diagonal = np.empty((n_steps, n_species))
    squares = np.empty(n_species)
    cross = np.empty((n_species, n_steps, k))
    gram = np.empty((n_species, m * k, m * k))
    rhs = np.empty((n_steps + m * k, n_species))
    for j in range(n_species):
        data = np.array(values[:, j], dtype=float)
        missing = np.isnan(data)
        data[missing] = 0
        weight = 1.0 - missing
        diagonal[:, j] = weight.sum(axis=1) / n_places
        cross[j] = weight @ spatial / root
        gram[j] = _gram(pairs.T @ weight, spatial, m)
        rhs[:n_steps, j] = data.sum(axis=1) / root
        rhs[n_steps:, j] = (temporal.T @ data @ spatial).ravel()
        squares[j] = np.vdot(data, data)
    return SpeciesSums(diagonal, cross, gram, rhs, squares, temporal, n_places)


def table_sums(values: np.ndarray, spatial: np.ndarray) -> SpeciesSums:
    """Sums of a (place, species) table."""
    return block_sums(values.T[None], spatial, np.ones((1, 1)), len(values))


def table_field(coefficients: np.ndarray, spatial: np.ndarray) -> np.ndarray:
    """Q times `coefficients`, for a table."""
    return coefficients[0] / np.sqrt(len(spatial)) + spatial @ coefficients[1:]


def _gram(pair_weights: np.ndarray, spatial: np.ndarray, m: int) -> np.ndarray:
    k = spatial.shape[1]
    gram = np.zeros((m, k, m, k))
    for first in range(0, len(spatial), _CACHED_PLACES):
        places = slice(first, first + _CACHED_PLACES)
        rows = spatial[places]
        for a in range(m):
            for b in range(a + 1):
                gram[a, :, b] += (rows.T * pair_weights[a * m + b, places]) @ rows
                gram[b, :, a] = gram[a, :, b]
    return gram.reshape(m * k, m * k)
