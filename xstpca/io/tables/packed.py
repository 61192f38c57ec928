"""A column of many different numerals, kept as bytes because a string for each would be slow."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.extensions import ExtensionArray, ExtensionDtype


class PackedDtype(ExtensionDtype):
    name = "packed text"
    type = str

    @classmethod
    def construct_array_type(cls) -> Any:
        return PackedTexts


class PackedTexts(ExtensionArray):
    """To pandas, a read-only column of the texts as they were written.

    A numeral is a number that proves its decimal mark, such as -1.25 or 1,5e-07, but not 1,234.

    Attributes
    ----------
    condensed
        The cells, with "0.0" or "0,0" standing in for each packed numeral that has that mark.
    numerals
        The bytes of each packed numeral; empty in the other rows.
    """

    dtype = PackedDtype()

    def __init__(self, condensed: pd.Categorical, numerals: np.ndarray) -> None:
        self.condensed = condensed
        self.numerals = numerals

    def __len__(self) -> int:
        return len(self.numerals)

    def __getitem__(self, rows: Any) -> Any:
        if pd.api.types.is_integer(rows):
            return self.numerals[rows].decode() or self.condensed[rows]
        return PackedTexts(self.condensed[rows], self.numerals[rows])

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        texts = np.array(self.condensed, dtype=object)
        is_packed = self.numerals != b""
        texts[is_packed] = list(map(bytes.decode, self.numerals[is_packed].tolist()))
        return np.asarray(texts, dtype)

    def __eq__(self, text: Any) -> Any:
        is_equal = self.condensed == text
        if not text:
            return is_equal
        return np.where(self.numerals == b"", is_equal, self.numerals == text.encode())

    @property
    def nbytes(self) -> int:
        return self.condensed.nbytes + self.numerals.nbytes

    def isna(self) -> np.ndarray:
        return np.zeros(len(self), bool)

    def copy(self) -> PackedTexts:
        return PackedTexts(self.condensed, self.numerals)

    def take(self, indices: Any, *, allow_fill: bool = False, fill_value: Any = None) -> Any:
        if allow_fill and (np.asarray(indices) < 0).any():
            raise ValueError("A column of texts has no missing cells to fill.")
        return self[indices]

    @classmethod
    def _from_sequence(
        cls, scalars: Sequence[str], *, dtype: Any = None, copy: bool = False
    ) -> PackedTexts:
        return cls(pd.Categorical(scalars), no_numerals(len(scalars)))

    @classmethod
    def _from_factorized(cls, values: Any, original: PackedTexts) -> PackedTexts:
        return cls._from_sequence(values)


def no_numerals(n_rows: int) -> np.ndarray:
    return np.zeros(n_rows, "S1")


def condensed(column: pd.Series) -> pd.Series:
    """As a categorical, with stand-ins for any packed numerals."""
    if not isinstance(column.array, PackedTexts):
        return column
    return pd.Series(column.array.condensed, index=column.index, name=column.name, copy=False)
