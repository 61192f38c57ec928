"""What the command writes says the truth about itself, and a failure leaves one line."""

import errno
import os
import subprocess
import sys
from pathlib import Path

import netCDF4
import numpy as np
import pytest
import xarray as xr

import xstpca
from tests.cubes import as_stations, cloudy_cube
from xstpca.cli.messages import for_the_shell

QUICK = "--method pca --n-modes 2 --option impute_modes=2 --no-local"
CLOUDY = cloudy_cube()[0].rename("sst")


@pytest.fixture(autouse=True)
def _in_tmp_path(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write_years(ds):
    """Each file counts hours from its own first day, and states its range and its identity."""
    os.mkdir("in")
    for year, part in ds.groupby("time.year"):
        hours = ((part.time - part.time[0]) / np.timedelta64(1, "h")).values.astype("i4")
        clock = {"units": f"hours since {year}-01-01", "valid_range": hours[[0, -1]]}
        part = part.assign_coords(time=("time", hours, clock))
        part.attrs = {"id": f"sst-{year}", "title": "Lake", "history": f"made in {year}"}
        part["sst"].attrs["source"] = f"sensor {year}"
        part.to_netcdf(f"in/{year}.nc")


def test_each_output_describes_its_own_input(command):
    write_years(CLOUDY.to_dataset())
    assert command(f"fill in -o out --per-file {QUICK}")[0] == 0
    with netCDF4.Dataset("out/2011.nc") as file, netCDF4.Dataset("in/2011.nc") as source:
        assert (file.id, file["sst"].source) == ("sst-2011", "sensor 2011")
        assert file.history.startswith("made in 2011\n")
        assert file["sst"].ancillary_variables == "sst_std sst_filled"
        assert file["time"][:].tolist() == source["time"][:].tolist()


def test_a_joined_output_claims_nothing_that_holds_for_one_input(command):
    write_years(CLOUDY.to_dataset())
    assert command(f"fill in -o out.nc {QUICK}")[0] == 0
    with netCDF4.Dataset("out.nc") as file:
        assert (file.title, hasattr(file, "id")) == ("Lake", False)
        assert np.ma.count(file["time"][:]) == 24
    np.testing.assert_array_equal(xr.load_dataset("out.nc").time, CLOUDY.time)


@pytest.mark.parametrize("scales", [(0.0005, 0.0005), (0.0005, 0.0006)])
def test_unsigned_packing_is_read_alike_from_a_file_and_an_archive(command, scales):
    os.mkdir("in")
    for year, scale in zip((2010, 2011), scales, strict=True):
        part = CLOUDY.sel(time=str(year))
        stored = np.where(part.isnull(), 65533, np.nan_to_num(part / scale).round()).astype("u2")
        packing = {"_Unsigned": "true", "scale_factor": scale, "valid_range": np.int16([0, -6])}
        ds = part.copy(data=stored.view("i2")).assign_attrs(packing).to_dataset()
        ds.lat.attrs["valid_range"] = np.int16([4000, 6000])
        ds.to_netcdf(
            f"in/{year}.nc",
            encoding={"lat": {"dtype": "i2", "scale_factor": 0.01, "_FillValue": -1}},
        )
    for source in ("in", "in/2011.nc"):
        assert command(f"fill {source} -o out.nc --overwrite {QUICK}")[0] == 0
        with netCDF4.Dataset("out.nc") as file:
            assert np.ma.count_masked(file["sst"][:]) == np.ma.count_masked(file["lat"][:]) == 0
        result = xr.load_dataset("out.nc").sel(time="2011")
        expected = CLOUDY.sel(time="2011").values
        np.testing.assert_allclose(result.sst.where(result.sst_filled == 0), expected, atol=4e-4)
        np.testing.assert_allclose(result.lat, CLOUDY.lat)


def test_what_the_attributes_name_is_there(command):
    ds = CLOUDY.assign_attrs(cell_measures="area: cell_area", grid_mapping="crs").to_dataset()
    ds.assign(cell_area=ds.lat * ds.lon, crs=0).to_netcdf("a.nc")
    assert command(f"fill a.nc -o out.nc {QUICK}")[0] == 0
    result = xr.load_dataset("out.nc")
    assert {"cell_area", "crs"} <= set(result.data_vars)
    assert result.sst_std.grid_mapping == result.sst_filled.grid_mapping == "crs"


@pytest.mark.filterwarnings("default:The output has")
def test_a_new_variable_never_takes_the_name_of_an_input(command):
    xr.Dataset({"sst": CLOUDY, "sst_std": CLOUDY / 10}).to_netcdf("a.nc")
    errors = command(f"fill a.nc --var sst_std,sst -o out.nc {QUICK}")[2]
    result = xr.load_dataset("out.nc")
    assert 'named "sst_std_2"' in errors
    assert result.sst.ancillary_variables == "sst_std_2 sst_filled"
    np.testing.assert_array_equal(result.sst_std.where(CLOUDY.notnull()), CLOUDY / 10)


@pytest.mark.parametrize(
    "rule",
    ["qc=max:1", "qc=keep:BEST,1", "qc=clear:BAD", 'qc={"keep":[0,1]}', "qc=0 --quality qc=max:1"],
)
def test_quality_rules(command, rule):
    flag = xr.where(CLOUDY.isnull(), 2, CLOUDY > 20).astype("i1")
    flag.attrs = {"flag_values": np.int8([0, 1, 2]), "flag_meanings": "BEST GOOD BAD"}
    xr.Dataset({"sst": CLOUDY.fillna(-3), "qc": flag}).to_netcdf("a.nc")
    assert command(f"fill a.nc -o out.nc --quality {rule} {QUICK}")[::2] == (0, "")
    np.testing.assert_array_equal(xr.load_dataset("out.nc").sst_filled, CLOUDY.isnull())


@pytest.mark.parametrize("output", ["out.nc", "out.zarr"])
def test_output_is_on_the_disk_before_it_has_its_name(command, monkeypatch, output):
    CLOUDY.to_netcdf("a.nc")
    synced = set()

    def note(descriptor):
        if not os.path.exists(output):
            synced.add(os.fstat(descriptor).st_ino)

    monkeypatch.setattr(os, "fsync", note)
    assert command(f"fill a.nc -o {output} {QUICK}")[0] == 0
    assert {path.stat().st_ino for path in [Path(output), *Path(output).rglob("*")]} <= synced


def test_a_disk_that_is_full_when_synced(command, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    CLOUDY.to_netcdf("a.nc")
    monkeypatch.setattr(os, "fsync", full)
    status, _, errors = command(f"fit a.nc -o model.nc {QUICK}")
    assert (status, os.listdir()) == (1, ["a.nc"])
    assert "Writing model.nc failed (No space left on device)" in errors


# A crash or a limit on files must not touch the test's own process.
FULL_DISK = f"""
import resource
from xstpca.cli import main
main("fit a.nc -o warm.nc {QUICK}".split())
for room in (100, 15000):
    resource.setrlimit(resource.RLIMIT_FSIZE, (room, resource.RLIM_INFINITY))
    for name in ("fit", "fill"):
        assert main(f"{{name}} a.nc -o out.nc {QUICK}".split()) == 1
"""
STRING_IDS = f"""
import xarray as xr
from xstpca.cli import main
held = xr.open_dataset("in/2010.nc")
for output in ("out.nc", "out --per-file"):
    assert main(f"fill in -o {{output}} {QUICK}".split()) == 0
"""


@pytest.mark.skipif(os.name != "posix", reason="limits the size of files")
def test_a_full_disk_gives_one_line():
    CLOUDY.to_netcdf("a.nc")
    run = subprocess.run([sys.executable, "-c", FULL_DISK], capture_output=True, text=True)
    assert [line[:36] for line in run.stderr.splitlines()] == 4 * [
        "xstpca: error: Writing out.nc failed"
    ]
    assert (run.returncode, sorted(os.listdir())) == (0, ["a.nc", "warm.nc"])


@pytest.mark.slow
def test_stations_with_string_ids_in_a_file_that_the_user_has_open():
    stations = as_stations(CLOUDY)
    write_years(stations.assign_coords(station=stations.station.astype(object)).to_dataset())
    subprocess.run([sys.executable, "-c", STRING_IDS], check=True, capture_output=True)
    assert xstpca.open_archive("out").station.values.tolist() == stations.station.values.tolist()


def test_a_quality_rule_that_is_none_is_named_even_before_a_good_one(command):
    CLOUDY.to_dataset().assign(qc=xr.zeros_like(CLOUDY)).to_netcdf("a.nc")
    status, _, error = command(f"fill a.nc -o out.nc --quality qc=good --quality qc=max:1 {QUICK}")
    assert status == 1
    assert "'good' is not one" in error


def test_text_from_a_file_cannot_steer_the_terminal(command):
    CLOUDY.assign_attrs(units="K\x1b]0;x\x07").to_netcdf("a.nc")
    assert r"[K\x1b]0;x\x07]" in command("info a.nc")[1]


@pytest.mark.parametrize("path", ["var=sst/a.nc", "runs/n_modes=3", "local=False/two  words.nc"])
def test_paths_stay_as_they_are_in_messages(path):
    assert (
        for_the_shell(f"{path} is damaged. Pass n_modes=3.")
        == f"{path} is damaged. Pass --n-modes 3."
    )


def test_advice_on_quality_is_given_as_the_flag_takes_it():
    advice = 'Pass quality={"qc": {"keep": [0, 1]}}, or less.'
    assert for_the_shell(advice) == "Pass --quality qc=keep:0,1, or less."
