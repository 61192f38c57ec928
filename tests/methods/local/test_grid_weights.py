"""Observations with errors of their own, in a grid's remainder."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import linalg

from tests.cubes import grid, rmse
from tests.streaks import streaks
from xstpca.fields.markov import MarkovField
from xstpca.layout.cube import Block
from xstpca.methods.local.grid_settings import LocalSettings
from xstpca.methods.local.grid_weights import Weighting
from xstpca.methods.local.pixel_detail import PixelMoments

SHAPE = N_STEPS, N_ROWS, N_COLUMNS = 8, 10, 12
RNG = np.random.default_rng(0)
TRUTH = streaks(SHAPE, angle=0, ratio=1)
ERROR_STD = np.where(RNG.random(SHAPE) < 0.25, 3.0, 0.05)
NOISY = np.where(RNG.random(SHAPE) < 0.3, np.nan, TRUTH + ERROR_STD * RNG.standard_normal(SHAPE))
ERROR_VARIANCE = ERROR_STD.reshape(N_STEPS, 1, -1) ** 2
OPTIONS = {"n_modes": 1, "smoothing": 1e3}


@pytest.fixture(scope="module")
def state():
    return grid(NOISY).stpca.fit(**OPTIONS)._state


def remainder_of(state):
    return state.remainder.get().remainder


def path_laplacian(size):
    differences = np.diff(np.eye(size), axis=0)
    return differences.T @ differences


def dense_field(anomaly, error_variance, spread, settings):
    """Kriging from the covariance, and the expected error of each observation; (time, pixel)."""
    field = settings.field
    in_space = np.kron(path_laplacian(N_ROWS), np.eye(N_COLUMNS))
    in_space += np.kron(np.eye(N_ROWS), path_laplacian(N_COLUMNS))
    unit = np.eye(len(in_space))
    precision = np.kron(np.eye(N_STEPS), in_space + unit / field.range**2)
    precision += np.kron(
        path_laplacian(N_STEPS), field.persistence * unit + field.texture * in_space
    )
    scale = np.median(spread) ** (1 - settings.evenness) * spread**settings.evenness
    scale = np.tile(scale, N_STEPS) * settings.variance**0.5
    covariance = linalg.inv(precision) * np.outer(scale, scale)
    noise = np.diag(field.smoothing * scale**2 + error_variance.ravel())
    seen = np.isfinite(anomaly).ravel()
    weights = np.zeros(anomaly.size)
    weights[seen] = linalg.solve((covariance + noise)[seen][:, seen], anomaly.ravel()[seen])
    weights = weights.reshape(anomaly.shape)
    return (covariance @ weights.ravel()).reshape(anomaly.shape), error_variance * weights


def test_the_remainder_of_two_variables_equals_dense_kriging(state):
    rng = np.random.default_rng(1)
    settings = LocalSettings(MarkovField(0.3, 6.0, tolerance_share=1e-4), variance=2.0)
    spread = rng.uniform(0.5, 2, (2, N_ROWS * N_COLUMNS))
    remainder = replace(
        remainder_of(state),
        settings=(settings, settings),
        spread=spread,
        median_spread=np.median(spread, axis=1),
        slopes=np.array([[0, 0], [0.7, 0]]),
    )
    values = np.stack([NOISY, NOISY[::-1]], axis=1).reshape(N_STEPS, 2, -1)
    variance = rng.exponential(2, values.shape)
    found = remainder.fill(state.axes, Block(values, state.axes.whole(), variance), False).values

    first, own_errors = dense_field(values[:, 0], variance[:, 0], spread[0], settings)
    explained = 0.7 * np.where(np.isnan(values[:, 0]), first, values[:, 0] - own_errors)
    rest, _ = dense_field(values[:, 1] - explained, variance[:, 1], spread[1], settings)
    np.testing.assert_allclose(found, np.stack([first, explained + rest], axis=1), atol=1e-3)


def test_errors_of_zero_change_nothing(state):
    block = Block(NOISY.reshape(N_STEPS, 1, -1), state.axes.whole())
    exact = replace(block, error_variance=0 * ERROR_VARIANCE)
    found, wanted = (remainder_of(state).fill(state.axes, b, False).values for b in (exact, block))
    np.testing.assert_allclose(found, wanted, atol=1e-5)


def test_tuning_with_errors_gives_a_better_field(state):
    weighted = grid(NOISY).stpca.fit(errors=grid(ERROR_STD), **OPTIONS)._state

    def error_in_gaps(fitted, error_variance):
        block = Block(NOISY.reshape(N_STEPS, 1, -1), fitted.axes.whole(), error_variance)
        field = remainder_of(fitted).fill(fitted.axes, block, False).values.reshape(SHAPE)
        return rmse(field[np.isnan(NOISY)], TRUTH[np.isnan(NOISY)])

    assert error_in_gaps(weighted, ERROR_VARIANCE) < 0.6 * error_in_gaps(state, None)
    # The nugget no longer has to stand in for the errors, nor do they count as spread.
    smoothing = [remainder_of(fitted).settings[0].field.smoothing for fitted in (weighted, state)]
    assert smoothing[0] < smoothing[1]
    assert remainder_of(weighted).spread.mean() < 0.7 * remainder_of(state).spread.mean()


def test_the_weighting_finds_the_variance_beside_the_errors():
    rng = np.random.default_rng(2)
    variance = rng.lognormal(0, 2, (50, 1, 200))
    values = np.sqrt(0.5 + variance) * rng.standard_normal(variance.shape)
    weighting = Weighting.of([Block(values, None, variance)])
    assert weighting.residual_variance == pytest.approx([0.5], rel=0.1)
    assert weighting.weights(variance, 0).mean() == pytest.approx(1)


def test_a_pixels_detail_is_its_weighted_ridge_regression():
    rng = np.random.default_rng(3)
    drivers = np.column_stack([np.ones(30), rng.standard_normal(30)])
    residual = drivers @ rng.standard_normal((2, 5)) + rng.standard_normal((30, 5))
    residual[rng.random(residual.shape) < 0.3] = np.nan
    weights = rng.exponential(1, residual.shape)
    moments = PixelMoments.of(residual, drivers, weights=weights)
    ridge = np.diag(2 * moments._noise_to_signal)
    for pixel, loadings in enumerate(moments.fit(2.0)[0].loadings.T):
        weighted = drivers.T * weights[:, pixel] * np.isfinite(residual[:, pixel])
        loads = weighted @ np.nan_to_num(residual[:, pixel])
        np.testing.assert_allclose(loadings, linalg.solve(weighted @ drivers + ridge, loads), 1e-4)
