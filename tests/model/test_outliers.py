import numpy as np
import pytest
import xarray as xr
from scipy import ndimage

import xstpca
from tests.networks import rmse_in_gaps, weather, with_outages
from xstpca import datasets
from xstpca.validation import sample
from xstpca.validation.screening import outlier_threshold

STATIONS = {"method": "pca", "n_modes": 1, "impute_modes": 1}


@pytest.fixture(scope="module")
def lake():
    """The data, the truth, options that repeat the fit without tuning, and its error."""
    ds = datasets.lake(2, 28, cloud_cover=0.3)
    model = ds.stpca.fit("lswt", n_modes=2)
    error = rmse_in_gaps(model.fill(), ds["truth"], ds["lswt"])
    return ds["lswt"], ds["truth"], model.params | {"bounds": None}, error


@pytest.fixture(scope="module")
def network():
    truth = weather(150, 15)
    data = with_outages(truth)
    return data, truth, STATIONS, rmse_in_gaps(data.stpca.fill(**STATIONS), truth, data)


def spiked(data, share, size):
    rng = np.random.default_rng(0)
    is_spike = (rng.random(data.shape) < share) & data.notnull()
    return data + is_spike * size * rng.choice([-1, 1], data.shape), is_spike


@pytest.mark.parametrize("kind", ["lake", "network"])
def test_gross_outliers_are_counted_left_out_and_given_back(kind, request, tmp_path):
    clean, truth, options, clean_error = request.getfixturevalue(kind)
    data, is_spike = spiked(clean, 0.01, 30.0)
    with pytest.warns(UserWarning, match=r"\d+ outliers were found"):
        model = data.stpca.fit(**options)
    assert int(model.diagnostics["n_outliers"]) == pytest.approx(int(is_spike.sum()), abs=2)
    assert "outliers left out" in " ".join(repr(model).split())
    filled = model.fill()
    assert rmse_in_gaps(filled, truth, data) < 1.1 * clean_error
    xr.testing.assert_equal(filled.where(data.notnull()), data)

    scores = model.outliers()
    xr.testing.assert_equal(scores.isnull(), data.isnull())
    assert abs(scores).where(is_spike).min() > model.diagnostics["outlier_threshold"]
    assert 0.8 < scores.where(~is_spike).std() < 1.25

    model.save(tmp_path / "model.nc")
    loaded = xstpca.load(tmp_path / "model.nc")
    chunked = data.chunk(7)
    assert loaded.outliers(chunked).chunks
    xr.testing.assert_allclose(loaded.outliers(chunked), scores)
    assert abs(loaded.fill(chunked) - filled).max() < 0.2 * clean_error


def test_one_spike_is_found_in_fitted_and_in_new_data(network):
    clean, truth, options, clean_error = network
    data = clean.copy()
    data[40, np.flatnonzero(clean[40].notnull())[0]] = 1000
    with pytest.warns(UserWarning, match="1 outlier was found"):
        filled = data.stpca.fill(**options)
    assert rmse_in_gaps(filled, truth, data) < 1.02 * clean_error
    assert rmse_in_gaps(clean.stpca.fit(**options).fill(data), truth, data) < 1.02 * clean_error
    assert rmse_in_gaps(data.stpca.fill(robust=False, **options), truth, data) > 2 * clean_error


def test_large_data_are_fitted_again_for_a_spike_outside_their_sample(network, monkeypatch):
    monkeypatch.setattr(sample, "SAMPLE_VALUES", 1200)
    clean, _, options, _ = network
    data = clean.copy()
    data[2, np.flatnonzero(clean[2].notnull())[0]] = 1000
    with pytest.warns(UserWarning, match="1 outlier was found"):
        model = data.chunk(time=50, station=8).stpca.fit(**options)
    assert abs(model.mean()).max() < 1


def test_a_stuck_sensor_is_found_and_smoke_is_not(network):
    clean, _, options, _ = network
    data = clean.fillna(0)
    data[20:26, 3] = 900
    distance = np.hypot(data.x - data.x[0], data.y - data.y[0])
    data[80:83] += 40 * np.exp(-((distance / 40) ** 2))
    with pytest.warns(UserWarning, match="6 outliers"):
        model = data.stpca.fit(**options)
    assert abs(model.outliers()[80:83]).max() < model.diagnostics["outlier_threshold"]


def test_cold_cloud_edges_do_not_sway_the_gaps_beside_them(lake):
    clean, truth, options, clean_error = lake
    gaps = (clean.isnull() & truth.notnull()).values
    is_edge = ndimage.binary_dilation(gaps, np.ones((1, 3, 3)))
    data = clean - 3.0 * is_edge * (np.random.default_rng(0).random(clean.shape) < 0.4)
    with pytest.warns(UserWarning, match="edges of clouds"):
        filled = data.stpca.fill(**options)
    assert rmse_in_gaps(filled, truth, data) < 1.3 * clean_error
    assert abs((filled - truth).where(gaps).mean()) < 0.3 * clean_error


def test_a_spike_without_neighbours_is_judged_by_all_the_data(lake):
    clean, _, options, _ = lake
    data = clean.copy()
    data[3] = np.nan
    data[3, 14, 6] = 1000
    with pytest.warns(UserWarning, match="1 outlier"):
        assert data.stpca.fill(**options).where(data.isnull()).max() < clean.max() + 1


def test_a_pixel_that_always_stands_out_is_no_outlier(lake):
    clean, _, options, _ = lake
    row, column = np.argwhere(clean.count("time").values > 12)[100]
    data = clean.copy()
    data[:, row, column] += 15
    assert data.stpca.fit(**options).diagnostics["n_outliers"] == 0


def test_a_published_method_alone_keeps_every_value_and_still_scores_them(network):
    data, is_spike = spiked(network[0], 0.01, 30.0)
    model = data.stpca.fit(local=False, **STATIONS)
    assert model.params["robust"] is False
    assert abs(model.outliers()).where(is_spike).min() > 10


def test_a_long_tail_is_not_taken_for_outliers():
    rng = np.random.default_rng(0)
    scores = np.abs(rng.standard_t(3, 100_000))
    assert np.count_nonzero(scores > outlier_threshold(scores)) == 0
    scores[:1000] = 25
    assert 5 <= outlier_threshold(scores) < 25
