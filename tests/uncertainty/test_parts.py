"""Each part of the error model, on errors whose law is known."""

import numpy as np
import pytest
from scipy import stats

from tests.gaussian import smooth_noise
from xstpca.fields.multiscale import Scales
from xstpca.geometry.grid import Grid
from xstpca.layout.axes import Axes, Time
from xstpca.uncertainty.correlogram import Correlogram, Pairs
from xstpca.uncertainty.modulation import Circumstances, fit_modulation
from xstpca.uncertainty.remoteness import Remoteness
from xstpca.uncertainty.shape import fit_shape, from_normal, to_normal
from xstpca.validation.metrics import Z90


@pytest.mark.parametrize("law", [stats.norm(), stats.t(4), stats.gamma(3, loc=-3)])
def test_a_shape_has_the_skew_and_the_tails_of_its_errors(law):
    errors = law.rvs(100_000, random_state=0)
    size = np.quantile(np.abs(errors), 0.9) / Z90
    shape = fit_shape(errors)
    probabilities = np.array([0.005, 0.05, 0.25, 0.5, 0.75, 0.95, 0.995])
    scores = stats.norm.ppf(probabilities)
    quantiles = from_normal(shape[None], np.zeros(7, int), scores)
    np.testing.assert_allclose(size * quantiles, law.ppf(probabilities), rtol=0.05, atol=0.03)
    np.testing.assert_allclose(to_normal(shape, quantiles), scores, atol=1e-9)


@pytest.mark.parametrize("errors", [[], [0.0] * 50, [1.0], [0.0] * 40 + [3.0] * 9])
def test_few_or_equal_errors_give_a_rising_shape(errors):
    assert (np.diff(fit_shape(np.array(errors))) > 0).all()


def hourly_cells(rng, count=20_000):
    days = np.arange(24 * 60) / 24
    steps = rng.integers(len(days), size=count)
    time = Time(days, 1970 + days / 365, "standard")
    return Circumstances(rng.uniform(10, 100, count), rng.random(count), steps, time)


def test_the_size_of_errors_follows_the_level_and_the_hour_where_they_do():
    rng = np.random.default_rng(0)
    cells = hourly_cells(rng)
    std = cells.level / 50 * np.exp(0.4 * np.cos(2 * np.pi * cells.time.days[cells.steps]))
    errors = std * rng.normal(size=len(std))
    modulation = fit_modulation(errors, cells, cells.steps // 24 % 8, "size", len(std))
    assert (set(modulation.curves), set(modulation.harmonics)) == ({"level"}, {"day"})
    assert np.quantile(np.abs(np.log(modulation.factor(cells) / std)), 0.95) < 0.2


@pytest.mark.parametrize(("adjustment", "factor"), [("size", 3), ("variation", 1), ("nothing", 1)])
def test_errors_that_follow_nothing_change_at_most_the_size(adjustment, factor):
    rng = np.random.default_rng(0)
    cells = hourly_cells(rng)
    errors = 3 * rng.normal(size=len(cells.level))
    modulation = fit_modulation(errors, cells, cells.steps // 24 % 8, adjustment, len(errors))
    np.testing.assert_allclose(modulation.factor(cells), factor, rtol=0.02)


def test_a_correlogram_recovers_a_known_correlation():
    grid = Grid((48, 48), np.arange(48.0)[None], np.arange(48.0)[:, None])
    axes = Axes(grid, Time(np.arange(150.0)), ("v",))
    scales = Scales.of(1.0, grid.points(), 1.0, 149.0)
    shape = 150, 48, 48
    values = 0.8**0.5 * smooth_noise(shape, (2, 2, 2), 0) + 0.2**0.5 * smooth_noise(shape, 0, 1)
    values = np.where(smooth_noise(shape, (3, 4, 4), 2) > 0, values, np.nan).reshape(150, -1)
    correlogram = Correlogram(1)
    pairs = Pairs.of(axes, axes.whole(), scales, 1000)
    correlogram.add(values, np.zeros(values.shape, np.uint8), pairs, 40_000)
    weights = correlogram.weights(0, scales, None)
    lags = np.array([0.0, 1, 2, 4, 8, 20])
    fitted = scales.space_correlation(lags) @ weights @ scales.time_correlation(lags).T
    wanted = 0.8 * np.exp(-(lags[:, None] ** 2 + lags**2) / 16)
    wanted[0, 0] = 1
    # A Gaussian in time falls more steeply than scales four times apart can.
    np.testing.assert_allclose(fitted, wanted, atol=0.1)


def test_remoteness_rises_to_one_with_the_distance_in_space_and_in_time():
    grid = Grid((1, 60), np.arange(60.0)[None], np.zeros((1, 1)))
    scales = Scales.of(1.0, grid.points(), 1.0, 40.0)
    weights = np.zeros((1, len(scales.in_space), len(scales.in_time)))
    weights[0, 0, 0], weights[0, 2, 2] = 0.1, 0.9
    gaps = np.ones((30, 1, 60), bool)
    gaps[0, 0, 0] = False
    distances = grid.distances_to_data(gaps, np.arange(60), 1.0)
    remoteness = Remoteness(scales, weights, np.ones((1, 1)))
    shares = remoteness.in_gaps(distances, gaps, np.arange(30.0), reach=4)[:, 0]
    for along in (shares[0, 1:], shares[1:, 0]):
        assert 0.1 < along[0] < 0.3
        assert (np.diff(along) >= 0).all()
        assert along[-1] == pytest.approx(1)
    # An observation that the estimate cannot reach explains nothing.
    assert shares[4, 0] < 0.9
    assert shares[5, 0] == pytest.approx(1)
