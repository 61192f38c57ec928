"""Tables as CSV or Excel, in which a spreadsheet never takes text for a formula."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from xstpca.io.atomic import atomic_path
from xstpca.io.tables.cells import FORMULA_SIGNS, require_openpyxl

WORKBOOK_SUFFIX = ".xlsx"
_SEPARATORS = {".csv": ",", ".tsv": "\t"}
OUTPUT_SUFFIXES = (*_SEPARATORS, WORKBOOK_SUFFIX)
# Excel's limits, less the row of headings.
_MOST_SHEET_ROWS = 2**20 - 1
_MOST_SHEET_COLUMNS = 2**14
_NEGATIVE_NUMBER = re.compile(r"-[\d.,]*\d([eE][-+]?\d+)?")
# Numbers that a spreadsheet shows as they were written: no leading zero, and not too long.
_HARMLESS_NUMBER = re.compile(r"-?(0|[1-9]\d{0,10})(\.\d+)?|")
_NOT_IN_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")


def check_size(target: Path, n_rows: int, n_columns: int = 1) -> None:
    is_too_large = n_rows > _MOST_SHEET_ROWS or n_columns > _MOST_SHEET_COLUMNS
    if target.suffix.lower() == WORKBOOK_SUFFIX and is_too_large:
        raise ValueError(
            f"The table has {n_rows:,} rows, and an Excel sheet holds at most {_MOST_SHEET_ROWS:,} "
            f"rows and {_MOST_SHEET_COLUMNS:,} columns. End the output in .csv or .nc."
        )


def write_table(
    target: Path, blocks: Iterable[pd.DataFrame], notes: Mapping[str, str], overwrite: bool
) -> None:
    """The `blocks` of rows one below the other. A workbook has the `notes` on a second sheet."""
    suffix = target.suffix.lower()
    with atomic_path(target, overwrite) as draft:
        if suffix == WORKBOOK_SUFFIX:
            _write_workbook(draft, blocks, notes)
        else:
            _write_text(draft, blocks, _SEPARATORS[suffix])


def protected(text: str) -> str:
    """With an apostrophe before what a spreadsheet would run. `cells.unprotected` undoes it."""
    looks_like_formula = text.startswith(FORMULA_SIGNS) or text.lstrip().startswith(FORMULA_SIGNS)
    return f"'{text}" if looks_like_formula and not _NEGATIVE_NUMBER.fullmatch(text) else text


def _write_text(path: Path, blocks: Iterable[pd.DataFrame], separator: str) -> None:
    with path.open("w", encoding="utf-8", newline="") as stream:
        for number, block in enumerate(blocks):
            texts = pd.DataFrame({name: _for_text(column) for name, column in block.items()})
            headings = [protected(str(name)) for name in block.columns]
            if number == 0 and not _is_ascii(block):
                stream.write("\ufeff")  # without which Excel takes the file for a code page
            texts.to_csv(stream, sep=separator, index=False, header=number == 0 and headings)


def _is_ascii(block: pd.DataFrame) -> bool:
    """Of the whole table: a categorical column knows its texts in all blocks."""
    labels = [block.columns, *(c.cat.categories for _, c in block.items() if _has_labels(c))]
    return all(str(label).isascii() for column in labels for label in column)


def _has_labels(column: pd.Series) -> bool:
    return isinstance(column.dtype, pd.CategoricalDtype)


def _for_text(column: pd.Series) -> np.ndarray:
    if not _has_labels(column):
        return column.to_numpy()
    labels = column.cat.categories
    used, codes = np.unique(column.array.codes, return_inverse=True)
    if isinstance(labels, pd.DatetimeIndex):
        has_hours = (labels != labels.normalize()).any()
        texts = labels[used].strftime("%Y-%m-%d %H:%M:%S" if has_hours else "%Y-%m-%d").tolist()
    else:
        texts = [protected(str(label)) for label in labels[used]]
    return np.where(used < 0, "", np.array(texts, dtype=object))[codes]


def _write_workbook(path: Path, blocks: Iterable[pd.DataFrame], notes: Mapping[str, str]) -> None:
    book = require_openpyxl().Workbook(write_only=True)
    sheet = book.create_sheet("data")
    sheet.freeze_panes = "A2"
    for number, block in enumerate(blocks):
        if number == 0:
            sheet.append(list(_cells(sheet, map(str, block.columns))))
        for row in zip(*(_for_workbook(column) for _, column in block.items()), strict=True):
            sheet.append(list(_cells(sheet, row)))
    about = book.create_sheet("about")
    for row in [("Column", "Holds"), *notes.items()]:
        about.append(list(_cells(about, row)))
    book.save(path)


def _cells(sheet: Any, values: Iterable[object]) -> Iterator[object]:
    from openpyxl.cell import WriteOnlyCell

    for value in values:
        if isinstance(value, str) and value:
            cell = WriteOnlyCell(sheet, _NOT_IN_XML.sub("", value))
            cell.data_type = "s"
            cell.quotePrefix = value.startswith(FORMULA_SIGNS)  # it stays text when edited, too
            yield cell
        else:
            yield None if value == "" or pd.isna(value) else value


def _for_workbook(column: pd.Series) -> list:
    if not _has_labels(column):
        # Through text, single precision keeps its short spelling.
        is_single = column.dtype == np.float32
        return (column.to_numpy().astype(str).astype(float) if is_single else column).tolist()
    labels = column.cat.categories
    if isinstance(labels, pd.DatetimeIndex):
        has_hours = (labels != labels.normalize()).any()
        values = list(labels.tz_localize(None).to_pydatetime() if has_hours else labels.date)
    else:
        values = _as_numbers(list(map(str, labels)))
    return np.array([*values, None], dtype=object)[column.array.codes].tolist()


def _as_numbers(texts: list[str]) -> list:
    """Numbers, if all the texts are, and none is lost by it; as 007 or 1.10 beside 1.1 would be."""
    if not all(map(_HARMLESS_NUMBER.fullmatch, texts)):
        return texts
    numbers = [float(text) if text else None for text in texts]
    return numbers if len(set(numbers)) == len(texts) else texts
