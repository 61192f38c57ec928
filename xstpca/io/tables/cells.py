"""A text file or a workbook as sheets of tidy text cells.

A sheet is a DataFrame of categorical columns indexed by line number, so that later steps parse
each distinct text once however long the table is.
"""

from __future__ import annotations

import codecs
import contextlib
import csv
import datetime
import gzip
import io
import re
import unicodedata
import warnings
import zipfile
import zlib
from collections import Counter
from collections.abc import Callable, Collection
from pathlib import Path

import numpy as np
import pandas as pd
from pandas.api.types import union_categoricals

from xstpca.io.tables.names import bare_key, listing

# The header is sought in this many lines: room for long notes above it, at a bounded cost.
HEADER_SEARCH_LINES = 2000
# Likewise, the separator is judged on the start of each line, and the headings in its first cells.
_SEARCH_CHARACTERS = 50_000
_SEARCH_CELLS = 50
# The bytes in which UTF-16 without a byte order mark is recognised by its zeros.
_SNIFFED_BYTES = 400
# Cells are Python strings until they become categories, so they are parsed this many at a time.
_BATCH_CELLS = 2_000_000
# A judgement: only a table of fewer columns than this is given spare ones, which cost memory.
_NARROW_WIDTH = 12
# A judgement: a cell of several lines with this many separators holds rows, and not a remark.
_ROW_SEPARATORS = 3

_ZIP_MAGIC = b"PK\x03\x04"  # also of .xlsx
_GZIP_MAGIC = b"\x1f\x8b"
_OLD_EXCEL_MAGIC = b"\xd0\xcf\x11\xe0"
_NETCDF_MAGICS = (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF")
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_INVISIBLE = re.compile("\x1b\\[[0-9;]*m|[\x00\x1a\u00ad\u200b\u200e\u200f\ufeff]")
# Full-width letters and digits, and the typographic minus, as their ASCII forms.
_TO_ASCII = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)} | {0x2212: ord("-")}
UNDECODED = "\ufffd"


def read_sheets(
    path: Path, encoding: str | None, heading_keys: Collection[str]
) -> dict[str, pd.DataFrame]:
    """The file's sheets by name ("" for a text file). `heading_keys` help to tell the separator."""
    raw = _unpack(path)
    if raw.startswith(_ZIP_MAGIC):
        return _read_workbook(raw, path)
    if raw.startswith(_OLD_EXCEL_MAGIC):
        raise ValueError(f"{path} is an old or encrypted Excel file. Save it as .xlsx or CSV.")
    if raw.startswith(_NETCDF_MAGICS):
        raise ValueError(f"{path} is a NetCDF file, not a table. Open it with open_archive.")
    return {"": _split(_decode(raw, encoding, path), path, heading_keys)}


def recode(column: pd.Series, change: Callable[[str], str]) -> pd.Series:
    """A categorical column with `change` applied to each distinct text."""
    column = column.cat.remove_unused_categories()
    texts = [change(text) for text in column.cat.categories.tolist()]
    codes, labels = pd.factorize(np.array([*texts, ""], dtype=object))
    values = pd.Categorical.from_codes(codes[column.cat.codes.to_numpy()], labels)
    return pd.Series(values, index=column.index, name=column.name)


def _unpack(path: Path) -> bytes:
    if path.is_dir():
        raise ValueError(f"{path} is a folder. Name its tables, as in {path / '*.csv'}.")
    raw = path.read_bytes()
    try:
        if raw.startswith(_GZIP_MAGIC):
            return gzip.decompress(raw)
        if not raw.startswith(_ZIP_MAGIC):
            return raw
        with zipfile.ZipFile(io.BytesIO(raw)) as archive:
            names = [n for n in archive.namelist() if not re.search("^__MACOSX|/$", n)]
            if "[Content_Types].xml" in names:
                return raw
            if len(names) == 1:
                return archive.read(names[0])
    except (zipfile.BadZipFile, gzip.BadGzipFile, zlib.error, EOFError) as error:
        raise ValueError(f"{path} is truncated or damaged ({error}).") from None
    raise ValueError(f"{path} holds {listing(names, most=4)}. Give one table, as CSV or .xlsx.")


def _decode(raw: bytes, encoding: str | None, path: Path) -> str:
    """The text. Bytes of an unknown code page become UNDECODED, an error only in cells in use."""
    detected = next((name for mark, name in _BYTE_ORDER_MARKS if raw.startswith(mark)), None)
    head = raw[:_SNIFFED_BYTES]
    looks_like_utf16 = head.count(0) > len(head) // 3  # in ASCII text, half its bytes are zero
    if looks_like_utf16 and not (detected or encoding):
        detected = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        return raw.decode(encoding or detected or "utf-8")
    except LookupError:
        raise ValueError(f'"{encoding}" is not an encoding. Try "cp1252" or "utf-8".') from None
    except UnicodeDecodeError as error:
        if encoding:
            raise ValueError(f"{path} is not in {encoding}: {error}.") from None
    text = raw.decode(detected or "utf-8", errors="replace")
    if detected or len(re.findall(f"[^\x00-\x7f{UNDECODED}]", text)) > 2 * text.count(UNDECODED):
        return text  # Unicode with a stray byte
    western = raw.decode("cp1252", errors="replace")
    # Western text has lone accents among ASCII letters; other scripts come out as runs of them.
    is_western = not re.search("[^\x00-\x7f]{3}", western)
    return western if is_western else raw.decode("ascii", errors="replace")


def _split(text: str, path: Path, heading_keys: Collection[str]) -> pd.DataFrame:
    text = text.replace("\r\n", "\n").replace("\r", "\n").replace("\x00", "").lstrip("\ufeff")
    if not text.strip():
        raise ValueError(f"{path} is empty.")
    if "```" in text:  # the fences of a Markdown code block
        text = re.sub(r"(?m)^```\w*$", "", text)
    lines = text.split("\n")
    separator = _separator(lines[:HEADER_SEARCH_LINES], heading_keys)
    width = 1 + max(line.count(separator) for line in lines)
    del lines
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error", pd.errors.ParserWarning)
            cells = _parse(text, separator, width)
    except (pd.errors.ParserError, pd.errors.ParserWarning) as error:
        raise ValueError(
            f"{path} can't be split into columns; look for an unclosed quote ({error})."
        ) from None
    _check_quotes(cells, separator, path)
    return _tidy(cells)


def _parse(text: str, separator: str, width: int) -> pd.DataFrame:
    # The first line sets the width: the file's own may be a title, narrower than the table.
    # Twice the widest line leaves room for a row that a quoted line break cuts in two.
    if '"' in text and width < _NARROW_WIDTH:
        width *= 2
    first_line = separator.join(map(str, range(width + 1)))
    batches = pd.read_csv(
        io.BytesIO(f"{first_line}\n{text}".encode()),
        sep=separator,
        dtype=object,  # as "category", pandas would turn 007 into 7
        chunksize=max(1, _BATCH_CELLS // width),
        na_filter=False,
        index_col=False,
        skip_blank_lines=False,
        skipinitialspace=True,
    )
    with batches:
        frames = [batch.astype("category") for batch in batches]
    columns = {i: union_categoricals([frame[i] for frame in frames]) for i in frames[0].columns}
    return pd.DataFrame(columns)


def _separator(lines: list[str], heading_keys: Collection[str]) -> str:
    """The separator that reveals the most headings, else that splits the most lines alike."""
    lines = [line[:_SEARCH_CHARACTERS] for line in lines if line.strip()]

    def count_headings(row: list[str]) -> int:
        # Digits and signs sort up to "9", so this skips numbers and dates cheaply.
        words = {bare_key(cell) for cell in row[:_SEARCH_CELLS] if cell[:1] > "9"}
        return len(words.intersection(heading_keys))

    def merit(separator: str) -> tuple[int, int]:
        rows = [next(csv.reader([line], delimiter=separator)) for line in lines]
        rows = [row for row in rows if len(row) > 1]
        if not rows:
            return 0, 0
        n_headings = max(map(count_headings, rows))
        _, n_alike = Counter(map(len, rows)).most_common(1)[0]
        return n_headings, n_alike

    merits = {separator: merit(separator) for separator in "\t;|,"}
    best = max(merits, key=merits.__getitem__)
    n_headings, n_alike = merits[best]
    return best if n_headings or 2 * n_alike > len(lines) else " "


def _check_quotes(cells: pd.DataFrame, separator: str, path: Path) -> None:
    """Two stray quotes would turn all the rows between them into one cell."""
    for _, column in cells.items():
        for text in column.cat.categories.tolist():
            may_hold_rows = "\n" in text and text.count(separator) >= _ROW_SEPARATORS
            if may_hold_rows and re.search(r"\n.*\d", text):
                raise ValueError(
                    f"{path}, line {(column == text).argmax() + 1}: a quote opens a cell that "
                    "swallows the next rows. Close or remove it."
                )


def _read_workbook(raw: bytes, path: Path) -> dict[str, pd.DataFrame]:
    try:
        import openpyxl
    except ImportError:
        raise ImportError('Excel files need openpyxl: pip install "xstpca[excel]".') from None
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about styles and extensions, which hold no values
        try:
            book = openpyxl.load_workbook(io.BytesIO(raw), data_only=True)
        except (KeyError, OSError, ValueError, SyntaxError, zipfile.BadZipFile) as error:
            raise ValueError(f"{path} is not a readable Excel workbook ({error}).") from None
    sheets = {}
    for sheet in book.worksheets:
        rows = [[_cell_text(cell) for cell in row] for row in sheet.iter_rows()]
        for area in sheet.merged_cells.ranges:  # a merged cell's text holds for all its rows
            for row in rows[area.min_row : area.max_row]:
                row[area.min_col - 1] = rows[area.min_row - 1][area.min_col - 1]
        if sheet.sheet_state == "visible" and any(map(any, rows)):
            sheets[sheet.title] = _tidy(pd.DataFrame(rows).astype("category"))
    if not sheets:
        raise ValueError(f"{path} is empty.")
    return sheets


def _cell_text(cell: object) -> str:
    value = getattr(cell, "value", None)
    number_format = getattr(cell, "number_format", "")
    if value is None:
        return ""
    if isinstance(value, datetime.datetime):
        return str(pd.Timestamp(value).round("s"))
    if isinstance(value, int) and re.fullmatch("00+", number_format):
        return str(value).zfill(len(number_format))
    if isinstance(value, float) and re.fullmatch(r"-?\d{1,3}\.\d{3}", repr(value)):
        return f"{value}0"  # a stored number is never a thousands group
    return str(value)


def _tidy(cells: pd.DataFrame) -> pd.DataFrame:
    columns = {i: recode(column, _clean) for i, (_, column) in enumerate(cells.items())}
    cells = pd.DataFrame({i: column for i, column in columns.items() if (column != "").any()})
    cells.index = cells.index + 1
    return cells[(cells != "").any(axis=1)]


def _clean(text: str) -> str:
    if not (text.isascii() and text.isprintable()):
        with contextlib.suppress(UnicodeError):
            text = text.encode("cp1252").decode("utf-8")  # UTF-8 once read as Windows text
        text = unicodedata.normalize("NFC", _INVISIBLE.sub("", text)).translate(_TO_ASCII)
    if text.startswith('="') and text.endswith('"'):  # keeps leading zeros from a spreadsheet
        text = text[2:-1]
    return " ".join(text.split())
