"""The dense and the neighbour back end, against the Gaussian formulas."""

import numpy as np
import pytest

from xstpca.fields.covariance import Covariance, Lags
from xstpca.fields.dense import DenseField
from xstpca.fields.gaussian import Observations, PointSupport
from xstpca.fields.neighbours import NeighbourField

COVARIANCE = Covariance("matern", 2.0, 0.3, 0.2, np.diag([1.0, 2.0, 0.5]))
# So few that each place is a neighbour of every other, and both back ends are exact.
POINTS = np.random.default_rng(0).uniform(size=(18, 3))
MATRIX = COVARIANCE.at(Lags.among(POINTS)) + COVARIANCE.nugget * np.eye(18)
pytestmark = pytest.mark.parametrize("back_end", [DenseField, NeighbourField])


def posterior(values):
    gaps = np.isnan(values)
    weights = np.linalg.solve(MATRIX[~gaps][:, ~gaps], MATRIX[~gaps][:, gaps])
    return values[~gaps] @ weights, MATRIX[gaps][:, gaps] - MATRIX[gaps][:, ~gaps] @ weights


def test_each_replicate_is_kriged_from_its_own_places(back_end):
    rng = np.random.default_rng(1)
    values = np.where(rng.random((3, 2, 18)) < 0.4, np.nan, rng.normal(size=(3, 2, 18)))
    values[0, 0] = np.nan
    kriged = back_end(COVARIANCE).condition(Observations(values, PointSupport(POINTS)))
    for replicate in np.ndindex(3, 2):
        gaps = np.isnan(values[replicate])
        mean, covariance = posterior(values[replicate])
        np.testing.assert_allclose(kriged.mean[replicate][gaps], mean, atol=1e-10)
        np.testing.assert_allclose(kriged.variance[replicate][gaps], covariance.diagonal())


@pytest.mark.parametrize("elsewhere", [False, True])
def test_draws_have_the_posterior_mean_and_covariance(back_end, elsewhere):
    values = np.append(np.random.default_rng(1).normal(size=12), np.full(6, np.nan))
    given = slice(12 if elsewhere else None)
    observations = Observations(np.tile(values[given], (20_000, 1, 1)), PointSupport(POINTS[given]))
    at = PointSupport(POINTS[12:]) if elsewhere else None
    draws = back_end(COVARIANCE).sample(observations, np.random.default_rng(2), at)[:, 0, -6:]
    mean, covariance = posterior(values)
    np.testing.assert_allclose(draws.mean(axis=0), mean, atol=0.04)
    np.testing.assert_allclose(np.cov(draws.T), covariance, atol=0.06)
