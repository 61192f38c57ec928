"""Split delimited bytes into rows of numbers, one number for each distinct text of a column.

No string is made for a cell, which is what lets a long table be read quickly and in little memory.
In a column of many different texts, numerals (see `PackedTexts`) are set aside and not looked up.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from xstpca._compiled import compiled, inlined

_NUL = 0
_LINE_FEED = 10
_CARRIAGE_RETURN = 13
_SPACE = 32
_QUOTE = 34
_ZERO, _NINE, _MINUS, _PLUS = b"09-+"
_DECIMAL_MARKS = tuple(b".,")
_EXPONENT_LETTERS = tuple(b"eE")
# Room for a double at full precision, with its sign and exponent.
NUMERAL_BYTES = 32
# With no more digits than this in its exponent, a numeral is never too large.
_EXPONENT_DIGITS = 2
_THOUSANDS_DIGITS = 3
# Those of the FNV-1a hash.
_HASH_START = np.uint64(0xCBF29CE484222325)
_HASH_FACTOR = np.uint64(0x100000001B3)
_HALF_WORD = np.uint64(32)
_WORD_BYTES = 8
# Calling such a function, and counting references to its arrays, would take a third of the time.
_for_each_cell = inlined()


# The fields of an entry, side by side so that one read from memory brings them all.
START, COLUMN, _NUMBER, _HASH = range(4)
N_FIELDS = 4
# Why `split_rows` returned.
WANTS_DATA, WANTS_ROWS, WANTS_COLUMNS, WANTS_ENTRIES = range(4)


class Texts(NamedTuple):
    """The distinct texts so far.

    Attributes
    ----------
    pool
        Their bytes, each text ending with a zero.
    entries : (text, field)
        Where each starts in the pool, its column, its number there, and its hash. Number 0 is the
        empty text, which is not kept. The entry after the last has the next start.
    slots
        A hash table of entries, counted from 1. Its length is a power of two.
    counts
        The number of texts in each column.
    """

    pool: np.ndarray
    entries: np.ndarray
    slots: np.ndarray
    counts: np.ndarray


class Numerals(NamedTuple):
    """Room for the numerals that one call sets aside, counted from 1.

    Attributes
    ----------
    characters : (numeral, NUMERAL_BYTES)
        Their bytes, padded with zeros.
    stand_ins
        The number of the text that stands in for each.
    fewest_texts
        A column's numerals are set aside once it has this many distinct texts.
    """

    characters: np.ndarray
    stand_ins: np.ndarray
    fewest_texts: int


@compiled()
def fill_slots(slots: np.ndarray, entries: np.ndarray) -> None:
    mask = len(slots) - 1
    for k in range(len(entries)):
        slot = entries[k, _HASH] & mask
        while slots[slot]:
            slot = (slot + 1) & mask
        slots[slot] = k + 1


@_for_each_cell
def _word(data: np.ndarray, i: int) -> np.uint64:
    """The bytes from `i` on as one integer. The compiler makes a single load of this loop."""
    word = np.uint64(0)
    for k in range(_WORD_BYTES):
        word |= np.uint64(data[np.uint64(i + k)]) << np.uint64(8 * k)
    return word


@_for_each_cell
def _are_equal(data: np.ndarray, first: int, second: int, length: int) -> bool:
    k = 0
    while k + _WORD_BYTES <= length and _word(data, first + k) == _word(data, second + k):
        k += _WORD_BYTES
    while k < length and data[np.uint64(first + k)] == data[np.uint64(second + k)]:
        k += 1
    return k == length


@_for_each_cell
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


@_for_each_cell
def _number_of(texts: Texts, n_texts: int, column: int, end: int) -> int:
    """Of the text that was copied to the pool up to `end`. If it is new, it is kept there."""
    pool, entries, slots, counts = texts
    start = entries[n_texts, START]
    pool[end] = _NUL
    mixed = _HASH_START + np.uint64(column)
    for i in range(start, end):
        mixed = (mixed ^ pool[np.uint64(i)]) * _HASH_FACTOR
    text_hash = np.int64(mixed ^ (mixed >> _HALF_WORD))
    mask = len(slots) - 1
    slot = text_hash & mask
    while slots[slot]:
        k = slots[slot] - 1
        is_alike = entries[k, _HASH] == text_hash and entries[k, COLUMN] == column
        if is_alike and _are_equal(pool, entries[k, START], start, end + 1 - start):
            return entries[k, _NUMBER]
        slot = (slot + 1) & mask
    counts[column] += 1
    slots[slot] = n_texts + 1
    entries[n_texts, COLUMN] = column
    entries[n_texts, _NUMBER] = counts[column]
    entries[n_texts, _HASH] = text_hash
    entries[n_texts + 1, START] = end + 1
    return counts[column]


@_for_each_cell
def _after_digits(pool: np.ndarray, i: int, end: int) -> int:
    while i < end and _ZERO <= pool[np.uint64(i)] <= _NINE:
        i += 1
    return i


@_for_each_cell
def _is_exponent(pool: np.ndarray, start: int, end: int) -> bool:
    if pool[start] not in _EXPONENT_LETTERS or start + 1 == end:
        return False
    first_digit = start + 1 + (pool[start + 1] in (_MINUS, _PLUS))
    is_short = 0 < end - first_digit <= _EXPONENT_DIGITS
    return is_short and _after_digits(pool, first_digit, end) == end


@_for_each_cell
def _is_numeral(pool: np.ndarray, start: int, end: int) -> bool:
    first_digit = start + (pool[start] == _MINUS)
    mark = _after_digits(pool, first_digit, end)
    if end - start > NUMERAL_BYTES or mark in (first_digit, end):
        return False
    if pool[mark] not in _DECIMAL_MARKS:
        return False
    stop = _after_digits(pool, mark + 1, end)
    n_decimals = stop - mark - 1
    may_be_grouped = n_decimals == _THOUSANDS_DIGITS and mark - first_digit <= _THOUSANDS_DIGITS
    if n_decimals == 0 or may_be_grouped:
        return False
    return stop == end or _is_exponent(pool, stop, end)


@_for_each_cell
def _set_aside(pool: np.ndarray, start: int, end: int, characters: np.ndarray, number: int) -> int:
    """Move a numeral to that row of `characters`, and leave its stand-in. Return its end."""
    characters[number] = _NUL
    for k in range(end - start):
        characters[number, k] = pool[np.uint64(start + k)]
    mark = pool[_after_digits(pool, start + 1, end)]  # after a sign or a first digit
    pool[start] = _ZERO
    pool[start + 1] = mark
    pool[start + 2] = _ZERO
    return start + 3


@compiled()
def split_rows(
    data: np.ndarray, separator: int, codes: np.ndarray, texts: Texts, numerals: Numerals
) -> tuple[int, int, int]:
    """Fill `codes` (column, row), which holds zeros, with as many whole rows as there is room for.

    The pool must have room for all the `data`. Code -k stands for the k-th of the `numerals`.
    Returns the number of rows, the bytes that they took, and what it takes to go on.
    """
    pool, entries, _, counts = texts
    characters, stand_ins, fewest_texts = numerals
    width, most_rows = codes.shape
    n_texts = counts.sum()
    # A cell mostly repeats the one above it: where that began, its length with its end, its number.
    above = np.zeros((width, 3), np.int64)
    n_numerals = 0
    row_start = 0
    for row in range(most_rows):
        if n_texts + width >= len(entries):
            return row, row_start, WANTS_ENTRIES
        i = row_start
        for column in range(width + 1):
            if column == width:
                return row, row_start, WANTS_COLUMNS
            length = above[column, 1]
            if not (0 < length <= len(data) - i and _are_equal(data, i, above[column, 0], length)):
                start = entries[n_texts, START]
                stop, end = _copy_cell(data, i, separator, pool, start)
                if stop >= len(data):
                    return row, row_start, WANTS_DATA
                n_known = counts[column]
                length = stop + 1 - i
                above[column, 0] = i
                above[column, 1] = length
                if end == start:
                    above[column, 2] = 0
                elif n_known >= fewest_texts and _is_numeral(pool, start, end):
                    n_numerals += 1
                    end = _set_aside(pool, start, end, characters, n_numerals)
                    stand_ins[n_numerals] = _number_of(texts, n_texts, column, end)
                    above[column, 2] = -n_numerals
                else:
                    above[column, 2] = _number_of(texts, n_texts, column, end)
                n_texts += counts[column] - n_known
            codes[column, row] = above[column, 2]
            i += length
            if data[i - 1] != separator:
                break
        if data[i - 1] == _CARRIAGE_RETURN:
            if i == len(data):  # a line feed may follow in the next block
                return row, row_start, WANTS_DATA
            i += data[i] == _LINE_FEED
        row_start = i
    return most_rows, row_start, WANTS_ROWS
