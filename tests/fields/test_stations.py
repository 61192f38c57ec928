from dataclasses import replace

import numpy as np
import pytest

from xstpca.fields.covariance import Lags, correlation
from xstpca.fields.gaussian import Observations, PointSupport
from xstpca.fields.mixture import CovarianceMixture, fit_in_space, fit_in_time
from xstpca.fields.stations import StationField
from xstpca.geometry.networks import coinciding, compact_groups, nearest

SPECIES = np.array([[1, 0.8, 0.3], [0.8, 1, 0.4], [0.3, 0.4, 1]])


def separable(n_times, n_stations, seed=0):
    """A field (time, species, station), its times and positions, and its three covariances."""
    rng = np.random.default_rng(seed)
    times, position = np.cumsum(rng.choice([1.0, 2.0], n_times)), rng.uniform(size=(n_stations, 2))
    factors = (
        np.exp(-np.abs(times - times[:, None]) / 4),
        SPECIES,
        0.8 * correlation(Lags.among(position), "exponential", 0.5) + 0.2 * np.eye(n_stations),
    )
    noise = rng.normal(size=(n_times, 3, n_stations))
    roots = map(np.linalg.cholesky, factors)
    return np.einsum("ta,jb,sc,abc->tjs", *roots, noise, optimize=True), times, position, factors


def fit_station_field(values, times, position):
    return StationField.fit(Observations(values, PointSupport(position, times)))


def kriged(field, values, times, position, at=None):
    result = field.condition(Observations(values, PointSupport(position, times)), at)
    return result.mean, result.variance


@pytest.fixture(scope="module")
def fitted():
    truth, times, position, _ = separable(400, 25)
    truth += 0.7 * np.random.default_rng(1).normal(size=(3, 25))
    values = np.where(np.random.default_rng(2).uniform(size=truth.shape) < 0.2, np.nan, truth)
    values[100:160, 0, 3], values[200:203], values[:, 1, 7] = np.nan, np.nan, np.nan
    return fit_station_field(values, times, position), values, truth, times, position


def test_two_passes_are_exact_for_a_separable_field():
    values, times, position, factors = separable(7, 8)
    field = fit_station_field(values, times, position)
    time = CovarianceMixture(np.array([4.0]), np.array([False]), np.tile([0.0, 1.0], (3, 1)))
    space = CovarianceMixture(np.array([0.5]), np.array([False]), np.tile([0.2, 0.8], (3, 1)))
    exact = replace(
        field.anomalies,
        space=space,
        time=time,
        departure_time=time,
        unexplained_time=time,
        species_correlation=SPECIES,
        departure_std=np.ones(3),
        bend_shares=np.zeros((3, 3)),
    )
    gaps = np.zeros(values.shape, bool)
    gaps[2:5, 0, 5] = True
    predicted = kriged(
        replace(field, anomalies=exact), np.where(gaps, np.nan, values), times, position
    )
    matrix, lost = np.kron(np.kron(*factors[:2]), factors[2]), gaps.ravel()
    weights = np.linalg.solve(matrix[~lost][:, ~lost], matrix[~lost][:, lost])
    np.testing.assert_allclose(predicted[0][gaps], values[~gaps] @ weights, atol=1e-9)
    variance = np.diag(matrix[lost][:, lost] - matrix[lost][:, ~lost] @ weights)
    np.testing.assert_allclose(predicted[1][gaps], variance, atol=1e-9)


def test_mixtures_recover_the_covariances():
    values, times, position, _ = separable(600, 30)
    values = values.transpose(1, 2, 0)[:1]

    def at(mixture, lag):
        weight, rate, smooth = mixture.terms(0).T
        return weight @ ((1 + smooth * rate * lag) * np.exp(-rate * lag))

    space, time = fit_in_space(values, position), fit_in_time(values, times)
    for lag in (0.1, 0.3):
        assert space.weights.sum() - at(space, lag) == pytest.approx(
            1 - 0.8 * np.exp(-2 * lag), rel=0.1
        )
    for lag in (1, 4):
        assert time.weights.sum() - at(time, lag) == pytest.approx(1 - np.exp(-lag / 4), rel=0.15)


def test_gaps_of_every_kind_are_filled_with_honest_variances(fitted):
    field, values, truth, times, position = fitted
    gaps = np.isnan(values)
    mean, variance = kriged(field, values, times, position)
    error = np.where(gaps, mean - truth, np.nan)
    assert np.mean(error[gaps] ** 2 / variance[gaps]) == pytest.approx(1, abs=0.25)
    assert np.nanmean(error[:100, 2] ** 2) < 0.2
    assert np.mean(error[100:160, 0, 3] ** 2) < 0.3  # from the other species and stations
    assert np.mean(error[200:203] ** 2) < 0.7  # from the times around
    # A species that the station never measured, against the best possible with no other gaps.
    best = 1 / np.linalg.inv(separable(400, 25)[3][2])[7, 7] / np.linalg.inv(SPECIES)[1, 1]
    assert np.var(error[~gaps[:, 0, 7], 1, 7]) < 1.5 * best


def test_a_window_with_its_halo_gives_the_same_answer(fitted):
    field, values, _, times, position = fitted
    run = slice(150 - field.halo, 210 + field.halo)
    whole = kriged(field, values, times, position)
    part = kriged(field, values[run], times[run], position)
    np.testing.assert_allclose(
        np.array(part)[:, field.halo : -field.halo], np.array(whole)[:, 150:210]
    )


def test_station_order_and_units_do_not_matter(fitted):
    field, values, _, times, position = fitted
    order = np.random.default_rng(3).permutation(25)
    other = 1e-6 * values[..., order], 24 * times + 1e5, 1000 * position[order] + 5e6
    predicted = kriged(fit_station_field(*other), *other)
    mean, variance = kriged(field, values, times, position)
    np.testing.assert_allclose(predicted[0] * 1e6, mean[..., order], atol=1e-5)
    np.testing.assert_allclose(predicted[1] * 1e12, variance[..., order], atol=1e-5)


def test_points_on_near_and_far_from_stations(fitted):
    field, values, _, times, position = fitted
    points = np.array([position[3], position[3] + 0.01, [1e3, 1e3]])
    mean, variance = kriged(
        field, values, times, position, PointSupport(points, times[120] + np.array([0, 0.5]))
    )
    at_stations = kriged(field, values, times, position)
    assert mean[0, 0, 0] == pytest.approx(at_stations[0][120, 0, 3])
    assert variance[0, 2, 1] < variance[1, 2, 1] < variance[0, 2, 2]
    np.testing.assert_allclose(mean[..., 2], 0, atol=1e-12)


@pytest.mark.parametrize("elsewhere", [False, True])
def test_draws_scatter_about_the_mean_by_the_kriging_variance(elsewhere):
    truth, times, position, _ = separable(40, 12)
    values = np.where(np.random.default_rng(2).uniform(size=truth.shape) < 0.3, np.nan, truth)
    observations = Observations(values, PointSupport(position, times))
    field = StationField.fit(observations)
    at = PointSupport(position[:4] + 0.05, times[10:30]) if elsewhere else None
    rng = np.random.default_rng(0)
    draws = np.array([field.sample(observations, rng, at) for _ in range(30)])
    expected = field.condition(observations, at)
    unknown = expected.variance > 0
    standardised = (draws - expected.mean)[:, unknown] / np.sqrt(expected.variance[unknown])
    assert standardised.mean() == pytest.approx(0, abs=0.05)
    # Among scattered gaps, the variance of the two passes is itself approximate.
    assert standardised.std() == pytest.approx(1, abs=0.15)
    if not elsewhere:
        np.testing.assert_array_equal(draws[0][~unknown], values[~unknown])


def test_stations_that_share_a_position():
    values, times, position, _ = separable(1, 40)
    position[1] = position[0]
    values[0, 0, 0] = np.nan
    mean, variance = kriged(fit_station_field(values, times, position), values, times, position)
    assert np.isfinite(mean).all()
    assert 0 < variance[0, 0, 0] < 1
    np.testing.assert_array_equal(coinciding(position, position[:3]), [-1, -1, 2])


def test_ties_on_a_lattice_are_settled_alike_in_any_unit():
    lattice = np.indices((9, 9)).reshape(2, -1).T.astype(float)
    other = 0.3048 * lattice + 1000.1
    np.testing.assert_array_equal(nearest(lattice, lattice, 7), nearest(other, other, 7))
    groups = compact_groups(lattice, 12)
    assert [list(group) for group in groups] == [list(group) for group in compact_groups(other, 12)]
    np.testing.assert_array_equal(np.sort(np.concatenate(groups)), np.arange(81))
