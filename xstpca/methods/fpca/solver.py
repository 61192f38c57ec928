"""Functional PCA of incomplete data by majorise-minimise (Palummo et al. 2024, section 4).

It minimises h(U) = ‖W∗(X − UΨ̃ᵀ)‖² + tr(UPUᵀ), their equation 9, over U = scores × coefficients.
The paper's imputed data enter as Z = YΨ̃ = U·D + R, with R = b − Gu from the sums. The best U of a
given rank then comes from the leading eigenvectors of Z Â⁻¹ Zᵀ, which one step of subspace
iteration tracks. Momentum speeds that up, and is dropped whenever it would raise h.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from xstpca.methods.fpca.roughness import Majoriser
from xstpca.methods.fpca.sums import BlockCollection, MeshSums, StatisticalUnits

# Vectors beyond the rank, which keep the last mode from being confused with the next.
_GUARD_VECTORS = 2
# Iterations in which a new rank finds its subspace and its threshold.
_SETTLING_ITERATIONS = 3
# Under momentum one small fall of the objective may be chance, so convergence takes two in a row.
_SMALL_FALLS_NEEDED = 2
# Added to the objective, as a share of the scores' sum of squares, when a fall is judged. Data that
# the modes fit exactly would otherwise never seem to settle.
_OBJECTIVE_FLOOR = 1e-4
# The recursion over ranks multiplies the rank by this, and skips those between for speed.
_RANK_GROWTH = 3
# The threshold is renewed by a few rough solves, until it moves by a small share. All judgements.
_MOST_RENEWALS = 4
_RENEWAL_TOLERANCE = 1.5e-3
_RENEWAL_MAX_ITER = 10
_SETTLED_THRESHOLD_CHANGE = 0.03
# Guards against rounding, and against division by zero.
_RANK_TOLERANCE = 1e-13
_LEAST_SINGULAR_VALUE = 1e-150
_TINY = 1e-300


@dataclass(frozen=True)
class FpcaSolution:
    """U = ``scores`` (unit, k) × ``coefficients`` (k, time basis, species, node).

    Where the mean is fitted along with the modes, it is the first of the k. ``subspace`` spans the
    scores and the guard vectors. ``singular`` holds the modes' singular values before shrinking,
    and ``threshold`` the value that they were shrunk by.
    """

    scores: np.ndarray
    coefficients: np.ndarray
    subspace: np.ndarray
    singular: np.ndarray
    threshold: float = 0.0
    objective: tuple[float, ...] = ()
    converged: bool = True

    @property
    def rank(self) -> int:
        return len(self.singular)


def empty_solution(n_units: int, shape: tuple[int, ...]) -> FpcaSolution:
    """U = 0, of rank zero."""
    no_columns = np.zeros((n_units, 0))
    return FpcaSolution(no_columns, np.zeros((0, *shape)), no_columns, np.zeros(0))


@dataclass(frozen=True)
class _NodalResidual:
    """One block's part of R, of shape (unit, time basis, species, node), and of the loss."""

    units: np.ndarray
    nodes: np.ndarray
    values: np.ndarray
    loss: float


def _residual(
    sums: MeshSums, units: StatisticalUnits, scores: np.ndarray, coefficients: np.ndarray
) -> _NodalResidual:
    by_step, error = sums.residual(units.expand(sums.steps, scores, sums.restrict(coefficients)))
    block_units, by_unit = units.collect(sums.steps, by_step)
    return _NodalResidual(block_units, sums.nodes, by_unit, float(error.sum()))


def _loss(residual: _NodalResidual) -> float:
    return residual.loss


def _extrapolated(
    current: _NodalResidual, momentum: float, previous: _NodalResidual
) -> _NodalResidual:
    """R is affine in U, so extrapolating it needs no new pass over the sums."""
    values = current.values - previous.values
    values *= momentum
    values += current.values
    return replace(current, values=values)


def _left_product(residual: _NodalResidual, subspace: np.ndarray, n_nodes: int) -> np.ndarray:
    """One block's term of subspaceᵀ × R, on all nodes."""
    product = np.tensordot(subspace[residual.units].T, residual.values, 1)
    if len(residual.nodes) == n_nodes:
        return product
    on_all_nodes = np.zeros((*product.shape[:-1], n_nodes))
    on_all_nodes[..., residual.nodes] = product
    return on_all_nodes


def _right_product(residual: _NodalResidual, fields: np.ndarray, n_units: int) -> np.ndarray:
    """One block's term of R × fieldsᵀ, for all units."""
    if len(residual.nodes) != fields.shape[-1]:
        fields = fields[..., residual.nodes]
    product = np.zeros((n_units, len(fields)))
    product[residual.units] = inner(residual.values, fields)
    return product


def _flat(array: np.ndarray) -> np.ndarray:
    return array.reshape(len(array), int(np.prod(array.shape[1:])))


def inner(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """The inner products between the leading entries of two arrays."""
    return np.asarray(_flat(a) @ _flat(b).T)


def _whitening(gram: np.ndarray) -> np.ndarray:
    """What makes vectors of this ``gram`` matrix orthonormal. Dependent directions become zero."""
    eigenvalues, eigenvectors = np.linalg.eigh(gram)
    kept = eigenvalues > _RANK_TOLERANCE * eigenvalues.max(initial=0)
    return np.asarray(eigenvectors * kept / np.sqrt(np.where(kept, eigenvalues, 1)))


def _shrinkage_cost(shrunk: np.ndarray, threshold: float) -> float:
    """The penalty whose proximal step takes a singular value σ to σ − threshold²/σ."""
    if threshold == 0:
        return 0.0
    root = np.hypot(shrunk, 2 * threshold)
    cost = 2 * threshold**2 * (shrunk / (root + shrunk) + np.arcsinh(shrunk / (2 * threshold)))
    return float(cost.sum())


@dataclass(frozen=True)
class _Iterate:
    solution: FpcaSolution
    weighted: np.ndarray  # D × coefficients
    residual: BlockCollection
    objective: float


@dataclass(frozen=True)
class FpcaProblem:
    """The objective h for one set of sums and one smoothing.

    With ``shrink``, the mean is fitted along with the modes, and mode k is scaled by
    1 − d_(M+1) / d_k, where d are the eigenvalues. Otherwise the sums must be centred already.
    ``ridge`` weighs a penalty on the modes' sum of squares, at observed values and gaps alike.
    """

    blocks: BlockCollection
    units: StatisticalUnits
    system: Majoriser
    shrink: bool
    ridge: float = 0.0

    @property
    def _n_means(self) -> int:
        """The number of leading terms of U that hold the mean: one or none."""
        return int(self.shrink)

    def _iterate_at(self, solution: FpcaSolution, weighted: np.ndarray, penalty: float) -> _Iterate:
        residual = self.blocks.map(_residual, self.units, solution.scores, solution.coefficients)
        return _Iterate(solution, weighted, residual, residual.sum(_loss) + penalty)

    def _step(
        self,
        current: _Iterate,
        previous: _Iterate,
        momentum: float,
        rank: int,
        threshold: float | None,
    ) -> _Iterate:
        """Minimise the majoriser at a point past ``current``. No ``threshold`` means a new one."""
        n_units = self.units.count
        n_means = self._n_means
        # Z is the residual plus the products of these pairs, and is never formed.
        residual = current.residual
        terms = [(current.solution.scores, current.weighted)]
        if momentum:
            residual = residual.map(_extrapolated, momentum, beside=previous.residual)
            terms = [
                ((1 + momentum) * current.solution.scores, current.weighted),
                (-momentum * previous.solution.scores, previous.weighted),
            ]

        # One step of subspace iteration: fields = Â⁻¹ Zᵀ subspace, and images = Z fields.
        constant = np.full((n_units, n_means), n_units**-0.5)
        subspace = np.hstack([constant, current.solution.subspace])
        loads = residual.sum(_left_product, subspace, current.weighted.shape[-1])
        for scores, weighted in terms:
            loads += np.tensordot(subspace.T @ scores, weighted, 1)
        fields = self.system.solve(loads)
        gram = inner(fields, loads)
        images = residual.sum(_right_product, fields[n_means:], n_units)
        for scores, weighted in terms:
            images += scores @ inner(weighted, fields[n_means:])

        # With the fields orthonormal under Â, the SVD of their images gives the best U among them.
        whitening = _whitening(gram[n_means:, n_means:])
        images = (images - constant @ (constant.T @ images)) @ whitening
        left, singular, right = np.linalg.svd(images, full_matrices=False)
        if threshold is None:
            threshold = float(singular[rank]) if self.shrink and rank < len(singular) else 0.0
        singular = singular[:rank]
        shrunk = (singular - threshold**2 / np.maximum(singular, _LEAST_SINGULAR_VALUE)).clip(0)
        shrinkage_cost = _shrinkage_cost(shrunk, threshold) / (1 + self.ridge)
        shrunk /= 1 + self.ridge
        shrinkage_cost += self.ridge * float(shrunk @ shrunk)
        mixing = np.zeros((n_means + rank, len(fields)))
        mixing[:n_means, :n_means] = 1
        mixing[n_means:, n_means:] = right[:rank] @ whitening.T
        coefficients = np.tensordot(mixing, fields, 1)
        scores = np.hstack([constant, left[:, :rank] * shrunk])
        if n_means:  # a vanished direction comes back from the SVD as any vector at all
            left = np.linalg.qr(np.hstack([constant, left]))[0][:, 1:]
        solution = FpcaSolution(scores, coefficients, left, singular, threshold)

        # P = Â − D, so the roughness needs no product with P.
        weighted = self.system.data_term(coefficients)
        squared_norms = np.diag(mixing @ gram @ mixing.T)
        roughness = squared_norms - np.vecdot(_flat(coefficients), _flat(weighted))
        squared_scores = np.append(np.ones(n_means), shrunk**2)
        penalty = roughness @ squared_scores + shrinkage_cost
        return self._iterate_at(solution, weighted, penalty)

    def _widened(self, solution: FpcaSolution, rank: int) -> FpcaSolution:
        """A subspace of the right size: the old one, continued by fixed random vectors."""
        n_units = self.units.count
        n_means = self._n_means
        # With a time basis, guard vectors cost more than they save; only shrinking needs them.
        n_guards = _GUARD_VECTORS if self.shrink or solution.coefficients.shape[1] == 1 else 0
        size = min(rank + n_guards, n_units - n_means) if rank else 0
        random_vectors = np.random.default_rng(rank).standard_normal((n_units, size))
        columns = np.hstack([np.ones((n_units, n_means)), solution.subspace, random_vectors])
        orthonormal, _ = np.linalg.qr(columns[:, : n_means + size])
        return replace(solution, subspace=orthonormal[:, n_means:])

    def solve(
        self, solution: FpcaSolution, rank: int, tolerance: float, max_iter: int
    ) -> FpcaSolution:
        """Iterate from ``solution``, which may have another rank or smoothing."""
        n_settling = _SETTLING_ITERATIONS if rank != solution.rank or self.shrink else 1
        solution = self._widened(solution, rank)
        current = self._iterate_at(solution, self.system.data_term(solution.coefficients), np.inf)
        for _ in range(n_settling):
            current = self._step(current, current, momentum=0.0, rank=rank, threshold=None)
        has_time_basis = current.weighted.shape[1] > 1
        if has_time_basis:  # the threshold is set, so the guard vectors can go
            subspace = current.solution.subspace[:, :rank]
            current = replace(current, solution=replace(current.solution, subspace=subspace))

        previous = current
        history = [current.objective]
        floor = _OBJECTIVE_FLOOR * float((current.solution.scores**2).sum()) + _TINY
        since_restart = 0
        small_falls = 0
        for _ in range(max_iter):
            momentum = since_restart / (since_restart + 3)  # Nesterov's sequence
            proposal = self._step(current, previous, momentum, rank, current.solution.threshold)
            if proposal.objective > current.objective:
                if not momentum:  # then only rounding can have raised the objective
                    small_falls = _SMALL_FALLS_NEEDED
                since_restart = 0
            else:
                fall = current.objective - proposal.objective
                is_small = fall <= tolerance * (proposal.objective + floor)
                small_falls = small_falls + 1 if is_small else 0
                since_restart += 1
                previous, current = current, proposal
                history.append(current.objective)
            if small_falls >= _SMALL_FALLS_NEEDED:
                break
        converged = small_falls >= _SMALL_FALLS_NEEDED
        return replace(current.solution, objective=tuple(history), converged=converged)

    def solve_by_rising_rank(
        self, solution: FpcaSolution, rank: int, tolerance: float, max_iter: int
    ) -> FpcaSolution:
        """The paper's recursion: each rank starts from a lower one, which need not converge."""
        while (lower_rank := max(1, _RANK_GROWTH * solution.rank)) < rank - 1:
            solution = self.solve(solution, lower_rank, tolerance, max_iter=0)
        # The threshold falls as the gaps fill in, so it is renewed until it has settled.
        if self.shrink and rank and tolerance < _RENEWAL_TOLERANCE:
            renewal_max_iter = min(max_iter, _RENEWAL_MAX_ITER)
            for _ in range(_MOST_RENEWALS):
                old_threshold = solution.threshold
                solution = self.solve(solution, rank, _RENEWAL_TOLERANCE, renewal_max_iter)
                change = abs(solution.threshold - old_threshold)
                if change <= _SETTLED_THRESHOLD_CHANGE * old_threshold:
                    break
        return self.solve(solution, rank, tolerance, max_iter)
