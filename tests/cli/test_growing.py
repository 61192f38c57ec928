"""With `--per-file --model`, a new file costs itself and its neighbours."""

import os
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import xstpca
from tests.cubes import cloudy_cube
from xstpca.io.files.stack import FileStack

DATA = cloudy_cube(n_steps=60)[0].rename("sst")
LINE = "fill in --model model.nc --per-file -o out"


@pytest.fixture(scope="module")
def model():
    return DATA.stpca.fit(n_modes=2, smoothing=1.0, period=None)


def add_file(number, offset=0.0):
    (DATA[4 * number : 4 * number + 4] + offset).to_netcdf(f"in/{number:02}.nc")


def versions():
    return {path.name: path.stat().st_mtime_ns for path in Path("out").iterdir()}


def rewritten(before):
    return sorted(name for name, version in versions().items() if before.get(name) != version)


@pytest.fixture(autouse=True)
def _fourteen_files_filled(tmp_path, monkeypatch, model, command):
    monkeypatch.chdir(tmp_path)
    model.save("model.nc")
    os.mkdir("in")
    for number in range(14):
        add_file(number)
    assert command(LINE)[0] == 0


def test_a_new_file_redoes_its_neighbours_and_says_so(command, model, monkeypatch):
    before = versions()
    files_read = set()
    read_file = FileStack._read_file

    def noting(stack, file, key):
        files_read.add(file)
        return read_file(stack, file, key)

    monkeypatch.setattr(FileStack, "_read_file", noting)
    add_file(14)
    status, output, _ = command(LINE)
    assert (status, rewritten(before)) == (0, ["12.nc", "13.nc", "14.nc"])
    assert "Redid 2 earlier files" in output
    assert "12.nc, 13.nc" in output
    assert min(files_read) >= 8
    assert "Wrote 0 files" in command(LINE)[1]
    whole, std = model.fill(DATA, return_std=True)
    # Tiles end at other steps than in one run, which shows a little where they meet.
    departures = abs(xstpca.open_archive("out").sst - whole) / std
    assert (departures**2).mean() ** 0.5 < 0.02
    assert departures[55:].max() < 0.1


def test_a_file_that_was_replaced_is_redone_with_those_around_it(command):
    before = versions()
    add_file(6, offset=1.0)
    assert command(LINE)[0] == 0
    assert rewritten(before) == [f"{number:02}.nc" for number in range(4, 9)]
    observed = DATA[24:28] + 1
    np.testing.assert_array_equal(
        xr.load_dataset("out/06.nc").sst.where(observed.notnull()), observed
    )


def test_outputs_of_another_model_are_not_replaced_unasked(command, model):
    before = versions()
    model.rotate().save("model.nc", overwrite=True)
    add_file(14)
    status, _, errors = command(LINE)
    assert (status, rewritten(before)) == (1, [])
    assert "--overwrite" in errors
