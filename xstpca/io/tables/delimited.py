"""Delimited or fixed-width text as columns of cells, read as a stream."""

from __future__ import annotations

import codecs
import csv
import re
from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Sequence
from functools import partial
from itertools import accumulate, islice, pairwise
from typing import TYPE_CHECKING

import pandas as pd

from xstpca._machine import core_count
from xstpca._runtime import in_parallel
from xstpca.io.tables.columns import concatenated, constant
from xstpca.io.tables.names import bare_key
from xstpca.io.tables.packed import condensed
from xstpca.io.tables.producers import PRODUCERS
from xstpca.io.tables.sources import Source, likeliest_encoding, marked_encoding

if TYPE_CHECKING:
    from xstpca.io.tables.splitter import Splitter

# The header is sought in this many lines: room for long notes above it, at a bounded cost.
HEADER_SEARCH_LINES = 2000
# Likewise, the separator is judged on the start of each line, and the headings in its first cells.
_SEARCH_CHARACTERS = 50_000
_SEARCH_CELLS = 50
_BLOCK_BYTES = 2**21
# A judgement: a part of a file this large is worth a thread of its own.
_PART_BYTES = 2**24
# Each part keeps its own copy of the distinct texts.
_MOST_PARTS = 4
# A judgement: a cell of several lines with this many separators holds rows, and not a remark.
_ROW_SEPARATORS = 3
CODE_FENCE = re.compile(r"```\w*")  # of Markdown


def read_delimited(
    source: Source, encoding: str | None, heading_keys: Collection[str]
) -> pd.DataFrame:
    """Bytes of an unknown code page become UNDECODED, which is an error only in cells in use."""
    try:
        codecs.lookup(encoding or "utf-8")
    except LookupError:
        raise ValueError(f'"{encoding}" is not an encoding. Try "cp1252" or "utf-8".') from None
    errors = "strict" if encoding else "replace"
    try:
        return _split(source, encoding or marked_encoding(source.head()), errors, heading_keys)
    except UnicodeError as error:
        raise ValueError(f"{source} is not in {encoding}: {error}.") from None


def _split(
    source: Source, encoding: str | None, errors: str, heading_keys: Collection[str]
) -> pd.DataFrame:
    with source.open_text(encoding or "utf-8", errors) as text:
        head = [
            line.replace("\0", "").strip("\ufeff\n") for line in islice(text, HEADER_SEARCH_LINES)
        ]
    lines = [line for line in head if line.strip() and not CODE_FENCE.fullmatch(line)]
    if not lines:
        raise ValueError(f"{source} is empty.")
    widths = _fixed_widths(lines[0])
    separator = "\t" if widths else _separator(lines, heading_keys)
    width = 1 + lines[-1].count(separator)
    is_transcoded = bool(encoding or widths)
    splitters = [] if is_transcoded else _read_in_parts(source, separator, width)
    if not splitters:
        splitters = [_read(_blocks(source, encoding, errors, widths), separator, width)]
        if not splitters[0].is_complete:
            raise ValueError(_swallowed_rows(source, splitters[0].n_rows + 1))
    raw = b"".join(splitter.text_bytes() for splitter in splitters)
    cells = _joined(splitters, "utf-8" if is_transcoded else likeliest_encoding(raw))
    if b"\n" in raw or b"\r" in raw:
        _check_quotes(cells, separator, source)
    return cells


def _read(blocks: Iterable[bytes], separator: str, width: int) -> Splitter:
    from xstpca.io.tables.splitter import Splitter  # with numba, which is slow to import

    splitter = Splitter(separator, width)
    splitter.read(blocks)
    return splitter


def _read_in_parts(source: Source, separator: str, width: int) -> list[Splitter]:
    """Side by side. Nothing if the file is small or packed, or a part ends within quotes."""
    size = source.path.stat().st_size
    n_parts = min(core_count(), size // _PART_BYTES, _MOST_PARTS)
    if n_parts < 2 or source.is_packed():
        return []
    edges = [0]
    with source.open() as stream:
        for part in range(1, n_parts):
            edges.append(stream.seek(size * part // n_parts) + len(stream.readline()))

    def blocks(start: int, stop: int) -> Iterator[bytes]:
        with source.open() as stream:
            stream.seek(start)
            for position in range(start, stop, _BLOCK_BYTES):
                yield stream.read(min(_BLOCK_BYTES, stop - position))

    spans = list(pairwise([*edges, size]))
    splitters = in_parallel(lambda span: _read(blocks(*span), separator, width), spans)
    return splitters if all(splitter.is_complete for splitter in splitters) else []


def _joined(splitters: list[Splitter], encoding: str) -> pd.DataFrame:
    parts = [(splitter.cells(encoding), splitter.n_rows) for splitter in splitters]
    columns = {}
    for place in sorted({place for cells, _ in parts for place in cells}):
        columns[place] = concatenated(
            [
                cells.pop(place) if place in cells else constant("", n_rows)
                for cells, n_rows in parts
            ]
        )
    return pd.DataFrame(columns, copy=False)


def _fixed_widths(first_line: str) -> Sequence[int]:
    """Those of the producer whose rows look like this one, if there is one."""
    for producer in PRODUCERS:
        if producer.widths and producer.begins_with(_cut(first_line, producer.widths)):
            return producer.widths
    return ()


def _cut(line: str, widths: Sequence[int]) -> list[str]:
    return [line[start:stop].strip() for start, stop in pairwise(accumulate(widths, initial=0))]


def _blocks(
    source: Source, encoding: str | None, errors: str, widths: Sequence[int]
) -> Iterator[bytes]:
    """The bytes: in UTF-8 if their `encoding` is known, with tabs between columns of `widths`."""
    if not (encoding or widths):
        with source.open() as stream:
            yield from iter(partial(stream.read, _BLOCK_BYTES), b"")
        return
    with source.open_text(encoding or "utf-8", errors) as text:
        while lines := text.readlines(_BLOCK_BYTES):
            if widths:
                lines = ["\t".join(_cut(line, widths)) + "\n" for line in lines]
            yield "".join(lines).lstrip("\ufeff").encode()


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
        for text in condensed(column).cat.categories.tolist():
            if text.count(separator) >= _ROW_SEPARATORS and re.search(r"[\r\n].*\d", text):
                raise ValueError(_swallowed_rows(source, (column == text).argmax() + 1))


def _swallowed_rows(source: Source, line: int) -> str:
    return (
        f"{source}, line {line}: a quote opens a cell that swallows the next rows. Close or "
        "remove it."
    )
