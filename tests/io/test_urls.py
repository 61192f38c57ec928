"""Archives behind fsspec's URLs, here in its memory."""

import fsspec
import pytest
import xarray as xr

import xstpca
from tests.cubes import cloudy_cube
from xstpca.cli import main

DATA = cloudy_cube(n_steps=12, n_rows=40, n_columns=60)[0].rename("sst").assign_attrs(units="K")
PACKED = {"dtype": "int16", "scale_factor": 0.01, "_FillValue": -999, "zlib": True}
QUICK = "--method pca --n-modes 2 --option impute_modes=2 --no-local"


@pytest.fixture
def memory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    filesystem = fsspec.filesystem("memory")
    filesystem.mkdir("bucket")
    yield filesystem
    filesystem.rm("bucket", recursive=True)


def upload(memory, **options):
    for k in range(3):
        DATA[4 * k : 4 * k + 4].to_netcdf(f"{k}.nc", **options)
        memory.put(f"{k}.nc", f"bucket/sst/{k}.nc")


@pytest.mark.parametrize(
    "options", [{}, {"encoding": {"sst": PACKED}}, {"format": "NETCDF3_CLASSIC"}]
)
def test_files_open_as_they_do_on_disk(memory, options, tmp_path):
    upload(memory, **options)
    expected = xstpca.open_archive("*.nc")
    listed = [f"memory://bucket/sst/{k}.nc" for k in (2, 0, 1)]
    for urls in ("memory://bucket/sst/*.nc", "memory://bucket/sst", listed, f"file://{tmp_path}"):
        found = xstpca.open_archive(urls)
        assert found.sst.chunks is not None
        xr.testing.assert_identical(found, expected)
    xr.testing.assert_identical(xstpca.open_archive(listed[1]), xstpca.open_archive("0.nc"))


def test_a_zarr_store(memory):
    DATA.to_zarr("memory://bucket/sst.zarr", consolidated=False)
    xr.testing.assert_equal(xstpca.open_archive("memory://bucket/sst.zarr").sst, DATA)


def test_the_command_fills_each_file(memory, capsys):
    upload(memory)
    assert main(f"fill memory://bucket/sst/*.nc --per-file -o out {QUICK}".split()) == 0
    assert main(f"fill *.nc -o local.cdf {QUICK}".split()) == 0
    xr.testing.assert_allclose(xstpca.open_archive("out").sst, xr.load_dataset("local.cdf").sst)
    assert main(["info", "memory://bucket/sst"]) == 0
    assert "sst" in capsys.readouterr().out


def test_what_cannot_be_opened_is_named(memory):
    upload(memory)
    memory.pipe("bucket/sst/3.nc", memory.cat("bucket/sst/2.nc")[:3000])
    with pytest.raises(ValueError, match=r"bucket/sst/3.nc is truncated"):
        xstpca.open_archive("memory://bucket/sst")
    with pytest.raises(FileNotFoundError, match="No file matches memory://bucket/other"):
        xstpca.open_archive("memory://bucket/other/*.nc")
    with pytest.raises(ValueError, match=r"nothing://a\.nc can't be opened"):
        xstpca.open_archive("nothing://a.nc")
    memory.pipe("bucket/table.csv", b"station,time,pm\n")
    with pytest.raises(ValueError, match="Download"):
        xstpca.read_stations("memory://bucket/table.csv")
