"""What each column of a table was used for, in words."""

from __future__ import annotations

from collections.abc import Collection

from xstpca.io.tables.plan import ColumnPlan
from xstpca.io.tables.sites import position_roles

LEFT_OUT = "left out"
_VALUES = {
    "": "value",
    "species": "values of a species",
    "station": "values at a station",
    "time": "values at a time",
    "hour": "values at an hour",
    "day": "values on a day",
}


def column_uses(plan: ColumnPlan, described: Collection[str] | None) -> dict[str, str]:
    """By heading. `described` are the spare columns kept; None if another table has the sites."""
    uses = dict.fromkeys(plan.table.headings, LEFT_OUT)
    uses |= dict.fromkeys(described or (), "describes the station")
    unused = {"lat", "lon", "x", "y"}
    if described is None:
        unused |= {"elevation", "name"}
    if described is not None or "station" not in plan.roles:
        unused -= set(position_roles(plan.roles))
    for role, headings in plan.roles.items():
        uses |= dict.fromkeys(headings, LEFT_OUT if role in unused else role)
    uses |= dict.fromkeys(plan.unit_columns.values(), "units")
    for flag in plan.flags:
        uses[flag.heading] = "flag and units" if uses[flag.heading] == "units" else "flag"
    return uses | dict.fromkeys(plan.labels, _VALUES[plan.across])
