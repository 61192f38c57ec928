"""Columns of packed numerals, against `float` and against the reading of each text on its own."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from xstpca.io.tables import delimited, splitter
from xstpca.io.tables.numeral_kernel import numeral_values
from xstpca.io.tables.packed import PackedTexts

NUMERALS = [repr(value) for value in np.random.default_rng(0).normal(0, 20, 24).tolist()]
NUMERALS[10:16] = ["1.5e-07", "-2.25E+3", "-0.0", "007.50", "-999.0", "-999.0"]


def table(*last_cells, mark="."):
    cells = [*(text.replace(".", mark) for text in NUMERALS), *last_cells]
    rows = [
        f"{k % 2:03};2020-01-{k // 2 + 1:02};{cell};{-1 if k == 20 else 1}"
        for k, cell in enumerate(cells)
    ]
    return "\n".join(["site;date;pm;validity", *rows, ""])


def numerals_under(heading):
    """In the first column, and with two rows for each site and date."""
    rows = [f"{k + 10}.25;A;2020-01-{k // 2 + 1:02};{text}" for k, text in enumerate(NUMERALS)]
    return "\n".join([f"{heading};site;date;pm", *rows])


def pack_early(monkeypatch):
    monkeypatch.setattr(splitter, "_FEWEST_TEXTS_TO_PACK", 3)
    monkeypatch.setattr(splitter, "_BATCH_CELLS", 32)
    monkeypatch.setattr(delimited, "_PART_BYTES", 100)
    monkeypatch.setattr(delimited, "core_count", lambda: 2)


def outcome(read, text, options):
    """All that a user sees: the dataset and the warnings, or the error."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            ds = read(text, **options)
        except ValueError as error:
            return str(error)
    values = {name: repr(variable.values.tolist()) for name, variable in ds.variables.items()}
    return ds.to_dict(data=False), values, [str(warning.message) for warning in caught]


CASES = {
    "odd cells": (table("<0.5", "", "NA", "ND", '" 1.25"', '"2.75"', "1.234", "1e5", "5.5-"), {}),
    "commas": (table("1,234", "1.234", "1.234,5", mark=","), {}),
    "both marks": (table("1,25"), {}),
    "open mark": (table("1,25", "1,234"), {}),
    "chosen mark": (table("1,234"), {"decimal": "."}),
    "wrong mark": (table("1,25"), {"decimal": "."}),
    "text": (table("1.25", "calm"), {}),
    "too large": (table("1.5e999"), {}),
    "gap numbers": (table("0.0", "off"), {"missing": ["0.0", "off", 7.5]}),
    "gap texts": (table(mark=","), {"missing": ["-999,0"]}),
    "second header": (table() + "site;date;pm;validity\nTotal;;1.25;\n", {}),
    "no heading": (table().replace("pm", "", 1), {}),
    "codes": (numerals_under("code"), {"columns": {"station": "code"}}),
    "depths": (numerals_under("depth"), {"columns": {"value": "pm"}}),
    "positions": ("lat;lon;pm\n" + "".join(f"4.{k}5;{k}.25;{k}.5\n" for k in range(20)), {}),
}


@pytest.mark.parametrize(("text", "options"), CASES.values(), ids=CASES)
def test_packing_does_not_change_the_reading(read, monkeypatch, text, options):
    expected = outcome(read, text, options)
    pack_early(monkeypatch)
    assert outcome(read, text, options) == expected


def test_only_numerals_are_packed_and_all_texts_are_kept(monkeypatch):
    pack_early(monkeypatch)
    numerals = ["0.5", "-1,25", "1234.567", "1.5e-07", "1.5E7"]
    others = ["007", "1.234", "1.", ".5", "-", "1.5e", "1.5e-", "1.5e100", "1.2.3", "0." + "1" * 31]
    reader = splitter.Splitter(";", 1)
    reader.read(["\n".join(others + numerals + others).encode()])
    column = reader.cells("utf-8")[0]
    assert isinstance(column, PackedTexts)
    assert [text.decode() for text in column.numerals if text] == numerals
    assert np.asarray(column).tolist() == others + numerals + others


def test_values_are_rounded_as_float_rounds_them():
    rng = np.random.default_rng(0)
    numbers = rng.normal(size=5000) * 10.0 ** rng.integers(-95, 95, 5000)
    texts = [f"{number:.{digits}e}" for number in numbers for digits in (2, 15, 16, 17, 18)]
    texts += [f"{number:.{digits}f}" for number in rng.gamma(3, 6, 5000) for digits in (6, 16)]
    ties = [f"{2**53 + k}.0" for k in range(1, 9, 2)] + [f"{2**52 + k}.5" for k in range(4)]
    texts += [*ties, "1.0e23", "-0.0", "0." + "0" * 25 + "1"]
    expected = np.array([float(text) for text in texts])
    values = numeral_values(np.array(texts, "S"))
    assert_array_equal(values.view(np.int64), expected.view(np.int64))
