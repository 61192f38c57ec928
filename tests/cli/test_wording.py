"""No message that the command can show gives its remedy in Python."""

import ast
import re
from pathlib import Path

import pytest

import xstpca
from xstpca.cli.messages import for_the_shell

PACKAGE = Path(xstpca.__file__).parent
# No command leads to these modules, or to these messages.
PYTHON_ONLY = re.compile(r"plot/|datasets/|cli/wording|model/(bootstrap|fts|summary)\.py")
UNREACHED = re.compile(
    r"Expected an xarray|needs a Dataset|must be a (DataArray|Dataset)|pass it as a DataFrame"
)
PYTHON = re.compile(
    r"(?<!--option )(?<![\w,=-])[a-z_]+=|\.\w+\(|\b[a-z_]{4,}\([\w\"]|\b(None|True|False)\b"
    r"|\b(DataArray|Dataset|DataFrame|xarray|pandas)\b"
)


def messages(path):
    """Texts of several words, with 1 for whatever is put into them; but no docstring or pattern."""
    nodes = list(ast.walk(ast.parse(path.read_text(encoding="utf-8"))))
    skipped = {node.value for node in nodes if isinstance(node, ast.Expr)}
    skipped |= {part for node in nodes if isinstance(node, ast.JoinedStr) for part in node.values}
    for node in nodes:
        if isinstance(node, ast.Constant | ast.JoinedStr) and node not in skipped:
            parts = node.values if isinstance(node, ast.JoinedStr) else [node]
            text = "".join(str(p.value) if isinstance(p, ast.Constant) else "1" for p in parts)
            if text.count(" ") > 3 and "(?" not in text and not UNREACHED.search(text):
                yield text


def test_no_python_is_left_in_the_librarys_messages():
    paths = [path for path in PACKAGE.rglob("*.py") if not PYTHON_ONLY.search(path.as_posix())]
    shown = [for_the_shell(text) for path in paths for text in messages(path)]
    assert len(shown) > 200
    assert [
        text for text in shown if PYTHON.search(re.sub(r"--(?!option)[\w-]+ \S+", "", text))
    ] == []


@pytest.mark.parametrize(
    ("message", "expected"),
    [
        (
            'Use flags={"code q": ["A", "R"]}, or flags=None.',
            "Use --flags 'code q=A,R', or --flags none.",
        ),
        ("n_modes must be at least 1.", "--n-modes must be at least 1."),
        (
            "Raise max_iter, or pass shrink=False.",
            "Raise --option max_iter, or pass --option shrink=false.",
        ),
        ('Drop those times, as with dropna("time", how="all").', "Drop those times."),
        ('"n_modes" has no unit_name.', '"n_modes" has no unit_name.'),
    ],
)
def test_advice_is_given_as_flags(message, expected):
    assert for_the_shell(message) == expected
