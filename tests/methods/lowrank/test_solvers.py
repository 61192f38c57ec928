from itertools import pairwise

import numpy as np
import pytest
from scipy.optimize import approx_fprime

from tests.reference import lowrank as reference
from xstpca.blocks.store import Store
from xstpca.methods.completion.imputation import Stopping
from xstpca.methods.completion.scoring import RidgeScoring
from xstpca.methods.completion.softimpute import soft_impute, unshrunk
from xstpca.methods.completion.tiles import RowTile, TiledMatrix
from xstpca.methods.lowrank.dineof import TimeFilter, dineof
from xstpca.methods.lowrank.ippca import ippca
from xstpca.methods.lowrank.pca import align, rank_above_noise
from xstpca.methods.lowrank.ppca import ppca

TIGHT = Stopping(1e-6, 5000)
SHAPES = [(40, 10), (24, 40)]


def table(shape, missing=0.2):
    rng = np.random.default_rng(3)
    values = rng.standard_normal((shape[0], 2)) * [3, 2] @ rng.standard_normal((2, shape[1]))
    values += 0.5 * rng.standard_normal(shape) + rng.standard_normal(shape[1])
    return np.where(rng.random(shape) < missing, np.nan, values)


def tiled(values, weights=None):
    weights = np.ones(len(values)) if weights is None else weights
    tiles = [
        RowTile(np.nan_to_num(values[a:b]), ~np.isnan(values[a:b]), weights[a:b], a)
        for a, b in pairwise([0, 5, 17, len(values)])
    ]
    return TiledMatrix.of(Store(tiles))


def estimate(solution, matrix):
    return solution.mean + solution.scores(matrix) @ solution.components.T


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("alpha", [0, 0.05])
def test_dineof_settles_where_the_literal_loop_does(shape, alpha):
    values = table(shape)
    smooth = TimeFilter(alpha, np.arange(shape[0]))
    state, _ = dineof(tiled(values), 2, TIGHT, time_filter=smooth)
    left, right = state.estimate
    np.testing.assert_allclose(left @ right.T, reference.dineof(values, 2, alpha), atol=2e-3)


@pytest.mark.parametrize("shape", SHAPES)
def test_ippca_and_its_scores_equal_the_literal_loop(shape):
    values = table(shape)
    solution = ippca(tiled(values), 2, TIGHT)[1]
    assert solution.converged
    expected = reference.ippca(values, 2)
    np.testing.assert_allclose(estimate(solution, tiled(values)), expected, atol=2e-3)


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("penalty", [None, 9.0])
def test_softimpute_equals_the_literal_loop_and_pca_decomposes_its_fill(shape, penalty):
    values, matrix = table(shape), tiled(table(shape))
    solution = soft_impute(matrix, 2, penalty, TIGHT)[1]
    expected = reference.softimpute(values, 2, penalty)
    np.testing.assert_allclose(estimate(solution, matrix), expected, atol=2e-3)
    filled = np.where(np.isnan(values), expected, values)
    u, d, vt = np.linalg.svd(filled - filled.mean(axis=0), full_matrices=False)
    truncated = filled.mean(axis=0) + (u[:, :2] * d[:2]) @ vt[:2]
    np.testing.assert_allclose(estimate(unshrunk(solution), matrix), truncated, atol=3e-3)


@pytest.mark.parametrize("shape", SHAPES)
def test_softimpute_in_memory_without_a_limit_on_the_rank(shape):
    matrix = TiledMatrix.in_memory(table(shape))
    solution = soft_impute(matrix, matrix.max_rank, 3.0, TIGHT)[1]
    assert 2 < solution.components.shape[1] < matrix.max_rank
    expected = reference.softimpute(table(shape), matrix.max_rank, 3.0)
    np.testing.assert_allclose(estimate(solution, matrix), expected, atol=2e-3)


def test_ppca_of_complete_data_is_the_closed_form():
    values = table((40, 7), missing=0)
    solution = ppca(tiled(values), 2, Stopping(1e-7, 5000))
    variances = np.linalg.eigvalsh(np.cov(values.T, bias=True))[::-1]
    noise = variances[2:].mean()
    assert solution.diagnostics["noise_variance"] == pytest.approx(noise, rel=1e-5)
    np.testing.assert_allclose(solution.scoring.ridge, noise / (variances[:2] - noise), rtol=1e-4)


def test_ppca_climbs_to_a_maximum_of_the_likelihood():
    values = table((40, 7))
    solution = ppca(tiled(values), 2, Stopping(1e-7, 5000))
    assert np.diff(solution.objective).max() < 1e-12
    noise = solution.diagnostics["noise_variance"]
    loadings = solution.components * np.sqrt(noise / solution.scoring.ridge)

    def likelihood(p):
        return reference.ppca_log_likelihood(values, p[:7], p[7:-1].reshape(7, 2), p[-1])

    point = np.r_[solution.mean, loadings.ravel(), noise]
    assert np.abs(approx_fprime(point, likelihood, 1e-7)).max() < 1e-2


def test_a_row_of_weight_two_counts_twice():
    values, weights = table((40, 7)), np.r_[np.full(10, 2.0), np.ones(30)]
    matrices = tiled(values, weights), tiled(np.vstack([values, values[:10]]))
    for solve in (lambda m: ippca(m, 2, TIGHT)[1], lambda m: ppca(m, 2, TIGHT)):
        weighted, repeated = (estimate(solve(matrix), matrix)[:40] for matrix in matrices)
        np.testing.assert_allclose(weighted, repeated, atol=2e-3)


def test_coupled_scores_solve_their_dense_system():
    rng = np.random.default_rng(0)
    roots, rhs = rng.standard_normal((5, 2, 2)), rng.standard_normal((5, 2))
    gram, at = roots @ roots.mT, np.array([0, 1, 2, 6, 7.0])
    difference = np.diff(np.eye(5), axis=0)
    chain = 0.3 * difference.T @ (difference / np.diff(at)[:, None])
    dense = np.einsum("ij,iab->iajb", np.eye(5), gram + 0.1 * np.eye(2)).reshape(10, 10)
    expected = np.linalg.solve(dense + np.kron(chain, np.eye(2)), rhs.ravel())
    found = RidgeScoring(np.full(2, 0.1), np.ones(2), 0.3).solve(gram, rhs, at)
    np.testing.assert_allclose(found.ravel(), expected)


def test_the_noise_threshold_finds_the_rank():
    squares = np.linalg.svd(table((24, 40), missing=0), compute_uv=False) ** 2
    assert rank_above_noise(squares, (24, 40)) == 3  # two modes and the means


def test_align_undoes_a_shuffle_and_a_flip():
    basis = np.linalg.qr(np.random.default_rng(0).standard_normal((9, 3)))[0]
    shuffled = basis[:, [2, 0, 1]] * [1, -1, 1]
    order, signs = align(shuffled, basis)
    np.testing.assert_allclose(shuffled[:, order] * signs, basis)
