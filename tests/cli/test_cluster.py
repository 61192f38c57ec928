"""Real worker processes on loopback. Every process here is started by the tests."""

import copy
import os
import runpy
import signal
import subprocess
import sys
import time
from pathlib import Path

import dask.array
import numpy as np
import pytest
import xarray as xr
from dask.utils import key_split
from distributed import Client, LocalCluster, get_task_stream

import xstpca
from tests.cubes import as_large, fine_patterns
from xstpca.blocks import delivery, scratch, shipping, sources
from xstpca.blocks.tiles import Box
from xstpca.geometry.grid import Grid
from xstpca.geometry.tiled_maps import TiledMaps
from xstpca.io.netcdf_output import write_netcdf

OPTIONS = {"n_modes": 2, "smoothing": 1, "period": None, "local": False}
QUICK = "--n-modes 2 --smoothing 1 --period none --no-local"


@pytest.fixture(scope="module")
def cluster():
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 50}
    with LocalCluster(n_workers=2, threads_per_worker=1, **local) as cluster:
        yield cluster


@pytest.fixture
def client(cluster):
    with Client(cluster) as client:
        client.wait_for_workers(2)
        yield client


@pytest.mark.parametrize("output", ["out.nc", "out --per-file"])
def test_the_command_uses_a_running_cluster(cluster, folder, command, lake, output):
    before = cluster.scheduler.n_tasks
    line = f"fill in {QUICK} --scheduler {cluster.scheduler_address} -o {output}"
    assert command(line)[0] == 0
    assert cluster.scheduler.n_tasks > before
    result = xstpca.open_archive(output.split()[0]).lswt
    np.testing.assert_allclose(result, lake.stpca.fill(**OPTIONS), rtol=1e-6)


def test_a_large_model_makes_no_large_graph(client):
    """Its components alone are above the size at which distributed warns."""
    patterns = dask.array.random.default_rng(0).normal(size=(6, 500, 500))
    weights = dask.array.from_array(np.random.default_rng(0).normal(size=(12, 6)), chunks=(4, 6))
    values = dask.array.tensordot(weights, patterns, 1)
    data = xr.DataArray(values, {"time": np.arange(12.0)}, ("time", "y", "x"))
    model = data.where(data < 16).stpca.fit(method="pca", n_modes=6, impute_modes=6, local=False)
    assert model.components().nbytes > 10e6
    filled = client.compute(model.fill().isel(time=3)).result(timeout=300)
    assert np.isfinite(filled).all()


def test_a_worker_dies_during_the_fit(client, lake, tmp_path):
    def die_once(block, block_id=None):
        if block_id[0] == 3 and not (tmp_path / "died").exists():
            (tmp_path / "died").write_text(str(os.getpid()))
            os._exit(1)
        return block

    workers = client.run(os.getpid).values()
    values = lake.lswt.chunk(time=4).data
    fragile = lake.lswt.copy(data=values.map_blocks(die_once, meta=values._meta))
    model = fragile.stpca.fit(**OPTIONS)
    assert int((tmp_path / "died").read_text()) in workers
    expected = lake.lswt.stpca.fit(**OPTIONS)
    np.testing.assert_allclose(model.components(), expected.components(), atol=1e-6)
    np.testing.assert_allclose(model.fill(), expected.fill(), rtol=1e-6)


# The command, with reads that hang as on a stalled disk: it must not wait for them.
STALLED = """
import pathlib, sys, time
from xstpca.cli import main
from xstpca.io.files import stack

def stall(*_):
    pathlib.Path("reading").touch()
    time.sleep(600)

stack.read_raw = stall
if __name__ == "__main__":
    sys.exit(main())
"""


@pytest.mark.skipif(os.name != "posix", reason="sends a signal")
@pytest.mark.parametrize("flags", [[], pytest.param(["--workers", "1"], marks=pytest.mark.slow)])
def test_ctrl_c_stops_the_command_and_leaves_nothing(folder, command, flags):
    command(f"fit in {QUICK} -o model.nc")
    Path("stalled.py").write_text(STALLED)
    line = [sys.executable, "stalled.py", "fill", "in", "--model", "model.nc", "-o", "out.nc"]
    with subprocess.Popen(
        [*line, *flags],
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.default_int_handler),
    ) as process:
        try:
            while not Path("reading").exists() and process.poll() is None:
                time.sleep(0.05)
            assert list(folder.glob(".out.nc.*"))
            os.killpg(process.pid, signal.SIGINT)  # as a terminal does: to its workers too
            errors = process.communicate(timeout=120)[1]
        finally:
            process.kill()
    assert (process.returncode, errors) == (130, "xstpca: interrupted.\n")
    assert not list(folder.glob("*out.nc*"))


@pytest.mark.slow
def test_the_example_gives_the_answer_of_one_process(cluster, tmp_path, monkeypatch):
    script = Path(__file__).parents[2] / "examples" / "archive_on_cluster.py"
    flags = ["--output", str(tmp_path), "--scheduler", cluster.scheduler_address]
    monkeypatch.setattr(sys, "argv", [str(script), *flags])
    runpy.run_path(str(script), run_name="__main__")
    result = xstpca.open_archive(tmp_path / "archive_filled.zarr")
    filled, std = xstpca.datasets.lake(n_years=4, size=24).lswt.stpca.fill(return_std=True)
    np.testing.assert_allclose(result.lswt, filled, rtol=1e-6)
    np.testing.assert_allclose(result.lswt_std, std, rtol=1e-3)


def test_a_lazy_result_outlives_every_worker(client, lake, monkeypatch):
    monkeypatch.setattr(shipping, "_LARGE_BYTES", 0)
    model = lake.lswt.chunk(time=12).stpca.fit(**OPTIONS)
    filled = model.fill()
    expected = filled.compute()
    for address in list(client.nthreads()):
        client.restart_workers([address])
    xr.testing.assert_identical(filled.compute(), expected)


def test_input_that_is_rechunked_peer_to_peer(client, lake, monkeypatch):
    monkeypatch.setattr(sources, "REREAD_BYTES", 0)
    with dask.config.set({"array.rechunk.method": "p2p"}):
        shuffled = lake.lswt.chunk(time=2).chunk(time=-1, lat=8)
    assert any("p2p" in name for name in shuffled.data.dask.layers)
    filled = shuffled.stpca.fit(**OPTIONS).fill(shuffled)
    np.testing.assert_allclose(filled, lake.lswt.stpca.fill(**OPTIONS), rtol=1e-6)


def test_one_file_is_written_in_batches(client, tmp_path, monkeypatch):
    monkeypatch.setattr(delivery, "_BATCH_BYTES", 0)
    ds = xstpca.datasets.lake(2, 8)[["lswt", "truth"]]
    submit, sizes = delivery._submit, []
    monkeypatch.setattr(delivery, "_submit", lambda *a: sizes.append(len(a[1])) or submit(*a))
    write_netcdf({tmp_path / "out.nc": ds.chunk(time=2, lat=4)}, "writing", False)
    assert sizes == [8] * 6
    xr.testing.assert_identical(xr.load_dataset(tmp_path / "out.nc"), ds)


def test_a_large_grid_is_tuned_and_mapped_by_the_workers(client, monkeypatch):
    as_large(monkeypatch)
    data = fine_patterns(24, (30, 44))[0]
    expected = data.stpca.fit(n_modes=2, smoothing=1.0)
    with get_task_stream(client) as stream:
        model = data.chunk(time=12).stpca.fit(n_modes=2, smoothing=1.0)
    assert {"call_on_item", "on_tile"} <= {key_split(task["key"]) for task in stream.data}
    assert isinstance(model._state.remainder.get().remainder.spread, TiledMaps)
    np.testing.assert_allclose(model.fill(), expected.fill(), atol=1e-2)
    np.testing.assert_allclose(model.components(), expected.components(), atol=1e-4)


def test_workers_that_cannot_see_the_maps_get_them_sent(client, monkeypatch):
    as_large(monkeypatch)
    grid = Grid((20, 30), np.arange(30.0)[None], np.arange(20.0)[:, None])
    draft = scratch.MapDraft.of(1, grid, float, is_lazy=True)
    values = np.arange(600.0)[None]
    maps = draft.finish([draft.put(Box.everywhere(slice(0, 1), grid), values)])
    assert isinstance(shipping.Parcel.of(maps, client)(), TiledMaps)
    for module in (scratch, shipping):
        monkeypatch.setattr(module, "holds_on_workers", lambda *_: False)
    sent = shipping.Parcel.of(copy.copy(maps), client)()
    assert (type(sent), sent.tolist()) == (np.ndarray, values.tolist())
    assert scratch.MapDraft.of(1, grid, float, is_lazy=True).folder is None
