"""The roughness penalty of Palummo et al. (2024), and the linear systems that contain it.

P = λ_D R₁R₀⁻¹R₁ ⊗ R_t + λ_T R₀ ⊗ P_t  (their equation 6)

The Kronecker products are never formed. Coefficients have shape (..., time basis, species, node).
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property, partial

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import SuperLU, splu

from xstpca._runtime import in_parallel
from xstpca.basis.elements import Elements
from xstpca.basis.splines import Splines
from xstpca.methods.fpca.sums import Units

Solve = Callable[[np.ndarray], None]
_MOST_ENVELOPE, _THREADED_VALUES = 3_000_000, 100_000


def _on_nodes(matrix: sparse.csr_array, coefficients: np.ndarray) -> np.ndarray:
    """A symmetric sparse matrix applied along the last axis."""
    if matrix.nnz == np.count_nonzero(diagonal := matrix.diagonal()):
        return np.asarray(coefficients * diagonal)
    rows = coefficients.reshape(-1, coefficients.shape[-1])
    return np.ascontiguousarray((matrix @ rows.T).T).reshape(coefficients.shape)


def _on_time(matrix: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
    if matrix.size == 1:
        return np.asarray(matrix.item() * coefficients)
    *lead, n_species, n_nodes = coefficients.shape
    return (matrix @ coefficients.reshape(*lead, n_species * n_nodes)).reshape(coefficients.shape)


class SpatialPenalty:
    """K = R₁R₀⁻¹R₁ on one mesh, and ``gram`` = ΨᵀΨ, that of data without gaps."""

    def __init__(self, elements: Elements, gram: sparse.csr_array) -> None:
        self.mass, self.stiffness, self.gram = elements.mass, elements.stiffness, gram
        self.areas = self.mass.sum(axis=1)
        self.lumped = self.mass.nnz == self.mass.shape[0]
        self.density = float(gram.sum() / self.areas.sum())

    @cached_property
    def _matrix(self) -> sparse.csr_array:
        return sparse.csr_array(
            self.stiffness @ sparse.diags_array(1 / self.areas) @ self.stiffness
        )

    @cached_property
    def _mass_factors(self) -> SuperLU:
        return splu(self.mass.tocsc())

    def __getstate__(self) -> dict:
        return {name: value for name, value in vars(self).items() if name != "_mass_factors"}

    def apply(self, coefficients: np.ndarray) -> np.ndarray:
        if self.lumped:
            return _on_nodes(self._matrix, coefficients)
        rows = coefficients.reshape(-1, coefficients.shape[-1])
        result = self.stiffness @ self._mass_factors.solve(self.stiffness @ rows.T)
        return np.ascontiguousarray(result.T).reshape(coefficients.shape)

    @cached_property
    def _envelope(self) -> tuple[np.ndarray, np.ndarray]:
        """An order of the nodes that keeps rows short, and where each row starts."""
        from xstpca.methods.fpca.envelope_kernels import LANES

        links = abs(self.stiffness) + abs(self.gram)
        order = reverse_cuthill_mckee(sparse.csr_matrix(links), symmetric_mode=True)
        pattern = sparse.csr_array((links @ links)[order][:, order])
        first = np.minimum.reduceat(pattern.indices, pattern.indptr[:-1])
        widths = -((first - np.arange(len(order))) // LANES) * LANES
        return order.astype(np.int64), np.append(0, np.cumsum(widths + 1))

    def _packed(self, matrix: sparse.csr_array) -> np.ndarray:
        order, starts = self._envelope
        entries, rank = matrix.tocoo(), np.argsort(order)
        rows, columns = rank[entries.row], rank[entries.col]
        lower = rows >= columns
        packed = np.zeros(starts[-1])
        packed[(starts[rows + 1] - 1 - rows + columns)[lower]] = entries.data[lower]
        return packed

    def factor(self, data: sparse.csr_array, weights: list[tuple[float, float]]) -> list[Solve]:
        """For each pair (a, b), a solver of a·data + b·K that overwrites its (row, node) input."""
        if not self.lumped or self._envelope[1][-1] > _MOST_ENVELOPE:
            return [self._saddle_point(a * data, b) for a, b in weights]
        from xstpca.methods.fpca import envelope_kernels

        order, starts = self._envelope
        packed = self._packed(data), self._packed(self._matrix)

        def solver(pair: tuple[float, float]) -> Solve:
            rows = pair[0] * packed[0] + pair[1] * packed[1]
            envelope_kernels.factor(rows, starts)
            return partial(envelope_kernels.solve, rows, starts, order)

        return in_parallel(solver, weights, worth_it=starts[-1] > _THREADED_VALUES)

    def _saddle_point(self, data: sparse.csr_array, weight: float) -> Solve:
        """K is dense under a consistent mass matrix, so R₀⁻¹R₁c is solved for beside c."""
        area = self.areas.mean()
        link = np.sqrt(weight / area) * self.stiffness
        system = sparse.block_array([[data, link], [link, -self.mass / area]], format="csc")
        factors, n = splu(system), data.shape[0]

        def solve(rhs: np.ndarray) -> None:
            rhs[...] = factors.solve(np.vstack([rhs.T, np.zeros_like(rhs.T)]))[:n].T

        return solve


class Extension:
    """Continue fields harmonically from the ``known`` nodes to the others.

    The penalty would continue their slopes, which far from any data can overshoot without bound.
    A harmonic continuation stays within the known values.
    """

    def __init__(self, space: SpatialPenalty, known: np.ndarray) -> None:
        self.free = np.flatnonzero(~known)
        self.links = space.stiffness[self.free]
        self.own = (self.links[:, self.free] + 1e-9 * sparse.eye_array(len(self.free))).tocsc()

    def __call__(self, fields: np.ndarray) -> np.ndarray:
        rows = fields.reshape(-1, fields.shape[-1]).copy()
        if self.free.size and rows.size:
            rows[:, self.free] -= splu(self.own).solve(self.links @ rows.T).T
        return rows.reshape(fields.shape)


def time_bound(units: Units, mass: np.ndarray) -> np.ndarray:
    """A matrix that no unit's ΦᵀΦ exceeds, and that equals it where all units are alike."""
    if units.are_steps:
        return np.ones((1, 1))
    _, runs = units.runs(np.arange(len(units.unit)))
    grams = np.stack([units.basis[run].T @ units.basis[run] for run in runs])
    shape = grams.mean(axis=0)
    shape = shape + 1e-3 * np.trace(shape) / np.trace(mass) * mass
    inverse = np.linalg.inv(np.linalg.cholesky(shape))
    return np.asarray(shape * np.linalg.eigvalsh(inverse @ grams @ inverse.T).max())


class Majoriser:
    """Â = D + P, where D bounds every unit's Ψ̃ᵀdiag(w)Ψ̃ from above, and Â is quick to invert.

    Without time, D is the paper's ΨᵀΨ. With time, D is raised just enough for Â to split into one
    spatial system for each temporal eigenvector. Any such bound gives the same fixed points.
    """

    def __init__(
        self,
        space: SpatialPenalty,
        splines: Splines,
        bound: np.ndarray,
        smoothing: tuple[float, float],
        gram: sparse.csr_array | None = None,
    ) -> None:
        self.space, self.smoothing, self.bound = space, smoothing, bound
        self.time_mass, self.time_roughness = splines.gram(), splines.gram(2)
        self._gram = space.gram if gram is None else gram
        self._time = bound + smoothing[1] / space.density * self.time_roughness
        floor = space.density * space.areas
        if splines.size > 1:
            self._gram = sparse.diags_array(np.maximum(self._gram.sum(axis=1), floor), format="csr")
        else:  # a piece of the mesh that no place touches would leave the system singular
            self._gram = self._gram + sparse.diags_array(1e-11 * floor)
        values, self._vectors = linalg.eigh(self._time, self.time_mass)
        self._solvers = space.factor(self._gram, [(value, smoothing[0]) for value in values])

    def solve(self, rhs: np.ndarray) -> np.ndarray:
        """Â⁻¹ for each of the leading entries of ``rhs``."""
        result = _on_time(self._vectors.T, rhs)

        def solve(k: int) -> None:
            rows = np.ascontiguousarray(result[:, k])
            self._solvers[k](rows.reshape(-1, rows.shape[-1]))
            result[:, k] = rows

        in_parallel(solve, range(len(self._solvers)), worth_it=rhs.size > _THREADED_VALUES)
        return _on_time(self._vectors, result)

    def _time_penalty(self, coefficients: np.ndarray) -> np.ndarray:
        return _on_nodes(
            self.space.mass, _on_time(self.smoothing[1] * self.time_roughness, coefficients)
        )

    def data_part(self, coefficients: np.ndarray) -> np.ndarray:
        """D applied to ``coefficients``."""
        result = _on_nodes(self._gram, _on_time(self._time, coefficients))
        if len(self._solvers) > 1:
            result -= self._time_penalty(coefficients)
        return result

    def penalty(self, coefficients: np.ndarray) -> np.ndarray:
        """P applied to ``coefficients``."""
        in_space = self.space.apply(_on_time(self.smoothing[0] * self.time_mass, coefficients))
        return in_space + self._time_penalty(coefficients)

    def complete(self, coefficients: np.ndarray) -> np.ndarray:
        """Ψ̃ᵀΨ̃ of a unit without gaps, applied to ``coefficients``."""
        return _on_nodes(self.space.gram, _on_time(self.bound, coefficients))
