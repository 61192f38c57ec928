"""The part that each column of a table of measurements plays."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import pandas as pd

from xstpca.io.tables.companions import asked_flags, find_companions, flag_columns, owners
from xstpca.io.tables.exports import RecognisedTable, one_row_for_each_sample
from xstpca.io.tables.flags import FlagColumn, split_unit
from xstpca.io.tables.measurements import are_dates, labels_of, numeric_columns, step_columns
from xstpca.io.tables.names import (
    SITE_ROLES,
    VAGUE_SPECIES_KEYS,
    is_common_species,
    key,
    listing,
    split_brackets,
)
from xstpca.io.tables.one_site import with_likely_station, with_site
from xstpca.io.tables.options import ChangeLog, TableOptions
from xstpca.io.tables.roles import (
    ColumnRoles,
    find_roles,
    given_roles,
    has_time_of_day,
    headings_in,
    holds_times_of_day,
)
from xstpca.io.tables.sites import Sites, code_key, position_roles, read_codes
from xstpca.io.tables.sources import Source
from xstpca.io.tables.table import Table

# A judgement: a column with more distinct texts than this is no list of species.
_MOST_SPECIES = 500


@dataclass(frozen=True)
class ColumnPlan:
    """How one table is read.

    Attributes
    ----------
    labels
        The columns of measurements, and what each heading says.
    across
        What those headings stand for: "species", "station", "time", "hour", "day", or "" in a long
        table. For hours and days, ``steps`` has their numbers.
    companions
        All columns of flags and units. ``unit_columns`` has one for each value column that it fits.
    """

    recognised: RecognisedTable
    roles: ColumnRoles
    labels: Mapping[str, str]
    across: str
    steps: Mapping[str, int] = field(default_factory=dict)
    companions: tuple[str, ...] = ()
    flags: tuple[FlagColumn, ...] = ()
    unit_columns: Mapping[str, str] = field(default_factory=dict)

    @property
    def table(self) -> Table:
        return self.recognised.table

    @property
    def spare(self) -> list[str]:
        """The columns without a part."""
        taken = {*headings_in(self.roles), *self.labels, *self.companions}
        return [heading for heading in self.table.headings if heading not in taken]

    @cached_property
    def codes(self) -> pd.Series:
        """Each row's station."""
        is_producers = self.roles.get("station") == self.recognised.producer_roles().get(
            "station", []
        )
        widths = self.recognised.producer.code_widths if is_producers else ()
        return read_codes(self.table, self.roles, widths)


def plan_columns(
    recognised: RecognisedTable,
    file: Source,
    sites: Sites | None,
    options: TableOptions,
    log: ChangeLog,
) -> ColumnPlan:
    """`sites` are those that another table lists."""
    roles = _roles(recognised, sites is not None, options)
    listed = [] if sites is None else [*sites.frame.index, *sites.aliases]
    is_by_station = options.station is None and _has_column_per_station(
        recognised.table, roles, listed
    )
    if not is_by_station:
        names_site = options.station or recognised.site or "instrument" in options.columns
        if not (names_site or "station" in roles or position_roles(roles)):
            roles = with_likely_station(recognised.table, roles, listed)
        table, roles = with_site(recognised, roles, file, listed, options, log)
        recognised = replace(recognised, table=table)
    if recognised.producer.avoided:
        sample = [h for r in ("station", "instrument", "species", "time") for h in roles.get(r, [])]
        recognised = one_row_for_each_sample(recognised, sample)
    plan = _with_values(ColumnPlan(recognised, roles, {}, "station" * is_by_station), options, log)
    return _with_time_of_day(_with_companions(plan, options), log)


def _roles(recognised: RecognisedTable, has_sites: bool, options: TableOptions) -> ColumnRoles:
    table = recognised.table
    given = dict(options.columns)
    if has_sites:  # these headings may belong to the other table
        given = {
            role: names
            for role, names in given.items()
            if role not in SITE_ROLES or table.named(names[0])
        }
    own = given_roles(table, given)
    of_producer = {
        role: headings
        for role, headings in recognised.producer_roles().items()
        if not headings_in(own).intersection(headings)
    }
    if "station" in of_producer and of_producer.get("name") == of_producer["station"]:
        del of_producer["name"]
    roles = find_roles(table, of_producer | own)
    if not {"x", "y"} <= set(roles) and (has_sites or not position_roles(roles)):
        # One without the other is no position, and may be a species.
        roles = {role: headings for role, headings in roles.items() if role not in ("x", "y")}
    return roles


def _has_column_per_station(table: Table, roles: ColumnRoles, listed: list[str]) -> bool:
    if "station" in roles or position_roles(roles):
        return False
    code_keys = set(map(code_key, listed))
    free = [heading for heading in table.headings if heading not in headings_in(roles)]
    if step_columns(free, roles)[0] and not set(map(code_key, free)) <= code_keys:
        return False
    return any({code_key(h), code_key(split_brackets(h)[0])} & code_keys for h in free)


def _with_values(plan: ColumnPlan, options: TableOptions, log: ChangeLog) -> ColumnPlan:
    table = plan.table
    roles = dict(plan.roles)
    headed_value = roles.pop("value", [])
    is_named = "value" in options.columns or "value" in plan.recognised.producer_roles()
    free = _free_headings(table, roles, headed_value, options)
    step, steps = step_columns([] if plan.across else headed_value if is_named else free, roles)
    if "species" not in roles and (steps or len(headed_value) == 1):
        roles |= _species_by_content(table, [h for h in free if h not in headed_value], fewest=1)
    if steps:
        values = list(steps)
    elif headed_value and (is_named or "species" in roles):
        values = headed_value
    else:
        pattern = re.compile(plan.recognised.producer.values, re.IGNORECASE)
        values = list(filter(pattern.fullmatch, free)) or numeric_columns(table, free, options, log)
    if "species" not in roles and len(values) == 1 and not is_common_species(values[0]):
        roles |= _species_by_content(table, [h for h in free if h not in values], fewest=2)
    if not values:
        raise _unclear_values(table)
    across = plan.across or step or _headings_are(table, roles, values, is_named)
    labels = labels_of(plan.recognised, table, values)
    return replace(plan, roles=roles, labels=labels, across=across, steps=steps)


def _free_headings(
    table: Table, roles: ColumnRoles, headed_value: list[str], options: TableOptions
) -> list[str]:
    """The columns that may hold measurements: those with no role, and neither flags nor units."""
    taken = headings_in(roles) | set(asked_flags(table, options))
    taken.update(find_companions(table, taken | set(headed_value)))
    return [heading for heading in table.headings if heading not in taken]


def _unclear_values(table: Table) -> ValueError:
    return ValueError(
        f"{table.source}: can't tell which of {listing(table.headings, most=30)} holds the "
        'measurements. Name it, as in columns={"value": "result"}.'
    )


def _species_by_content(table: Table, headings: list[str], fewest: int) -> ColumnRoles:
    """A column of at least so many well-known species, or with a heading that may mean species."""
    for heading in headings:
        texts = table.distinct(heading)[0]
        if not fewest <= len(texts) <= _MOST_SPECIES or "" in texts:
            continue
        known = list(filter(is_common_species, texts))
        # NO and CO may as well be an answer, a country or a state.
        is_plain = any(text.upper() not in ("NO", "CO") for text in known)
        may_mean_species = key(heading) in VAGUE_SPECIES_KEYS and len(texts) > 1
        if may_mean_species or (is_plain and 2 * len(known) >= len(texts)):
            return {"species": [heading]}
    return {}


def _headings_are(table: Table, roles: ColumnRoles, values: list[str], is_named: bool) -> str:
    """What the value columns stand for: "species", "time", or "" in a long table."""
    if "time" not in roles and are_dates(values):
        return "time"
    if "species" in roles and len(values) > 1:
        if not is_named:
            raise _unclear_values(table)
        raise ValueError(
            f'{table.source} names its species in "{roles["species"][0]}", so it takes one '
            f"column of values, not {listing(values)}."
        )
    return "" if "species" in roles else "species"


def _with_companions(plan: ColumnPlan, options: TableOptions) -> ColumnPlan:
    table = plan.table
    roles = dict(plan.roles)
    row_units = roles.pop("units", [])
    companions = find_companions(table, {*headings_in(roles), *plan.labels})
    owner_of = owners(table, companions, plan.labels)
    values = list(plan.labels)
    flags = flag_columns(table, companions, owner_of, values, plan.recognised.producer, options)
    unit_columns = {}
    if row_units and (owner_of.get(row_units[0]) is None or "units" in options.columns):
        unit_columns = dict.fromkeys(values, row_units[0])
    for heading, found in companions.items():
        if found.kind == "units" and (owner := owner_of[heading]) in values:
            unit_columns[str(owner)] = heading
        elif any(split_unit(text)[1] for text in table.distinct(heading)[0]):
            governed = [value for value in values if owner_of[heading] in (None, value)]
            unit_columns = dict.fromkeys(governed, heading) | unit_columns
    taken = dict.fromkeys([*companions, *row_units, *asked_flags(table, options)])
    return replace(
        plan, roles=roles, companions=tuple(taken), flags=tuple(flags), unit_columns=unit_columns
    )


def _with_time_of_day(plan: ColumnPlan, log: ChangeLog) -> ColumnPlan:
    """A spare column of clock times joins the date, if rows repeat without it."""
    table = plan.table
    time = plan.roles.get("time", [])
    clocks = [heading for heading in plan.spare if holds_times_of_day(table, heading)]
    if not clocks or len(time) not in (1, 3) or plan.steps or has_time_of_day(table, time[0]):
        return plan
    roles = ("station", "lat", "lon", "x", "y", "time", "species", "instrument")
    sample = [heading for role in roles for heading in plan.roles.get(role, [])]
    n_repeats = table.rows.duplicated(sample).sum()
    if table.rows.duplicated([*sample, clocks[0]]).sum() == n_repeats:
        return plan
    log.add(f'"{clocks[0]}" tells rows of one date apart, so it was read as their time of day.')
    return replace(plan, roles=plan.roles | {"time": [*time, clocks[0]]})
