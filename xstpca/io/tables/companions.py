"""Columns of flags and of units, and the measurements that each belongs to."""

from __future__ import annotations

import re
from collections.abc import Collection, Mapping, Sequence

from xstpca.io.tables.flags import FlagColumn
from xstpca.io.tables.names import Companion, bare_key, companion, is_common_species, key
from xstpca.io.tables.options import TableOptions
from xstpca.io.tables.producers import Producer
from xstpca.io.tables.table import Table

# V01 beside H01 or D01 says whether that hour's or day's value is valid.
_TWIN = re.compile(r"([vfq])(\d\d?)")
_FRACTION = re.compile(r"-?\d*[.,]\d*[1-9]\d*")


def find_companions(table: Table, taken: Collection[str]) -> dict[str, Companion]:
    """The columns of flags and of units, among those that are not `taken`."""
    keys = set(map(bare_key, table.headings))
    companions = {}
    for heading in table.headings:
        found = None if heading in taken else _twin(heading, keys) or companion(heading)
        if found is None or (found.kind == "suffix" and found.subject not in keys):
            continue
        if not any(map(_FRACTION.fullmatch, table.distinct(heading)[0])):  # else a measurement
            companions[heading] = found
    return companions


def _twin(heading: str, keys: Collection[str]) -> Companion | None:
    twin = _TWIN.fullmatch(key(heading))
    for subject in (f"h{twin[2]}", f"d{twin[2]}") if twin else ():
        if subject in keys:
            return Companion("validity" if heading[0] in "vV" else "flag", subject)
    return None


def owners(
    table: Table, companions: Mapping[str, Companion], labels: Mapping[str, str]
) -> dict[str, str | None]:
    """The column that each companion belongs to; None if it holds for the whole row.

    `labels` are the species under the value headings.
    """
    others = [heading for heading in table.headings if heading not in companions]
    by_key = {bare_key(heading): heading for heading in others}
    by_key |= {key(label): heading for heading, label in labels.items()}
    neighbours = {}
    neighbour = ""
    for heading in table.headings:
        if heading in companions:
            neighbours[heading] = neighbour
        else:
            neighbour = heading

    def owner(heading: str, found: Companion) -> str | None:
        named = by_key.get(found.subject) if found.subject else None
        if named is not None and (named in labels or table.is_plain_number(named).any()):
            return named
        neighbour = neighbours[heading]
        peers = [other for other in companions if companions[other].kind == found.kind]
        namesakes = [peer for peer in peers if _stem(peer) == _stem(heading)]
        alternates = len({neighbours[peer] for peer in peers} & set(labels)) > 1
        repeats = len({neighbours[peer] for peer in namesakes}) > 1
        is_specific = found.subject and (
            found.subject in key(neighbour) or is_common_species(found.subject)
        )
        return neighbour if alternates or repeats or is_specific else None

    return {heading: owner(heading, found) for heading, found in companions.items()}


def _stem(heading: str) -> str:
    return bare_key(heading).rstrip("0123456789")


def flag_columns(
    table: Table,
    companions: Mapping[str, Companion],
    owner_of: Mapping[str, str | None],
    values: list[str],
    producer: Producer,
    options: TableOptions,
) -> list[FlagColumn]:
    """The flags to apply: the caller's, and then the producer's or else the usual ones."""
    if options.flags is None:
        return []

    def governed(heading: str) -> list[str]:
        return [value for value in values if owner_of.get(heading) in (None, value)]

    flags = {
        heading: FlagColumn(heading, governed(heading), kept=kept)
        for heading, kept in asked_flags(table, options).items()
    }
    for heading, found in companions.items():
        if heading in flags or found.kind == "units":
            continue
        if producer.flags is None:
            flags[heading] = FlagColumn(heading, governed(heading), found.kind)
        for pattern, codes in (producer.flags or {}).items():
            if re.fullmatch(pattern, key(heading)):
                flags[heading] = FlagColumn(heading, governed(heading), codes=codes)
    return [flag for flag in flags.values() if flag.governs]


def asked_flags(table: Table, options: TableOptions) -> dict[str, Sequence[object]]:
    """The values to keep, by heading. A name stands for all the columns that repeat it."""
    asked: dict[str, Sequence[object]] = {}
    for name, kept in (options.flags or {}).items():
        if heading := table.named(name):
            repeats = re.compile(rf"{re.escape(heading)}( \(\d+\))?")
            asked |= dict.fromkeys(filter(repeats.fullmatch, table.headings), kept)
    return asked
