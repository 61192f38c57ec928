"""Long and wide tables as one list of records: station, time, species, value."""

from __future__ import annotations

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from xstpca.io.tables.columns import categorical, combined, constant, distinct, recode, stacked
from xstpca.io.tables.dates import read_times
from xstpca.io.tables.flags import apply_flags, split_unit
from xstpca.io.tables.numbers import NumericColumn, decimal_marks, read_numbers
from xstpca.io.tables.options import ChangeLog, TableOptions
from xstpca.io.tables.plan import ColumnPlan
from xstpca.io.tables.roles import names_utc
from xstpca.io.tables.sites import restored_code
from xstpca.io.tables.table import Table


def read_records(plan: ColumnPlan, options: TableOptions, log: ChangeLog) -> pd.DataFrame:
    """One row for each cell of measurements. All that repeats is categorical.

    ``row`` is the position in the table that a record comes from.
    """
    table = plan.table
    n_rows = len(table.rows)
    shared = _shared_columns(plan, options, log)
    positions = [plan.roles[role][0] for role in ("lat", "lon") if role in plan.roles]
    marks = decimal_marks(table, [*plan.labels, *positions])
    marks = marks or _marks_of_positions(table, positions)
    labels: dict[str, object] = dict(plan.labels)
    if plan.across == "time":
        labels = dict(zip(labels, _times_in_headings(plan, options, log), strict=True))
    per_column = []
    for heading, label in labels.items():
        numbers = _valid_numbers(plan, heading, options, marks, log)
        columns = shared | {"value": numbers.values, "below": numbers.below}
        if plan.across == "time":
            columns["time"] = categorical(np.zeros(n_rows, np.int8), np.array([label]))
        elif plan.steps:
            columns["time"] = _at_step(shared["time"], plan.across, plan.steps[heading])
        elif plan.across:
            columns[plan.across] = constant(label, n_rows)
        columns["units"] = _units(plan, heading, numbers, columns["species"])
        records = pd.DataFrame(columns, copy=False)
        if plan.across == "day":
            records = _without_absent_days(records, plan, heading)
        per_column.append(records)
    return _in_stated_units(stacked(per_column), plan, log)


def _shared_columns(plan: ColumnPlan, options: TableOptions, log: ChangeLog) -> dict:
    """What all the values in a row have in common."""
    table = plan.table
    roles = plan.roles
    producer = plan.recognised.producer
    n_rows = len(table.rows)
    shared = {
        "row": np.arange(n_rows, dtype=np.uint32),
        "species": constant("value", n_rows),
        "instrument": constant("", n_rows),
    }
    if plan.across != "station":
        shared["station"] = plan.codes.array
    if "time" in roles:
        times = read_times(table, roles["time"], options, log, producer.date_order)
        shared["time"] = times.values
        in_utc = times.in_utc or producer.in_utc or any(map(names_utc, roles["time"]))
        log.clocks.setdefault(in_utc, table.source)
    for role in ("species", "instrument"):
        if role in roles:
            column = combined([table.labels(heading) for heading in roles[role]], " ".join)
            shared[role] = column.array
    if "species" in roles:
        texts, codes = distinct(pd.Series(shared["species"]))
        if "" in texts:
            table.reject(roles["species"][0], "", "names no species.")
        names = [producer.species_names.get(name, name) for name in map(restored_code, texts)]
        shared["species"] = categorical(codes, names)
    return shared


def _marks_of_positions(table: Table, headings: list[str]) -> set[str]:
    """Degrees never run to thousands, so 48,137 among them has a decimal comma."""
    texts = "".join(text for heading in headings for text in table.distinct(heading)[0])
    return set(re.findall("[.,]", texts))


def _times_in_headings(plan: ColumnPlan, options: TableOptions, log: ChangeLog) -> np.ndarray:
    headings = pd.Series(list(plan.labels), index=[1] * len(plan.labels), dtype="category")
    table = Table.of_column(plan.table.source, "headings", headings)
    return np.asarray(read_times(table, ["headings"], options, log).values)


def _valid_numbers(
    plan: ColumnPlan, heading: str, options: TableOptions, marks: set[str], log: ChangeLog
) -> NumericColumn:
    table = plan.table
    is_flagged = apply_flags(table, heading, plan.flags, plan.recognised.legend, log)
    if own_marks := plan.recognised.producer.missing:
        options = replace(options, missing=[*own_marks, *(options.missing or ())])
    return read_numbers(table, heading, options, marks, is_flagged)


def _at_step(times: pd.Categorical, step: str, number: int) -> pd.Categorical:
    """Hour 24 is the next midnight. A day that its month lacks is NaT."""
    starts = times.categories.to_numpy()
    if step == "hour":
        return categorical(times.codes, starts + np.timedelta64(number, "h"))
    days = starts + np.timedelta64(number - 1, "D")
    days[days.astype("datetime64[M]") != starts.astype("datetime64[M]")] = np.datetime64("NaT")
    numbers, labels = pd.factorize(days)
    return pd.Categorical.from_codes(numbers[times.codes], labels)


def _without_absent_days(records: pd.DataFrame, plan: ColumnPlan, heading: str) -> pd.DataFrame:
    """Producers pad short months with gaps, zeros or sentinels; anything else is a fault."""
    is_absent = records["time"].isna().to_numpy()
    for text in plan.table.rows[heading][is_absent & (records["value"] > 0).to_numpy()]:
        plan.table.where(is_absent).reject(heading, text, "is on a day that its month lacks.")
    return records[~is_absent]


def _units(
    plan: ColumnPlan, heading: str, numbers: NumericColumn, species: pd.Categorical
) -> pd.Categorical:
    """A unit in the cell outranks one in the row, that one the heading's, and that a listed one."""
    table = plan.table
    listed = plan.recognised.species_units
    sources = [pd.Series(numbers.units, copy=False)]
    if unit_heading := plan.unit_columns.get(heading):
        column = table.labels(unit_heading).reset_index(drop=True)
        if any(split_unit(text)[1] for text in table.distinct(unit_heading)[0]):
            column = recode(column, lambda text: split_unit(text)[1])
        sources.append(column)
    sources.append(pd.Series(constant(table.units[heading], len(species))))
    if listed:
        sources.append(recode(pd.Series(species), lambda name: listed.get(name, "")))
    return combined(sources, lambda units: next(filter(None, units), "")).array


def _in_stated_units(records: pd.DataFrame, plan: ColumnPlan, log: ChangeLog) -> pd.DataFrame:
    """Some producers store whole numbers, such as tenths of a degree, and name no unit."""
    by_pattern = plan.recognised.producer.units
    if not by_pattern or (records["value"] % 1 > 0).any():
        return records
    species, codes = distinct(records["species"])
    divisors = np.ones(len(species))
    units = [""] * len(species)
    for pattern, (divisor, unit) in by_pattern.items():
        for i in [i for i, name in enumerate(species) if re.fullmatch(pattern, name)]:
            divisors[i] = divisor
            units[i] = unit
            if divisor != 1:
                log.add(f'"{species[i]}" was divided by {divisor}, to be in {unit}.')
    return records.assign(value=records["value"] / divisors[codes], units=categorical(codes, units))
