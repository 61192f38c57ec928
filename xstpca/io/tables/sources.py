"""The bytes of a table, packed or not, and the text that they stand for."""

from __future__ import annotations

import codecs
import gzip
import io
import re
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path, PurePath
from typing import IO, Any

from xstpca.io.tables.names import listing

ZIP_MAGIC = b"PK\x03\x04"  # also of .xlsx
UNDECODED = "\ufffd"
TABLE_SUFFIXES = (
    *(".csv", ".tsv", ".txt", ".tab", ".dat", ".dly", ".xlsx", ".xlsm", ".xls", ".parquet"),
    *(".zip", ".gz"),
)

_GZIP_MAGIC = b"\x1f\x8b"
# The bytes in which UTF-16 without a byte order mark is recognised by its zeros.
_SNIFFED_BYTES = 400
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)


@dataclass(frozen=True)
class Source:
    """A file, or one ``member`` of a zip file, which may be ``one_of_several``."""

    path: Path
    member: str | None = None
    one_of_several: bool = False

    def __str__(self) -> str:
        return f"{self.path}/{self.member}" if self.one_of_several else str(self.path)

    @property
    def stem(self) -> str:
        """The file's name without folders or endings."""
        name = PurePath(self.member or self.path)
        while name.suffix.lower() in TABLE_SUFFIXES:
            name = name.with_suffix("")
        return name.name

    @contextmanager
    def open(self) -> Iterator[IO[bytes]]:
        """The unpacked bytes."""
        with _naming_damage(self.path), ExitStack() as stack:
            stream: Any = stack.enter_context(self.path.open("rb"))
            if self.member is not None:
                archive = stack.enter_context(zipfile.ZipFile(stream))
                stream = stack.enter_context(archive.open(self.member))
            if stream.peek(len(_GZIP_MAGIC)).startswith(_GZIP_MAGIC):
                stream = stack.enter_context(gzip.open(stream))
            yield stream

    def is_packed(self) -> bool:
        with self.path.open("rb") as stream:
            return self.member is not None or stream.read(len(_GZIP_MAGIC)) == _GZIP_MAGIC

    def head(self) -> bytes:
        with self.open() as stream:
            return stream.read(_SNIFFED_BYTES)

    def read(self) -> bytes:
        with self.open() as stream:
            return stream.read()

    @contextmanager
    def open_text(self, encoding: str, errors: str) -> Iterator[IO[str]]:
        """The text, with "\\n" for every kind of line break."""
        with self.open() as stream, io.TextIOWrapper(stream, encoding, errors) as text:
            yield text


@contextmanager
def _naming_damage(path: Path) -> Iterator[None]:
    try:
        yield
    except (zipfile.BadZipFile, gzip.BadGzipFile, zlib.error, EOFError) as error:
        raise ValueError(f"{path} is truncated or damaged ({error}).") from None


def is_table(path: Path) -> bool:
    return path.suffix.lower() in TABLE_SUFFIXES


def sources_in(path: Path) -> list[Source]:
    """The file itself, or the tables in a zip file."""
    if path.is_dir():
        raise ValueError(f"{path} is a folder. Name its tables, as in {path / '*.csv'}.")
    with path.open("rb") as stream:
        if stream.read(len(ZIP_MAGIC)) != ZIP_MAGIC:
            return [Source(path)]
    with _naming_damage(path), zipfile.ZipFile(path) as archive:
        names = sorted(name for name in archive.namelist() if not re.search("^__MACOSX|/$", name))
    if "[Content_Types].xml" in names:  # a workbook
        return [Source(path)]
    suffixes = {PurePath(name).suffix.lower() for name in names}
    if len(names) == 1 or (len(suffixes) == 1 and suffixes <= set(TABLE_SUFFIXES)):
        return [Source(path, name, len(names) > 1) for name in names]
    raise ValueError(f"{path} holds {listing(names, most=4)}. Give one table, as CSV or .xlsx.")


def marked_encoding(head: bytes) -> str | None:
    """The kind of Unicode that a file's first bytes show, if any."""
    marked = next((name for mark, name in _BYTE_ORDER_MARKS if head.startswith(mark)), None)
    looks_like_utf16 = head.count(0) > len(head) // 3  # in ASCII text, half its bytes are zero
    if marked is None and looks_like_utf16:
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    return marked


def is_unicode(source: Source) -> bool:
    """Whether a file is marked as Unicode, or is faultless UTF-8."""
    return bool(marked_encoding(source.head())) or UNDECODED not in source.read().decode(
        errors="replace"
    )


def likeliest_encoding(raw: bytes) -> str:
    """Of unmarked text. "ascii" stands for an unknown code page."""
    text = raw.decode(errors="replace")
    n_undecoded = text.count(UNDECODED)
    if not n_undecoded or len(re.findall(f"[^\x00-\x7f{UNDECODED}]", text)) > 2 * n_undecoded:
        return "utf-8"  # perhaps with a stray byte
    # Western text has lone accents among ASCII letters; other scripts come out as runs of them.
    return "ascii" if re.search(b"[\x80-\xff]{3}", raw) else "cp1252"
