"""Files as their producers ship them, through `gaps`, `xstpca info` and `xstpca fill`."""

import netCDF4
import numpy as np
import pytest
import xarray as xr

import xstpca
from xstpca.cli import main

# The variable, and a part that is small enough to fill at once.
FILES = {
    "A2016241": ("poc", {"lat": slice(390, 420), "lon": slice(3960, 3990)}),
    "SS_AMSR2": ("sea_surface_temperature", {"nj": slice(480, 510), "ni": slice(60, 90)}),
    "TUW_ERS": ("sm", None),
    "example_huc": ("et", {}),
    "reduced": ("sst", {"lat": slice(20, 28)}),
    "tasmax": ("tasmax", {"y": slice(50, 75), "x": slice(50, 75)}),
    "tos_O1": ("tos", {"lat": slice(30, 34), "time": slice(12)}),
}


@pytest.fixture(params=FILES)
def case(request, data_dir):
    return next(data_dir.glob(f"conventions/{request.param}*")), *FILES[request.param]


def test_gaps_count_what_the_netcdf_library_masks(case, capsys):
    path, name, part = case
    part = part if name == "poc" else {}
    with netCDF4.Dataset(path) as file, xr.open_dataset(path) as ds:
        valid = file[name][tuple(part.values()) or ...].count()
        gaps = ds.isel(part).stpca.gaps(name)
    steps = gaps.by_time.size if "by_time" in gaps else 1
    assert (1 - gaps.overall) * gaps.domain.sum() * steps == pytest.approx(valid)
    if name != "poc":
        assert main(["info", str(path), "--var", name]) == 0
        share = 1 - valid / (gaps.domain.size * steps)
        assert f"{share:.1%} missing" in capsys.readouterr().out


def shifted_copies(ds, name):
    """Eight days of one scene, each a little warmer and moved along by a pixel."""
    day = np.timedelta64(1, "D") if ds.time.dtype.kind == "M" else np.timedelta64(1, "D").item()
    copies = []
    for k in range(8):
        copy = ds.assign_coords(time=ds.time.copy(data=ds.time.values + k * day))
        copy[name] = ds[name].copy(data=np.roll(ds[name].values, k, axis=-1) + 0.2 * k)
        copies.append(copy)
    return xr.concat(copies, "time", data_vars="minimal", coords="minimal", compat="override")


def test_fill(case, tmp_path):
    path, name, part = case
    ds = xstpca.open_archive(path, variables=name)
    if part is None:  # the first stations of the ragged file
        ds = ds.isel(gp=slice(12), obs=slice(int(ds.row_size[:12].sum()))).compute()
        ds[name][::7] = np.nan
    else:
        ds = ds.isel(part).compute()
        ds = shifted_copies(ds, name) if ds.sizes["time"] == 1 else ds
        ds[name].values[np.random.default_rng(0).random(ds[name].shape) < 0.2] = np.nan
    for variable in ds.variables.values():
        if "cf_role" in variable.attrs:  # xarray cannot write back its missing_value of ""
            variable.encoding = {}
        elif "_FillValue" not in variable.encoding and "missing_value" in variable.encoding:
            variable.encoding["_FillValue"] = variable.encoding["missing_value"]
    ds.to_netcdf(tmp_path / "in.nc")
    words = ["fill", str(tmp_path / "in.nc"), "--var", name, "--n-modes", "1", "--no-local", "-o"]
    assert main([*words, str(tmp_path / "out.nc")]) == 0
    given, result = xr.load_dataset(tmp_path / "in.nc"), xr.load_dataset(tmp_path / "out.nc")
    filled = result[name].where(result[f"{name}_filled"] == 1)
    assert filled.count() > 0
    assert abs(filled.mean() - given[name].mean()) < given[name].std()
    assert result[name].units == given[name].units
    with netCDF4.Dataset(tmp_path / "out.nc") as file:
        assert file[name][...].count() == result[name].count()
        for variable in file.variables.values():
            for key in {"bounds", "grid_mapping", "coordinates"} & set(variable.ncattrs()):
                assert set(variable.getncattr(key).split()) <= set(file.variables)
    if part is not None:
        assert result[name].dims == given[name].dims
        xr.testing.assert_equal(result[name].coords.to_dataset(), given[name].coords.to_dataset())
        kept = result[name].where(filled.isnull())
        np.testing.assert_array_equal(kept, given[name].where(kept.notnull()))
