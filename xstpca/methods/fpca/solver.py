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
from xstpca.methods.fpca.sums import Blocks, MeshSums, Units

_GUARD = 2  # vectors beyond the rank, which keep the last mode from being confused with the next
_RENEWALS, _ROUGH = 4, 1.5e-3
_SETTLING = 3  # iterations in which a new rank finds its subspace and its threshold


@dataclass(frozen=True)
class FpcaSolution:
    """U = ``scores`` (unit, k) × ``coefficients`` (k, time basis, species, node).

    Where the mean is fitted along with the modes, it is the first of the k. ``basis`` spans the
    scores and the guard vectors. ``singular`` holds the modes' singular values before shrinking,
    and ``threshold`` the value that they were shrunk by.
    """

    scores: np.ndarray
    coefficients: np.ndarray
    basis: np.ndarray
    singular: np.ndarray
    threshold: float = 0.0
    objective: tuple[float, ...] = ()
    converged: bool = True

    @property
    def rank(self) -> int:
        return len(self.singular)


def start(n_units: int, shape: tuple[int, ...]) -> FpcaSolution:
    none = np.zeros((n_units, 0))
    return FpcaSolution(none, np.zeros((0, *shape)), none, np.zeros(0))


@dataclass(frozen=True)
class _NodalResidual:
    """One block's part of R, of shape (unit, time basis, species, node), and of the loss."""

    units: np.ndarray
    nodes: np.ndarray
    values: np.ndarray
    loss: float


def _residual(
    sums: MeshSums, units: Units, scores: np.ndarray, coefficients: np.ndarray
) -> _NodalResidual:
    by_step, error = sums.residual(units.spread(sums.steps, scores, sums.own(coefficients)))
    present, values = units.collect(sums.steps, by_step)
    return _NodalResidual(present, sums.nodes, values, float(error.sum()))


def _loss(residual: _NodalResidual) -> float:
    return residual.loss


def _ahead(now: _NodalResidual, momentum: float, before: _NodalResidual) -> _NodalResidual:
    """R is affine in U, so extrapolating it needs no new pass over the sums."""
    values = now.values - before.values
    values *= momentum
    values += now.values
    return replace(now, values=values)


def _left(residual: _NodalResidual, basis: np.ndarray, n_nodes: int) -> np.ndarray:
    own = np.tensordot(basis[residual.units].T, residual.values, 1)
    if len(residual.nodes) == n_nodes:
        return own
    total = np.zeros((*own.shape[:-1], n_nodes))
    total[..., residual.nodes] = own
    return total


def _right(residual: _NodalResidual, coefficients: np.ndarray, n_units: int) -> np.ndarray:
    whole = len(residual.nodes) == coefficients.shape[-1]
    own = coefficients if whole else coefficients[..., residual.nodes]
    total = np.zeros((n_units, len(own)))
    total[residual.units] = inner(residual.values, own)
    return total


def _flat(array: np.ndarray) -> np.ndarray:
    return array.reshape(len(array), int(np.prod(array.shape[1:])))


def inner(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """The inner products between the leading entries of two arrays."""
    return np.asarray(_flat(a) @ _flat(b).T)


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
    residual: Blocks
    objective: float


@dataclass(frozen=True)
class FpcaProblem:
    """With ``shrink``, the mean is fitted along with the modes, and mode k is scaled by
    1 − d_(M+1) / d_k, where d are the eigenvalues. Otherwise the sums must be centred already.
    """

    blocks: Blocks
    units: Units
    system: Majoriser
    shrink: bool

    def _at(self, solution: FpcaSolution, weighted: np.ndarray, penalty: float) -> _Iterate:
        residual = self.blocks.map(_residual, self.units, solution.scores, solution.coefficients)
        return _Iterate(solution, weighted, residual, residual.sum(_loss) + penalty)

    def _step(
        self, now: _Iterate, before: _Iterate, momentum: float, rank: int, threshold: float | None
    ) -> _Iterate:
        """Minimise the majoriser at a point ahead of ``now``. No ``threshold`` means a new one."""
        residual, terms = now.residual, [(now.solution.scores, now.weighted)]
        if momentum:
            residual = residual.map(_ahead, momentum, beside=before.residual)
            terms = [
                ((1 + momentum) * now.solution.scores, now.weighted),
                (-momentum * before.solution.scores, before.weighted),
            ]
        n_units, mean = self.units.count, int(self.shrink)
        constant = np.full((n_units, mean), n_units**-0.5)
        basis = np.hstack([constant, now.solution.basis])
        loads = residual.sum(_left, basis, now.weighted.shape[-1])
        for scores, weighted in terms:
            loads += np.tensordot(basis.T @ scores, weighted, 1)
        fields = self.system.solve(loads)
        gram = inner(fields, loads)
        images = residual.sum(_right, fields[mean:], n_units)
        for scores, weighted in terms:
            images += scores @ inner(weighted, fields[mean:])
        # Make the fields orthonormal under Â; directions that the data do not reach drop out.
        values, vectors = np.linalg.eigh(gram[mean:, mean:])
        solid = values > 1e-13 * values.max(initial=0)
        whiten = vectors * solid / np.sqrt(np.where(solid, values, 1))
        images = (images - constant @ (constant.T @ images)) @ whiten
        left, singular, right = np.linalg.svd(images, full_matrices=False)
        if threshold is None:
            threshold = float(singular[rank]) if self.shrink and rank < len(singular) else 0.0
        singular = singular[:rank]
        shrunk = (singular - threshold**2 / np.maximum(singular, 1e-150)).clip(0)
        turn = np.zeros((mean + rank, len(fields)))
        turn[:mean, :mean], turn[mean:, mean:] = 1, right[:rank] @ whiten.T
        coefficients = np.tensordot(turn, fields, 1)
        weighted = self.system.data_part(coefficients)
        roughness = np.diag(turn @ gram @ turn.T) - np.vecdot(_flat(coefficients), _flat(weighted))
        penalty = roughness @ np.append(np.ones(mean), shrunk**2) + _shrinkage_cost(
            shrunk, threshold
        )
        scores = np.hstack([constant, left[:, :rank] * shrunk])
        if mean:  # a vanished direction comes back from the SVD as any vector at all
            left = np.linalg.qr(np.hstack([constant, left]))[0][:, 1:]
        return self._at(
            FpcaSolution(scores, coefficients, left, singular, threshold), weighted, penalty
        )

    def _widened(self, solution: FpcaSolution, rank: int) -> FpcaSolution:
        """A basis of the right size: the old one, continued by fixed random vectors."""
        n_units, mean = self.units.count, int(self.shrink)
        # With a time basis, guard vectors cost more than they save; only shrinking needs them.
        guard = _GUARD if self.shrink or solution.coefficients.shape[1] == 1 else 0
        size = min(rank + guard, n_units - mean) if rank else 0
        spare = np.random.default_rng(rank).standard_normal((n_units, size))
        columns = np.hstack([np.ones((n_units, mean)), solution.basis, spare])[:, : mean + size]
        return replace(solution, basis=np.linalg.qr(columns)[0][:, mean:])

    def solve(
        self, solution: FpcaSolution, rank: int, tolerance: float, max_iter: int
    ) -> FpcaSolution:
        """Iterate from ``solution``, which may have another rank or smoothing."""
        settling = _SETTLING if rank != solution.rank or self.shrink else 1
        solution = self._widened(solution, rank)
        now = self._at(solution, self.system.data_part(solution.coefficients), np.inf)
        for _ in range(settling):
            now = self._step(now, now, 0.0, rank, None)
        if now.weighted.shape[1] > 1:  # the threshold is set, so the guard vectors can go
            now = replace(now, solution=replace(now.solution, basis=now.solution.basis[:, :rank]))
        before, history, run, calm = now, [now.objective], 0, 0
        # Data that the modes fit exactly would otherwise never seem to settle.
        floor = 1e-4 * float((now.solution.scores**2).sum()) + 1e-300
        for _ in range(max_iter):
            new = self._step(now, before, run / (run + 3), rank, now.solution.threshold)
            if new.objective > now.objective:
                # Without momentum only rounding can raise the objective.
                calm, run = (calm if run else 2), 0
            else:
                small = now.objective - new.objective <= tolerance * (new.objective + floor)
                calm, run = (calm + 1 if small else 0), run + 1
                before, now = now, new
                history.append(now.objective)
            if calm >= 2:
                break
        return replace(now.solution, objective=tuple(history), converged=calm >= 2)

    def ascend(
        self, solution: FpcaSolution, rank: int, tolerance: float, max_iter: int
    ) -> FpcaSolution:
        """The paper's recursion: each rank starts from a lower one, which needs no polish."""
        while (step := max(1, 3 * solution.rank)) < rank - 1:
            solution = self.solve(solution, step, tolerance, 0)
        # The threshold falls as the gaps fill in, so it is renewed until it has settled.
        for _ in range(_RENEWALS if self.shrink and rank and tolerance < _ROUGH else 0):
            before, solution = (
                solution.threshold,
                self.solve(solution, rank, _ROUGH, min(max_iter, 10)),
            )
            if abs(solution.threshold - before) <= 0.03 * before:
                break
        return self.solve(solution, rank, tolerance, max_iter)
