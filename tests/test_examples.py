"""The examples run on simulated data. The satellite cube, the notebook and the cluster example
are run beside the tests of the plots and of the command."""

import runpy
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

EXAMPLES = Path(__file__).parents[1] / "examples"


@pytest.mark.parametrize(
    ("script", "arguments", "expected"),
    [("multi_pollutant.py", ["--methods", "smc"], "smc"), ("station_trends.py", [], "fts")],
)
@pytest.mark.slow
def test_example_prints_and_draws(script, arguments, expected, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", [script, *arguments, "--output", str(tmp_path)])
    runpy.run_path(str(EXAMPLES / script), run_name="__main__")
    plt.close("all")
    assert expected in capsys.readouterr().out
    assert list(tmp_path.glob("*.png"))
