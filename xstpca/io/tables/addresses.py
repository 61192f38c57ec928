"""A table of addresses: its cells as the user wrote them, and the roles of its columns."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import pandas as pd

from xstpca.io.paths import PathLike, expand_paths
from xstpca.io.tables.cells import as_texts, clean, cleaned, read_sheets, tidy, unprotected
from xstpca.io.tables.columns import recode
from xstpca.io.tables.names import KEYS_BY_ROLE, TIME_KEYS, bare_key, listing
from xstpca.io.tables.options import TableOptions
from xstpca.io.tables.roles import ColumnRoles, given_roles, headings_in, time_columns
from xstpca.io.tables.sheets import source_name
from xstpca.io.tables.sources import UNDECODED, is_unicode, sources_in
from xstpca.io.tables.table import (
    ENCODING_ADVICE,
    UNNAMED,
    Table,
    find_header,
    heading_unit,
    table_below,
)

PERIOD_ENDS = ("start", "end")
_MOST_ROWS_LISTED = 5
_PERIOD_HEADINGS = {
    "start": """start startdate datestart starttime startdatetime periodstart begin begindate from
        fromdate datefrom movein moveindate movedin debut datededebut inicio fechainicio von
        beginn""",
    "end": """end enddate dateend endtime enddatetime periodend stop stopdate to todate dateto until
        moveout moveoutdate movedout fin datedefin fechafin bis ende""",
}
_PERIOD_KEYS = {role: names.split() for role, names in _PERIOD_HEADINGS.items()}
# A map program heads degrees so.
_PLANE_ROLES = {"lon": "x", "lat": "y"}


@dataclass(frozen=True)
class AddressOptions(TableOptions):
    """Those of a table of measurements, with the roles that a table of addresses has."""

    roles: ClassVar[Sequence[str]] = ("lat", "lon", "x", "y", "time", "start", "end")

    @property
    def heading_keys(self) -> frozenset[str]:
        return super().heading_keys | {"start", "end", "startdate", "enddate", "address"}


@dataclass(frozen=True)
class AddressTable:
    """The tidy ``table``, and the same rows and columns as they were given."""

    table: Table
    columns: pd.DataFrame
    row_word: str

    def column(self, heading: str) -> pd.Series:
        return self.columns.iloc[:, self.table.headings.index(heading)]

    def rows_in_words(self, is_meant: np.ndarray) -> str:
        """As in `2 rows of homes.csv (line 4, 9)`."""
        numbers = self.table.rows.index[is_meant]
        shown = ", ".join(map(str, numbers[:_MOST_ROWS_LISTED]))
        more = ", ..." * (len(numbers) > _MOST_ROWS_LISTED)
        noun = "row" if len(numbers) == 1 else "rows"
        return f"{len(numbers):,} {noun} of {self.table.source} ({self.row_word} {shown}{more})"


def addresses_in_frame(frame: pd.DataFrame) -> AddressTable:
    # The levels of an index count as columns, if they have names of their own.
    levels = [name for name in frame.index.names if name is not None and name not in frame.columns]
    if levels:
        frame = frame.reset_index(levels).set_axis(frame.index)
    headings = [clean(str(name)) for name in frame.columns]
    if repeated := [heading for heading in headings if headings.count(heading) > 1]:
        raise ValueError(f'at has two columns headed "{repeated[0]}". Rename one.')
    if frame.empty:
        raise ValueError("at has no rows.")
    texts = {
        heading: cleaned(pd.Series(as_texts(_hashable(column))))
        for heading, (_, column) in zip(headings, frame.items(), strict=True)
    }
    rows = pd.DataFrame(texts).set_axis(frame.index.to_flat_index())
    table = Table("at", rows, {heading: heading_unit(heading) for heading in headings})
    return AddressTable(table, frame, "index")


def _hashable(column: pd.Series) -> pd.Series:
    return column.map(str, na_action="ignore") if column.dtype.kind == "O" else column


def addresses_in_file(path: PathLike, options: AddressOptions) -> AddressTable:
    files = [source for match in expand_paths(path) for source in sources_in(match)]
    if len(files) > 1:
        raise ValueError(f"{path} stands for {len(files)} tables. Give one table of addresses.")
    file = files[0]
    # The code page may be meant for the measurements alone.
    encoding = options.encoding if options.encoding and not is_unicode(file) else None
    sheets = read_sheets(file, encoding, options.heading_keys)
    sheet = _sheet_with_positions(sheets, str(file), options)
    source = source_name(file, sheet)
    cells = tidy(sheets[sheet])
    header_row = find_header(cells, source, options.heading_keys)
    table = table_below(cells, header_row, source, keeps_lone_cells=True)
    if undecoded := [heading for heading in table.headings if UNDECODED in heading]:
        raise ValueError(f'{source}: heading "{undecoded[0]}" is not UTF-8. {ENCODING_ADVICE}')
    as_written = sheets[sheet].loc[table.rows.index]
    columns = {}
    for heading, place in table.places.items():
        table.labels(heading)  # all of it is passed on, so all must have been decoded
        column = recode(as_written[place], lambda text: unprotected(text.strip()))
        columns["" if heading == UNNAMED else heading] = column.to_numpy(dtype=object)
    return AddressTable(table, pd.DataFrame(columns, dtype=object), "line")


def _sheet_with_positions(
    sheets: dict[str, pd.DataFrame], file: str, options: AddressOptions
) -> str:
    if options.sheet in sheets:
        return str(options.sheet)
    keys = {*KEYS_BY_ROLE["lat"], *KEYS_BY_ROLE["y"]}

    def has_positions(cells: pd.DataFrame) -> bool:
        header = cells.iloc[find_header(cells, file, options.heading_keys)]
        return any(bare_key(text) in keys for text in header)

    names = list(sheets)
    if len(names) > 1:
        names = [name for name in names if has_positions(tidy(sheets[name]))] or names
    if len(names) > 1:
        raise ValueError(f'{file} has sheets {listing(names)}. Pass sheet="{names[0]}".')
    return names[0]


def position_columns(
    table: Table,
    position_names: Mapping[str, str],
    options: AddressOptions,
) -> ColumnRoles:
    """`position_names` are the fitted data's names, by role."""
    given = given_roles(table, options.columns)
    return {
        role: given.get(role) or [_position_heading(table, role, position_names)]
        for role in position_names
    }


def date_columns(table: Table, options: AddressOptions) -> ColumnRoles:
    """Those of a period, or else of a time, or none."""
    given = given_roles(
        table, {r: n for r, n in options.columns.items() if r in ("time", *PERIOD_ENDS)}
    )
    if "time" in given:
        return {"time": given["time"]}
    return _period_roles(table, given) or _time_role(table)


def _position_heading(table: Table, role: str, position_names: Mapping[str, str]) -> str:
    keys = [*KEYS_BY_ROLE[role], _PLANE_ROLES.get(role, role)]
    heading = table.named(position_names[role]) or table.find(*keys)
    if heading is None:
        wanted = ", ".join(f'"{role}": ...' for role in sorted(position_names))
        raise ValueError(
            f'{table.source} has no column for "{position_names[role]}", by which the model knows '
            f"places, among {listing(table.headings)}. Name the positions with "
            f"columns={{{wanted}}}."
        )
    return heading


def _period_roles(table: Table, given: ColumnRoles) -> ColumnRoles:
    roles = {}
    for role, keys in _PERIOD_KEYS.items():
        if heading := given[role][0] if role in given else table.find(*keys):
            roles[role] = [heading]
    if len(roles) == 1:
        raise ValueError(
            f"{table.source} has {listing([*headings_in(roles)])} alone, but a period needs a "
            'start and an end. Name both, as in columns={"start": ..., "end": ...}.'
        )
    return roles


def _time_role(table: Table) -> ColumnRoles:
    """Only a heading makes a column the time: other dates may be of birth, or of an interview."""
    others = [heading for heading in table.headings if bare_key(heading) not in TIME_KEYS]
    headings = time_columns(table.without(others))
    return {"time": headings} if headings else {}
