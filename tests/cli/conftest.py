import pytest

import xstpca
from xstpca.cli import main


@pytest.fixture(scope="session")
def lake():
    return xstpca.datasets.lake(2, 16).drop_vars("truth")


@pytest.fixture
def folder(tmp_path, monkeypatch, lake):
    """A working folder with the lake as in/00.nc, in/01.nc and so on."""
    monkeypatch.chdir(tmp_path)
    (tmp_path / "in").mkdir()
    for k in range(6):
        lake.isel(time=slice(4 * k, 4 * k + 4)).to_netcdf(tmp_path / "in" / f"{k:02}.nc")
    return tmp_path


@pytest.fixture
def command(capsys):
    """Runs a command line and returns its status, output and error output."""

    def command(line):
        try:
            status = main(line.split())
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    return command
