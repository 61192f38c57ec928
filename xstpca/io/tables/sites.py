"""Station codes, and each station's position and description."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from xstpca.io.tables.cells import UNDECODED
from xstpca.io.tables.names import describes_values, listing, split_brackets
from xstpca.io.tables.numbers import decimal_marks, is_numeric, read_degrees, read_numbers
from xstpca.io.tables.options import ChangeLog, TableOptions
from xstpca.io.tables.table import UNNAMED, ColumnRoles, Table
from xstpca.io.tables.units import parse_unit

# Room for rounding and a change of datum, but not for another site.
_SAME_PLACE_DEGREES = 0.02
# The same for x and y, whose units may be any: a share of the network's extent. A judgement.
_SAME_PLACE_SHARE = 1e-3
# What stands for a gap in a site's description. As x or y, these are real positions.
_SENTINELS = (-999, -9999)


@dataclass(frozen=True)
class Sites:
    """Positions and descriptions indexed by station code, which may repeat; units by column."""

    frame: pd.DataFrame
    units: dict[str, str]


def position_roles(roles: Sequence[str] | ColumnRoles | pd.Index) -> list[str]:
    """["lat", "lon"], ["x", "y"], or nothing."""
    return next((pair for pair in (["lat", "lon"], ["x", "y"]) if set(pair) <= set(roles)), [])


def code_key(code: str) -> str:
    """A station code without what spreadsheets and typists change: case and leading zeros."""
    return code.casefold().lstrip("0")


def natural_order(code: str) -> tuple[list[str | int], str]:
    """Sorts S2 before S10."""
    runs = re.split(r"(\d+)", code.casefold())
    return [int(run) if i % 2 else run for i, run in enumerate(runs)], code


def read_codes(table: Table, roles: ColumnRoles) -> np.ndarray:
    """Each row's station: its code, or its position where the table has no codes."""
    columns = []
    headings = roles.get("station") or [roles[role][0] for role in position_roles(roles)]
    for heading in headings:
        table.texts(heading)  # refuses cells that were not decoded
        texts, codes = table.distinct(heading)
        for text in texts:
            if not text:
                table.reject(heading, text, "names no station. Fill the cell or remove the row.")
            if "station" in roles and re.fullmatch(r"\d[.,]\d+E\+\d+", text):
                table.reject(heading, text, "is a code that a spreadsheet has rounded.")
        texts = [re.sub(r"^(\d+)\.0$", r"\1", text) for text in texts]
        columns.append(np.array(texts, dtype=object)[codes])
    joined = columns[0]
    for column in columns[1:]:
        joined = joined + ("-" if "station" in roles else " ") + column
    return joined


def read_sites(
    table: Table, roles: ColumnRoles, others: Sequence[str], options: TableOptions
) -> Sites:
    """The positions, and those of the `others` columns that never vary within a station."""
    codes = read_codes(table, roles)
    wanted = {role: roles[role][0] for role in position_roles(roles)}
    wanted |= {role: roles[role][0] for role in ("elevation", "name") if role in roles}
    for heading in others:
        if heading != UNNAMED and not describes_values(heading):
            filled = (table.rows[heading] != "").to_numpy()
            counts = table.rows[heading][filled].groupby(codes[filled]).nunique()
            if filled.any() and counts.max() == 1:
                label = split_brackets(heading)[0] if table.units[heading] else heading
                wanted.setdefault(label, heading)
    is_first = ~table.rows[list(wanted.values())].assign(**{"": codes}).duplicated().to_numpy()
    table = table.where(is_first)
    columns = {}
    units = {}
    numeric = [h for h in wanted.values() if is_numeric(table, h, options)]
    marks = decimal_marks(table, numeric)
    amounts = [n for n, h in wanted.items() if n != "name" and _is_amount(table, h, numeric)]
    for name, heading in wanted.items():
        if name in ("lat", "lon") and name in roles:
            columns[name] = read_degrees(table, heading, name)
        elif name in ("x", "y", "elevation") or name in amounts:
            numbers = read_numbers(table, heading, options, marks)
            is_gap = np.isin(numbers.values, _SENTINELS) & (name not in ("x", "y"))
            columns[name] = np.where(is_gap, np.nan, numbers.values)
            units[name] = parse_unit(table.units[heading] or max(numbers.units)).name
        elif name == "name" or UNDECODED not in heading + "".join(table.distinct(heading)[0]):
            texts = table.texts(heading)
            columns[name] = np.where(texts == "", np.array(None), texts)
    return Sites(pd.DataFrame(columns, index=codes[is_first]), units)


def _is_amount(table: Table, heading: str, numeric: list[str]) -> bool:
    """Numbers, and not codes such as 005."""
    return heading in numeric and not any(re.match(r"0\d", t) for t in table.distinct(heading)[0])


def match_sites(codes: Sequence[str], sites: pd.DataFrame, log: ChangeLog) -> dict[str, str]:
    """The station that each code stands for, among those with a position."""
    position_columns = position_roles(sites.columns)
    located = sites.dropna(subset=position_columns)
    spellings = defaultdict(list)
    for code in sorted(set(located.index), key=lambda code: (-len(code), code)):
        spellings[code_key(code)].append(code)
    matches = {}
    for code in codes:
        alike = spellings[code_key(code)]
        if len(alike) == 1 or (alike and _are_at_one_place(located.loc[alike, position_columns])):
            matches[code] = alike[0]
        elif code in alike:
            matches[code] = code
    if unmatched := [code for code in codes if code not in matches]:
        raise ValueError(
            f"No position is given for station {listing(unmatched, most=5)}. Add it to the table, "
            'or pass one that has it as positions="sites.csv".'
        )
    if changed := [f'{code}" as "{to}' for code, to in matches.items() if code != to]:
        log.add(f"Station codes were matched despite case or zeros: {listing(changed, most=3)}.")
    return matches


def _are_at_one_place(positions: pd.DataFrame) -> bool:
    return len(positions.drop_duplicates()) == 1


def one_row_each(sites: pd.DataFrame, stations: Sequence[str]) -> pd.DataFrame:
    """Each station's first position and description; it must not have moved."""
    position_columns = position_roles(sites.columns)
    groups = sites[sites.index.isin(stations)].groupby(level=0)
    spread = (groups[position_columns].max() - groups[position_columns].min()).max(axis=1)
    extent = (sites[position_columns].max() - sites[position_columns].min()).max()
    tolerance = _SAME_PLACE_DEGREES if "lat" in position_columns else _SAME_PLACE_SHARE * extent
    if spread.max() > tolerance:
        code = spread.idxmax()
        places = sites.loc[[code], position_columns].dropna().drop_duplicates().to_numpy().tolist()
        raise ValueError(
            f'Station "{code}" has several positions: {", ".join(map(str, places[:3]))}. Give each '
            'place its own code, or settle it with a table passed as positions="sites.csv".'
        )
    return groups.first().loc[list(stations)]
