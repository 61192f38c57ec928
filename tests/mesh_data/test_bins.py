"""Dense places without a grid: how they are told from stations, and their tiles."""

import dask
import numpy as np
import pytest
import xarray as xr

import xstpca
from tests import meshes
from tests.cubes import as_large, refuse_to_compute
from tests.meshes import rmse
from xstpca.layout.density import are_dense

BINS, SIGNAL = meshes.bins()
QUICK = {"n_modes": 3, "smoothing": 10.0}


@pytest.fixture(scope="module")
def model():
    return BINS.stpca.fit(**QUICK)


@pytest.mark.parametrize(
    ("is_regular", "is_cloudy", "are_stations", "expected"),
    [
        (True, False, False, True),
        (False, True, False, True),
        (False, False, False, False),
        (True, False, True, False),
        (False, True, True, False),
        (True, True, True, True),
    ],
)
def test_the_path_is_chosen_from_places_and_gaps(is_regular, is_cloudy, are_stations, expected):
    rng = np.random.default_rng(0)
    points = meshes.sheet(40, 40)[0] if is_regular else rng.random((1600, 2))
    gaps = meshes.discs(points, 8, 0.4, rng) if is_cloudy else rng.random((8, 1600)) < 0.4
    values = np.where(gaps, np.nan, 1.0)[:, None, :, None]
    assert are_dense(values, points, are_stations) == expected


def test_bins_get_the_field_and_the_hold_outs_of_a_grid(model):
    assert f"{BINS.sizes['bin']:,} bins" in repr(model)
    assert model.params["local_field"] is not None
    filled, std = model.fill(return_std=True)
    gaps = BINS.isnull().values
    noisy = SIGNAL + 0.05 * np.random.default_rng(1).normal(size=SIGNAL.shape)
    assert rmse(filled, SIGNAL, gaps) < 0.1
    assert 0.8 < np.mean((abs(filled - noisy) < 1.645 * std).values[gaps]) < 0.98


def test_the_order_of_the_bins_does_not_matter(model):
    order = np.random.default_rng(0).permutation(BINS.sizes["bin"])
    xr.testing.assert_allclose(BINS[:, order].stpca.fill(**QUICK), model.fill()[:, order])


def test_naming_them_stations_keeps_that_path():
    as_stations = BINS.stpca.fit(dims={"station": "bin"}, local=False, n_modes=1, smoothing=1.0)
    assert "stations" in repr(as_stations)


@pytest.mark.parametrize("kind", ["bins", "sea"])
def test_large_lazy_data_go_by_tiles(kind, monkeypatch, tmp_path):
    if kind == "bins":
        data, truth = meshes.bins(n_rows=90, n_steps=12)
        options, chunks = QUICK, {"time": 5, "bin": 1000}
    else:
        data, truth, wet = meshes.sea(size=24, n_steps=10)
        options, chunks = QUICK | {"dims": {"z": "depth"}, "mask": wet}, {"time": 5, "lat": 12}
    gaps = data.isnull().values & np.isfinite(np.asarray(truth))
    error_at_once = rmse(data.stpca.fill(**options), truth, gaps)
    as_large(monkeypatch)
    with dask.config.set(temporary_directory=tmp_path):
        lazy = data.chunk(chunks).stpca.fit(**options)
        lazy.save(tmp_path / "model.nc")
        with dask.config.set(scheduler=refuse_to_compute):
            filled, std = lazy.fill(return_std=True)
        filled, std = dask.compute(filled, std)
        again = xstpca.load(tmp_path / "model.nc").fill(data)
    assert rmse(filled, truth, gaps) < 1.3 * error_at_once
    assert (std.values[gaps] > 0).all()
    np.testing.assert_allclose(again, filled, atol=0.1 * error_at_once)
