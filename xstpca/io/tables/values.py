"""One species' records made comparable: no sentinels, one unit, one value per place and time."""

from __future__ import annotations

import numpy as np
import pandas as pd

from xstpca.io.tables.columns import tally
from xstpca.io.tables.names import listing
from xstpca.io.tables.numbers import NumericColumn
from xstpca.io.tables.options import DETECTION_SHARES, ChangeLog, TableOptions
from xstpca.io.tables.sites import natural_order
from xstpca.io.tables.units import parse_unit

# Read as gaps, unless other values come near them.
_SENTINELS = (-999.0, -999.9, -999.99, -9999.0, -9999.9, -9999.99, -99999.0, -999999.0)
# These may be real values, so they are kept, with a warning if no others come near them.
_SUSPECTS = (-99.0, -99.9, -99.99, -200.0, -888.0, 999.0, 999.9, 9999.0, 9999.9, 99999.0, 999999.0)
_MILDEST_NEGATIVE = max(number for number in _SUSPECTS if number < 0)
_MILDEST_POSITIVE = min(number for number in _SUSPECTS if number > 0)
# Judgements of "near": beyond this share of a sentinel, or of a suspect.
_NEAR_SENTINEL = 0.5
_NEAR_SUSPECT = 0.3
_DETECTION_WORDS = {"half": "half the limit", "limit": "the limit", "zero": "zero"}


def comparable_values(
    column: NumericColumn, species: str, options: TableOptions, log: ChangeLog
) -> tuple[np.ndarray, dict[str, str]]:
    """One species' values, changed in place to one unit and NaN for gaps; and its attributes."""
    values = column.values
    if options.missing is None:
        _drop_sentinels(values, species, log)
    if column.below.any():
        _replace_undetected(values, column.below, species, options, log)
    return values, _put_in_one_unit(values, column.units, species, log)


def _drop_sentinels(values: np.ndarray, species: str, log: ChangeLog) -> None:
    extreme = values[(values <= _MILDEST_NEGATIVE) | (values >= _MILDEST_POSITIVE)]
    special = np.intersect1d(extreme, _SENTINELS + _SUSPECTS)
    if not special.size:
        return
    ordinary = values[~np.isin(values, special) & ~np.isnan(values)]
    for number in special:
        hits = values == number
        if number in _SENTINELS and not (ordinary < _NEAR_SENTINEL * number).any():
            values[hits] = np.nan
            log.add(
                f'"{species}": {number:g} was read as missing ({hits.sum()} values).',
                f"Pass missing=[{number:g}] to confirm it, or missing=[] to keep them.",
            )
        elif ordinary.size and not (ordinary / number > _NEAR_SUSPECT).any():
            log.add(
                f'"{species}": {number:g} is far from all other values, and was kept.',
                f"Pass missing=[{number:g}] if it marks a gap, or missing=[] if not.",
            )


def _replace_undetected(
    values: np.ndarray, below: np.ndarray, species: str, options: TableOptions, log: ChangeLog
) -> None:
    rule = options.below_detection or "half"
    advice = None
    if options.below_detection is None:
        advice = 'Choose with below_detection="half", "limit", "zero" or "missing".'
    has_no_limit = below & np.isnan(values) & (rule != "zero")
    values[below] = 0.0 if rule == "zero" else values[below] * DETECTION_SHARES[rule]
    for affected, outcome in (
        (below & ~has_no_limit, f"were set to {_DETECTION_WORDS.get(rule, 'missing')}"),
        (has_no_limit, "state no limit, and were set to missing"),
    ):
        if affected.any():
            log.add(f'"{species}": {affected.sum()} values below detection {outcome}.', advice)


def _put_in_one_unit(
    values: np.ndarray, stated_units: pd.Categorical, species: str, log: ChangeLog
) -> dict[str, str]:
    """Convert `values` in place, and return their attributes."""
    is_valid = ~np.isnan(values)
    codes = stated_units.codes[is_valid] if is_valid.any() else stated_units.codes[:1]
    counts = pd.Series(tally(codes, len(stated_units.categories)), stated_units.categories)
    texts = counts.index[counts > 0].tolist()
    counts = counts[texts].drop("", errors="ignore").sort_index()
    if counts.empty:
        return {}
    units = {text: parse_unit(text) for text in counts.index}
    counts_by_name = counts.groupby([unit.name for unit in units.values()]).sum()
    target = next(unit for unit in units.values() if unit.name == counts_by_name.idxmax())
    are_mixed = len(counts_by_name) > 1
    kinds_differ = any(unit.kind != target.kind for unit in units.values())
    if kinds_differ or (are_mixed and "" in texts):
        raise ValueError(
            f'"{species}" comes in units that no fixed factor relates: '
            f"{listing(sorted(texts))}. "
            "Convert them, or give them different species names."
        )
    for text, unit in units.items():
        if unit.name != target.name:
            rows = is_valid & (stated_units == text)
            shift = (unit.offset - target.offset) / target.scale
            values[rows] = values[rows] * (unit.scale / target.scale) + shift
            log.add(f'"{species}": {rows.sum()} values in {text} were put in {target.name}.')
    attrs = {"units": target.name}
    if list(units) != [target.name]:
        attrs["original_units"] = ", ".join(units)
    return attrs


def one_value_each(
    records: pd.DataFrame, species: str, options: TableOptions, log: ChangeLog
) -> pd.DataFrame:
    """From records that share their ``cell`` with others, one for each."""
    key_columns = [name for name in ("station", "time") if name in records]
    # A row that is merely repeated, as where two exports overlap, is not a second measurement.
    records = records.drop_duplicates(["cell", "instrument", "value"])
    repeats = records[records.duplicated("cell")].drop_duplicates("cell")
    if repeats.empty:
        return records
    first_repeat = repeats[key_columns].iloc[0]
    example = " at ".join(str(label).removesuffix(" 00:00:00") for label in first_repeat)
    fact = (
        f'"{species}" has several values for one {" and ".join(key_columns)} '
        f"in {len(repeats)} cases (first: {example})"
    )
    if options.duplicates == "error":
        raise ValueError(f'{fact}. Pass duplicates="mean" or duplicates="first".')
    if options.duplicates == "first":
        log.add(f"{fact}; the lowest-numbered instrument's, or else the first, was kept.")
        order = sorted(records["instrument"].unique(), key=natural_order)
        ranks = pd.Index(order).get_indexer(records["instrument"].to_numpy(dtype=object))
        return records.iloc[np.argsort(ranks, kind="stable")].drop_duplicates("cell")
    advice = 'Choose with duplicates="mean", duplicates="first" or duplicates="error".'
    if "time" not in key_columns:
        advice += ' If the table has times, name their column with columns={"time": ...}.'
    if records.groupby("cell")["table"].nunique().max() > 1:
        advice += " They are in different files: if those hold different species, read them apart."
    log.add(f"{fact}; they were averaged.", None if options.duplicates else advice)
    return records.groupby("cell", as_index=False)["value"].mean()
