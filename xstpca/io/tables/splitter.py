"""A stream of delimited bytes as columns of numbers, and the texts that the numbers stand for."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
import pandas as pd

from xstpca.io.tables import split_kernel as kernel
from xstpca.io.tables.columns import categorical, narrowed, of_distinct
from xstpca.io.tables.packed import PackedTexts
from xstpca.io.tables.sources import UNDECODED

# The cells that one call of the kernel takes: few enough for their numbers to stay in the cache.
_BATCH_CELLS = 2**17
# A judgement: up to this many distinct texts in a column, a string for each costs next to nothing.
_FEWEST_TEXTS_TO_PACK = 2**14


class Splitter:
    """Feed it with `read`. Its `text_bytes` then show the encoding that `cells` needs."""

    def __init__(self, separator: str, width: int) -> None:
        self._separator = ord(separator)
        self._texts = kernel.Texts(
            pool=np.zeros(1, np.uint8),
            entries=np.zeros((1, kernel.N_FIELDS), np.int64),
            slots=np.zeros(1, np.int32),
            counts=np.zeros(width, np.int64),
        )
        self._batches: list[list[np.ndarray]] = [[] for _ in range(width)]
        self._room = _room_for_numerals(0)
        # By column, the first row and the numerals of each batch that has any.
        self._numerals: dict[int, list[tuple[int, np.ndarray]]] = {}
        self.n_rows = 0
        self.is_complete = True

    def read(self, blocks: Iterable[bytes]) -> None:
        """Unless it then `is_complete`, a quote in the next row is never closed."""
        pending = b""
        retry_length = 0
        for block in blocks:
            pending += block
            if len(pending) >= retry_length:
                pending = self._split(pending)
                retry_length = 2 * len(pending)  # or an unclosed quote would take quadratic time
        pending = self._split(pending)
        self.is_complete = not (pending and self._split(pending + b"\n"))

    def _split(self, block: bytes) -> bytes:
        """Take the whole rows, and return the rest."""
        data = np.frombuffer(block, np.uint8)
        pool = _at_least(self._texts.pool, self._pool_length + len(data) + 1)
        self._texts = self._texts._replace(pool=pool)
        wanted = kernel.WANTS_ROWS
        while len(data) and wanted != kernel.WANTS_DATA:
            width = len(self._batches)
            codes = np.zeros((width, min(len(data), 1 + _BATCH_CELLS // width)), np.int32)
            if len(self._room.stand_ins) <= codes.size:
                self._room = _room_for_numerals(codes.size)
            n_rows, n_bytes, wanted = kernel.split_rows(
                data, self._separator, codes, self._texts, self._room
            )
            self._keep_numerals(codes[:, :n_rows])
            counts = self._texts.counts.tolist()
            for batches, numbers, count in zip(self._batches, codes, counts, strict=True):
                batches.append(narrowed(numbers[:n_rows], count + 1).copy())
            self.n_rows += n_rows
            data = data[n_bytes:]
            if wanted == kernel.WANTS_COLUMNS:
                self._add_columns(1 + width // 2)
            elif wanted == kernel.WANTS_ENTRIES:
                self._add_entries()
        return data.tobytes()

    def _keep_numerals(self, codes: np.ndarray) -> None:
        """Take a batch's numerals out of the room, and put their stand-ins in `codes`."""
        texts = self._room.characters.view(f"S{kernel.NUMERAL_BYTES}").ravel()
        for place in np.flatnonzero(self._texts.counts >= _FEWEST_TEXTS_TO_PACK).tolist():
            is_numeral = codes[place] < 0
            if is_numeral.any():
                numbers = np.where(is_numeral, -codes[place], 0)
                numerals = texts.take(numbers)
                trimmed = numerals.astype(f"S{np.strings.str_len(numerals).max()}")
                self._numerals.setdefault(place, []).append((self.n_rows, trimmed))
                np.copyto(codes[place], self._room.stand_ins.take(numbers), where=is_numeral)

    def _add_columns(self, n_new: int) -> None:
        self._batches += [[np.zeros(self.n_rows, np.int8)] for _ in range(n_new)]
        self._texts = self._texts._replace(counts=np.pad(self._texts.counts, (0, n_new)))

    def _add_entries(self) -> None:
        n_texts = self._texts.counts.sum()
        entries = _at_least(self._texts.entries, n_texts + len(self._batches) + 1)
        # Half empty, a hash table stays quick.
        slots = np.zeros(1 << (2 * len(entries)).bit_length(), np.int32)
        kernel.fill_slots(slots, entries[:n_texts])
        self._texts = self._texts._replace(entries=entries, slots=slots)

    @property
    def _pool_length(self) -> int:
        return int(self._texts.entries[self._texts.counts.sum(), kernel.START])

    def text_bytes(self) -> bytes:
        """All distinct texts, each with a zero after it."""
        return self._texts.pool[: self._pool_length].tobytes()

    def cells(self, encoding: str) -> dict[int, pd.Categorical | PackedTexts]:
        """The columns that hold any text, by their place. It can be called once."""
        decoded = self.text_bytes().decode(encoding, errors="replace")
        texts = np.array(decoded.split("\0")[:-1], dtype=object)
        by_column = np.argsort(self._texts.entries[: len(texts), kernel.COLUMN], kind="stable")
        labels = np.split(texts[by_column], np.cumsum(self._texts.counts)[:-1])
        # Bytes that could not be decoded may have become the same text.
        build = categorical if UNDECODED in decoded else of_distinct
        columns = {}
        for place, (batches, own) in enumerate(zip(self._batches, labels, strict=True)):
            if len(own):
                columns[place] = build(np.concatenate(batches), np.insert(own, 0, ""))
            batches.clear()
        for place in list(self._numerals):
            numerals = _by_row(self._numerals.pop(place), self.n_rows)
            columns[place] = PackedTexts(columns[place], numerals)
        return columns


def _room_for_numerals(n_cells: int) -> kernel.Numerals:
    return kernel.Numerals(
        characters=np.zeros((n_cells + 1, kernel.NUMERAL_BYTES), np.uint8),
        stand_ins=np.zeros(n_cells + 1, np.int32),
        fewest_texts=_FEWEST_TEXTS_TO_PACK,
    )


def _by_row(batches: list[tuple[int, np.ndarray]], n_rows: int) -> np.ndarray:
    """A column's numerals, from the first row and the numerals of each batch."""
    numerals = np.zeros(n_rows, f"S{max(batch.itemsize for _, batch in batches)}")
    for first_row, batch in batches:
        numerals[first_row : first_row + len(batch)] = batch
    return numerals


def _at_least(array: np.ndarray, length: int) -> np.ndarray:
    """The array, or a copy with zeros after it and room to grow."""
    if len(array) >= length:
        return array
    longer = np.zeros((2 * length, *array.shape[1:]), array.dtype)
    longer[: len(array)] = array
    return longer
