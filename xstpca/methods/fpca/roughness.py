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
from xstpca.methods.fpca.sums import StatisticalUnits

Solve = Callable[[np.ndarray], None]

# An envelope grows faster than its mesh, so beyond so many entries SuperLU takes over. A judgement.
_MOST_ENVELOPE_ENTRIES = 3_000_000
# Work on fewer values than this is not worth handing to threads. A judgement.
_THREADED_VALUES = 100_000
# Ridges against singular matrices, each relative to the matrix that it is added to.
_EXTENSION_RIDGE = 1e-9  # for a piece of the mesh without data
_GRAM_RIDGE = 1e-11  # for a piece of the mesh that no place touches
_TIME_RIDGE = 1e-3  # for units with fewer steps than splines


def _on_nodes(matrix: sparse.csr_array, coefficients: np.ndarray) -> np.ndarray:
    """A symmetric sparse matrix applied along the last axis."""
    diagonal = matrix.diagonal()
    if matrix.nnz == np.count_nonzero(diagonal):
        return np.asarray(coefficients * diagonal)
    rows = coefficients.reshape(-1, coefficients.shape[-1])
    return np.ascontiguousarray((matrix @ rows.T).T).reshape(coefficients.shape)


def _on_time(matrix: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
    """A dense matrix applied along the axis of the time basis."""
    if matrix.size == 1:
        return np.asarray(matrix.item() * coefficients)
    *lead, n_species, n_nodes = coefficients.shape
    return (matrix @ coefficients.reshape(*lead, n_species * n_nodes)).reshape(coefficients.shape)


class SpatialPenalty:
    """K = R₁R₀⁻¹R₁ on one mesh, and ``gram`` = ΨᵀΨ, that of data without gaps.

    ``areas`` are those that the nodes stand for, and ``density`` is the places' weight per area.
    In a volume, read volumes for areas.
    """

    def __init__(self, elements: Elements, gram: sparse.csr_array) -> None:
        self.mass = elements.mass
        self.stiffness = elements.stiffness
        self.dimension = elements.dimension
        self.gram = gram
        self.areas = self.mass.sum(axis=1)
        self.lumped = self.mass.nnz == self.mass.shape[0]
        self.density = float(gram.sum() / self.areas.sum())

    def width_to_the(self, power: int) -> float:
        """A power of the width of a usual element."""
        return float(self.areas.mean() ** (power / self.dimension))

    @cached_property
    def _lumped_matrix(self) -> sparse.csr_array:
        """K, which is sparse under a lumped mass matrix."""
        inverse_mass = sparse.diags_array(1 / self.areas)
        return sparse.csr_array(self.stiffness @ inverse_mass @ self.stiffness)

    @cached_property
    def _mass_factors(self) -> SuperLU:
        return splu(self.mass.tocsc())

    def __getstate__(self) -> dict:
        """SuperLU's factors cannot be pickled."""
        return {name: value for name, value in vars(self).items() if name != "_mass_factors"}

    def apply(self, coefficients: np.ndarray) -> np.ndarray:
        """K applied to ``coefficients``."""
        if self.lumped:
            return _on_nodes(self._lumped_matrix, coefficients)
        rows = coefficients.reshape(-1, coefficients.shape[-1])
        product = self.stiffness @ self._mass_factors.solve(self.stiffness @ rows.T)
        return np.ascontiguousarray(product.T).reshape(coefficients.shape)

    @cached_property
    def _envelope(self) -> tuple[np.ndarray, np.ndarray]:
        """An order of the nodes that keeps rows short, and where each row starts."""
        from xstpca.methods.fpca.envelope_kernels import LANES

        links = abs(self.stiffness) + abs(self.gram)
        order = reverse_cuthill_mckee(sparse.csr_matrix(links), symmetric_mode=True)
        pattern = sparse.csr_array((links @ links)[order][:, order])
        first_columns = np.minimum.reduceat(pattern.indices, pattern.indptr[:-1])
        # The entries before each diagonal, rounded up to a multiple of LANES.
        widths = -((first_columns - np.arange(len(order))) // LANES) * LANES
        return order.astype(np.int64), np.append(0, np.cumsum(widths + 1))

    def _packed(self, matrix: sparse.csr_array) -> np.ndarray:
        """The lower triangle of ``matrix``, laid out in the envelope."""
        order, starts = self._envelope
        entries = matrix.tocoo()
        position = np.argsort(order)
        rows, columns = position[entries.row], position[entries.col]
        is_lower = rows >= columns
        packed = np.zeros(starts[-1])
        packed[(starts[rows + 1] - 1 - rows + columns)[is_lower]] = entries.data[is_lower]
        return packed

    def factor(self, gram: sparse.csr_array, weights: list[tuple[float, float]]) -> list[Solve]:
        """For each pair (a, b), a solver of a·gram + b·K that overwrites its (row, node) input."""
        if not self.lumped or self._envelope[1][-1] > _MOST_ENVELOPE_ENTRIES:
            return [self._saddle_point(a * gram, b) for a, b in weights]
        from xstpca.methods.fpca import envelope_kernels

        order, starts = self._envelope
        packed_gram = self._packed(gram)
        packed_penalty = self._packed(self._lumped_matrix)

        def solver(pair: tuple[float, float]) -> Solve:
            a, b = pair
            rows = a * packed_gram + b * packed_penalty
            envelope_kernels.factor(rows, starts)
            return partial(envelope_kernels.solve, rows, starts, order)

        return in_parallel(solver, weights, worth_it=starts[-1] > _THREADED_VALUES)

    def _saddle_point(self, gram: sparse.csr_array, smoothing: float) -> Solve:
        """K is dense under a consistent mass matrix, so R₀⁻¹R₁c is solved for beside c."""
        area = self.areas.mean()
        coupling = np.sqrt(smoothing / area) * self.stiffness
        system = sparse.block_array([[gram, coupling], [coupling, -self.mass / area]], format="csc")
        factors = splu(system)
        n_nodes = gram.shape[0]

        def solve(rhs: np.ndarray) -> None:
            rhs[...] = factors.solve(np.vstack([rhs.T, np.zeros_like(rhs.T)]))[:n_nodes].T

        return solve


class HarmonicExtension:
    """Continue fields harmonically from the nodes that have data to the others.

    The penalty would continue their slopes, which far from any data can overshoot without bound.
    A harmonic continuation stays within the values that it starts from.
    """

    def __init__(self, space: SpatialPenalty, has_data: np.ndarray) -> None:
        self.free_nodes = np.flatnonzero(~has_data)
        self.stiffness_rows = space.stiffness[self.free_nodes]
        usual_entry = space.width_to_the(space.dimension - 2)
        ridge = _EXTENSION_RIDGE * usual_entry * sparse.eye_array(len(self.free_nodes))
        self.free_stiffness = (self.stiffness_rows[:, self.free_nodes] + ridge).tocsc()

    def __call__(self, fields: np.ndarray) -> np.ndarray:
        rows = fields.reshape(-1, fields.shape[-1]).copy()
        if self.free_nodes.size and rows.size:
            factors = splu(self.free_stiffness)
            rows[:, self.free_nodes] -= factors.solve(self.stiffness_rows @ rows.T).T
        return rows.reshape(fields.shape)


def time_bound(units: StatisticalUnits, mass: np.ndarray) -> np.ndarray:
    """A matrix that no unit's ΦᵀΦ exceeds, and that equals it where all units are alike."""
    if units.are_steps:
        return np.ones((1, 1))
    _, runs = units.runs(np.arange(len(units.of_step)))
    grams = np.stack([units.time_basis[run].T @ units.time_basis[run] for run in runs])
    mean_gram = grams.mean(axis=0)
    mean_gram = mean_gram + _TIME_RIDGE * np.trace(mean_gram) / np.trace(mass) * mass
    whitening = np.linalg.inv(np.linalg.cholesky(mean_gram))
    largest_ratio = np.linalg.eigvalsh(whitening @ grams @ whitening.T).max()
    return np.asarray(mean_gram * largest_ratio)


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
        self.space = space
        self.smoothing = smoothing
        self.time_bound = bound
        self.time_mass = splines.gram()
        self.time_roughness = splines.gram(2)
        # Â = _in_space ⊗ _in_time + λ_D K ⊗ R_t
        self._in_space = space.gram if gram is None else gram
        self._in_time = bound + smoothing[1] / space.density * self.time_roughness
        even_weights = space.density * space.areas
        if splines.size > 1:
            diagonal = np.maximum(self._in_space.sum(axis=1), even_weights)
            self._in_space = sparse.diags_array(diagonal, format="csr")
        else:
            self._in_space = self._in_space + sparse.diags_array(_GRAM_RIDGE * even_weights)
        eigenvalues, self._time_vectors = linalg.eigh(self._in_time, self.time_mass)
        weights = [(eigenvalue, smoothing[0]) for eigenvalue in eigenvalues]
        self._solvers = space.factor(self._in_space, weights)

    def solve(self, rhs: np.ndarray) -> np.ndarray:
        """Â⁻¹ for each of the leading entries of ``rhs``."""
        in_eigenbasis = _on_time(self._time_vectors.T, rhs)

        def solve(k: int) -> None:
            rows = np.ascontiguousarray(in_eigenbasis[:, k])
            self._solvers[k](rows.reshape(-1, rows.shape[-1]))
            in_eigenbasis[:, k] = rows

        in_parallel(solve, range(len(self._solvers)), worth_it=rhs.size > _THREADED_VALUES)
        return _on_time(self._time_vectors, in_eigenbasis)

    def _time_penalty(self, coefficients: np.ndarray) -> np.ndarray:
        roughness = self.smoothing[1] * self.time_roughness
        return _on_nodes(self.space.mass, _on_time(roughness, coefficients))

    def data_term(self, coefficients: np.ndarray) -> np.ndarray:
        """D applied to ``coefficients``."""
        product = _on_nodes(self._in_space, _on_time(self._in_time, coefficients))
        if len(self._solvers) > 1:
            product -= self._time_penalty(coefficients)
        return product

    def penalty(self, coefficients: np.ndarray) -> np.ndarray:
        """P applied to ``coefficients``."""
        in_space = self.space.apply(_on_time(self.smoothing[0] * self.time_mass, coefficients))
        return in_space + self._time_penalty(coefficients)

    def complete_data_term(self, coefficients: np.ndarray) -> np.ndarray:
        """Ψ̃ᵀΨ̃ of a unit without gaps, applied to ``coefficients``."""
        return _on_nodes(self.space.gram, _on_time(self.time_bound, coefficients))
