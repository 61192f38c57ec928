"""Several values for one station, time and species: refused where a column tells them apart."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from xstpca.io.tables.measurements import is_bookkeeping
from xstpca.io.tables.names import KEYS_BY_ROLE, bare_key, listing, words
from xstpca.io.tables.options import TableOptions
from xstpca.io.tables.plan import ColumnPlan

_SERIAL_WORDS = ("id", "uid", "uuid", "no", "nr", "number", "barcode")
_SERIAL_OF = ("sample", "record", "lab", "filter", "bottle", "result", "observation", "measurement")
_REMARK_KEYS = ("comment", "comments", "remark", "remarks", "note", "notes", "dateoflastchange")
# Repeats are examined in this many records at most: a column that parts them does so everywhere.
_MOST_RECORDS = 200_000


def check_repeats(
    repeated: pd.DataFrame, species: str, plans: Sequence[ColumnPlan], options: TableOptions
) -> None:
    """Raise if another column differs among the records of one ``cell``."""
    used = [plans[i] for i in np.unique(repeated["table"])]
    # Where nothing names the species, each sensor may well measure another one.
    trusts_instruments = "instrument" in options.columns or not any(map(_has_bare_value, used))
    sample = ["cell", "instrument"] if trusts_instruments else ["cell"]
    repeated = repeated.sort_values("cell", kind="stable").iloc[:_MOST_RECORDS]
    repeated = repeated.assign(group=repeated.groupby(sample, observed=True).ngroup())
    repeated = repeated[repeated.groupby("group")["value"].transform("nunique") > 1]
    if repeated.empty:
        return
    groups = repeated["group"].to_numpy()
    candidates = dict.fromkeys(h for plan in used for h in _candidates(plan, species))
    n_labels = {}
    for heading in candidates:
        texts = _texts(repeated, heading, plans)
        n_labels_by_group = texts.groupby(groups).nunique()
        is_measured = any(heading in plan.labels for plan in used)
        has_bare_value = any(map(_has_bare_value, used))
        if is_measured and not has_bare_value and not _recurs_like_labels(texts, groups):
            continue
        if n_labels_by_group.max() > 1:
            n_labels[heading] = n_labels_by_group.sum(), -texts.nunique()
    if n_labels:
        heading = max(n_labels, key=n_labels.__getitem__)
        examples = _texts(repeated, heading, plans).dropna().unique().tolist()
        source = next(plan.table.source for plan in used if heading in plan.table.headings)
        raise ValueError(_question(source, species, heading, examples))


def _question(source: str, species: str, heading: str, examples: list[str]) -> str:
    return (
        f'{source}: "{species}" has several values for one station and time, which column '
        f'"{heading}" tells apart ({listing(examples, most=4)}). Say what it holds: '
        f'columns={{"species": "{heading}"}}, or add it to the columns of the "time" or the '
        f'"station". To read one kind of row, pass flags={{"{heading}": ["{examples[0]}"]}}. If '
        f'the rows are replicates, pass columns={{"instrument": "{heading}"}}.'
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


def _recurs_like_labels(texts: pd.Series, groups: np.ndarray) -> bool:
    """Hours, depths and codes come back in group after group, and measurements do not."""
    sizes = texts.groupby(groups).size()
    parts_all = (texts.groupby(groups).nunique() == sizes).all()
    return bool(len(sizes) > 1 and parts_all and texts.nunique() <= sizes.max())
