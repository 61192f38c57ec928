import pickle
import signal

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from xarray.backends.locks import SerializableLock
from xarray.backends.netCDF4_ import NETCDF4_PYTHON_LOCK

from xstpca.io.archive import open_archive, open_with_sources
from xstpca.io.files import stack
from xstpca.io.files.chunks import chunk_shape, time_chunks


def cube(n=5):
    values = np.random.default_rng(0).normal(15, 2, (n, 4, 6)).astype("float32")
    values[values > 17] = np.nan
    coords = {"time": pd.date_range("2020-01-30", periods=n), "lat": np.linspace(40.1, 43.1, 4)}
    return xr.Dataset(
        {
            "sst": (("time", "lat", "lon"), values, {"units": "degC"}),
            "sea": (("lat", "lon"), np.ones((4, 6), "int8")),
        },
        coords | {"lon": np.arange(6.0)},
    )


def write(folder, parts, **options):
    paths = [folder / f"f{9 - i}.nc" for i in range(len(parts))]  # names run against time
    for part, path in zip(parts, paths, strict=True):
        part.to_netcdf(path, **options)
    return paths


def days(ds):
    return [ds.isel(time=[i]) for i in range(ds.sizes["time"])]


@pytest.mark.parametrize("form", ["NETCDF4", "NETCDF3_CLASSIC", "NETCDF3_64BIT"])
def test_pattern_list_and_folder_give_the_cube(tmp_path, form):
    paths = write(tmp_path, days(cube()), format=form)
    for given in (tmp_path / "*.nc", paths, str(tmp_path)):
        ds = open_archive(given)
        assert ds.sst.chunks == ((5,), (4,), (6,))
        xr.testing.assert_identical(pickle.loads(pickle.dumps(ds)).compute(), cube())
    assert ds.sst.dtype == "float32"


def test_uneven_files_with_time_last_and_any_slice(tmp_path):
    whole = cube(9).transpose("lat", "lon", "time")
    paths = write(tmp_path, [whole.isel(time=slice(*ab)) for ab in [(0, 4), (4, 5), (5, 9)]])
    archive = open_with_sources(paths)
    assert archive.parts[paths[2]] == {"time": slice(5, 9)}
    for key in ({"time": slice(1, None, 3)}, {"time": 4, "lon": slice(None, None, -2)}):
        xr.testing.assert_identical(archive.dataset.isel(key).compute(), whole.isel(key))


def test_opening_reads_no_data_and_a_slice_reads_nearby_files(tmp_path, monkeypatch):
    for i, day in enumerate(days(cube(20))):
        day.to_netcdf(tmp_path / f"{i:02}.nc")
    read, real = [], stack.read_raw
    monkeypatch.setattr(stack, "read_raw", lambda path, *a: read.append(path) or real(path, *a))
    ds = open_archive(tmp_path)
    assert not read
    ds.sst[18].compute()
    assert {path.stem for path in read} <= {"16", "17", "18", "19"}


def test_each_file_is_unpacked_with_its_own_scale_and_range(tmp_path):
    parts = days(cube(2))
    for part, scale in zip(parts, (0.01, 0.002), strict=True):
        part.sst.encoding = {"dtype": "int16", "scale_factor": scale, "_FillValue": -32768}
        part.sst.attrs["valid_min"] = np.int16(14 / scale)
    ds = open_archive(write(tmp_path, parts))
    np.testing.assert_allclose(ds.sst, cube(2).sst.where(cube(2).sst > 14), atol=0.006)
    assert "scale_factor" not in ds.sst.encoding
    assert "valid_min" not in ds.sst.attrs


def test_dates_from_attributes_scalars_and_names(tmp_path):
    whole = cube(3)[["sst"]]
    starts = ["2020-01-30T00:15:10.000Z", "2020-01-30T23:40:00.000Z", "20200201T001000Z"]
    for i, start in enumerate(starts):
        day = whole.isel(time=i)
        day.to_netcdf(tmp_path / f"scalar{i}.nc")
        bare = day.drop_vars("time")
        bare.to_netcdf(tmp_path / f"named_{day.time.dt.strftime('%Y%m%d').item()}.nc")
        end = (pd.Timestamp(start) + pd.Timedelta(hours=26)).isoformat()
        bare = bare.assign_attrs(time_coverage_start=start, time_coverage_end=end)
        bare.assign(palette=(("rgb", "n"), np.eye(3))).to_netcdf(tmp_path / f"nasa{i}.nc")
    for pattern in ("scalar*", "named*", "nasa*"):
        xr.testing.assert_equal(open_archive(tmp_path / pattern).sst, whole.sst)
    assert open_archive(tmp_path / "nasa*").palette.dims == ("rgb", "n")


def test_calendar_and_bounds_survive(tmp_path):
    edges = xr.date_range("2001-02-28", periods=4, calendar="360_day", use_cftime=True).to_numpy()
    whole = cube(3).assign_coords(time=("time", edges[:-1], {"bounds": "time_bnds"}))
    whole["time_bnds"] = (("time", "nv"), np.c_[edges[:-1], edges[1:]])
    parts = days(whole)
    for i, part in enumerate(parts):
        part.time.encoding = {"units": f"days since 200{i}-01-01"}
    ds = open_archive(write(tmp_path, parts))
    ds.to_netcdf(tmp_path / "again.nc")
    xr.testing.assert_identical(xr.load_dataset(tmp_path / "again.nc"), whole)


SPOILED = {
    "another grid.*runs from 40.6": lambda ds: ds.assign_coords(lat=ds.lat + 0.5),
    "another grid.*has 3 values, not 4": lambda ds: ds.isel(lat=slice(3)),
    'no variable "sst"': lambda ds: ds.drop_vars("sst"),
    'gives "sst" in "K"': lambda ds: ds.assign(sst=ds.sst.assign_attrs(units="K")),
    "noleap calendar": lambda ds: ds.convert_calendar("noleap"),
    "repeats the time 2020-01-31": lambda ds: ds.assign_coords(time=cube().time[1:2]),
    "no time variable": lambda ds: ds.isel(time=0, drop=True),
}


@pytest.mark.parametrize("message", SPOILED)
def test_the_odd_file_is_named_or_skipped(tmp_path, message):
    parts = days(cube(3))
    write(tmp_path, [SPOILED[message](parts[0]), *parts[1:]])
    with pytest.raises(ValueError, match=rf"f9\.nc .*{message}.*skip_bad=True"):
        open_archive(tmp_path)
    with pytest.warns(UserWarning, match=r"Skipped 1 of 3 files: \S*f9\.nc"):
        ds = open_archive(tmp_path, skip_bad=True)
    xr.testing.assert_identical(ds, cube(3).isel(time=[1, 2]))


def test_the_odd_file_may_come_first_and_precision_is_no_fault(tmp_path):
    a, b, c = days(cube(3))
    paths = write(tmp_path, [a.isel(lon=[0]), b, c.assign_coords(lat=c.lat.astype("float32"))])
    with pytest.raises(ValueError, match=r"^\S*f9\.nc is on another grid[^;]*$"):
        open_archive(paths)


@pytest.mark.parametrize("form", ["NETCDF4", "NETCDF3_CLASSIC"])
@pytest.mark.parametrize("kept", [0, 100, -8])
def test_truncated_files_are_named(tmp_path, form, kept):
    paths = write(tmp_path, days(cube(2)), format=form)
    paths[1].write_bytes(paths[1].read_bytes()[:kept])
    with pytest.raises(ValueError, match=r"f8\.nc is truncated"):
        open_archive(paths)


def test_a_file_lost_after_opening_is_named(tmp_path):
    paths = write(tmp_path, days(cube(3)))
    ds = open_archive(paths)
    paths[1].unlink()
    with pytest.raises(OSError, match=r"can't be read from \S*f8\.nc"):
        ds.sst.compute()


def test_variables(tmp_path):
    a, b, c = days(cube(3))
    paths = write(tmp_path, [a, b, c.assign(ice=c.sst)])
    with pytest.warns(UserWarning, match="Left out ice"):
        open_archive(paths)
    assert list(open_archive(paths, variables="sst")) == ["sst", "sea"]
    with pytest.raises(ValueError, match=r'no variable "chl". It has .*sst'):
        open_archive(paths, variables=["chl"])
    with pytest.raises(FileNotFoundError, match="No file matches"):
        open_archive(tmp_path / "*.nc4")


def test_zarr(tmp_path):
    for i, part in enumerate([cube().isel(time=slice(2)), cube().isel(time=slice(2, 5))]):
        part.to_zarr(tmp_path / f"{i}.zarr", consolidated=False)
    xr.testing.assert_identical(open_archive(tmp_path / "*.zarr"), cube())
    assert open_archive(tmp_path / "1.zarr").sst.chunks == ((3,), (4,), (6,))


def test_months_since_stay_numbers(tmp_path):
    ds = cube(2).assign_coords(time=("time", [0.5, 1.5], {"units": "months since 1960-01-01"}))
    paths = write(tmp_path, days(ds))
    assert open_archive(paths).time.values.tolist() == [0.5, 1.5]
    assert open_archive(paths[1]).time.values.tolist() == [1.5]


def test_chunk_sizes():
    sizes = {"time": 1000, "y": 1000, "x": 1000}
    assert chunk_shape(sizes, {}, "time", 4) == {"time": 4, "y": 1000, "x": 1000}
    series = chunk_shape(sizes, {"time": 1000, "y": 10, "x": 10}, "time", 4)
    assert series == {"time": 1000, "y": 80, "x": 160}
    wide = chunk_shape({"time": 9, "y": 18000, "x": 36000}, {"y": 1000, "x": 2000}, "time", 4)
    assert wide == {"time": 2, "y": 1000, "x": 2000}
    globe = chunk_shape({"time": 9, "y": 4320, "x": 8640}, {"y": 44, "x": 87}, "time", 4)
    assert globe == {"time": 4, "y": 704, "x": 1392}
    assert time_chunks([1, 1, 1, 9, 2], 4) == (3, 4, 4, 3)


def test_real_files_open_alone(data_dir):
    for path in sorted(data_dir.glob("conventions/*.nc")):
        ds = open_archive(path)
        with netCDF4.Dataset(path) as file:
            assert set(file.variables) <= set(ds.variables)
    nasa = open_archive(data_dir / "conventions" / "A2016241*")
    assert nasa.poc.dims == ("time", "lat", "lon")
    assert nasa.time.values == np.datetime64("2016-08-28")
    assert nasa.poc.data.blocks[0, 0, 0].nbytes < 70e6


def mapped(ds, **projection):
    return ds.assign(sst=ds.sst.assign_attrs(grid_mapping="crs"), crs=((), 0, projection))


def packed_axis(ds, offset):
    return ds.assign_coords(lon=("lon", np.arange(6, dtype="i2"), {"add_offset": offset}))


def placed_in_2d(ds, shift):
    bare = ds.drop_vars(["lat", "lon"])
    return bare.assign_coords(
        TLAT=(("lat", "lon"), np.full((4, 6), shift), {"units": "degrees_north"})
    )


@pytest.mark.parametrize(
    ("place", "message"),
    [
        (packed_axis, '"lon" runs from'),
        (placed_in_2d, '"TLAT" runs from'),
        (lambda ds, k: mapped(ds, longitude_of_central_meridian=k), "longitude_of_central"),
        (lambda ds, k: mapped(ds, crs_wkt=f'PROJCS["UTM zone {k:g}N"]'), "its projection is"),
        (lambda ds, k: ds.assign_coords(depth=k), '"depth" runs from'),
        (
            lambda ds, k: ds.drop_vars(["lat", "lon"]).assign_attrs(geospatial_lat_min=k),
            "geospatial_lat_min",
        ),
    ],
)
def test_files_of_different_regions_are_not_stacked(tmp_path, place, message):
    parts = [place(day, k) for day, k in zip(days(cube(3)), (1.0, 1.0, 2.0), strict=True)]
    paths = write(tmp_path, parts)
    assert open_archive(paths[:2]).sizes["time"] == 2
    with pytest.raises(ValueError, match=f"f7.nc is on another grid: .*{message}"):
        open_archive(paths)


@pytest.mark.parametrize("years", [(2260, 2270), (1670, 1690)])
def test_dates_on_both_sides_of_numpys_limits(tmp_path, years):
    parts = []
    for year, calendar in zip(years, ("standard", "proleptic_gregorian"), strict=True):
        clock = {"units": f"days since {year}-01-01", "calendar": calendar, "bounds": "edges"}
        part = cube(2).assign_coords(time=("time", [0.0, 1], clock))
        parts.append(part.assign(edges=(("time", "nv"), [[0.0, 1], [1, 2]])))
    ds = open_archive(write(tmp_path, parts))
    assert ds.time.dt.year.values.tolist() == np.repeat(years, 2).tolist()
    assert (ds.edges[:, 0] == ds.time).all()


def test_ctrl_c_never_leaves_the_librarys_lock_held(tmp_path, monkeypatch):
    paths, acquire = write(tmp_path, days(cube(2))), SerializableLock.acquire

    def interrupted(lock, *args, **options):
        taken = acquire(lock, *args, **options)
        signal.raise_signal(signal.SIGINT)
        return taken

    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    with monkeypatch.context() as patch:
        for way_in in ("acquire", "__enter__"):  # which one depends on xarray's release
            patch.setattr(SerializableLock, way_in, interrupted)
        with pytest.raises(KeyboardInterrupt):
            open_archive(paths)
    signal.signal(signal.SIGINT, previous)
    assert not any(lock.locked() for lock in NETCDF4_PYTHON_LOCK.locks)
