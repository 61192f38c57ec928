"""A stream of delimited bytes as columns of numbers, and the texts that the numbers stand for."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
import pandas as pd

from xstpca.io.tables.columns import categorical, narrowed, of_distinct
from xstpca.io.tables.sources import UNDECODED
from xstpca.io.tables.split_kernel import Texts, fill_slots, split_rows

# The cells that one call of the kernel takes: few enough for their numbers to stay in the cache.
_BATCH_CELLS = 2**17


class Splitter:
    """Feed it with `read`. Its `text_bytes` can then be decoded, and give the `cells`."""

    def __init__(self, separator: str, width: int) -> None:
        self._separator = ord(separator)
        self._texts = Texts(
            pool=np.zeros(1, np.uint8),
            starts=np.zeros(1, np.int64),
            columns=np.zeros(1, np.int32),
            numbers=np.zeros(1, np.int32),
            hashes=np.zeros(1, np.uint32),
            slots=np.zeros(1, np.int32),
            total=np.zeros(1, np.int64),
            column_counts=np.zeros(width, np.int32),
        )
        self._batches: list[list[np.ndarray]] = [[] for _ in range(width)]
        self.n_rows = 0

    def read(self, blocks: Iterable[bytes]) -> bool:
        """Whether all was read; else a quote in the next row is never closed."""
        pending = b""
        retry_length = 0
        for block in blocks:
            pending += block
            if len(pending) >= retry_length:
                pending = self._split(pending)
                retry_length = 2 * len(pending)  # or an unclosed quote would take quadratic time
        pending = self._split(pending)
        return not (pending and self._split(pending + b"\n"))

    def _split(self, block: bytes) -> bytes:
        """Take the whole rows, and return the rest."""
        data = np.frombuffer(block, np.uint8)
        while len(data):
            width = len(self._batches)
            codes = np.zeros((width, min(len(data), 1 + _BATCH_CELLS // width)), np.int32)
            self._make_room(min(codes.size, len(data)), len(data))
            n_rows, n_bytes, is_too_narrow = split_rows(data, self._separator, codes, self._texts)
            counts = self._texts.column_counts.tolist()
            for batches, numbers, count in zip(self._batches, codes, counts, strict=True):
                batches.append(narrowed(numbers[:n_rows], count + 1).copy())
            self.n_rows += n_rows
            data = data[n_bytes:]
            if is_too_narrow:
                self._batches += [[np.zeros(self.n_rows, np.int8)] for _ in range(1 + width // 2)]
            elif n_rows < codes.shape[1]:
                break
        return data.tobytes()

    def _make_room(self, n_new_texts: int, n_new_bytes: int) -> None:
        texts = self._texts
        count = int(texts.total[0])
        most = count + n_new_texts + 1
        slots = texts.slots
        if len(slots) < 2 * most:  # half empty, a hash table stays quick
            slots = np.zeros(1 << (2 * most).bit_length(), np.int32)
            fill_slots(slots, texts.hashes[:count])
        self._texts = texts._replace(
            pool=_at_least(texts.pool, texts.starts[count] + n_new_bytes + 1),
            starts=_at_least(texts.starts, most),
            columns=_at_least(texts.columns, most),
            numbers=_at_least(texts.numbers, most),
            hashes=_at_least(texts.hashes, most),
            slots=slots,
            column_counts=_at_least(texts.column_counts, len(self._batches))[: len(self._batches)],
        )

    def text_bytes(self) -> bytes:
        """All distinct texts, each with a zero after it."""
        return self._texts.pool[: self._texts.starts[self._texts.total[0]]].tobytes()

    def cells(self, decoded: str) -> pd.DataFrame:
        """From the `decoded` form of `text_bytes`. Columns without any text are left out."""
        texts = np.array(decoded.split("\0")[:-1], dtype=object)
        by_column = np.argsort(self._texts.columns[: len(texts)], kind="stable")
        labels = np.split(texts[by_column], np.cumsum(self._texts.column_counts)[:-1])
        # Bytes that could not be decoded may have become the same text.
        build = categorical if UNDECODED in decoded else of_distinct
        columns = {}
        for place, (batches, own) in enumerate(zip(self._batches, labels, strict=True)):
            if len(own):
                columns[place] = build(np.concatenate(batches), np.insert(own, 0, ""))
            batches.clear()
        return pd.DataFrame(columns, copy=False)


def _at_least(array: np.ndarray, length: int) -> np.ndarray:
    """The array, or a copy with zeros after it and room to grow."""
    if len(array) >= length:
        return array
    longer = np.zeros(2 * length, array.dtype)
    longer[: len(array)] = array
    return longer
