"""Columns of text as categoricals, so that each distinct text is handled once in any table."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd


def categorical(codes: np.ndarray, labels: Sequence[object] | np.ndarray) -> pd.Categorical:
    """The values ``labels[codes]``. The labels may repeat."""
    array = labels if isinstance(labels, np.ndarray) else np.array(labels, dtype=object)
    numbers, categories = pd.factorize(array, use_na_sentinel=False)
    if len(categories) < len(array):
        codes = narrowed(numbers, len(categories))[codes]
    return pd.Categorical.from_codes(codes, pd.Index(categories, dtype=array.dtype), validate=False)


def narrowed(codes: np.ndarray, n_labels: int) -> np.ndarray:
    """In the smallest type of integer that serves."""
    return codes.astype(np.min_scalar_type(-n_labels - 1), copy=False)


def constant(label: object, n_rows: int) -> pd.Categorical:
    return categorical(np.zeros(n_rows, np.int8), [label])


def distinct(column: pd.Series) -> tuple[list, np.ndarray]:
    """The labels that occur, and each row's index into them."""
    labels = column.cat.categories
    codes = column.array.codes
    occurs = np.zeros(len(labels), bool)
    occurs[codes] = True
    if occurs.all():
        return labels.tolist(), codes
    return labels[occurs].tolist(), (np.cumsum(occurs) - 1).astype(codes.dtype)[codes]


def recode(column: pd.Series, change: Callable[[str], str]) -> pd.Series:
    """A column with `change` applied to each distinct text."""
    texts, codes = distinct(column)
    changed = categorical(codes, [change(text) for text in texts])
    return pd.Series(changed, index=column.index, name=column.name)


def cells_where(column: pd.Series, test: Callable[[str], object]) -> np.ndarray:
    """Whether each cell passes the test."""
    passes = np.array([bool(test(text)) for text in column.cat.categories.tolist()], bool)
    return np.asarray(passes[column.array.codes])


def count_filled(cells: pd.DataFrame) -> np.ndarray:
    """The number of cells in each row that are not empty."""
    counts = np.zeros(len(cells), np.min_scalar_type(-cells.shape[1] - 1))
    for _, column in cells.items():
        counts += (column != "").to_numpy()
    return counts


def combined(columns: Sequence[pd.Series], join: Callable[[Sequence[str]], str]) -> pd.Series:
    """One column from several; `join` is run once for each distinct row."""
    texts, codes = distinct(columns[0])
    rows = [(text,) for text in texts]
    for column in columns[1:]:
        texts, next_codes = distinct(column)
        codes, pairs = pd.factorize(codes.astype(np.int64) * len(texts) + next_codes)
        earlier, added = np.divmod(pairs, len(texts))
        rows = [(*rows[i], texts[j]) for i, j in zip(earlier.tolist(), added.tolist(), strict=True)]
    return pd.Series(categorical(codes, [join(row) for row in rows]), index=columns[0].index)


def concatenated(parts: Sequence[pd.Categorical]) -> pd.Categorical:
    """End to end, whatever their categories."""
    if len(parts) == 1:
        return parts[0]
    numbers, labels = pd.factorize(np.concatenate([part.categories.to_numpy() for part in parts]))
    ends = np.cumsum([len(part.categories) for part in parts])
    by_part = np.split(narrowed(numbers, len(labels)), ends[:-1])
    codes = [renumbered[part.codes] for renumbered, part in zip(by_part, parts, strict=True)]
    return categorical(np.concatenate(codes), labels)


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
