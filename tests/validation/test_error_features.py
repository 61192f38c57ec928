import numpy as np

from xstpca.validation.error_features import fit_error_regression


def test_error_model_recovers_a_known_growth():
    rng = np.random.default_rng(0)
    distance = rng.uniform(0, 6, 20_000)
    design = np.column_stack(
        [np.ones(20_000), (distance[:, None] - np.arange(6)).clip(0, 1), np.zeros((20_000, 5))]
    )
    std = 3 * np.exp(0.25 * distance)
    model = fit_error_regression(
        design, std * rng.standard_normal(20_000), np.arange(20_000) % 50, 1.0
    )
    np.testing.assert_allclose(np.exp(design @ model.weights), std, rtol=0.08)
