import numpy as np
import pytest

from xstpca.fields.autoregression import (
    _FIRST_STEP_WEIGHT,
    LAG_WINDOWS,
    Autoregression,
    Record,
)
from xstpca.fields.autoregression_fit import SeriesLayout, fit_autoregression

N_STEPS, N_SERIES = 70, 3
COVARIANCE = np.array([[1.0, 0.8, 0.1], [0.8, 1.0, 0.2], [0.1, 0.2, 0.5]])


def model_of(coefficients):
    eigenvalues, vectors = np.linalg.eigh(COVARIANCE)
    return Autoregression(coefficients, vectors / np.sqrt(eigenvalues) @ vectors.T)


def dense_posterior(model, record, weights):
    """The mean and covariance of the unknown cells, from the model's equation written out."""
    steps = np.arange(N_STEPS)
    lags = steps[:, None] - steps
    differences = np.eye(N_STEPS * N_SERIES)
    for (first, last), block in zip(LAG_WINDOWS, np.split(model.coefficients, 4), strict=True):
        differences -= np.kron(((lags >= first) & (lags <= last)) / (last - first + 1), block.T)
    whitened = np.kron(np.eye(N_STEPS), model.whitening) @ differences
    weights = weights * np.where(steps == 0, _FIRST_STEP_WEIGHT, 1)[:, None]
    prior = whitened.T @ (weights.reshape(-1, 1) * whitened)
    pull = record.precision.ravel().astype(float)
    rough = record.rough.ravel().astype(float)
    free = pull > 0
    covariance = np.linalg.inv(prior[np.ix_(free, free)] + np.diag(pull[free]))
    rhs = (pull * rough)[free] - prior[np.ix_(free, ~free)] @ rough[~free]
    return free, covariance @ rhs, covariance


@pytest.fixture
def problem():
    rng = np.random.default_rng(0)
    model = model_of(rng.normal(0, 0.08, (4 * N_SERIES, N_SERIES)) + 0.5 * np.eye(12, 3))
    values = rng.standard_normal((N_STEPS, N_SERIES))
    values[rng.random(values.shape) < 0.3] = np.nan
    values[20:30] = np.nan
    error_variance = np.where(rng.random(values.shape) < 0.2, 0.5, 0.0)
    record = Record(values, error_variance, np.zeros(N_SERIES, int))
    return model, record, rng.uniform(0.3, 2, values.shape)


def test_the_conditional_mean_is_that_of_the_dense_equations(problem):
    model, record, weights = problem
    free, mean, _ = dense_posterior(model, record, weights)
    found = model.solve(record, record.rough, weights).ravel()
    np.testing.assert_allclose(found[free], mean, atol=0.02)
    np.testing.assert_allclose(found[~free], record.values.ravel()[~free], atol=1e-6)


def test_draws_have_the_conditional_variance(problem):
    model, record, weights = problem
    free, _, covariance = dense_posterior(model, record, weights)
    rng = np.random.default_rng(1)
    draws = [model.solve(record, record.rough, weights, rng).ravel()[free] for _ in range(150)]
    ratios = np.var(draws, axis=0) / np.diag(covariance)
    assert ratios.mean() == pytest.approx(1, abs=0.05)
    assert ratios.std() < 0.2


def test_a_lead_and_a_shared_innovation_are_learnt_through_gaps():
    rng = np.random.default_rng(2)
    first_lag = np.array([[0.5, 0.0, 0.4], [0.0, 0.5, 0.0], [0.0, 0.0, 0.2]])
    series = rng.multivariate_normal(np.zeros(3), COVARIANCE, 4000)
    for step in range(1, len(series)):
        series[step] += series[step - 1] @ first_lag
    series[rng.random(series.shape) < 0.2] = np.nan
    record = Record(series, np.zeros(series.shape), np.zeros(3, int))
    model = fit_autoregression(record, SeriesLayout(record.species, None), rng)
    np.testing.assert_allclose(model.coefficients[:3], first_lag, atol=0.15)
    covariance = np.linalg.inv(model.whitening @ model.whitening)
    std = np.sqrt(np.diag(covariance))
    assert covariance[0, 1] / (std[0] * std[1]) == pytest.approx(0.8, abs=0.07)
