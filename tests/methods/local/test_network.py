"""What a network's own record adds to the fill."""

import numpy as np
import pytest
import xarray as xr

import xstpca
from tests.networks import persistent, rmse_in_gaps, weather, with_outages
from xstpca.layout.calendars import read_time
from xstpca.methods.local import network_fit
from xstpca.methods.local.fill_scale import FillScale
from xstpca.methods.local.profiles import StationProfiles

QUICK = {"method": "pca", "n_modes": 1, "impute_modes": 1}


def twins(n_stations=12):
    """Pairs of stations, far apart, that share a source of their own."""
    truth = weather(400, n_stations)
    sources = persistent(np.random.default_rng(3).standard_normal((400, n_stations // 2)), 0.3)
    return truth + np.tile(sources, 2)


def kriged_alone(data, monkeypatch, **options):
    with monkeypatch.context() as patch:
        patch.setattr(network_fit, "_FEWEST_STEPS", np.inf)
        return data.stpca.fill(**options)


@pytest.fixture(scope="module")
def fitted():
    truth = twins()
    data = with_outages(truth)
    return truth, data, data.stpca.fit(**QUICK)


def test_stations_that_move_together_fill_each_other(fitted, monkeypatch):
    truth, data, model = fitted
    filled, std = model.fill(return_std=True)
    kriged = kriged_alone(data, monkeypatch, **QUICK)
    assert rmse_in_gaps(filled, truth, data) < 0.8 * rmse_in_gaps(kriged, truth, data)
    assert model.diagnostics["network_weight"] > 0.7
    is_covered = (abs(filled - truth) < 1.645 * std).where(data.isnull())
    assert 0.84 < is_covered.mean() < 0.96


def test_a_point_on_a_station_has_its_fill_also_after_loading(fitted, tmp_path):
    _, data, model = fitted
    model.save(tmp_path / "model.nc")
    loaded = xstpca.load(tmp_path / "model.nc")
    xr.testing.assert_identical(loaded.fill(), model.fill())
    predicted = loaded.predict(data.coords.to_dataset())
    gaps = data.isnull()
    np.testing.assert_allclose(predicted.where(gaps), model.fill().where(gaps), atol=1e-3)


def test_data_at_another_length_of_step_are_left_to_the_local_field(fitted):
    truth, data, model = fitted
    weekly = data[::7]
    assert rmse_in_gaps(model.fill(weekly), truth[::7], weekly) < truth.std()


def test_groups_are_found_without_positions(monkeypatch):
    monkeypatch.setattr(network_fit, "_GROUP_SERIES", 12)
    monkeypatch.setattr(network_fit, "_CORE_SERIES", 5)
    truth = twins(20).drop_vars(["x", "y"])
    data = with_outages(truth)
    model = data.stpca.fit(**QUICK)
    assert len(model._state.remainder.get().remainder.network.groups) == 4
    kriged = kriged_alone(data, monkeypatch, **QUICK)
    assert rmse_in_gaps(model.fill(), truth, data) < 0.8 * rmse_in_gaps(kriged, truth, data)


def test_a_short_record_with_nothing_to_learn_is_not_hurt(monkeypatch):
    truth = weather(70, 20)
    data = with_outages(truth, length=2)
    kriged = kriged_alone(data, monkeypatch, **QUICK)
    error = rmse_in_gaps(data.stpca.fill(**QUICK), truth, data)
    assert error < 1.02 * rmse_in_gaps(kriged, truth, data)


def test_skewed_data_are_filled_on_a_log_scale_and_described_in_their_own_units():
    truth = 10 * np.exp(weather(400) + np.linspace(-1, 1, 12))
    data = with_outages(truth)
    model = data.stpca.fit(**QUICK)
    assert model.diagnostics["fill_scale"] == "log"
    filled, std = model.fill(return_std=True)
    on_logs = data.stpca.fill(pretransform="log", **QUICK)
    assert abs(filled - truth).mean() < 1.1 * abs(on_logs - truth).mean()
    assert 0.84 < (abs(filled - truth) < 1.645 * std).where(data.isnull()).mean() < 0.97
    assert float(model.mean().mean()) == pytest.approx(float(data.mean()), rel=0.05)


@pytest.mark.parametrize("name", ["sqrt", "log"])
def test_a_fill_scale_is_undone_also_beyond_the_fitted_values(name):
    scale = FillScale(name, floor=2.0, unit=5.0, highest=80.0)
    values = np.array([-30.0, 2.0, 7.0, 80.0, 500.0])
    scaled = scale.forward(values)
    assert (np.diff(scaled) > 0).all()
    np.testing.assert_allclose(scale.inverse(scaled), values)


@pytest.mark.parametrize(
    ("freq", "n_steps", "period"), [("h", 24 * 40, 1.0), ("D", 500, 7.0), ("5D", 365, 365.25)]
)
def test_each_station_gets_the_profile_that_its_record_shows(freq, n_steps, period):
    noise = weather(n_steps, freq=freq)
    time = read_time(noise.time)
    own = np.cos(2 * np.pi * time.days[:, None] / period + np.arange(12))
    for profile in (own, 0 * own):
        profiles = StationProfiles.fit(with_outages(noise + profile).values[:, None], time)
        found = profiles.values(time.days)[:, 0]
        misfit = found - found.mean(axis=1, keepdims=True) - (profile - profile.mean(1)[:, None])
        assert misfit.std(axis=0).mean() < 0.13


def test_new_sites_of_a_short_record_beat_inverse_distance_weighting():
    truth = weather(90, 40, noise=0.1)
    train, test = truth[:, :25], truth[:, 25:]
    model = train.stpca.fit(smoothing=1.0, n_modes=3)
    assert model.diagnostics["field_base"] == "mean"
    weights = 1 / (
        (train.x.values[:, None] - test.x.values) ** 2
        + (train.y.values[:, None] - test.y.values) ** 2
    )
    weighted = train.values @ (weights / weights.sum(axis=0))
    assert np.std(model.predict(test) - test) < np.std(weighted - test)
