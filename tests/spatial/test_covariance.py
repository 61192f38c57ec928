import numpy as np
import pytest
from scipy.special import gamma, kv

from xstpca.spatial.covariance import FORMS, correlation, correlation_derivative

DISTANCE = np.linspace(0.01, 9, 40)


@pytest.mark.parametrize(("form", "nu"), [("exponential", 0.5), ("matern", 1.5), ("matern52", 2.5)])
def test_closed_forms_equal_the_bessel_definition(form, nu):
    a = np.sqrt(2 * nu) * DISTANCE / 2.5
    expected = 2 ** (1 - nu) / gamma(nu) * a**nu * kv(nu, a)
    np.testing.assert_allclose(correlation(DISTANCE, form, 2.5), expected)


@pytest.mark.parametrize("form", FORMS)
def test_derivative_equals_finite_differences(form):
    up, down = (correlation(DISTANCE, form, 2.5 * np.exp(step)) for step in (1e-6, -1e-6))
    slope = correlation_derivative(DISTANCE, form, 2.5)
    np.testing.assert_allclose(slope, (up - down) / 2e-6, atol=1e-8)


def test_unknown_form_lists_the_known_ones():
    with pytest.raises(ValueError, match="exponential, matern"):
        correlation(DISTANCE, "spherical", 1.0)
