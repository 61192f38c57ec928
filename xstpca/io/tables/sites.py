"""Station codes, and each station's position and description."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
import pandas as pd

from xstpca.io.tables.columns import combined, distinct, is_filled, looked_up, recode, unpacked
from xstpca.io.tables.names import describes_values, listing, split_brackets
from xstpca.io.tables.numbers import decimal_marks, is_blank, is_numeric, read_degrees, read_numbers
from xstpca.io.tables.options import ChangeLog, TableOptions
from xstpca.io.tables.roles import ColumnRoles
from xstpca.io.tables.sources import UNDECODED
from xstpca.io.tables.table import UNNAMED, Table
from xstpca.io.tables.units import parse_unit

# Room for rounding and a change of datum, but not for another site.
_SAME_PLACE_DEGREES = 0.02
# The same for x and y, whose units may be any: a share of the network's extent. A judgement.
_SAME_PLACE_SHARE = 1e-3
# What stands for a gap in a site's description. As x or y, these are real positions.
_SENTINELS = (-999, -9999)


@dataclass(frozen=True)
class Sites:
    """Positions and descriptions indexed by station code, which may repeat; units by column.

    ``aliases`` leads from the stations' names and sampling points to their codes.
    """

    frame: pd.DataFrame
    units: dict[str, str]
    aliases: Mapping[str, str] = field(default_factory=dict)

    def with_elevation_in(self, units: str) -> Sites:
        """With those `units` for an elevation that states none."""
        is_unstated = self.units.get("elevation") == ""
        return replace(self, units=self.units | {"elevation": units}) if is_unstated else self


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


def read_codes(table: Table, roles: ColumnRoles, widths: Sequence[int] = ()) -> pd.Series:
    """Each row's station: its code, or its position where the table has no codes.

    With `widths`, the parts get back the zeros that a spreadsheet drops, and run together.
    """
    headings = roles.get("station") or [roles[role][0] for role in position_roles(roles)]
    columns = []
    for heading, width in zip(headings, widths or [0] * len(headings), strict=True):
        for text in table.distinct(heading)[0]:
            if not text:
                table.reject(heading, text, "names no station. Fill the cell or remove the row.")
            if "station" in roles and re.fullmatch(r"\d[.,]\d+E\+\d+", text):
                table.reject(heading, text, "is a code that a spreadsheet has rounded.")
        columns.append(recode(table.labels(heading), partial(restored_code, width=width)))
    separator = "" if widths else "-" if "station" in roles else " "
    return combined(columns, separator.join) if len(columns) > 1 else columns[0]


def restored_code(code: str, width: int = 0) -> str:
    """A code as it was before a spreadsheet made a number of it."""
    code = re.sub(r"^(\d+)\.0$", r"\1", code)
    return code.zfill(width) if code.isdigit() else code


def descriptions(table: Table, codes: pd.Series, headings: Sequence[str]) -> list[str]:
    """Those of the columns that never vary within a station."""
    stations = codes.array.codes
    constant = []
    for heading in headings:
        if heading == UNNAMED or describes_values(heading):
            continue
        texts, numbers = table.distinct(heading)
        if len(texts) > len(codes.cat.categories) + 1 or all(map(is_blank, texts)):
            continue
        has_text = is_filled(table.rows[heading])
        of_station = np.zeros(len(codes.cat.categories), numbers.dtype)
        of_station[stations[has_text]] = numbers[has_text]
        if (looked_up(of_station, stations) == numbers)[has_text].all():
            constant.append(heading)
    return constant


def _first_rows(codes: np.ndarray, n_labels: int) -> np.ndarray:
    """Where each code first occurs, which can only be where the code changes."""
    changes = np.r_[0, np.flatnonzero(codes[1:] != codes[:-1]) + 1][::-1]
    first_rows = np.zeros(n_labels, np.intp)
    first_rows[codes[changes]] = changes
    return first_rows


def _is_new_combination(table: Table, codes: pd.Series, headings: Sequence[str]) -> np.ndarray:
    """Each station's first row, and any that says something else of it."""
    labels, stations = distinct(codes)
    first_rows = _first_rows(stations, len(labels))
    is_new = np.zeros(len(stations), bool)
    is_new[first_rows] = True
    columns = [unpacked(table.rows[heading]).array.codes for heading in headings]
    for numbers in columns:
        is_new |= numbers != looked_up(numbers[first_rows], stations)
    candidates = pd.DataFrame(
        {i: numbers[is_new] for i, numbers in enumerate([stations, *columns])}
    )
    is_new[is_new] = ~candidates.duplicated().to_numpy()
    return is_new


def read_sites(
    table: Table, roles: ColumnRoles, codes: pd.Series, others: Sequence[str], options: TableOptions
) -> Sites:
    """The positions, and the `others` columns, which describe the stations."""
    wanted = {role: roles[role][0] for role in position_roles(roles)}
    wanted |= {role: roles[role][0] for role in ("elevation", "name") if role in roles}
    for heading in others:
        wanted.setdefault(split_brackets(heading)[0] if table.units[heading] else heading, heading)
    is_first = _is_new_combination(table, codes, list(wanted.values()))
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
            units[name] = parse_unit(table.units[heading] or max(numbers.units.categories)).name
        elif name == "name" or UNDECODED not in heading + "".join(table.distinct(heading)[0]):
            texts = table.labels(heading).to_numpy(dtype=object)
            columns[name] = np.where(texts == "", np.array(None), texts)
    return Sites(pd.DataFrame(columns, index=codes[is_first].to_numpy(dtype=object)), units)


def _is_amount(table: Table, heading: str, numeric: list[str]) -> bool:
    """Numbers, and not codes such as 005."""
    return heading in numeric and not any(re.match(r"0\d", t) for t in table.distinct(heading)[0])


def read_aliases(table: Table, roles: ColumnRoles, codes: pd.Series) -> dict[str, str]:
    """The names and sampling points that belong to one station each, and its code."""
    aliases: dict[str, str] = {}
    for heading in [*roles.get("name", []), *roles.get("instrument", [])]:
        pairs = pd.DataFrame({"alias": table.rows[heading], "code": codes}).drop_duplicates()
        aliases |= dict(pairs.drop_duplicates("alias", keep=False).to_numpy(dtype=object))
    return {alias: code for alias, code in aliases.items() if alias and not alias.isdigit()}


def match_sites(
    codes: Sequence[str], sites: Sites, part_patterns: Sequence[str], log: ChangeLog
) -> dict[str, str]:
    """The station that each code stands for, among those with a position if any has one.

    `part_patterns` find the parts of a code that the stations may be listed under.
    """
    position_columns = position_roles(sites.frame.columns)
    located = sites.frame.dropna(subset=position_columns)
    spellings = defaultdict(list)
    for code in sorted(set(located.index), key=lambda code: (-len(code), code)):
        spellings[code_key(code)].append(code)
    matches = {}
    for code in codes:
        alike = spellings[code_key(code)]
        if not alike:
            parts = [part for pattern in part_patterns for part in re.findall(pattern, code)]
            names = [sites.aliases.get(name, name) for name in (code, *parts)]
            alike = next(filter(None, (spellings[code_key(name)] for name in names)), [])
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
        log.add(f"Station codes were matched to other spellings: {listing(changed, most=3)}.")
    return matches


def _are_at_one_place(positions: pd.DataFrame) -> bool:
    return not positions.empty and len(positions.drop_duplicates()) == 1


def one_row_each(sites: pd.DataFrame, stations: Sequence[str]) -> pd.DataFrame:
    """Each station's first position and description; it must not have moved."""
    position_columns = position_roles(sites.columns)
    groups = sites[sites.index.isin(stations)].groupby(level=0)
    if not position_columns:
        return groups.first().reindex(list(stations))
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


def join_sites(per_table: Sequence[Sites]) -> Sites:
    units = {name: unit for sites in per_table for name, unit in sites.units.items()}
    for sites in per_table:
        if differing := [name for name, unit in sites.units.items() if unit != units[name]]:
            raise ValueError(f"The tables give {listing(differing)} in different units.")
    aliases = {alias: code for sites in per_table for alias, code in sites.aliases.items()}
    return Sites(pd.concat([sites.frame for sites in per_table]), units, aliases)
