"""The site of a table with no column for it: from `station`, the preamble or the file's name."""

from __future__ import annotations

import re
from collections.abc import Collection

from xstpca.io.tables.dates import is_date
from xstpca.io.tables.exports import RecognisedTable
from xstpca.io.tables.names import SITE_ROLES, key, listing, numbers_rows, split_brackets, words
from xstpca.io.tables.options import ChangeLog, TableOptions
from xstpca.io.tables.roles import ColumnRoles, find_roles, headings_in
from xstpca.io.tables.sites import code_key, position_roles, read_codes
from xstpca.io.tables.sources import Source
from xstpca.io.tables.table import Table

_DATE_IN_NAME = re.compile(r"(?<![^\W_])((?:19|20)\d\d)(?:[-_]?\d\d){0,2}(?![^\W_])")
_LIKE_STATION = re.compile(
    r"(\w+ )*(stations?|site|monitor|sensors?|sampling ?point|well|gauge|sensore|messpunkt"
    r"|punto muestreo)"
    r"( (id|no|nr|number|code|name|key))?"
)
_SEPARATORS = " _-."


def with_likely_station(table: Table, roles: ColumnRoles, listed: Collection[str]) -> ColumnRoles:
    """Before a table passes for one site: a column of `listed` codes, or headed like stations."""
    others = {role: headings for role, headings in roles.items() if role != "instrument"}
    code_keys = set(map(code_key, listed))
    headings = table.without(headings_in(others)).headings
    for heading in headings:
        texts = table.distinct(heading)[0]
        # Small numbers may well be measurements that happen to be codes too.
        if not all(map(str.isdigit, texts)) and all(code_key(text) in code_keys for text in texts):
            return _as_station(heading, roles)
    like_station = (h for h in headings if _LIKE_STATION.fullmatch(" ".join(words(h))))
    return next((_as_station(heading, roles) for heading in like_station), roles)


def _as_station(heading: str, roles: ColumnRoles) -> ColumnRoles:
    others = {role: headings for role, headings in roles.items() if headings != [heading]}
    return others | {"station": [heading]}


def with_site(
    recognised: RecognisedTable,
    roles: ColumnRoles,
    file: Source,
    listed: Collection[str],
    options: TableOptions,
    log: ChangeLog,
) -> tuple[Table, ColumnRoles]:
    """With columns for what is said of the site elsewhere. `listed` are the known sites' names."""
    table = recognised.table
    roles = dict(roles)
    has_places = "station" in roles or bool(position_roles(roles))
    if options.station is not None:
        _check_one_site(table, roles)
        table = table.with_constant("(station given)", options.station)
        roles["station"] = ["(station given)"]
    site = recognised.site
    if site is not None and (not has_places or _count_sites(table, roles) == 1):
        for role, (label, *_) in find_roles(site, {}).items():
            if role in SITE_ROLES and role not in roles:
                heading = f"{label} above the header"
                table = table.with_constant(heading, site.rows[label].iloc[0], site.units[label])
                roles[role] = [heading]
    if "station" not in roles and not has_places:
        if "time" in roles and is_date(roles["time"][0]):
            raise ValueError(f"{table.source} has no header. Add a line that names its columns.")
        if "time" not in roles:
            raise ValueError(
                f"{table.source} has no column of stations or of times among "
                f'{listing(table.headings)}. Name them, as in columns={{"station": "site"}}.'
            )
        table = table.with_constant("(file's name)", _site_in_name(file, table, roles, listed))
        roles["station"] = ["(file's name)"]
        log.add(
            "A table without a column of stations was read as one site, named after its file. "
            'Name it with station="..."; if each column is a station, pass positions="sites.csv".'
        )
    return table, roles


def _count_sites(table: Table, roles: ColumnRoles) -> int:
    return int(read_codes(table, roles).nunique())


def _check_one_site(table: Table, roles: ColumnRoles) -> None:
    if "station" in roles and not numbers_rows(roles["station"][0]):
        codes = read_codes(table, roles).unique().tolist()
        if len(codes) > 1:
            raise ValueError(
                f"station= names the site of a one-site file, but {table.source} has "
                f"{listing(codes, most=3)}. Leave it out."
            )


def _site_in_name(file: Source, table: Table, roles: ColumnRoles, listed: Collection[str]) -> str:
    """A listed site that the name holds; else the name without the table's dates and species."""
    name = file.stem
    if name in listed:
        return name
    times = " ".join(table.distinct(roles["time"][0])[0])
    name = _DATE_IN_NAME.sub(lambda date: "" if date[1] in times else date[0], name)
    labels = [heading for heading in table.headings if heading not in roles["time"]]
    for heading in roles.get("species", []):
        labels.extend(table.distinct(heading)[0])
    for label in filter(key, labels):
        shorter = _as_words(split_brackets(label)[0]).sub("", name)
        name = shorter if key(shorter) else name
    name = name.strip(_SEPARATORS) or file.path.resolve().parent.name
    candidates = [site for site in listed if key(site) and key(site) in key(name)]
    held = sorted((site for site in candidates if _as_words(site).search(name)), key=len)
    is_clear = held and all(key(site) in key(held[-1]) for site in held)
    return held[-1] if is_clear else name


def _as_words(text: str) -> re.Pattern[str]:
    """Finds the text between separators, whichever of them stand between its own words."""
    parts = map(re.escape, re.split(r"[\W_]+", text))
    return re.compile(r"(?<![^\W_])" + r"[\W_]*".join(parts) + r"(?![^\W_])", re.IGNORECASE)
