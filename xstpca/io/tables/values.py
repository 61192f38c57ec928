"""One species' records made comparable: no sentinels, one unit, one value per place and time."""

from __future__ import annotations

import numpy as np
import pandas as pd

from xstpca.io.tables.names import listing
from xstpca.io.tables.options import DETECTION_SHARES, Options, Report
from xstpca.io.tables.sites import natural_order
from xstpca.io.tables.units import parse_unit

_SENTINELS = (-999.0, -999.9, -999.99, -9999.0, -9999.9, -9999.99, -99999.0, -999999.0)
_SUSPECTS = (-99.0, -99.9, -99.99, -200.0, -888.0, 999.0, 999.9, 9999.0, 9999.9, 99999.0, 999999.0)
_DETECTION_WORDS = {"half": "half the limit", "limit": "the limit", "zero": "zero"}


def settle(
    records: pd.DataFrame, species: str, options: Options, report: Report
) -> tuple[pd.DataFrame, dict[str, str]]:
    """The species' valid records, one for each station and time, and its attributes."""
    values = records["value"].to_numpy(copy=True)
    if options.missing is None:
        _drop_sentinels(values, species, report)
    _replace_undetected(values, records["below"].to_numpy(), species, options, report)
    valid = ~np.isnan(values)
    stated = records["units"][valid] if valid.any() else records["units"].iloc[:1]
    records = records.assign(value=values)[valid]
    records, attrs = _in_one_unit(records, stated, species, report)
    return _one_value_each(records, species, options, report), attrs


def _drop_sentinels(values: np.ndarray, species: str, report: Report) -> None:
    rest = values[~np.isin(values, _SENTINELS + _SUSPECTS) & ~np.isnan(values)]
    for number in np.intersect1d(values, _SENTINELS + _SUSPECTS):
        hits = values == number
        if number in _SENTINELS and not (rest < number / 2).any():
            values[hits] = np.nan
            report.add(
                f'"{species}": {number:g} was read as missing ({hits.sum()} values).',
                f"Pass missing=[{number:g}] to confirm it, or missing=[] to keep them.",
            )
        elif rest.size and not (rest / number > 0.3).any():
            report.add(
                f'"{species}": {number:g} is far from all other values, and was kept.',
                f"Pass missing=[{number:g}] if it marks a gap, or missing=[] if not.",
            )


def _replace_undetected(
    values: np.ndarray, below: np.ndarray, species: str, options: Options, report: Report
) -> None:
    rule = options.below_detection or "half"
    advice = None
    if options.below_detection is None:
        advice = 'Choose with below_detection="half", "limit", "zero" or "missing".'
    unstated = below & np.isnan(values) & (rule != "zero")
    values[below] = 0.0 if rule == "zero" else values[below] * DETECTION_SHARES[rule]
    for which, outcome in (
        (below & ~unstated, f"were set to {_DETECTION_WORDS.get(rule, 'missing')}"),
        (unstated, "state no limit, and were set to missing"),
    ):
        if which.any():
            report.add(f'"{species}": {which.sum()} values below detection {outcome}.', advice)


def _in_one_unit(
    records: pd.DataFrame, stated: pd.Series, species: str, report: Report
) -> tuple[pd.DataFrame, dict[str, str]]:
    counts = stated[stated != ""].value_counts().sort_index()
    if counts.empty:
        return records, {}
    units = {text: parse_unit(text) for text in counts.index}
    names = counts.groupby([unit.name for unit in units.values()]).sum()
    target = next(unit for unit in units.values() if unit.name == names.idxmax())
    mixed = len(names) > 1
    if any(unit.kind != target.kind for unit in units.values()) or (mixed and (stated == "").any()):
        raise ValueError(
            f'"{species}" comes in units that no fixed factor relates: '
            f"{listing(sorted(set(stated)))}. Convert them, or give them different species names."
        )
    values = records["value"].to_numpy(copy=True)
    for text, unit in units.items():
        if unit.name != target.name:
            rows = (records["units"] == text).to_numpy()
            shift = (unit.offset - target.offset) / target.scale
            values[rows] = values[rows] * (unit.scale / target.scale) + shift
            report.add(f'"{species}": {rows.sum()} values in {text} were put in {target.name}.')
    attrs = {"units": target.name}
    if list(units) != [target.name]:
        attrs["original_units"] = ", ".join(units)
    return records.assign(value=values), attrs


def _one_value_each(
    records: pd.DataFrame, species: str, options: Options, report: Report
) -> pd.DataFrame:
    cell = [name for name in ("station", "time") if name in records]
    if not records.duplicated(cell).any():
        return records
    # A row that is merely repeated, as where two exports overlap, is not a second measurement.
    records = records.drop_duplicates([*cell, "instrument", "value"])
    repeats = records[records.duplicated(cell)].drop_duplicates(cell)
    if repeats.empty:
        return records
    example = " at ".join(str(part).removesuffix(" 00:00:00") for part in repeats[cell].iloc[0])
    fact = f'"{species}" has several values for one {" and ".join(cell)} in {len(repeats)} cases'
    fact += f" (first: {example})"
    if options.duplicates == "error":
        raise ValueError(f'{fact}. Pass duplicates="mean" or duplicates="first".')
    if options.duplicates == "first":
        report.add(f"{fact}; the lowest-numbered instrument's, or else the first, was kept.")
        order = sorted(records["instrument"].unique(), key=natural_order)
        ranks = pd.Index(order).get_indexer(records["instrument"])
        return records.iloc[np.argsort(ranks, kind="stable")].drop_duplicates(cell)
    advice = 'Choose with duplicates="mean", "first" or "error".'
    if "time" not in cell:
        advice += ' If the table has times, name their column with columns={"time": ...}.'
    report.add(f"{fact}; they were averaged.", None if options.duplicates else advice)
    return records.groupby(cell, as_index=False, observed=True)["value"].mean()
