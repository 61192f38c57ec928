"""Races, tried at random moments. Every process here is started by the tests, on loopback.

Each scenario runs once, or `XSTPCA_REPEATS` times. Pass `-m ""` to include the slow ones.
"""

import os
import signal
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np
import psutil
import pytest
import xarray as xr

import xstpca

pytestmark = [
    pytest.mark.skipif(os.name != "posix", reason="sends signals"),
    pytest.mark.parametrize("repeat", range(int(os.environ.get("XSTPCA_REPEATS", 1)))),
]
OUTPUTS = ("out.nc", "out --per-file", "out.zarr")
PATIENCE_SECONDS = 180


@pytest.fixture(scope="module")
def archive(tmp_path_factory):
    """A folder with 24 files and a model, and the values to expect."""
    folder = tmp_path_factory.mktemp("archive")
    lake = xstpca.datasets.lake(8, 12)[["lswt"]]
    for k in range(24):
        lake.isel(time=slice(4 * k, 4 * k + 4)).to_netcdf(folder / f"{k:02}.nc")
    model = lake.stpca.fit(n_modes=2, smoothing=1, period=None, local=False)
    model.save(folder / ".model.nc")
    return folder, model.fill(lake)


@contextmanager
def filling(archive, flags):
    """The command in a process group of its own, which is gone afterwards."""
    line = f"-m xstpca fill {archive[0]} --model {archive[0]}/.model.nc {flags}"
    with subprocess.Popen(
        [sys.executable, *line.split()],
        stdout=subprocess.DEVNULL,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.default_int_handler),
    ) as process:
        try:
            yield process
        finally:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)


def wait_until(condition, process):
    deadline = time.monotonic() + PATIENCE_SECONDS
    while process.poll() is None and not condition():
        assert time.monotonic() < deadline
        time.sleep(0.005)


def drafts():
    return [*Path().glob(".*.part"), *Path().glob("out/.*.part")]


def assert_whole(output, archive):
    result = xstpca.open_archive(output.split()[0]).lswt
    np.testing.assert_allclose(result, archive[1], rtol=1e-6)
    assert not drafts()


@pytest.fixture(autouse=True)
def _in_tmp_path(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.slow
def test_threads_in_each_worker(archive, repeat):
    output = OUTPUTS[repeat % 2]
    with filling(archive, f"--workers 2 --threads 2 -o {output}") as process:
        assert process.communicate(timeout=PATIENCE_SECONDS)[1] == ""
    assert process.returncode == 0
    assert_whole(output, archive)


@pytest.mark.slow
def test_a_worker_is_killed_while_writing(archive, repeat):
    rng, output = np.random.default_rng(repeat), OUTPUTS[repeat % 3]
    with filling(archive, f"--workers 2 --threads 2 -o {output}") as process:
        wait_until(drafts, process)
        children = psutil.Process(process.pid).children()
        workers = [child for child in children if "spawn_main" in " ".join(child.cmdline())]
        time.sleep(rng.uniform(0, 0.5))
        workers[rng.integers(2)].kill()
        process.communicate(timeout=PATIENCE_SECONDS)
    assert process.returncode == 0
    assert_whole(output, archive)


def test_an_interrupt_at_a_random_moment(archive, repeat):
    rng, output = np.random.default_rng(repeat), OUTPUTS[(repeat + 1) % 3]
    workers = "--workers 2 --threads 2" * (repeat % 2)
    number = (signal.SIGTERM, signal.SIGINT)[repeat // 2 % 2]
    with filling(archive, f"{workers} -o {output}") as process:
        is_early = workers and repeat % 5 < 2  # while the workers start
        wait_until(psutil.Process(process.pid).children if is_early else drafts, process)
        time.sleep(rng.uniform(0, 3 if is_early else 0.3 if workers else 0.03))
        os.killpg(process.pid, number)
        errors = process.communicate(timeout=PATIENCE_SECONDS)[1]
    assert not drafts()
    if process.returncode != 130:  # it was already done
        assert_whole(output, archive)
        return
    assert errors.startswith("xstpca: interrupted.")
    assert errors.count("\n") == 1
    for path in [*Path().glob("out.nc"), *Path().glob("out/*.nc")]:
        written = xr.load_dataset(path).lswt
        np.testing.assert_allclose(written, archive[1].sel(time=written.time), rtol=1e-6)
