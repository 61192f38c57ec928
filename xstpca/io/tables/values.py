"""One species' records made comparable: no sentinels, one unit, one value per place and time."""

from __future__ import annotations

import numpy as np
import pandas as pd

from xstpca.io.tables.columns import distinct
from xstpca.io.tables.names import listing
from xstpca.io.tables.options import DETECTION_SHARES, ChangeLog, TableOptions
from xstpca.io.tables.sites import natural_order
from xstpca.io.tables.units import parse_unit

# Read as gaps, unless other values come near them.
_SENTINELS = (-999.0, -999.9, -999.99, -9999.0, -9999.9, -9999.99, -99999.0, -999999.0)
# These may be real values, so they are kept, with a warning if no others come near them.
_SUSPECTS = (-99.0, -99.9, -99.99, -200.0, -888.0, 999.0, 999.9, 9999.0, 9999.9, 99999.0, 999999.0)
# Judgements of "near": beyond this share of a sentinel, or of a suspect.
_NEAR_SENTINEL = 0.5
_NEAR_SUSPECT = 0.3
_DETECTION_WORDS = {"half": "half the limit", "limit": "the limit", "zero": "zero"}


def clean_records(
    records: pd.DataFrame, species: str, options: TableOptions, log: ChangeLog
) -> tuple[pd.DataFrame, dict[str, str]]:
    """The species' valid records in one unit, and its attributes."""
    values = records["value"].to_numpy(copy=True)
    if options.missing is None:
        _drop_sentinels(values, species, log)
    _replace_undetected(values, records["below"].to_numpy(), species, options, log)
    valid = ~np.isnan(values)
    stated_units = records["units"][valid] if valid.any() else records["units"].iloc[:1]
    records = records.assign(value=values)
    return _in_one_unit(records if valid.all() else records[valid], stated_units, species, log)


def _drop_sentinels(values: np.ndarray, species: str, log: ChangeLog) -> None:
    is_special = np.isin(values, _SENTINELS + _SUSPECTS)
    if not is_special.any():
        return
    ordinary = values[~is_special & ~np.isnan(values)]
    for number in np.unique(values[is_special]):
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


def _in_one_unit(
    records: pd.DataFrame, stated_units: pd.Series, species: str, log: ChangeLog
) -> tuple[pd.DataFrame, dict[str, str]]:
    texts, codes = distinct(stated_units)
    counts = pd.Series(np.bincount(codes), texts).drop("", errors="ignore").sort_index()
    if counts.empty:
        return records, {}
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
    values = records["value"].to_numpy(copy=True)
    for text, unit in units.items():
        if unit.name != target.name:
            rows = (records["units"] == text).to_numpy()
            shift = (unit.offset - target.offset) / target.scale
            values[rows] = values[rows] * (unit.scale / target.scale) + shift
            log.add(f'"{species}": {rows.sum()} values in {text} were put in {target.name}.')
    attrs = {"units": target.name}
    if list(units) != [target.name]:
        attrs["original_units"] = ", ".join(units)
    return records.assign(value=values), attrs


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
    advice = 'Choose with duplicates="mean", "first" or "error".'
    if "time" not in key_columns:
        advice += ' If the table has times, name their column with columns={"time": ...}.'
    if records.groupby("cell")["table"].nunique().max() > 1:
        advice += " They are in different files: if those hold different species, read them apart."
    log.add(f"{fact}; they were averaged.", None if options.duplicates else advice)
    return records.groupby("cell", as_index=False)["value"].mean()
