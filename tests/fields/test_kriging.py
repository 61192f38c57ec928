import numpy as np
import pytest
from scipy.stats import multivariate_normal

from xstpca.fields import kriging
from xstpca.fields.covariance import FORMS, Covariance, Lags
from xstpca.fields.kriging import fit_kriging
from xstpca.fields.neighbours import VecchiaFactors, predecessors

TRUE = Covariance("exponential", 2.0, 0.2, 0.3)


def simulate(n):
    rng = np.random.default_rng(1)
    position = rng.uniform(size=(n, 2))
    drift = np.column_stack([np.ones(n), rng.normal(size=n)])
    lower = np.linalg.cholesky(TRUE.at(Lags.among(position)) + TRUE.nugget * np.eye(n))
    return position, drift @ [1, 2] + lower @ rng.normal(size=n), drift


@pytest.mark.parametrize(
    ("form", "pykrige_range"), [("exponential", 3 * 0.2), ("gaussian", 0.2 * 7 / 4)]
)
def test_matches_pykrige_at_fixed_parameters(form, pykrige_range):
    universal = pytest.importorskip("pykrige.uk").UniversalKriging
    position, values, drift = simulate(80)
    peer = universal(
        *position[:60].T,
        values[:60],
        variogram_model=form,
        variogram_parameters={"psill": 2.0, "range": pykrige_range, "nugget": 0.3},
        drift_terms=["specified"],
        specified_drift=[drift[:60, 1]],
    )
    expected = peer.execute("points", *position[60:].T, specified_drift_arrays=[drift[60:, 1]])
    covariance = Covariance(form, 2.0, 0.2, 0.3)
    fit = fit_kriging(position[:60], values[:60], drift[:60], covariance=covariance)
    np.testing.assert_allclose(fit.predict(position[60:], drift[60:]), expected, atol=1e-9)


@pytest.mark.parametrize("form", FORMS)
def test_no_nearby_parameters_are_more_likely(form):
    position, values, drift = simulate(150)
    fit = fit_kriging(position, values, drift, form)
    best = np.array([fit.covariance.sill, fit.covariance.range, fit.covariance.nugget])

    def likelihood(parameters):
        matrix = Covariance(form, *parameters).at(Lags.among(position))
        matrix += parameters[2] * np.eye(150)
        return multivariate_normal(drift @ fit.coefficients, matrix).logpdf(values)

    steps = np.exp(0.05 * np.vstack([np.eye(3), -np.eye(3)]))
    assert likelihood(best) > max(likelihood(best * step) for step in steps)


def test_stations_at_one_position_and_constant_values():
    position, values, _ = simulate(30)
    twice = fit_kriging(np.tile(position, (2, 1)), np.r_[values + 0.1, values - 0.1])
    np.testing.assert_allclose(twice.predict(position)[0], values, atol=0.1)
    constant = fit_kriging(np.zeros((5, 2)), np.full(5, 3.0))
    np.testing.assert_allclose(constant.predict(position), [[3] * 30, [0] * 30], atol=1e-8)


def test_vecchia_with_every_predecessor_is_exact():
    position, values, _ = simulate(20)
    white, log_det = VecchiaFactors.of(position, predecessors(position)).whiten(
        values[:, None], TRUE
    )
    matrix = TRUE.at(Lags.among(position)) + TRUE.nugget * np.eye(20)
    assert log_det == pytest.approx(np.linalg.slogdet(matrix)[1])
    assert np.sum(white**2) == pytest.approx(values @ np.linalg.solve(matrix, values))


def test_neighbours_come_close_to_the_dense_answer(monkeypatch):
    position, values, drift = simulate(600)
    dense = fit_kriging(position[:500], values[:500], drift[:500])
    expected = dense.predict(position[500:], drift[500:])
    monkeypatch.setattr(kriging, "DENSE_LIMIT", 100)
    fitted = fit_kriging(position[:500], values[:500], drift[:500]).covariance
    for name in ("sill", "range", "nugget"):
        assert getattr(fitted, name) == pytest.approx(getattr(dense.covariance, name), rel=0.2)
    sparse = fit_kriging(position[:500], values[:500], drift[:500], covariance=dense.covariance)
    estimate, variance = sparse.predict(position[500:], drift[500:])
    assert 0 < np.std(estimate - expected[0]) < 0.05
    np.testing.assert_allclose(variance, expected[1], rtol=0.02)
