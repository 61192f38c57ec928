from dataclasses import dataclass

import numpy as np
import pytest
from scipy.spatial.distance import cdist
from scipy.stats import multivariate_normal

from tests.reference import vu
from xstpca.basis.design import SpatialDesign
from xstpca.methods.species import proprpca_krige as krige
from xstpca.methods.species.predpca import predpca
from xstpca.methods.species.proprpca_spline import (
    fit_coefficients,
    proprpca_spline,
    proprpca_spline_zero_filled,
)
from xstpca.methods.species.smc import rank_path, smc
from xstpca.methods.species.sums import block_sums, table_field, table_sums


@dataclass
class Case:
    data: np.ndarray
    position: np.ndarray
    covariates: np.ndarray
    design: np.ndarray
    basis: np.ndarray


def make_case(missing, n=40):
    rng = np.random.default_rng(4)
    position, covariates = rng.uniform(size=(n, 2)), rng.normal(size=(n, 2))
    field = np.linalg.cholesky(np.exp(-cdist(position, position) / 0.3)) @ rng.normal(size=(n, 2))
    data = (covariates * [3, 1.5] + 1.5 * field) @ rng.normal(size=(2, 5))
    data += 0.7 * rng.normal(size=data.shape)
    data[rng.uniform(size=data.shape) < missing] = np.nan
    design, basis = SpatialDesign.fit(position, covariates, 6)
    raw = np.column_stack([np.ones(n), covariates, design.splines.evaluate(position)])
    return Case(data - np.nanmean(data, axis=0), position, covariates, raw, basis)


@pytest.fixture(params=[0.0, 0.3], ids=["complete", "gappy"])
def case(request):
    return make_case(request.param)


def assert_same_directions(first, second, atol=1e-6):
    signs = np.sign(np.sum(first * second, axis=1, keepdims=True))
    np.testing.assert_allclose(first * signs, second, atol=atol)


def test_smc_equals_the_published_algorithm(case):
    fit = smc(table_sums(case.data, case.basis), penalty=4.0, center=False, tolerance=1e-11)
    expected = vu.complete_matrix(case.data, 4.0, case.design)
    np.testing.assert_allclose(table_field(fit.low_rank.matrix(), case.basis), expected, atol=1e-6)


def test_smc_meets_its_optimality_conditions_at_the_smallest_penalty_for_the_rank(case):
    data = case.data + np.arange(5)
    *_, fit = rank_path(table_sums(data, case.basis), 2, tolerance=1e-11)
    low = fit.low_rank
    residual = np.nan_to_num(data - fit.mean - table_field(low.matrix(), case.basis))
    np.testing.assert_allclose(residual.sum(axis=0), 0, atol=1e-7)
    # The projected residual is λ(UVᵀ + W), with W orthogonal to U and V and ‖W‖₂ ≤ 1.
    left = low.scores[1:] / low.singular_values
    rest = case.basis.T @ residual / low.penalty - left @ low.components
    assert left.shape[1] == 2
    np.testing.assert_allclose(left.T @ rest, 0, atol=1e-7)
    np.testing.assert_allclose(rest @ low.components.T, 0, atol=1e-7)
    assert np.linalg.norm(rest, 2) == pytest.approx(1, abs=1e-6)


def test_predpca_equals_the_published_algorithm():
    case = make_case(0.0)
    expected = vu.predpca(case.data, case.design, 3)
    assert_same_directions(predpca(case.basis.T @ case.data, 3), expected)


def test_spline_equals_the_published_algorithm(case):
    loadings, fields = vu.proprpca_spline(case.data, case.design, 3)
    fit = proprpca_spline_zero_filled(case.data, case.basis, 3, center=False)
    assert_same_directions(fit.components, loadings, 1e-5)
    fitted = table_field(fit.coefficients @ fit.components, case.basis)
    np.testing.assert_allclose(fitted, fields @ loadings, atol=1e-4)


def test_deflating_the_sums_changes_only_later_modes_of_gappy_data(case):
    same = 1 if np.isnan(case.data).any() else 3
    fit = proprpca_spline(table_sums(case.data, case.basis), 3, center=False)
    assert_same_directions(
        fit.components[:same], vu.proprpca_spline(case.data, case.design, same)[0]
    )


def test_means_are_not_biased_by_gaps_that_follow_a_covariate():
    case = make_case(0.0)
    truth = 5 + np.outer(case.basis[:, 0], [9, 8, 7, 6, 5])
    data = truth.copy()
    data[case.basis[:, 0] > 0, :2] = np.nan
    sums = table_sums(data, case.basis)
    fit = proprpca_spline(sums, 1)
    assert np.nanmean(data[:, 0]) < 4.5
    np.testing.assert_allclose(fit.mean, 5, atol=1e-4)
    np.testing.assert_allclose(fit_coefficients(sums, fit.components)[0], 5, atol=1e-3)


def test_cube_sums_equal_those_of_the_explicit_design():
    rng = np.random.default_rng(0)
    spatial = make_case(0.0).basis[:, :3]
    temporal = np.linalg.qr(np.column_stack([np.ones(6), np.arange(6)]))[0]
    cube = np.where(rng.uniform(size=(6, 2, 40)) < 0.3, np.nan, rng.normal(size=(6, 2, 40)))
    design = np.hstack([np.kron(np.eye(6), np.full((40, 1), 40**-0.5)), np.kron(temporal, spatial)])
    rows = cube.transpose(0, 2, 1).reshape(-1, 2)
    grams = [design.T * ~np.isnan(column) @ design for column in rows.T]
    sums, trial = block_sums(cube, spatial, temporal, 40), rng.normal(size=(12, 2))
    np.testing.assert_allclose(sums.rhs, design.T @ np.nan_to_num(rows))
    np.testing.assert_allclose(
        sums.apply(trial).T, [g @ t for g, t in zip(grams, trial.T, strict=True)]
    )
    expected = np.linalg.solve(0.3 * grams[0] + 0.7 * grams[1] + 0.1 * np.eye(12), trial[:, 0])
    np.testing.assert_allclose(sums.solve(np.array([0.3, 0.7]), trial[:, 0], 0.1), expected)
    error = np.nansum((rows - design @ trial - [1, 2]) ** 2, axis=0)
    np.testing.assert_allclose(sums.error(trial, np.array([1, 2])), error)


def fit_krige(case, n_modes=1, **options):
    return krige.proprpca_krige(
        case.data, case.position, case.design[:, :3], case.basis, n_modes, center=False, **options
    )


def state_of(mode):
    covariance = mode.covariance
    logs = np.log([covariance.sill, covariance.range])
    return mode.loading, mode.coefficients, covariance.nugget, logs


def test_krige_reaches_the_limit_of_the_published_em(case):
    problem = (case.data, case.design[:, :3], cdist(case.position, case.position))
    (mode,) = fit_krige(case, tolerance=1e-13)
    state = (np.linalg.svd(np.nan_to_num(case.data))[2][0], np.zeros(3), 1.0, np.log([1, 0.2]))
    state = (state[0] * np.sign(state[0] @ mode.loading), *state[1:])
    for _ in range(150):
        state = vu.krige_em_step(*problem, *state)
    for found, expected in zip(state_of(mode), state, strict=True):
        np.testing.assert_allclose(found, expected, atol=2e-3)


def test_krige_likelihood_is_the_dense_one_and_never_falls(case):
    first, second = fit_krige(case, 2)
    problem = (case.data, case.design[:, :3], cdist(case.position, case.position))
    mean, covariance = vu.krige_joint(*problem, *state_of(first))
    seen = ~np.isnan(case.data.ravel())
    law = multivariate_normal(mean[seen], covariance[np.ix_(seen, seen)])
    assert first.log_likelihood[-1] == pytest.approx(law.logpdf(case.data.ravel()[seen]))
    for mode in (first, second):
        assert len(mode.log_likelihood) > 3
        assert np.all(np.diff(mode.log_likelihood) >= 0)


def test_krige_imputes_the_conditional_mean():
    case = make_case(0.3)
    case.data[7] = np.nan
    modes = fit_krige(case)
    problem = (case.data, case.design[:, :3], cdist(case.position, case.position))
    mean, covariance = vu.krige_joint(*problem, *state_of(modes[0]))
    cells = case.data.ravel()
    seen = ~np.isnan(cells)
    weights = np.linalg.solve(covariance[np.ix_(seen, seen)], (cells - mean)[seen])
    imputed = krige.impute(modes, case.data, case.position, problem[1]) * modes[0].loading
    np.testing.assert_allclose(
        imputed.ravel()[~seen], (mean + covariance[:, seen] @ weights)[~seen]
    )
