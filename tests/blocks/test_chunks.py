"""Lazy input: the same answer, few reads, and nothing computed before it is asked for."""

import dask
import numpy as np
import pytest
import xarray as xr
from dask.callbacks import Callback

import xstpca
from tests.cubes import FIXED, counted, refuse_to_compute, small_lake
from xstpca import _machine
from xstpca.blocks import sources
from xstpca.blocks.expand import Tiling
from xstpca.cli import output
from xstpca.cli.result import filled_dataset
from xstpca.methods.local.grid import GridRemainder
from xstpca.validation import sample


@pytest.fixture(scope="module")
def ds():
    return small_lake(5, 14)


@pytest.mark.parametrize("options", [FIXED, FIXED | {"period": "year"}, {}])
def test_any_chunking_gives_the_same_answer(ds, options):
    expected = ds.stpca.fit("lswt", **options)
    for chunks in ({"time": 1}, {"time": 17, "lat": 5, "lon": 9}):
        model = ds.chunk(chunks).stpca.fit("lswt", **options)
        assert model.fill().chunks is not None
        for call in ("components", "scores", "mean", "fill"):
            wanted = getattr(expected, call)()
            xr.testing.assert_allclose(
                getattr(model, call)(), wanted, rtol=0, atol=1e-6 * float(wanted.std())
            )


@pytest.mark.parametrize("large", [False, True])
@pytest.mark.parametrize(
    ("options", "masked", "most"),
    [(FIXED, True, 1), (FIXED, False, 2), ({}, True, 3), ({}, False, 3)],
)
def test_fit_reads_each_chunk_a_few_times(ds, monkeypatch, options, masked, most, large):
    if large:
        monkeypatch.setattr(sample, "SAMPLE_VALUES", 5000)
    lazy, reads = counted(ds.lswt, {"time": 10, "lat": 7})
    model = lazy.stpca.fit(mask=ds.lake if masked else None, **options)
    assert model.diagnostics.expected_rmse > 0
    assert len(reads) == 12
    assert max(reads.values()) <= most


def test_results_are_lazy_and_a_slice_reads_nearby_chunks_only():
    lazy, reads = counted(small_lake(10, 10).lswt, {"time": 4})
    model = lazy.stpca.fit(n_modes=2, smoothing=500.0)
    with dask.config.set(scheduler=refuse_to_compute):
        results = [*model.fill(return_std=True), model.fill(lazy), model.reconstruct()]
        others = [model.transform(lazy), *model.predict(lazy.coords.to_dataset(), return_std=True)]
    assert all(result.chunks is not None for result in results + others)
    for result, most in zip(results, (8, 8, 10, 0), strict=True):
        reads.clear()
        assert result[50].compute().notnull().any()
        assert len(reads) <= most
        assert all(abs(4 * chunk[0] - 50) < 24 for chunk in reads)


def test_reading_halos_twice_changes_nothing(ds, monkeypatch):
    lazy, reads = counted(ds.lswt, {"time": 3})
    model = lazy.stpca.fit(n_modes=2, smoothing=500.0)
    expected = model.fill(lazy).compute()
    monkeypatch.setattr(sources, "REREAD_BYTES", 0)
    reads.clear()
    xr.testing.assert_identical(model.fill(lazy).compute(), expected)
    assert set(reads.values()) == {2, 3}
    xr.testing.assert_identical(model.fill(ds.lswt.chunk(time=3).persist()).compute(), expected)


def test_arrays_from_files_can_be_read_again(ds, tmp_path, monkeypatch):
    monkeypatch.setattr(sources, "REREAD_BYTES", 0)
    paths = [tmp_path / "a.nc", tmp_path / "b.nc"]
    xr.save_mfdataset([ds.lswt[:25].to_dataset(), ds.lswt[25:].to_dataset()], paths)
    for opened in (xr.open_mfdataset(paths), xstpca.open_archive(paths)):
        with opened:
            plain = opened.lswt.data[:, None, ::-1]
            shared = set(sources.read_again(plain).dask) & set(plain.dask)
            assert [key for key in shared if isinstance(key, tuple)] == []
            anomalies = (opened.lswt - opened.lswt.mean("time")).chunk(time=7).data
            for values in (plain, anomalies):
                np.testing.assert_array_equal(sources.read_again(values), values)


class LiveBytes(Callback):
    peak = 0

    def _posttask(self, key, result, tasks, state, worker):
        held = sum(own.nbytes for own in state["cache"].values() if isinstance(own, np.ndarray))
        self.peak = max(self.peak, held)


def test_memory_of_a_written_fill_does_not_grow_with_the_record(tmp_path, monkeypatch):
    monkeypatch.setattr(sources, "REREAD_BYTES", 0)
    model, peaks = small_lake(2, 10).stpca.fit("lswt", n_modes=2, smoothing=500.0), []
    for n_years in (8, 32):
        small_lake(n_years, 10).to_netcdf(tmp_path / f"{n_years}.nc")
        with xr.open_dataset(tmp_path / f"{n_years}.nc", chunks={"time": 4}) as lazy:
            result = {tmp_path / f"filled{n_years}.nc": filled_dataset(model, lazy, [], True)}
            with LiveBytes() as live, dask.config.set(scheduler="synchronous"):
                output.write(result, zarr=False, overwrite=False, progress=False)
        peaks.append(live.peak)
    assert 0 < peaks[1] < 1.5 * peaks[0]


def test_a_tiled_fill_writes_to_zarr(ds, tmp_path, monkeypatch):
    flipped = ds.lswt.isel(lat=slice(None, None, -1), time=slice(59))
    model = flipped.chunk(time=7).stpca.fit(n_modes=2, smoothing=500.0)
    monkeypatch.setattr(GridRemainder, "tiling", lambda *_: Tiling(16, 1, 5, 2))
    model.fill().to_zarr(tmp_path / "filled.zarr", consolidated=False)
    stored = xr.open_zarr(tmp_path / "filled.zarr", consolidated=False).lswt
    np.testing.assert_array_equal(stored, model.fill())


def test_task_count_grows_linearly():
    model = small_lake(2, 10).stpca.fit("lswt", n_modes=2, smoothing=500.0)
    sizes = [len(model.fill(small_lake(n, 10).chunk(time=1)).data.dask) for n in (8, 32)]
    assert sizes[1] < 4.3 * sizes[0]


def test_work_too_large_for_memory_is_refused_before_reading(ds, monkeypatch):
    monkeypatch.setattr(_machine, "memory_limit", lambda: 400_000)
    lazy, reads = counted(ds.lswt, {"time": 10})
    with pytest.raises(MemoryError, match=r"Holding the sums needs about .* GB .* dask cluster"):
        lazy.stpca.fit(mask=ds.lake, **FIXED)
    assert not reads


@pytest.mark.slow
def test_sums_can_stay_on_the_workers(ds, monkeypatch):
    from distributed import Client, Future, LocalCluster

    from xstpca.methods.fpca import reduce as fpca_reduce

    options = FIXED | {"period": "year", "n_modes": 1, "tol": 3e-2}
    expected = ds.stpca.fit("lswt", **options)
    monkeypatch.setattr(fpca_reduce, "GATHER_SHARE", 0)
    settings = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "dashboard_address": None,
        "host": "127.0.0.1",
    }
    with LocalCluster(**settings) as cluster, Client(cluster):
        model = ds.chunk(time=35, lon=7).stpca.fit("lswt", **options)
        assert all(isinstance(item, Future) for item in model._state.resample.warm_fit.sums.items)
        np.testing.assert_allclose(model.fill(), expected.fill(), rtol=1e-8)


def test_a_grid_too_large_for_its_masks_is_refused_before_reading(monkeypatch):
    monkeypatch.setattr(_machine, "memory_limit", lambda: 2 * 10**9)
    globe = xr.DataArray(dask.array.zeros((9, 18000, 36000)), dims=("time", "y", "x"))
    refused = pytest.raises(MemoryError, match=r"648,000,000 pixels needs about 5.2 GB.*coarsen")
    with refused, dask.config.set(scheduler=refuse_to_compute):
        globe.stpca.fit()
