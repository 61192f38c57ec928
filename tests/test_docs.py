"""The code in the README and the manual runs, page by page. So do the commands after a "$"."""

import re
import shlex
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

from xstpca.cli import main

ROOT = Path(__file__).parents[1]
PAGES = [
    page
    for page in (ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md")))
    if "```python" in page.read_text(encoding="utf-8")
]


def without_figures(text):
    return " ".join(re.sub(r"\d[\d.,]*", "0", text).split())


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.relative_to(ROOT).as_posix())
def test_page_runs(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    text = page.read_text(encoding="utf-8")
    blocks = re.findall(r"^```(python|console)\n(.*?)^```", text, re.M | re.S)
    assert blocks
    namespace = {}
    for language, block in blocks:
        if language == "python":
            exec(compile(block, str(page), "exec"), namespace)
            continue
        for line, shown in re.findall(r"^\$ xstpca (.*)\n((?:[^$].*\n)*)", block, re.M):
            capsys.readouterr()
            with warnings.catch_warnings(action="always", category=UserWarning):
                assert main(shlex.split(line)) == 0
            printed = without_figures("".join(capsys.readouterr()))
            assert printed.count("warning:") == shown.count("warning:")
            for row in shown.replace("...\n", "").splitlines():
                assert without_figures(row) in printed
    if f"img/{page.stem}.webp" in text:
        assert namespace["figure"].axes
    plt.close("all")
