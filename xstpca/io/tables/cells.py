"""A text file, a workbook, a Parquet file or a DataFrame as sheets of text cells.

A sheet is a DataFrame of categorical columns, labelled by their place in the file and indexed by
line number, so that later steps parse each distinct text once however long the table is. In a
text file, a column of many different numerals is `PackedTexts` instead.
"""

from __future__ import annotations

import contextlib
import datetime
import io
import re
import unicodedata
import warnings
import zipfile
from collections.abc import Collection
from types import ModuleType

import numpy as np
import pandas as pd

from xstpca.io.tables.columns import (
    categorical,
    concatenated,
    constant,
    count_filled,
    is_filled,
    recode,
)
from xstpca.io.tables.delimited import CODE_FENCE, read_delimited
from xstpca.io.tables.packed import PackedTexts, condensed
from xstpca.io.tables.sources import ZIP_MAGIC, Source

# A spreadsheet runs a cell that begins with one of these, unless an apostrophe comes first.
FORMULA_SIGNS = ("=", "+", "-", "@", "\t", "\r")

_OLD_EXCEL_MAGIC = b"\xd0\xcf\x11\xe0"
_PARQUET_MAGIC = b"PAR1"
_NETCDF_MAGICS = (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF")
_INVISIBLE = re.compile("\x1b\\[[0-9;]*m|[\x00\x1a\u00ad\u200b\u200e\u200f\ufeff]")
# Full-width letters and digits, and the typographic minus, as their ASCII forms.
_TO_ASCII = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)} | {0x2212: ord("-")}
# In printable ASCII texts that are joined by bars, all that `clean` would change.
_UNTIDY = ("| ", " |", "  ", '|="', "|'", "|`")


def read_sheets(
    source: Source, encoding: str | None, heading_keys: Collection[str]
) -> dict[str, pd.DataFrame]:
    """The cells as they are written, by sheet name ("" unless the file is a workbook).

    `heading_keys` help to tell the separator.
    """
    head = source.head()
    if head.startswith(ZIP_MAGIC):
        sheets = _read_workbook(source)
    elif head.startswith(_PARQUET_MAGIC) and not head.isascii():
        sheets = {"": _read_parquet(source)}
    elif head.startswith(_OLD_EXCEL_MAGIC):
        raise ValueError(f"{source} is an old or encrypted Excel file. Save it as .xlsx or CSV.")
    elif head.startswith(_NETCDF_MAGICS):
        raise ValueError(f"{source} is a NetCDF file, not a table. Open it with open_archive.")
    else:
        sheets = {"": read_delimited(source, encoding, heading_keys)}
    for cells in sheets.values():
        cells.index = pd.RangeIndex(1, len(cells) + 1)
    return sheets


def as_texts(column: pd.Series) -> pd.Categorical:
    """A column of any type as the texts that stand for its values; "" where one is missing."""
    codes, values = pd.factorize(column)
    if values.dtype.kind == "M" and getattr(values, "tz", None) is None:
        texts = np.datetime_as_string(values.to_numpy(), "s").tolist()
        texts = [text.replace("T", " ") for text in texts]
    else:
        # An array keeps single precision, whose shortest spelling is the one that was meant.
        texts = list(map(_stored_text, values.to_numpy() if values.dtype.kind == "f" else values))
    return categorical(np.where(codes < 0, len(texts), codes), [*texts, ""])


def _stored_text(value: object) -> str:
    text = str(value)
    if not isinstance(value, str) and re.fullmatch(r"-?\d{1,3}\.\d{3}", text):
        return f"{text}0"  # a stored number is never a thousands group
    return text


def _read_parquet(source: Source) -> pd.DataFrame:
    try:
        import pyarrow
        import pyarrow.parquet
    except ImportError:
        raise ImportError('Parquet files need pyarrow: pip install "xstpca[parquet]".') from None
    columns = {}
    try:
        file = pyarrow.parquet.ParquetFile(pyarrow.BufferReader(source.read()))
        for i, name in enumerate(file.schema_arrow.names):
            stored = file.read([name]).column(0)
            if pyarrow.types.is_decimal(stored.type):  # through text, as a direct cast is inexact
                stored = stored.cast(pyarrow.string()).cast(pyarrow.float64())
            elif pyarrow.types.is_nested(stored.type):
                stored = pyarrow.array(map(str, stored.to_pylist()), pyarrow.string())
            heading = "index" if name.startswith("__index_level_") else name
            columns[i] = concatenated([constant(heading, 1), as_texts(stored.to_pandas())])
    except (pyarrow.ArrowException, OSError) as error:
        raise ValueError(f"{source} is not a readable Parquet file ({error}).") from None
    return pd.DataFrame(columns)


def require_openpyxl() -> ModuleType:
    try:
        import openpyxl
    except ImportError:
        raise ImportError('Excel files need openpyxl: pip install "xstpca[excel]".') from None
    return openpyxl


def _read_workbook(source: Source) -> dict[str, pd.DataFrame]:
    openpyxl = require_openpyxl()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about styles and extensions, which hold no values
        try:
            book = openpyxl.load_workbook(io.BytesIO(source.read()), data_only=True)
        except (KeyError, OSError, ValueError, SyntaxError, zipfile.BadZipFile) as error:
            raise ValueError(f"{source} is not a readable Excel workbook ({error}).") from None
    sheets = {}
    for sheet in book.worksheets:
        rows = [[_cell_text(cell) for cell in row] for row in sheet.iter_rows()]
        for area in sheet.merged_cells.ranges:  # a merged cell's text holds for all its rows
            for row in rows[area.min_row : area.max_row]:
                row[area.min_col - 1] = rows[area.min_row - 1][area.min_col - 1]
        if sheet.sheet_state == "visible" and any(map(any, rows)):
            sheets[sheet.title] = pd.DataFrame(rows).astype("category")
    if not sheets:
        raise ValueError(f"{source} is empty.")
    return sheets


def _cell_text(cell: object) -> str:
    value = getattr(cell, "value", None)
    number_format = getattr(cell, "number_format", "")
    if value is None:
        return ""
    if isinstance(value, datetime.datetime):
        return str(pd.Timestamp(value).round("s"))
    if isinstance(value, datetime.timedelta):  # as 24:00 is stored
        minutes, seconds = divmod(round(value.total_seconds()), 60)
        return f"{minutes // 60:02}:{minutes % 60:02}:{seconds:02}"
    if isinstance(value, int) and re.fullmatch("00+", number_format):
        return str(value).zfill(len(number_format))
    return _stored_text(value)


def tidy(cells: pd.DataFrame) -> pd.DataFrame:
    """Clean texts, without empty rows or columns."""
    columns = {i: cleaned(column) for i, column in cells.items()}
    columns = {i: column for i, column in columns.items() if is_filled(column).any()}
    cells = pd.DataFrame(columns, copy=False)
    has_text = count_filled(cells) > 0
    return cells if has_text.all() else cells[has_text]


def cleaned(column: pd.Series) -> pd.Series:
    if isinstance(column.array, PackedTexts):  # whose numerals are clean
        texts = PackedTexts(cleaned(condensed(column)).array, column.array.numerals)
        return pd.Series(texts, index=column.index, name=column.name, copy=False)
    joined = "|".join(["", *column.cat.categories.tolist(), ""])
    is_clean = joined.isascii() and joined.isprintable()
    if is_clean and not any(sign in joined for sign in _UNTIDY):
        return column
    return recode(column, clean)


def clean(text: str) -> str:
    if not (text.isascii() and text.isprintable()):
        with contextlib.suppress(UnicodeError):
            text = text.encode("cp1252").decode("utf-8")  # UTF-8 once read as Windows text
        text = unicodedata.normalize("NFC", _INVISIBLE.sub("", text)).translate(_TO_ASCII)
    return "" if CODE_FENCE.fullmatch(text) else " ".join(unprotected(text).split())


def unprotected(text: str) -> str:
    """Without what keeps a spreadsheet from taking the text for a number or a formula."""
    if text.startswith('="') and text.endswith('"'):
        return text[2:-1]
    return text[1:] if text.startswith("'") and text[1:].startswith(FORMULA_SIGNS) else text
