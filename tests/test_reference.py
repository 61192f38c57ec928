"""The reference tells every public call and argument, and its examples run."""

import doctest
import pkgutil
import runpy
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import xstpca
from xstpca._options import MethodOptions

DOCS = Path(__file__).parents[1] / "docs"
HOOK = runpy.run_path(str(DOCS / "tools" / "reference.py"))
Entry = HOOK["Entry"]
DIRECTIVES = [
    directive
    for page in sorted((DOCS / "reference").glob("*.md"))
    for directive in HOOK["DIRECTIVE"].findall(page.read_text(encoding="utf-8"))
]
every_directive = pytest.mark.parametrize("directive", DIRECTIVES, ids=lambda d: d[1])


def described(entry, title="Parameters"):
    items = HOOK["items"](entry.sections.get(title, ""))
    heads = [head.partition(" : ")[0] for head, text in items if text]
    return {name.lstrip("*") for head in heads for name in head.split(", ")}


def test_every_public_name_is_there():
    subjects = [pkgutil.resolve_name(path) for path, *_ in DIRECTIVES]
    assert [name for name in xstpca.__all__ if getattr(xstpca, name) not in subjects] == []


@every_directive
def test_every_argument_is_described_and_no_other(directive):
    for entry in HOOK["entries"](*directive):
        if entry.arguments is None:
            continue
        names = {argument.name for argument in entry.arguments}
        if "method_options" in names:
            names.remove("method_options")
            assert described(entry, "Other Parameters") == MethodOptions.__optional_keys__
        shared = set() if entry.owner is None else described(Entry("", entry.owner))
        assert names - shared <= described(entry) <= names, entry.name


@every_directive
def test_every_call_has_an_example_that_runs(directive, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = "\n".join(entry.sections["Examples"] for entry in HOOK["entries"](*directive))
    examples = doctest.DocTestParser().get_doctest(text, {}, directive[1], None, 0)
    n_failed, n_run = doctest.DocTestRunner().run(examples)
    plt.close("all")
    assert n_run > 0
    assert n_failed == 0
