"""Which columns hold measurements, and what their headings stand for."""

from __future__ import annotations

import re
from collections.abc import Collection, Sequence

import numpy as np
import pandas as pd

from xstpca.io.tables.dates import is_date
from xstpca.io.tables.exports import RecognisedTable
from xstpca.io.tables.names import (
    DATE_PART_KEYS,
    DATE_PARTS,
    bare_key,
    describes_values,
    is_identifier,
    key,
    listing,
    numbers_rows,
    split_brackets,
)
from xstpca.io.tables.numbers import is_numeric
from xstpca.io.tables.options import ChangeLog, TableOptions
from xstpca.io.tables.roles import ColumnRoles
from xstpca.io.tables.sources import UNDECODED
from xstpca.io.tables.table import ENCODING_ADVICE, UNNAMED, Table

# A judgement: a column of text with this share of numbers may be measurements, so it is warned of.
_MIXED_SHARE = 0.05
# A judgement: a column that rises by 1 in more than this share of its rows numbers them.
_ROW_NUMBER_SHARE = 0.9
_HOUR_HEADING = re.compile(
    rf"(?P<prefix>h|hr|{'|'.join(DATE_PARTS[3])})?[ _]?(?P<number>\d\d?)(?P<suffix> ?h|:00(:00)?)?"
)
_DAY_HEADING = re.compile(
    rf"(?P<prefix>d|value|{'|'.join(DATE_PARTS[2])})?[ _]?(?P<number>\d\d?)(?P<suffix>)"
)
# H2 may be hydrogen, and bare numbers anything. So it takes this many to make a series of them.
_FEWEST_MARKED_STEPS = 3
_FEWEST_BARE_STEPS = 24
_LAST_HOUR = 24
_LAST_DAY = 31


def step_columns(headings: Sequence[str], roles: ColumnRoles) -> tuple[str, dict[str, int]]:
    """Where each hour of a date, or day of a month, has a column: which, and their numbers."""
    if "time" not in roles:
        return "", {}
    is_monthly = bare_key(roles["time"][-1]) in DATE_PARTS[1]
    step, pattern, last = (
        ("day", _DAY_HEADING, _LAST_DAY) if is_monthly else ("hour", _HOUR_HEADING, _LAST_HOUR)
    )
    matches = {h: pattern.fullmatch(split_brackets(h)[0].casefold()) for h in headings}
    numbers = {heading: int(match["number"]) for heading, match in matches.items() if match}
    is_marked = all(match["prefix"] or match["suffix"] for match in matches.values() if match)
    is_series = len(numbers) >= (_FEWEST_MARKED_STEPS if is_marked else _FEWEST_BARE_STEPS)
    if not is_series or max(numbers.values()) > last or len(set(numbers.values())) < len(numbers):
        return "", {}
    ordered = list(numbers.values())
    if step == "hour" and ordered[-2:] == [_LAST_HOUR - 1, 0]:  # 00:00 after 23:00 ends the day
        numbers[list(numbers)[-1]] = _LAST_HOUR
    return step, numbers


def numeric_columns(
    table: Table, headings: Sequence[str], options: TableOptions, log: ChangeLog
) -> list[str]:
    """Those of the columns that hold numbers, and are not there to keep the books."""
    numeric = [heading for heading in headings if is_numeric(table, heading, options)]
    value_headings = [
        heading
        for heading in numeric
        if not (is_bookkeeping(table, heading) or is_identifier(heading))
        and key(heading) not in DATE_PART_KEYS
    ]
    if skipped := [h for h in numeric if h not in value_headings and h != UNNAMED]:
        log.add(f"Not taken for measurements: {listing(skipped)}.")
    text_headings = [h for h in headings if h not in numeric and not describes_values(h)]
    if mixed := [h for h in text_headings if is_numeric(table, h, options, share=_MIXED_SHARE)]:
        log.add(
            f"More text than numbers, so not taken for measurements: {listing(mixed)}.",
            'Pass texts that mark gaps as missing=[...], or choose with columns={"value": ...}.',
        )
    return value_headings


def is_bookkeeping(table: Table, heading: str) -> bool:
    """Whether a column numbers the rows, or holds limits or uncertainties."""
    if heading == UNNAMED or numbers_rows(heading) or describes_values(heading):
        return True
    if key(heading) not in ("no", "nr", ""):  # a row number, unless it is nitric oxide
        return False
    texts, codes = table.distinct(heading)
    numbers = pd.to_numeric(np.array(texts, dtype=object), errors="coerce")[codes]
    return len(numbers) > 1 and bool((np.diff(numbers) == 1).mean() > _ROW_NUMBER_SHARE)


def are_dates(headings: Collection[str]) -> bool:
    return all(map(is_date, headings))


def labels_of(recognised: RecognisedTable, table: Table, headings: list[str]) -> dict[str, str]:
    """What each value column measures: its heading, less the unit or the producer's wording."""
    labels = {heading: _label(recognised, table, heading) for heading in headings}
    names = list(labels.values())
    # Brackets that hold no unit stay where they alone tell two columns apart.
    return {
        heading: heading if names.count(label) > 1 and not table.units[heading] else label
        for heading, label in labels.items()
    }


def _label(recognised: RecognisedTable, table: Table, heading: str) -> str:
    if UNDECODED in heading + table.units[heading]:
        raise ValueError(f'{table.source}: heading "{heading}" is not UTF-8. {ENCODING_ADVICE}')
    producer = recognised.producer
    match = re.fullmatch(producer.values, heading, re.IGNORECASE)
    if match and match.lastindex:
        label = match[1] or _only_species(recognised, heading)
        return producer.species_names.get(label.upper(), label)
    label, inside = split_brackets(heading)
    return label if inside and (inside == table.units[heading] or heading[-1] == "]") else heading


def _only_species(recognised: RecognisedTable, heading: str) -> str:
    listed = list(recognised.species_units)
    if len(listed) != 1:
        raise ValueError(
            f'{recognised.table.source}: column "{heading}" does not say which of '
            f'{listing(listed)} it holds. Put the code in its heading, as in "OCf{heading}".'
        )
    return listed[0]
