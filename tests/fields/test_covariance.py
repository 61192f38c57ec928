import numpy as np
import pytest
from scipy.special import gamma, kv

from xstpca.fields.covariance import FORMS, Covariance, Lags, correlation, correlation_derivative

DISTANCE = np.linspace(0.01, 9, 40)[:, None]
LAGS = Lags(DISTANCE * [0.6, 0.8], np.zeros((1, 2)))


@pytest.mark.parametrize(("form", "nu"), [("exponential", 0.5), ("matern", 1.5), ("matern52", 2.5)])
def test_closed_forms_equal_the_bessel_definition(form, nu):
    a = np.sqrt(2 * nu) * DISTANCE / 2.5
    expected = 2 ** (1 - nu) / gamma(nu) * a**nu * kv(nu, a)
    np.testing.assert_allclose(correlation(LAGS, form, 2.5), expected)


@pytest.mark.parametrize("form", FORMS)
def test_derivative_equals_finite_differences(form):
    up, down = (correlation(LAGS, form, 2.5 * np.exp(step)) for step in (1e-6, -1e-6))
    slope = correlation_derivative(LAGS, form, 2.5)
    np.testing.assert_allclose(slope, (up - down) / 2e-6, atol=1e-8)


def test_unknown_form_lists_the_known_ones():
    with pytest.raises(ValueError, match="exponential, matern"):
        correlation(LAGS, "spherical", 1.0)


def test_anisotropy_stretches_the_range_along_one_direction():
    diagonal, across = np.array([[1, 1], [1, -1]]) / 2**0.5
    stretched = Covariance("exponential", 2.0, 1.0, 0.0, np.column_stack([diagonal / 5, across]))
    lags = Lags(np.array([5 * diagonal, across, 5 * across]), np.zeros((1, 2)))
    np.testing.assert_allclose(stretched.at(lags)[:, 0], 2 * np.exp([-1, -1, -5]))


def test_lags_in_batches_are_those_of_each_batch():
    points = np.random.default_rng(0).normal(size=(4, 6, 3))
    expected = [Lags.among(batch).lengths for batch in points]
    np.testing.assert_allclose(Lags.among(points).lengths, expected)
