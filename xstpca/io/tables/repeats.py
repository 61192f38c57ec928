"""Several values for one station, time and species: refused where a column tells them apart."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from xstpca.io.tables.measurements import is_bookkeeping
from xstpca.io.tables.names import DATE_PART_KEYS, KEYS_BY_ROLE, bare_key, listing, words
from xstpca.io.tables.options import TableOptions
from xstpca.io.tables.plan import ColumnPlan

_SERIAL_WORDS = ("id", "uid", "uuid", "no", "nr", "number", "barcode")
_SERIAL_OF = ("sample", "record", "lab", "filter", "bottle", "result", "observation", "measurement")
_REMARK_KEYS = ("comment", "comments", "remark", "remarks", "note", "notes", "dateoflastchange")
# Repeats are examined in this many records at most: a column that parts them does so everywhere.
_MOST_RECORDS = 200_000
_AXIS_WORDS = {
    "date",
    "datum",
    "time",
    "hr",
    "doy",
    "week",
    "depth",
    "layer",
    "code",
    *DATE_PART_KEYS,
}
_MANY_GROUPS = 10  # a judgement


def check_repeats(
    repeated: pd.DataFrame, species: str, plans: Sequence[ColumnPlan], options: TableOptions
) -> None:
    """Raise if another column differs among the records of one ``cell``."""
    used = [plans[i] for i in np.unique(repeated["table"])]
    has_bare_value = any(map(_has_bare_value, used))
    # Where nothing names the species, each sensor may well measure another one.
    repeated = _conflicts(repeated, "instrument" in options.columns or not has_bare_value)
    if repeated.empty:
        return
    groups = repeated["group"].to_numpy()
    merits = {}
    for heading in dict.fromkeys(h for plan in used for h in _candidates(plan, species)):
        texts = _texts(repeated, heading, plans)
        n_labels_by_group = texts.groupby(groups).nunique()
        may_be_measured = not has_bare_value and any(heading in plan.labels for plan in used)
        if n_labels_by_group.max() > 1 and (
            not may_be_measured or _holds_labels(heading, texts, groups)
        ):
            merits[heading] = n_labels_by_group.sum(), -texts.nunique()
    if merits:
        heading = max(merits, key=merits.__getitem__)
        examples = _texts(repeated, heading, plans).dropna().unique().tolist()
        source = next(plan.table.source for plan in used if heading in plan.table.headings)
        raise ValueError(_question(source, species, heading, examples))


def _conflicts(repeated: pd.DataFrame, by_instrument: bool) -> pd.DataFrame:
    """The records whose ``group``, of one cell and perhaps instrument, has different values."""
    repeated = repeated.sort_values("cell", kind="stable").iloc[:_MOST_RECORDS]
    sample = ["cell", "instrument"] if by_instrument else ["cell"]
    repeated = repeated.assign(group=repeated.groupby(sample, observed=True).ngroup())
    return repeated[repeated.groupby("group")["value"].transform("nunique") > 1]


def _question(source: str, species: str, heading: str, examples: list[str]) -> str:
    return (
        f'{source}: "{species}" has several values for one station and time, which column '
        f'"{heading}" tells apart ({listing(examples, most=4)}). Say what it holds: '
        f'columns={{"species": "{heading}"}}, or make it a part of the "station" or the "time". To '
        f'read one kind of row, pass flags={{"{heading}": ["{examples[0]}"]}}. If the rows are '
        f'replicates, pass columns={{"instrument": "{heading}"}}.'
    )


def _has_bare_value(plan: ColumnPlan) -> bool:
    """Whether the values are just headed "value", with nothing to say of what."""
    is_bare = plan.steps or any(bare_key(h) in KEYS_BY_ROLE["value"] for h in plan.labels)
    return bool(is_bare) and "species" not in plan.roles


def _candidates(plan: ColumnPlan, species: str) -> list[str]:
    """The spare columns, and those that were taken for other species, perhaps wrongly."""
    table = plan.table
    headings = [h for h in plan.spare if not is_bookkeeping(table, h) and not _is_serial(plan, h)]
    if plan.across == "species":
        headings += [
            heading
            for heading, label in plan.labels.items()
            if label != species and bare_key(heading) not in KEYS_BY_ROLE["value"]
        ]
    return [heading for heading in headings if bare_key(heading) not in _REMARK_KEYS]


def _is_serial(plan: ColumnPlan, heading: str) -> bool:
    """Whether a column gives each row a number of its own, as a laboratory does its samples."""
    parts = words(heading)
    is_unique = len(plan.table.distinct(heading)[0]) == len(plan.table.rows)
    return is_unique and len(parts) > 1 and parts[0] in _SERIAL_OF and parts[-1] in _SERIAL_WORDS


def _texts(records: pd.DataFrame, heading: str, plans: Sequence[ColumnPlan]) -> pd.Series:
    """Each record's cell under the heading; None if its table has no such column."""
    texts = np.full(len(records), None)
    rows = records["row"].to_numpy()
    for number, members in records.groupby("table").indices.items():
        table = plans[number].table
        if heading in table.headings:
            texts[members] = table.rows[heading].iloc[rows[members]].to_numpy(dtype=object)
    return pd.Series(texts, dtype=object)


def _holds_labels(heading: str, texts: pd.Series, groups: np.ndarray) -> bool:
    """Hours, depths and codes come back in group after group or count up; measurements do not."""
    sizes = texts.groupby(groups).size()
    if (texts.groupby(groups).nunique() < sizes).any():
        return False
    if _AXIS_WORDS.intersection(words(heading)):
        return True
    steps = pd.to_numeric(texts, errors="coerce").groupby(groups).diff().dropna()
    starts_alike = texts.groupby(groups).first().nunique() == 1
    counts_up = starts_alike and len(steps) > 1 and (steps == 1).all()
    # Among many groups, none need have all the labels.
    most_labels = sizes.max() * (2 if len(sizes) >= _MANY_GROUPS else 1)
    return bool(counts_up or (len(sizes) > 1 and texts.nunique() <= most_labels))
