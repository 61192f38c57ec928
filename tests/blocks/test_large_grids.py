"""A large grid's maps lie in tiles on disk. The answers are those of maps in memory."""

import gc
import pickle
import shutil
from types import SimpleNamespace

import dask
import numpy as np
import pytest
import xarray as xr

import xstpca
from tests.cubes import as_large, counted, fine_patterns, refuse_to_compute
from xstpca.blocks import expand, reduce
from xstpca.blocks.expand import Tiling
from xstpca.blocks.scratch import MapDraft
from xstpca.blocks.tiles import boxes
from xstpca.geometry.grid import Grid
from xstpca.geometry.tiled_maps import TiledMaps
from xstpca.methods.local.grid import GridRemainder

DATA = fine_patterns()[0].astype("float32")
CHUNKS = {"time": 7, "y": 25, "x": 32}
AT = xr.Dataset(coords={"x": ("point", [12.2, 58.0]), "y": ("point", [3.0, 38.7])})


@pytest.fixture(scope="module", autouse=True)
def scratch(tmp_path_factory):
    folder = tmp_path_factory.mktemp("scratch")
    with pytest.MonkeyPatch.context() as monkeypatch, dask.config.set(temporary_directory=folder):
        as_large(monkeypatch)
        yield folder


@pytest.fixture(scope="module")
def in_memory(scratch):
    return DATA.stpca.fit(n_modes=2, smoothing=1.0)


@pytest.fixture(scope="module")
def lazy(in_memory):
    return DATA.chunk(CHUNKS).stpca.fit(**in_memory.params)


def loadings(model):
    return model._state.remainder.get().remainder.loadings[0]


def answers(model):
    maps = model.components(), model.mean(), model.reconstruct(1)
    return [*maps, *model.fill(DATA, return_std=True), *model.predict(AT, return_std=True)]


def assert_same_answers(model, expected):
    for found, wanted in zip(answers(model), answers(expected), strict=True):
        np.testing.assert_allclose(found, wanted, atol=1e-3 * float(abs(wanted).max()))


def test_maps_on_disk_give_the_answers_of_maps_in_memory(lazy, in_memory):
    assert isinstance(loadings(lazy), TiledMaps)
    assert isinstance(loadings(in_memory), np.ndarray)
    assert_same_answers(lazy, in_memory)


def test_components_and_mean_are_as_lazy_as_the_input(lazy, in_memory):
    with dask.config.set(scheduler=refuse_to_compute):
        assert [len(maps.chunksizes["y"]) for maps in (lazy.components(), lazy.mean())] == [4, 4]
    assert in_memory.components().chunks is None


def test_lazy_maps_of_a_grid_from_north_to_south_write_to_zarr(tmp_path):
    data = DATA[:, 36::-1].chunk(time=10)
    components = data.stpca.fit(n_modes=2, smoothing=1.0, local=False).components()
    components.to_zarr(tmp_path / "maps.zarr", consolidated=False)
    stored = xr.open_zarr(tmp_path / "maps.zarr", consolidated=False).components
    np.testing.assert_array_equal(stored, components)


def test_sums_of_a_chunk_too_large_are_taken_band_by_band(in_memory, monkeypatch):
    monkeypatch.setattr(reduce, "SHARED_BYTES", 60_000)
    monkeypatch.setattr("xstpca.blocks.tiles.BLOCK_VALUES", 12_000)
    data, reads = counted(DATA, {"time": 1})
    model = data.stpca.fit(**in_memory.params)
    assert min(reads.values()) > 3
    np.testing.assert_allclose(model.components(), in_memory.components(), atol=1e-5)


def test_regions_that_read_for_themselves_give_the_same_fill(lazy, monkeypatch):
    monkeypatch.setattr(GridRemainder, "tiling", lambda *_, **__: Tiling(16, 1, 12, 4))
    data, reads = counted(DATA, {"time": 10})
    expected = lazy.fill(data).compute()
    n_shared_reads = reads.total()
    monkeypatch.setattr(expand, "SHARED_BYTES", 4 * 15 * 12 * 12 * 4)
    xr.testing.assert_identical(lazy.fill(data).compute(), expected)
    assert reads.total() > 3 * n_shared_reads


@pytest.mark.parametrize("fitted", ["lazy", "in_memory"])
def test_a_saved_model_reads_its_maps_when_they_are_needed(fitted, request, tmp_path):
    model = request.getfixturevalue(fitted)
    model.save(tmp_path / "model.nc")
    loaded = xstpca.load(tmp_path / "model.nc")
    assert isinstance(loadings(loaded), TiledMaps)
    np.testing.assert_array_equal(loadings(loaded), loadings(model))
    loaded.save(tmp_path / "model.nc", overwrite=True)
    (tmp_path / "model.nc").unlink()
    assert_same_answers(loaded, model)


def test_a_model_file_that_is_written_over_in_place_is_not_misread(lazy, tmp_path):
    lazy.save(tmp_path / "model.nc")
    loaded = xstpca.load(tmp_path / "model.nc")
    (tmp_path / "model.nc").write_bytes(b"something else")
    with pytest.raises(OSError, match="changed since it was loaded"):
        loaded.fill(DATA)


def test_scratch_files_go_with_the_model_but_not_from_a_pickle(in_memory, scratch):
    before = set(scratch.iterdir())
    model = DATA.chunk(CHUNKS).stpca.fit(**in_memory.params)
    pickled = pickle.dumps(model)
    filled = model.fill()
    del model
    gc.collect()
    assert set(scratch.iterdir()) > before
    np.testing.assert_allclose(filled, in_memory.fill(), atol=1e-2)
    del filled
    gc.collect()
    assert set(scratch.iterdir()) <= before
    assert_same_answers(pickle.loads(pickled), in_memory)


def test_a_disk_without_room_for_the_maps_is_refused(monkeypatch):
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=100))
    refused = pytest.raises(OSError, match="temporary-directory")
    with refused, dask.config.set(scheduler=refuse_to_compute):
        DATA.chunk(CHUNKS).stpca.fit()


def test_tiled_maps_are_indexed_like_an_array():
    grid = Grid((700, 900), np.arange(900.0)[None], np.arange(700.0)[:, None])
    rng = np.random.default_rng(0)
    values = rng.random((2, grid.size), "float32")
    draft = MapDraft.of(2, grid, np.float32, is_lazy=True)
    tiles = [box for _, box in boxes([[0, 1], [0, 300, 700], [0, 1, 600, 900]])]
    maps = draft.finish([draft.put(box, values[:, box.window(grid).places]) for box in tiles])
    for places in (rng.integers(grid.size, size=50), slice(850, 300_000), np.zeros(0, int)):
        np.testing.assert_array_equal(maps[:, places], values[:, places])
        np.testing.assert_array_equal(maps[1, places], values[1, places])
