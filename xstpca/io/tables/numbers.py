"""Numbers as people type them: decimal commas, limits of detection, units and sentinels."""

from __future__ import annotations

import contextlib
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import compress

import numpy as np
import pandas as pd

from xstpca.io.tables.columns import categorical, constant, looked_up, tally
from xstpca.io.tables.options import TableOptions
from xstpca.io.tables.table import Table
from xstpca.io.tables.units import is_unit

_BLANK = re.compile(
    r"|[-–—.?*/]+|n/?a|n\.a\.?|<na>|nan|null|none|missing|no ?data|invalid|#n/a|#nv|#\w+(/0)?[!?]",
    re.IGNORECASE,
)
_UNDETECTED = re.compile(r"n\.?d\.?|bdl|<\s*(lod|loq|dl|mdl|rl)|not detected", re.IGNORECASE)
_NUMBER = re.compile(
    r"(?P<below><=?|≤)? ?(?P<open>\()?(?P<sign>[-+–])?(?P<digits>[.,]?\d(?:[\d.,'’]| (?=\d{3}))*)"
    r"(?P<exponent>[eE][-+]?\d+)?(?P<minus>-)?(?(open)\)) ?(?P<unit>.*)"
)
_GROUP_OR_DECIMAL = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")
# The end of a numeral that, as a mark of gaps, must be matched by its text and not by its value.
_COMMA_OR_EXPONENT = re.compile(r"\d(,\d+|[eE][-+]?\d+)$")
_ANGLE = re.compile(
    r"(?P<side_before>[NSEW])? ?(?P<minus>-)?"
    r"(\d+(?:\.\d+)?) ?[°º:d ]? ?"  # degrees
    r"(?:(\d+(?:\.\d+)?) ?['′’:m ]? ?)??"  # minutes
    r"(?:(\d+(?:\.\d+)?) ?(?:\"|″|”|'')?)??"  # seconds
    r" ?(?P<side_after>[NSEW])?"
)


@dataclass(frozen=True)
class NumericColumn:
    """A column, row by row. Where `below` is set, `values` is the limit, or NaN if unstated."""

    values: np.ndarray
    below: np.ndarray
    units: pd.Categorical


def is_blank(text: str) -> bool:
    """Whether a cell says, in one of the usual ways, that it has no value."""
    return bool(_BLANK.fullmatch(text))


def _match_number(text: str) -> re.Match[str] | None:
    match = _NUMBER.fullmatch(text)
    return match if match and (not match["unit"] or is_unit(match["unit"])) else None


def is_numeric(table: Table, heading: str, options: TableOptions, share: float = 0.5) -> bool:
    """Whether a column has filled cells, and at least this share of them are numbers."""
    if _stand_ins_serve(table, heading, options):
        table = table.condensed
    texts, codes = table.distinct(heading)
    is_number = table.is_plain_number(heading).copy()
    is_filled = np.ones(len(texts), bool)
    for i in np.flatnonzero(~is_number):
        is_filled[i] = not is_blank(texts[i]) and texts[i] not in (options.missing or ())
        is_number[i] = bool(_match_number(texts[i]) or _UNDETECTED.fullmatch(texts[i]))
    if not is_number.any():
        return False
    counts = tally(codes, len(texts))
    return bool(0 < share * counts[is_filled].sum() <= counts[is_number].sum())


def _stand_ins_serve(table: Table, heading: str, options: TableOptions) -> bool:
    """Whether the options leave each packed numeral to be read as it is written."""
    if table.numerals(heading) is None:
        return True
    gap_texts = [entry for entry in options.missing or () if isinstance(entry, str)]
    if any(map(_COMMA_OR_EXPONENT.search, gap_texts)):
        return False
    other_stand_in = "0,0" if options.decimal == "." else "0.0"
    return not options.decimal or other_stand_in not in table.condensed.distinct(heading)[0]


def _decimal_mark(digits: str) -> str | None:
    """The decimal mark that these digits prove, if any."""
    marks = re.findall("[.,]", digits)
    if not marks or _GROUP_OR_DECIMAL.fullmatch(digits):
        return None
    last = marks[-1]
    if marks.count(last) == 1:
        return last
    return "," if last == "." else "."  # a mark that repeats groups the thousands


def decimal_marks(table: Table, headings: Iterable[str]) -> set[str]:
    """The decimal marks that the columns prove; 1,234 alone proves none."""
    table = table.condensed
    marks = set()
    for heading in headings:
        texts = table.distinct(heading)[0]
        is_plain = table.is_plain_number(heading)
        matches = map(_match_number, compress(texts, ~is_plain))
        marks |= {_decimal_mark(match["digits"]) for match in matches if match}
        plain = list(compress(texts, is_plain))
        for mark in ".,":
            if any(_decimal_mark(text.lstrip("-")) for text in plain if mark in text):
                marks.add(mark)
    return {mark for mark in marks if mark}


def _plain_values(table: Table, heading: str, mark: str) -> np.ndarray:
    """Those of the distinct texts that are plain numbers with no other `mark`; else NaN."""
    texts = table.distinct(heading)[0]
    other_mark = "," if mark == "." else "."
    is_plain = table.is_plain_number(heading) & [other_mark not in text for text in texts]
    values = np.full(len(texts), np.nan)
    values[is_plain] = [float(text.replace(",", ".")) for text in compress(texts, is_plain)]
    return values


def read_numbers(
    table: Table,
    heading: str,
    options: TableOptions,
    marks: set[str],
    is_gap: np.ndarray | None = None,
) -> NumericColumn:
    """Parse a column. `marks` are the table's decimal marks, for a column that proves none.

    The rows that `is_gap` marks may hold any text.
    """
    if not _stand_ins_serve(table, heading, options):
        return _read_texts(table, heading, options, marks, is_gap)
    column = _read_texts(table.condensed, heading, options, marks, is_gap)
    if (numerals := table.numerals(heading)) is not None:
        is_read = numerals != b""
        if is_gap is not None:
            is_read &= ~is_gap
        np.copyto(column.values, _read_numerals(numerals, options), where=is_read)
    return column


def _read_numerals(numerals: np.ndarray, options: TableOptions) -> np.ndarray:
    from xstpca.io.tables.numeral_kernel import numeral_values  # with numba, slow to import

    values = numeral_values(numerals)
    values[np.isin(values, _numbers_among(options.missing or ()))] = np.nan
    return values


def _read_texts(
    table: Table, heading: str, options: TableOptions, marks: set[str], is_gap: np.ndarray | None
) -> NumericColumn:
    """Parse each distinct text once."""
    texts, codes = table.distinct(heading)
    marks = {options.decimal} if options.decimal else (decimal_marks(table, [heading]) or marks)
    missing = options.missing or ()
    values = _plain_values(table, heading, max(marks, default="."))
    if len(marks) > 1:  # each number must then prove its own
        values[:] = np.nan
    below = np.zeros(len(texts), dtype=bool)
    units = np.full(len(texts), "", dtype=object)
    is_unread = np.isnan(values)
    if is_gap is not None and is_unread.any():
        is_unread &= tally(codes[~is_gap], len(texts)) > 0
    for i in np.flatnonzero(is_unread):
        text = texts[i]
        if text in missing:
            continue
        if match := _match_number(text):
            try:
                values[i] = _value(match, marks, options.decimal)
            except ValueError as error:
                table.reject(heading, text, str(error))
            below[i] = bool(match["below"])
            units[i] = match["unit"]
        elif _UNDETECTED.fullmatch(text):
            below[i] = True
        elif not is_blank(text):
            table.reject(heading, text, f'is not a number. Correct it, or pass missing=["{text}"].')
    values[np.isin(values, _numbers_among(missing))] = np.nan
    if marks_as_text := {entry for entry in missing if isinstance(entry, str)}:
        values[[text in marks_as_text for text in texts]] = np.nan
    row_units = categorical(codes, units) if any(units) else constant("", len(codes))
    column = NumericColumn(looked_up(values, codes), looked_up(below, codes), row_units)
    if is_gap is not None:
        column.values[is_gap] = np.nan
        column.below[is_gap] = False
    return column


def _numbers_among(entries: Sequence[str | float]) -> list[float]:
    numbers = []
    for entry in entries:
        with contextlib.suppress(ValueError):
            numbers.append(float(entry))
    return numbers


def _value(match: re.Match[str], marks: set[str], chosen_mark: str | None) -> float:
    digits = match["digits"]
    mark = chosen_mark or _decimal_mark(digits)
    if mark is None and _GROUP_OR_DECIMAL.fullmatch(digits) and not match["exponent"]:
        if len(marks) > 1 or (not marks and "," in digits):
            raise ValueError('may hold decimals or thousands. Pass decimal="," or decimal=".".')
        mark = next(iter(marks), ".")
    mark = mark or ("," if "," in digits else ".")
    integer, _, fraction = digits.partition(mark)
    is_well_grouped = re.fullmatch(r"\d*|\d{1,3}(\D\d{2,3})*\D\d{3}", integer)
    if not is_well_grouped or re.search(r"\D", fraction):
        raise ValueError(f'is not a number with the decimal mark "{mark}".')
    integer = re.sub(r"\D", "", integer)
    value = float(f"{integer}.{fraction}{match['exponent'] or ''}")
    if not np.isfinite(value):
        raise ValueError("is too large to be a measurement.")
    # Accountants write -5 as 5- or as (5).
    is_negative = match["sign"] in ("-", "–") or match["minus"] or match["open"]
    return -value if is_negative else value


def read_degrees(table: Table, heading: str, role: str) -> np.ndarray:
    """Latitudes or longitudes, decimal or as in 39°27'38"N."""
    texts, codes = table.distinct(heading)
    low, high, sides = (-90, 90, "NS") if role == "lat" else (-180, 360, "EW")
    values = np.fmax(*(_plain_values(table, heading, mark) for mark in ".,"))
    for i in np.flatnonzero(~((values >= low) & (values <= high))):
        text = texts[i]
        if is_blank(text) or re.fullmatch(r"-9999*([.,]\d*)?", text):
            values[i] = np.nan
            continue
        values[i] = _degrees(text.replace(",", "."), sides)
        if not low <= values[i] <= high:
            table.reject(
                heading,
                text,
                f"is not a {'latitude' if role == 'lat' else 'longitude'} from {low} to {high}. "
                'Name the positions with columns={"lat": ..., "lon": ...}, or "x" and "y".',
            )
    west = role == "lon" and re.search(r"[(\[](°|deg\w*)? ?W(est)?[)\]]", heading)
    south = role == "lat" and re.search(r"[(\[](°|deg\w*)? ?S(outh)?[)\]]", heading)
    return (-np.abs(values) if west or south else values)[codes]


def _degrees(text: str, sides: str) -> float:
    if match := _match_number(text):
        with contextlib.suppress(ValueError):
            return _value(match, {"."}, ".")
    angle = _ANGLE.fullmatch(text)
    if not angle:
        return np.nan
    side = angle["side_before"] or angle["side_after"] or sides[0]
    if side not in sides:
        return np.nan
    sexagesimal = [float(number) for number in re.findall(r"\d+(?:\.\d+)?", text)]
    if max(sexagesimal[1:], default=0) >= 60:
        return np.nan
    value = sum(number / 60**i for i, number in enumerate(sexagesimal))
    return -value if angle["minus"] or side == sides[1] else value
