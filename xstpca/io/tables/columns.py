"""Columns of text as categoricals, so that each distinct text is handled once in any table."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence

import numpy as np
import pandas as pd

from xstpca.io.tables.packed import PackedTexts, no_numerals

# Long columns are worked through in parts that stay in the processor's cache.
_PART_LENGTH = 2**16


def categorical(codes: np.ndarray, labels: Sequence[object] | np.ndarray) -> pd.Categorical:
    """The values ``labels[codes]``. The labels may repeat."""
    array = labels if isinstance(labels, np.ndarray) else np.array(labels, dtype=object)
    numbers, categories = pd.factorize(array, use_na_sentinel=False)
    if len(categories) < len(array):
        codes = looked_up(narrowed(numbers, len(categories)), codes)
    return of_distinct(codes, categories)


def of_distinct(codes: np.ndarray, labels: np.ndarray) -> pd.Categorical:
    """The same, for labels that do not repeat."""
    return pd.Categorical.from_codes(codes, pd.Index(labels, dtype=labels.dtype), validate=False)


def looked_up(values: np.ndarray, codes: np.ndarray) -> np.ndarray:
    """``values[codes]``, without widening all the codes at once as NumPy would."""
    if len(values) and values.dtype.kind in "bi" and (values == values[0]).all():
        return np.full(len(codes), values[0])
    result = np.empty(len(codes), values.dtype)
    for part in _parts(len(codes)):
        values.take(codes[part], out=result[part], mode="wrap")
    return result


def tally(codes: np.ndarray, n_labels: int) -> np.ndarray:
    """How often each code occurs."""
    counts = np.zeros(n_labels, np.int64)
    for part in _parts(len(codes), max(_PART_LENGTH, n_labels)):
        own = codes[part]
        if own.min() == own.max():  # as it mostly is, and much quicker
            counts[own[0]] += len(own)
        else:
            counts += np.bincount(own, minlength=n_labels)
    return counts


def _parts(length: int, step: int = _PART_LENGTH) -> Iterator[slice]:
    return (slice(start, start + step) for start in range(0, length, step))


def narrowed(codes: np.ndarray, n_labels: int) -> np.ndarray:
    """In the smallest type of integer that serves."""
    return codes.astype(np.min_scalar_type(-n_labels - 1), copy=False)


def constant(label: object, n_rows: int) -> pd.Categorical:
    return categorical(np.zeros(n_rows, np.int8), [label])


def unpacked(column: pd.Series) -> pd.Series:
    """As a categorical of its texts, which takes a string for each packed numeral."""
    if not isinstance(column.array, PackedTexts):
        return column
    # As in any column of a text file, the empty text is the first category.
    codes, texts = pd.factorize(np.insert(np.asarray(column.array), 0, ""))
    return pd.Series(of_distinct(codes[1:], texts), index=column.index, name=column.name)


def distinct(column: pd.Series) -> tuple[list, np.ndarray]:
    """The labels that occur, and each row's index into them."""
    column = unpacked(column)
    labels = column.cat.categories
    codes = column.array.codes
    occurs = tally(codes, len(labels)) > 0
    used = np.flatnonzero(occurs)
    if len(used) == len(labels):
        return labels.tolist(), codes
    if len(used) and used[-1] - used[0] == len(used) - 1:  # all but the heading, typically
        return labels[occurs].tolist(), codes - codes.dtype.type(used[0])
    return labels[occurs].tolist(), looked_up((np.cumsum(occurs) - 1).astype(codes.dtype), codes)


def recode(column: pd.Series, change: Callable[[str], str]) -> pd.Series:
    """A column with `change` applied to each distinct text."""
    texts, codes = distinct(column)
    changed = categorical(codes, [change(text) for text in texts])
    return pd.Series(changed, index=column.index, name=column.name, copy=False)


def cells_where(column: pd.Series, test: Callable[[str], object]) -> np.ndarray:
    """Whether each cell passes the test."""
    column = unpacked(column)
    passes = np.fromiter(map(bool, map(test, column.cat.categories.tolist())), bool)
    return looked_up(passes, column.array.codes)


def is_filled(column: pd.Series) -> np.ndarray:
    return np.asarray(column.array != "")


def count_filled(cells: pd.DataFrame) -> np.ndarray:
    """The number of cells in each row that are not empty."""
    counts = np.zeros(len(cells), np.min_scalar_type(-cells.shape[1] - 1))
    for _, column in cells.items():
        counts += is_filled(column)
    return counts


def combined(columns: Sequence[pd.Series], join: Callable[[Sequence[str]], str]) -> pd.Series:
    """One column from several; `join` is run once for each distinct row."""
    texts, codes = distinct(columns[0])
    rows = [(text,) for text in texts]
    for column in columns[1:]:
        texts, next_codes = distinct(column)
        codes, pairs = _pair_numbers(codes, len(rows), next_codes, len(texts))
        earlier, added = np.divmod(pairs, len(texts))
        rows = [(*rows[i], texts[j]) for i, j in zip(earlier.tolist(), added.tolist(), strict=True)]
    return pd.Series(
        categorical(codes, [join(row) for row in rows]), index=columns[0].index, copy=False
    )


def _pair_numbers(
    first: np.ndarray, n_first: int, second: np.ndarray, n_second: int
) -> tuple[np.ndarray, np.ndarray]:
    """Each row's number, and the pairs ``first * n_second + second`` that those stand for."""
    n_possible = n_first * n_second
    if min(n_first, n_second) == 1:
        return first if n_second == 1 else second, np.arange(n_possible)
    joined = narrowed(first, n_possible) * n_second + second
    if n_possible > len(joined):
        return pd.factorize(joined)
    occurs = tally(joined, n_possible) > 0
    return looked_up(narrowed(np.cumsum(occurs) - 1, occurs.sum()), joined), np.flatnonzero(occurs)


def concatenated(parts: Sequence[pd.Categorical | PackedTexts]) -> pd.Categorical | PackedTexts:
    """End to end, whatever their categories."""
    if len(parts) == 1:
        return parts[0]
    if not any(isinstance(part, PackedTexts) for part in parts):
        return _concatenated_categoricals(parts)
    packed = [
        part if isinstance(part, PackedTexts) else PackedTexts(part, no_numerals(len(part)))
        for part in parts
    ]
    return PackedTexts(
        _concatenated_categoricals([part.condensed for part in packed]),
        np.concatenate([part.numerals for part in packed]),
    )


def _concatenated_categoricals(parts: Sequence[pd.Categorical]) -> pd.Categorical:
    numbers, labels = pd.factorize(np.concatenate([part.categories.to_numpy() for part in parts]))
    ends = np.cumsum([len(part.categories) for part in parts])
    by_part = np.split(narrowed(numbers, len(labels)), ends[:-1])
    codes = [
        looked_up(renumbered, part.codes) for renumbered, part in zip(by_part, parts, strict=True)
    ]
    return of_distinct(np.concatenate(codes), labels)


def stacked(frames: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """Frames with the same columns end to end. Unlike `pandas.concat`, it keeps categoricals."""
    if len(frames) == 1:
        return frames[0]
    columns = {}
    for name, dtype in frames[0].dtypes.items():
        if isinstance(dtype, pd.CategoricalDtype):
            columns[name] = concatenated([frame[name].array for frame in frames])
        else:
            columns[name] = np.concatenate([frame[name].to_numpy() for frame in frames])
    return pd.DataFrame(columns, copy=False)
