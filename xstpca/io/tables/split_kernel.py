"""Split delimited bytes into rows of numbers, one number for each distinct text of a column.

No string is made for a cell, which is what lets a long table be read quickly and in little memory.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from xstpca._compiled import compiled

_NUL = 0
_LINE_FEED = 10
_CARRIAGE_RETURN = 13
_SPACE = 32
_QUOTE = 34
# Those of the FNV-1a hash.
_HASH_START = np.uint64(0xCBF29CE484222325)
_HASH_FACTOR = np.uint64(0x100000001B3)
_HALF_WORD = np.uint64(32)


class Texts(NamedTuple):
    """The distinct texts so far. The caller makes room before each call.

    Attributes
    ----------
    pool, starts
        The bytes of text k begin at ``starts[k]``, and end with a zero.
    columns, numbers, hashes
        Each text's column, its number there (0 is the empty text, which is not kept), and its hash.
    slots
        A hash table of k + 1, with 0 where it is free. Its length is a power of two.
    total, column_counts
        The number of texts, as an array of one; and the same by column.
    """

    pool: np.ndarray
    starts: np.ndarray
    columns: np.ndarray
    numbers: np.ndarray
    hashes: np.ndarray
    slots: np.ndarray
    total: np.ndarray
    column_counts: np.ndarray


@compiled()
def fill_slots(slots: np.ndarray, hashes: np.ndarray) -> None:
    mask = len(slots) - 1
    for k in range(len(hashes)):
        slot = hashes[k] & mask
        while slots[slot]:
            slot = (slot + 1) & mask
        slots[slot] = k + 1


@compiled()
def _are_equal(data: np.ndarray, first: int, second: int, length: int) -> bool:
    for k in range(length):  # noqa: SIM110  (numba has no generators)
        if data[np.uint64(first + k)] != data[np.uint64(second + k)]:
            return False
    return True


@compiled()
def _copy_cell(
    data: np.ndarray, i: int, separator: int, pool: np.ndarray, end: int
) -> tuple[int, int]:
    """Copy the cell at `i` to `end`, unquoted. Return where it stops, in both."""
    while i < len(data) and data[i] == _SPACE:
        i += 1
    is_quoted = i < len(data) and data[i] == _QUOTE
    i += is_quoted
    while i < len(data):
        byte = data[np.uint64(i)]
        if is_quoted and byte == _QUOTE:
            i += 1
            is_quoted = i < len(data) and data[i] == _QUOTE  # a doubled quote stands for one
            if not is_quoted:
                continue
        elif not is_quoted and byte in (separator, _LINE_FEED, _CARRIAGE_RETURN):
            break
        pool[np.uint64(end)] = byte
        end += byte != _NUL
        i += 1
    return i, end


@compiled()
def split_rows(
    data: np.ndarray, separator: int, codes: np.ndarray, texts: Texts
) -> tuple[int, int, bool]:
    """Fill `codes` (column, row), which holds zeros, with as many whole rows as there is room for.

    Returns their number, the bytes that they took, and whether the next has too many cells.
    """
    pool, starts, columns, numbers, hashes, slots, total, column_counts = texts
    width, most_rows = codes.shape
    mask = len(slots) - 1
    # A cell mostly repeats the one above it: where that began, its length with its end, its number.
    above = np.zeros((width, 3), np.int64)
    row_start = 0
    for row in range(most_rows):
        i = row_start
        for column in range(width + 1):
            if column == width:
                return row, row_start, True
            length = above[column, 1]
            if 0 < length <= len(data) - i and _are_equal(data, i, above[column, 0], length):
                i += length
            else:
                start = starts[total[0]]
                stop, end = _copy_cell(data, i, separator, pool, start)
                if stop >= len(data):
                    return row, row_start, False
                pool[end] = _NUL
                code = 0
                if end > start:
                    mixed = _HASH_START + np.uint64(column)
                    for k in range(start, end):
                        mixed = (mixed ^ pool[np.uint64(k)]) * _HASH_FACTOR
                    text_hash = np.uint32(mixed ^ (mixed >> _HALF_WORD))
                    slot = text_hash & mask
                    while slots[slot]:
                        k = slots[slot] - 1
                        is_alike = hashes[k] == text_hash and columns[k] == column
                        if is_alike and _are_equal(pool, starts[k], start, end + 1 - start):
                            code = numbers[k]
                            break
                        slot = (slot + 1) & mask
                    if not code:
                        k = total[0]
                        column_counts[column] += 1
                        code = column_counts[column]
                        starts[k + 1] = end + 1
                        columns[k] = column
                        numbers[k] = code
                        hashes[k] = text_hash
                        slots[slot] = k + 1
                        total[0] = k + 1
                above[column, 0] = i
                above[column, 1] = stop + 1 - i
                above[column, 2] = code
                i = stop + 1
            codes[column, row] = above[column, 2]
            if data[i - 1] != separator:
                break
        if data[i - 1] == _CARRIAGE_RETURN:
            if i == len(data):  # a line feed may follow in the next block
                return row, row_start, False
            i += data[i] == _LINE_FEED
        row_start = i
    return most_rows, row_start, False
