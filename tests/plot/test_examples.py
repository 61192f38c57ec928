import json
import runpy
import sys
from pathlib import Path

import nbformat
import pytest
import xarray as xr
from nbclient import NotebookClient

from xstpca import datasets

EXAMPLES = Path(__file__).parents[2] / "examples"


def test_the_satellite_example_fills_a_file(tmp_path, monkeypatch, capsys):
    ds = datasets.lake(n_years=2, size=14)
    ds.to_netcdf(tmp_path / "pond.nc")
    options = ["--var", "lswt", "--mask", "lake", "--output", str(tmp_path)]
    monkeypatch.setattr(sys, "argv", ["satellite_cube.py", str(tmp_path / "pond.nc"), *options])
    runpy.run_path(str(EXAMPLES / "satellite_cube.py"), run_name="__main__")
    assert "fpca model" in capsys.readouterr().out
    assert len(list(tmp_path.glob("pond*.png"))) == 7
    filled = xr.load_dataset(tmp_path / "pond_filled.nc")["lswt"]
    assert (filled.notnull() == (ds["lake"] == 1)).all()


@pytest.mark.slow
def test_the_tour_is_stored_clean_and_runs(tmp_path, monkeypatch):
    notebook = nbformat.read(EXAMPLES / "tour.ipynb", as_version=4)
    cells = [cell for cell in notebook.cells if cell.cell_type == "code"]
    assert not any(cell.outputs for cell in cells)
    kernel = tmp_path / "kernels" / "current"
    kernel.mkdir(parents=True)
    command = [sys.executable, "-m", "ipykernel_launcher", "-f", "{connection_file}"]
    spec = {"argv": command, "display_name": "current", "language": "python"}
    (kernel / "kernel.json").write_text(json.dumps(spec))
    for name in ("JUPYTER_PATH", "JUPYTER_RUNTIME_DIR", "IPYTHONDIR"):
        monkeypatch.setenv(name, str(tmp_path))
    monkeypatch.delenv("MPLBACKEND", raising=False)
    NotebookClient(notebook, kernel_name="current", timeout=600).execute(cwd=str(tmp_path))
    outputs = [output for cell in cells for output in cell.outputs]
    pictures = [own for own in outputs if "image/png" in own.get("data", {})]
    assert len(pictures) == sum(cell.source.count(".plot.") for cell in cells)
    assert not [own.text for own in outputs if "Warning" in own.get("text", "")]
