"""What the lines above the header say: the site or sites, and the meaning of flags."""

from __future__ import annotations

import re
from collections.abc import Iterator
from itertools import pairwise

import pandas as pd

from xstpca.io.tables.names import KEYS_BY_ROLE, SITE_ROLES, bare_key
from xstpca.io.tables.table import Table, heading_unit

# Above a table, these may as well be the name or number of the report.
_VAGUE_KEYS = ("id", "code", "name")
_SITE_KEYS = {name for role in SITE_ROLES for name in KEYS_BY_ROLE[role]} - set(_VAGUE_KEYS)
_STATEMENT = re.compile(r"[#\s]*([^:=]+?) ?[:=] ?(.+)")
_LEGEND_ENTRY = re.compile(r"([\w*-]{1,3}) ?= ?([^\W\d][^=,;|]*?)(?= [\w*-]{1,3} ?=| ?[,;|]|$)")


def lines_of(preamble: pd.DataFrame) -> list[str]:
    """Its rows, with bars between the filled cells."""
    return ["|".join(filter(None, row)) for row in preamble.to_numpy(dtype=object)]


def legend_in(preamble: pd.DataFrame) -> dict[str, str]:
    """The meanings that are given to codes, as in "V=Verified S=Suspect"."""
    return dict(entry for line in lines_of(preamble) for entry in _LEGEND_ENTRY.findall(line))


def site_in(preamble: pd.DataFrame, source: str) -> Table | None:
    """A table of one row: the code, name and position that the preamble states."""
    facts = dict(reversed(list(_statements(preamble))))
    if not facts:
        return None
    rows = pd.DataFrame(facts, index=preamble.index[:1]).astype("category")
    return Table(source, rows, {label: heading_unit(label) for label in facts})


def _is_site_label(text: str) -> bool:
    return bare_key(text.strip("#:= ")) in _SITE_KEYS


def _statements(preamble: pd.DataFrame) -> Iterator[tuple[str, str]]:
    """Labels and values: in one cell, side by side, or one below the other."""
    rows: list[list[str]] = preamble.to_numpy(dtype=object).tolist()
    for row, next_row in pairwise([*rows, []]):
        texts = [text for text in row if text.strip("#:=")]
        if len(texts) > 1 and _is_site_label(texts[0]) and _is_site_label(texts[1]):
            pairs = list(zip(row, next_row, strict=False))
        else:
            pairs = [(match[1], match[2]) for match in map(_STATEMENT.fullmatch, texts) if match]
            pairs += zip(texts[::2], texts[1::2], strict=False)
        for label, value in pairs:
            if value and _is_site_label(label):
                yield label.strip("#:= "), value


def site_columns(cells: pd.DataFrame, header_row: int) -> list[int]:
    """Where each site's columns begin, if the preamble sets several sites side by side."""
    header = cells.iloc[header_row].tolist()
    if any(bare_key(text) in KEYS_BY_ROLE["station"] for text in header):
        return []
    labelled = []
    for row in cells.iloc[:header_row].to_numpy(dtype=object):
        filled = [i for i, text in enumerate(row) if text]
        if len(filled) > 2 and _is_site_label(row[filled[0]]):
            is_statement = any(_is_site_label(row[i]) for i in filled[1:])
            labelled += [] if is_statement else [filled[1:]]
    if not labelled:
        return []
    # One row of several cells may be a name and remarks, unless the headings repeat below them.
    starts = labelled[0]
    repeats_headings = len({header[i] for i in starts}) < len(starts)
    return starts if repeats_headings or labelled.count(starts) > 1 else []
