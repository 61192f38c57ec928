"""Delimited or fixed-width text as columns of cells, read as a stream."""

from __future__ import annotations

import codecs
import csv
import io
import re
import warnings
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import AbstractContextManager
from functools import partial
from itertools import accumulate, count, islice, pairwise
from typing import IO

import numpy as np
import pandas as pd

from xstpca.io.tables.columns import categorical, narrowed
from xstpca.io.tables.names import bare_key
from xstpca.io.tables.producers import PRODUCERS
from xstpca.io.tables.sources import Source, likeliest_encoding, marked_encoding

# The header is sought in this many lines: room for long notes above it, at a bounded cost.
HEADER_SEARCH_LINES = 2000
# Likewise, the separator is judged on the start of each line, and the headings in its first cells.
_SEARCH_CHARACTERS = 50_000
_SEARCH_CELLS = 50
# Cells are Python strings until they become categories, so they are parsed this many at a time.
_BATCH_CELLS = 1_000_000
_BLOCK_CHARACTERS = 2**18
# A judgement: a cell of several lines with this many separators holds rows, and not a remark.
_ROW_SEPARATORS = 3
CODE_FENCE = re.compile(r"```\w*")  # of Markdown

_OpenText = Callable[[], AbstractContextManager[IO[str]]]


def read_delimited(
    source: Source, encoding: str | None, heading_keys: Collection[str]
) -> pd.DataFrame:
    """Bytes of an unknown code page become UNDECODED, which is an error only in cells in use."""
    marked = marked_encoding(source.head())

    def read(encoding: str, errors: str) -> pd.DataFrame:
        return _split(partial(source.open_text, encoding, errors), source, heading_keys)

    if encoding:
        try:
            codecs.lookup(encoding)
            return read(encoding, "strict")
        except LookupError:
            raise ValueError(f'"{encoding}" is not an encoding. Try "cp1252" or "utf-8".') from None
        except UnicodeError as error:
            raise ValueError(f"{source} is not in {encoding}: {error}.") from None
    try:
        return read(marked or "utf-8", "strict")
    except UnicodeDecodeError:
        return read(marked or likeliest_encoding(source), "replace")


def _split(open_text: _OpenText, source: Source, heading_keys: Collection[str]) -> pd.DataFrame:
    with open_text() as text:
        head = [_without_marks(line).rstrip("\n") for line in islice(text, HEADER_SEARCH_LINES)]
    lines = [line for line in head if line.strip() and not CODE_FENCE.fullmatch(line)]
    if not lines:
        raise ValueError(f"{source} is empty.")
    widths = _fixed_widths(lines[0])
    separator = "\t" if widths else _separator(lines, heading_keys)

    def parse(width: int) -> pd.DataFrame:
        with open_text() as text, warnings.catch_warnings():
            warnings.simplefilter("error", pd.errors.ParserWarning)
            return _parse(_blocks(text, widths), separator, width)

    try:
        cells = parse(len(widths) or 1 + max(line.count(separator) for line in lines))
    except (pd.errors.ParserError, pd.errors.ParserWarning):
        with open_text() as text:
            widest = 1 + max(line.count(separator) for line in text)
        try:
            # Twice the widest line leaves room for a row that a quoted line break cuts in two.
            cells = parse(2 * widest)
        except (pd.errors.ParserError, pd.errors.ParserWarning) as error:
            raise ValueError(
                f"{source} can't be split into columns; look for an unclosed quote ({error})."
            ) from None
    _check_quotes(cells, separator, source)
    return cells


def _without_marks(text: str) -> str:
    return text.replace("\x00", "").lstrip("\ufeff")


def _fixed_widths(first_line: str) -> Sequence[int]:
    """Those of the producer whose rows look like this one, if there is one."""
    for producer in PRODUCERS:
        if producer.widths and producer.begins_with(_cut(first_line, producer.widths)):
            return producer.widths
    return ()


def _cut(line: str, widths: Sequence[int]) -> list[str]:
    return [line[start:stop].strip() for start, stop in pairwise(accumulate(widths, initial=0))]


def _blocks(text: IO[str], widths: Sequence[int]) -> Iterator[str]:
    """The text piece by piece, with tabs between any columns of fixed ``widths``."""
    if widths:
        return ("\t".join(_cut(_without_marks(line), widths)) + "\n" for line in text)
    return map(_without_marks, iter(partial(text.read, _BLOCK_CHARACTERS), ""))


class _BlockReader(io.TextIOBase):
    """What pandas takes for a file."""

    def __init__(self, first_line: str, blocks: Iterator[str]) -> None:
        self._first_line = first_line
        self._blocks = filter(None, blocks)

    def read(self, size: int | None = -1) -> str:
        block = self._first_line + next(self._blocks, "")
        self._first_line = ""
        return block


def _parse(blocks: Iterator[str], separator: str, width: int) -> pd.DataFrame:
    # The first line sets the width: the file's own may be a title, narrower than the table.
    # A spare column catches the overflow that pandas would drop from the first row of a batch.
    first_line = separator.join(map(str, range(width + 1))) + "\n"
    batches = pd.read_csv(
        _BlockReader(first_line, blocks),
        sep=separator,
        dtype=object,  # as "category", pandas would turn 007 into 7
        chunksize=max(1, _BATCH_CELLS // width),
        low_memory=False,
        na_filter=False,
        index_col=False,
        skip_blank_lines=False,
        skipinitialspace=True,
    )
    columns = [_GrowingColumn() for _ in range(width + 1)]
    with batches:
        for batch in batches:
            for column, (_, texts) in zip(columns, batch.items(), strict=True):
                column.extend(texts.to_numpy())
    return pd.DataFrame({i: column.finish() for i, column in enumerate(columns)}, copy=False)


class _GrowingColumn:
    """It keeps each distinct text once, and a number for each cell."""

    def __init__(self) -> None:
        self._numbers: dict[str, int] = defaultdict(count().__next__)
        self._batches: list[np.ndarray] = []

    def extend(self, texts: np.ndarray) -> None:
        codes, labels = pd.factorize(texts)
        numbers = np.fromiter(map(self._numbers.__getitem__, labels), np.int64, len(labels))
        self._batches.append(narrowed(numbers, len(self._numbers))[codes])

    def finish(self) -> pd.Categorical:
        column = categorical(np.concatenate(self._batches), list(self._numbers))
        self._batches.clear()
        self._numbers.clear()
        return column


def _separator(lines: list[str], heading_keys: Collection[str]) -> str:
    """The separator that reveals the most headings, else that splits the most lines alike."""
    lines = [line[:_SEARCH_CHARACTERS] for line in lines]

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


def _check_quotes(cells: pd.DataFrame, separator: str, source: Source) -> None:
    """Two stray quotes would turn all the rows between them into one cell."""
    for _, column in cells.items():
        for text in [text for text in column.cat.categories.tolist() if "\n" in text]:
            if text.count(separator) >= _ROW_SEPARATORS and re.search(r"\n.*\d", text):
                raise ValueError(
                    f"{source}, line {(column == text).argmax() + 1}: a quote opens a cell that "
                    "swallows the next rows. Close or remove it."
                )
