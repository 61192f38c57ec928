"""The table inside a sheet of cells: its headings, their units, and its rows."""

from __future__ import annotations

import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NoReturn

import numpy as np
import pandas as pd

from xstpca.io.tables.columns import constant, distinct, unpacked
from xstpca.io.tables.header import header_position, is_not_data, is_units_row
from xstpca.io.tables.names import bare_key, companion, key, split_brackets
from xstpca.io.tables.packed import PackedTexts, condensed
from xstpca.io.tables.sources import UNDECODED
from xstpca.io.tables.units import is_unit, may_be_unit

UNNAMED = "(no heading)"
ENCODING_ADVICE = 'Name the code page, as in encoding="cp1252" (Western) or encoding="cp1251".'
_PLAIN_NUMBER = re.compile(r"-?[0-9]{1,30}(?:[.,][0-9]+)?")
# What a heading is read without: the markup of a web page, and a translation after two slashes.
_TRIMMINGS = re.compile(r"</?su[bp]>|(?<=[\w)])//.+", re.IGNORECASE)


@dataclass(frozen=True)
class Table:
    """Categorical or packed text columns under their headings, indexed by line number.

    ``places`` gives each heading's column in the sheet.
    """

    source: str
    rows: pd.DataFrame
    units: Mapping[str, str]
    places: Mapping[str, int] = field(default_factory=dict)

    @classmethod
    def of_column(cls, source: str, heading: str, column: pd.Series) -> Table:
        return cls(source, column.to_frame(heading), {heading: ""})

    @property
    def headings(self) -> list[str]:
        return list(self.rows.columns)

    def where(self, keep: pd.Series | np.ndarray) -> Table:
        return self if keep.all() else replace(self, rows=self.rows[keep])

    def without(self, headings: Collection[str]) -> Table:
        kept = {heading: self.rows[heading] for heading in self.headings if heading not in headings}
        return replace(self, rows=pd.DataFrame(kept, self.rows.index, copy=False))

    def with_constant(self, heading: str, text: str, units: str = "") -> Table:
        rows = self.rows.copy(deep=False)
        rows[heading] = constant(text, len(rows))
        return replace(self, rows=rows, units={**self.units, heading: units})

    def find(self, *keys: str) -> str | None:
        """The heading that matches the earliest of the keys."""
        for spell in (key, bare_key):
            spelled = {spell(heading): heading for heading in reversed(self.headings)}
            for wanted in keys:
                if wanted in spelled:
                    return spelled[wanted]
        return None

    def named(self, name: str) -> str | None:
        """The heading that a user means."""
        return name if name in self.headings else self.find(key(name))

    def distinct(self, heading: str) -> tuple[list[str], np.ndarray]:
        """A column's distinct texts, and each row's index into them."""
        if heading not in self._distinct:
            self._distinct[heading] = distinct(self.rows[heading])
        return self._distinct[heading]

    def is_plain_number(self, heading: str) -> np.ndarray:
        """Which of the distinct texts are just digits, with at most a minus and one mark."""
        if heading not in self._is_plain_number:
            matches = map(_PLAIN_NUMBER.fullmatch, self.distinct(heading)[0])
            self._is_plain_number[heading] = np.fromiter(map(bool, matches), bool)
        return self._is_plain_number[heading]

    @cached_property
    def condensed(self) -> Table:
        """With stand-ins for packed numerals: enough to tell numbers, gaps and decimal marks."""
        columns = {heading: condensed(column) for heading, column in self.rows.items()}
        return replace(self, rows=pd.DataFrame(columns, self.rows.index, copy=False))

    def numerals(self, heading: str) -> np.ndarray | None:
        """Each row's packed numeral, if the column has any."""
        texts = self.rows[heading].array
        return texts.numerals if isinstance(texts, PackedTexts) else None

    @cached_property
    def _distinct(self) -> dict[str, tuple[list[str], np.ndarray]]:
        return {}

    @cached_property
    def _is_plain_number(self) -> dict[str, np.ndarray]:
        return {}

    def labels(self, heading: str) -> pd.Series:
        """A column of names, which must have been decoded whole."""
        for text in self.distinct(heading)[0]:
            if UNDECODED in text:
                self.reject(heading, text, "is not UTF-8")
        return unpacked(self.rows[heading])

    def reject(self, heading: str, text: str, problem: str) -> NoReturn:
        """Raise an error that points to the first cell holding `text`."""
        line = (self.rows[heading] == text).idxmax()
        if UNDECODED in text:
            problem = f"is not UTF-8. {ENCODING_ADVICE}"
        raise ValueError(f'{self.source}, line {line}, column "{heading}": "{text}" {problem}')


def find_table(cells: pd.DataFrame, source: str, heading_keys: Collection[str]) -> Table:
    """Cut the table out of its titles, notes, repeated headers and totals."""
    return table_below(cells, find_header(cells, source, heading_keys), source)


def find_header(cells: pd.DataFrame, source: str, heading_keys: Collection[str]) -> int:
    if cells.empty:
        raise ValueError(f"{source} is empty.")
    return header_position(cells, heading_keys)


def table_below(
    cells: pd.DataFrame, header_row: int, source: str, *, keeps_lone_cells: bool = False
) -> Table:
    """With `keeps_lone_cells`, rows that hold no number still count as data."""
    header = cells.iloc[header_row].tolist()
    rows = cells.iloc[header_row + 1 :]
    units = [""] * len(header)
    if len(rows) and is_units_row(rows.iloc[0].tolist()):
        units = [text.strip("()[]") for text in rows.iloc[0].tolist()]
        rows = rows.iloc[1:]
    if len(rows) and (is_other := is_not_data(rows, header, keeps_lone_cells)).any():
        rows = rows[~is_other]
    if rows.empty:
        raise ValueError(
            f"{source} has no rows of data below its header, line {cells.index[header_row]}."
        )
    kept = _named_columns(rows, [_TRIMMINGS.sub("", text.lstrip("# ")) for text in header], source)
    return Table(
        source,
        pd.DataFrame({name: rows.iloc[:, i] for name, i in kept.items()}, copy=False),
        {name: units[i] or heading_unit(name) for name, i in kept.items()},
        {name: cells.columns[i] for name, i in kept.items()},
    )


def heading_unit(heading: str) -> str:
    name, inside = split_brackets(heading)
    if inside == "K" and re.search("potassium|kalium|potasio", name, re.IGNORECASE):
        return ""
    return inside if is_unit(inside) or (heading.endswith("]") and may_be_unit(inside)) else ""


def _named_columns(rows: pd.DataFrame, headings: list[str], source: str) -> dict[str, int]:
    """Flags and units may repeat their heading after each measurement, and are then numbered."""
    kept: dict[str, int] = {}
    for i, heading in enumerate(headings):
        if not heading and (used := rows.iloc[:, i] != "").any():
            if i > 0:
                raise ValueError(
                    f'{source}, line {used.idxmax()}: "{rows.iloc[:, i][used].iloc[0]}" has no '
                    "heading above it. Name the column, or quote cells that hold the separator."
                )
            heading = UNNAMED
        if heading in kept:
            if companion(heading) is None:
                raise ValueError(f'{source} has two columns headed "{heading}". Rename one.')
            heading = f"{heading} ({headings[: i + 1].count(heading)})"
        if heading:
            kept[heading] = i
    return kept
