import importlib.util
import os
import re
import sys
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import xstpca
from xstpca.cli import per_file
from xstpca.cli.messages import for_the_shell
from xstpca.io.files import stack

QUICK = "--n-modes 2 --smoothing 1 --period none --no-local"
OPTIONS = {"n_modes": 2, "smoothing": 1, "period": None, "local": False}


@pytest.fixture(scope="module")
def expected(lake):
    return lake.stpca.fill(return_std=True, **OPTIONS)


def check(path, lake, expected):
    result = xstpca.open_archive(path).compute()
    np.testing.assert_allclose(result.lswt, expected[0], rtol=1e-6)
    np.testing.assert_allclose(result.lswt_std, expected[1], rtol=1e-3)
    np.testing.assert_array_equal(result.lswt_filled, lake.lswt.isnull() & expected[0].notnull())
    np.testing.assert_array_equal(result.lswt.where(result.lswt_filled == 0), lake.lswt)
    np.testing.assert_array_equal(result.time, lake.time)
    assert (result.lswt.dtype, result.lswt_std.units) == ("float32", "K")
    assert result.lswt.ancillary_variables == "lswt_std lswt_filled"
    assert (result.title, result.Conventions) == (lake.title, "CF-1.9")
    assert "xstpca fill" in result.history


@pytest.mark.parametrize(
    "output", ["out.nc", "out.zarr", "out --per-file", "out --per-file --format zarr"]
)
def test_fill(folder, command, lake, expected, output):
    status, _, errors = command(f"fill in/*.nc {QUICK} -o {output}")
    assert (status, errors) == (0, "")
    check(output.split()[0], lake, expected)
    assert not [*folder.glob(".*"), *folder.glob("out/.*")]


def test_fit_then_fill_reads_each_file_once(folder, command, lake, expected, monkeypatch):
    assert command(f"fit in --var lswt {QUICK} -o model.nc")[0] == 0
    assert xstpca.load("model.nc").params["n_modes"] == 2
    read, real = [], stack.read_raw
    monkeypatch.setattr(stack, "read_raw", lambda path, *a: read.append(path) or real(path, *a))
    assert command("fill in --model model.nc -o out.nc")[0] == 0
    assert len(read) == 6
    check("out.nc", lake, expected)


def test_an_interrupted_run_resumes_with_the_same_model(
    folder, command, lake, expected, monkeypatch
):
    line, real = f"fill in {QUICK} -o out --per-file", per_file.write

    def interrupt_the_second(*args, **options):
        if list(folder.glob("out/0*")):
            raise KeyboardInterrupt
        real(*args, **options)

    with monkeypatch.context() as patch:
        patch.setattr(per_file, "_MOST_FILES", 2)
        patch.setattr(per_file, "write", interrupt_the_second)
        assert command(line)[0] == 130
    stamp = Path("out/00.nc").stat().st_mtime_ns
    Path("out/.02.nc.0123abcd.part").touch()
    with monkeypatch.context() as patch:
        patch.setattr(sys.modules["xstpca.cli.fill"], "fitted", None)
        assert "Wrote 4 files to out (2 already there)" in command(line)[1]
    assert Path("out/00.nc").stat().st_mtime_ns == stamp
    assert sorted(os.listdir("out")) == sorted(os.listdir("in"))
    check("out", lake, expected)
    assert "not from a run with these inputs and options" in command(line + " --n-modes 1")[2]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("fill in -o in/00.nc --overwrite", "would replace the input"),
        ("fill in -o link.nc --overwrite", "would replace the input"),
        ("fill in -o in --per-file --overwrite", "would replace the input"),
        ("fill in --model old.nc -o old.nc --overwrite", "would replace the input"),
        ("fill in -o . --format zarr --overwrite", "is a folder"),
        ("fit in -o old.nc", "exists. Pass --overwrite"),
        ("fill in -o nowhere/out.nc", "does not exist"),
        ("fill none*.nc -o out.nc", "No file matches"),
        ("fill in old.nc -o out.nc", "old.nc is truncated.*--skip-bad"),
        ("fill in --var sst -o out.nc", 'No variable "sst"'),
        ("fill in --method eof -o out.nc", "No method 'eof'"),
        ("fill in --n-modes many -o out.nc", "--n-modes must be"),
        ("fill in --option colour=red -o out.nc", "has no option colour"),
        ("fill in --model in/00.nc -o out.nc", "not an xstpca model"),
        ("fill in --model old.nc --n-modes 2 -o out.nc", "--n-modes would be ignored"),
        ("fill in --day-first -o out.nc", "--day-first is for station tables"),
        ("fill in --memory-limit 2 -o out.nc", "such as 2GB"),
        ("fill in --workers 0 -o out.nc", "from 1 up"),
        ("fill in --dims time -o out.nc", "takes ROLE=NAME"),
        ("fill in -o out.csv", "NetCDF or Zarr"),
        ("fill in", "required: -o"),
    ],
)
def test_a_mistake_is_one_line_and_changes_nothing(folder, command, line, message):
    Path("old.nc").write_text("earlier work")
    os.link("in/01.nc", "link.nc")
    before = {path: path.stat().st_mtime_ns for path in folder.rglob("*.*")}
    status, _, errors = command(line)
    assert status in (1, 2)
    assert re.fullmatch(f"xstpca: error: .*{message}.*\n", errors)
    assert {path: path.stat().st_mtime_ns for path in folder.rglob("*.*")} == before


def test_a_failure_while_writing_keeps_the_earlier_output(folder, command, monkeypatch):
    def fail(*_):
        raise OSError("the disk went away")

    command(f"fit in {QUICK} -o model.nc")
    Path("out.nc").write_text("earlier work")
    monkeypatch.setattr(stack, "read_raw", fail)
    assert "the disk went away" in command("fill in --model model.nc -o out.nc --overwrite")[2]
    assert Path("out.nc").read_text() == "earlier work"
    assert not list(folder.glob(".*"))


def test_station_tables(tmp_path, monkeypatch, command):
    monkeypatch.chdir(tmp_path)
    rng = np.random.default_rng(0)
    rows = [
        f"{s:02},0{d}/01/2020,{s + d},{2 * s + d + rng.random():.2f}"
        for s in range(9)
        for d in (1, 2, 3)
    ]
    rows[4] = "01,02/01/2020,,4.5"
    Path("t.csv").write_text("\n".join(["site,date,a,b", *rows]))
    Path("s.csv").write_text(
        "\n".join(["site,lat,lon", *(f"{s:02},{s},{s % 3}" for s in range(9))])
    )
    assert "Pass --day-first or --month-first" in command("info t.csv --positions s.csv")[2]
    line = "t.csv --positions s.csv --day-first"
    assert "3.7% missing" in command(f"info {line}")[1]
    assert command(f"fill {line} --method pca --n-modes 1 --no-local -o out.nc")[0] == 0
    result = xr.load_dataset("out.nc")
    assert result.a_filled.sum() == result.a_filled.sel(station="01")[1] == 1
    assert 1 < result.a.sel(station="01")[1] < 5
    assert (result.featureType, result.b_std.count()) == ("timeSeries", 27)


def test_info(folder, command, lake):
    status, text, _ = command("info in")
    share = float(lake.stpca.gaps().overall)
    assert status == 0
    for fact in ("6 files", "2010-01-15 to 2011-12-15", "lat -6 to -4", f"{share:.1%} missing"):
        assert fact in text


@pytest.mark.parametrize(
    "name", ["", "demo", "info", "fit", "fill", "predict", "average", "validate"]
)
def test_help(command, name):
    status, text, _ = command(f"{name} --help")
    assert (status, text[:13]) == (0, "usage: xstpca")


def test_messages_name_flags():
    message = 'Pass dims={"time": "day"},\n  var="sea temp" or missing=[-999].'
    assert for_the_shell(message) == "Pass --dims time=day, --var 'sea temp' or --missing -999."


def test_demo_without_matplotlib(tmp_path, monkeypatch, command, lake):
    monkeypatch.chdir(tmp_path)
    Path("xstpca-demo").mkdir()
    small, find = xstpca.datasets.lake(4, 14), importlib.util.find_spec
    monkeypatch.setattr(xstpca.datasets, "lake", lambda: small)
    monkeypatch.setattr(
        importlib.util, "find_spec", lambda n, *a: None if n == "matplotlib" else find(n, *a)
    )
    status, text, errors = command("demo")
    ours, naive = map(float, re.findall(r"RMSE.* ([\d.]+) K\n", text)[-2:])
    assert (status, errors) == (0, "")
    assert ours < 0.6 * naive
    assert "xstpca[plot]" in text
    assert sorted(os.listdir("xstpca-demo-2")) == ["filled.nc", "lake.nc", "model.nc"]


def test_a_mask_that_every_daily_file_repeats_is_the_domain(folder, command, lake):
    for step in range(6):
        lake.isel(time=step).to_netcdf(f"day_{step}.nc")
    line = "fill day_*.nc --var lswt --mask lake --n-modes 1 --no-local -o"
    assert command(f"{line} filled.nc")[0] == 0
    assert (xr.load_dataset("filled.nc").lswt.notnull() == (lake.lake != 0)).all()
    lake.isel(time=3).assign(lake=lake.lake * 0).to_netcdf("day_3.nc")
    assert "may vary only along" in command(f"{line} other.nc")[2]


@pytest.mark.filterwarnings("default::UserWarning")
def test_a_model_in_place_of_data_and_a_folder_in_place_of_a_file_are_named(folder, command):
    assert command("fit in --var lswt --n-modes 1 --no-local -o model.nc")[0] == 0
    assert "model.nc is a model. Give data as INPUT" in command("fill model.nc -o filled.nc")[2]
    errors = command("fill in --model model.nc -o out/")[2]
    assert "one file, out. For a folder of them, pass --per-file" in errors


def test_predictions_from_a_grid_say_that_they_lack_the_local_field(folder, command):
    Path("buoy.csv").write_text("lon,lat\n30.0,-5.0\n")
    line = "predict in --var lswt --at buoy.csv --n-modes 1 --smoothing 1"
    assert "the smooth part alone" in command(f"{line} -o with.csv")[1]
    status, output, _ = command(f"{line} --no-local -o without.csv")
    assert status == 0
    assert "smooth part" not in output
