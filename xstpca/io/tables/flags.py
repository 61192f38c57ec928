"""Validity flags: which codes make a value a gap, and which have no known meaning."""

from __future__ import annotations

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from enum import Enum

import numpy as np

from xstpca.io.tables.columns import looked_up, tally
from xstpca.io.tables.names import key, listing
from xstpca.io.tables.numbers import is_blank
from xstpca.io.tables.options import ChangeLog
from xstpca.io.tables.producers import FlagCodes
from xstpca.io.tables.table import Table
from xstpca.io.tables.units import is_unit

# Words that mean the same under any heading, as `key` spells them.
_VALID_WORDS = re.compile(
    r"v\d?|ok|good|pass(ed)?|normal|final|accepted|approved|ratified|provisional|preliminary"
    r"|(not|un)?(verified|ratified|validated)|valid[aeo]?|validad[ao]|gultig|assupplied"
)
_INVALID_WORDS = re.compile(
    r"inv(alid.*)?|(not|non|no)valid[aeo]?|ungultig|bad|fail(ed|ure)?|reject(ed)?|error|erroneous"
    r"|suspect|void|missing|nodata|fault|maint(enance)?|cal(ib(ration)?)?|offline"
)
# The answers to a heading that asks whether a value is valid, or whether it is invalid.
_YES = re.compile(r"1|y|yes|t|true|si|oui|ja|wahr|vrai")
_NO = re.compile(r"0|n|no|f|false|non|nein|falsch|faux")
# Letters are ambiguous, but not in a column that says V for valid: not valid, invalid, missing.
_INVALID_BESIDE_V = re.compile(r"n|nv|[im]\d?")
_MOST_CODES_LISTED = 8


class Verdict(Enum):
    VALID = "valid"
    INVALID = "invalid"
    UNKNOWN = "unknown"


@dataclass(frozen=True)
class FlagColumn:
    """A column of flags, and the value columns that it ``governs``.

    Attributes
    ----------
    kind
        What the heading promises: "validity", "invalidity" or just a "flag".
    kept, codes
        The caller's values to keep, or else the producer's codes, where there are any.
    """

    heading: str
    governs: Sequence[str]
    kind: str = "flag"
    kept: Sequence[object] | None = None
    codes: FlagCodes | None = None


def split_unit(text: str) -> tuple[str, str]:
    """A flag may have a unit after it: "V ugm-3" as ("V", "ugm-3")."""
    match = re.fullmatch(r"([A-Z]\*?) (.+)", text)
    return (match[1], match[2]) if match and is_unit(match[2]) else (text, "")


def _spelled(code: object) -> str:
    """Alike for 1, "1" and "1.0", and for True and "TRUE"."""
    text = "" if code is None or code != code else str(code).strip().casefold()
    text = re.sub(r"^(?:\((\d+)\)|(\d+)-)$", r"-\1\2", text)  # as accountants write -1
    return re.sub(r"^(-?\d+)[.,]0*$", r"\1", text)


def _verdicts(flag: FlagColumn, codes: list[str], legend: Mapping[str, str]) -> list[Verdict]:
    if flag.kept is not None:
        kept = set(map(_spelled, flag.kept))
        return [Verdict.VALID if _spelled(code) in kept else Verdict.INVALID for code in codes]
    has_v = any(re.fullmatch(r"v\d?", _spelled(code)) for code in codes)
    return [_verdict(flag, code, legend.get(code), has_v) for code in codes]


def _verdict(flag: FlagColumn, code: str, meaning: str | None, has_v: bool) -> Verdict:
    plain = _spelled(code)
    if not plain:
        return Verdict.VALID
    if flag.codes is not None:
        return _by_patterns(plain.upper(), flag.codes.invalid, flag.codes.valid)
    verdict = _by_patterns(key(meaning or code), _INVALID_WORDS, _VALID_WORDS)
    if verdict is not Verdict.UNKNOWN or meaning:
        return verdict
    if is_blank(code):
        return Verdict.VALID
    if flag.kind == "invalidity":
        return _by_patterns(plain, _YES, _NO)
    if has_v and _INVALID_BESIDE_V.fullmatch(plain):
        return Verdict.INVALID
    if flag.kind == "validity":
        is_negative = re.fullmatch(r"-\d+", plain)
        return Verdict.INVALID if is_negative else _by_patterns(key(plain), _NO, _YES)
    return Verdict.UNKNOWN


def _by_patterns(text: str, invalid: str | re.Pattern, valid: str | re.Pattern) -> Verdict:
    if re.fullmatch(invalid, text):
        return Verdict.INVALID
    return Verdict.VALID if re.fullmatch(valid, text) else Verdict.UNKNOWN


def apply_flags(
    table: Table,
    value_heading: str,
    flags: Collection[FlagColumn],
    legend: Mapping[str, str],
    log: ChangeLog,
) -> np.ndarray | None:
    """The rows whose value the flags make a gap, if there are any. What was found is tallied."""
    governing = [flag for flag in flags if value_heading in flag.governs]
    if not governing:
        return None
    texts, text_numbers = table.condensed.distinct(value_heading)
    is_filled = table.condensed.is_plain_number(value_heading).copy()
    is_filled[~is_filled] = [not is_blank(texts[i]) for i in np.flatnonzero(~is_filled)]
    had_value = looked_up(is_filled, text_numbers)
    has_value = had_value.copy()
    # A code of unknown meaning matters only on the values that no other flag removes.
    for verdict in (Verdict.INVALID, Verdict.UNKNOWN, Verdict.VALID):
        for flag in governing:
            flag_texts, flag_numbers = table.distinct(flag.heading)
            codes = [split_unit(text)[0] for text in flag_texts]
            applies = np.array([v is verdict for v in _verdicts(flag, codes, legend)])
            if not applies.any():
                continue
            is_hit = has_value & looked_up(applies, flag_numbers)
            counts = tally(flag_numbers[is_hit], len(codes))
            for i in np.flatnonzero(counts):
                log.flag_counts[flag.heading][verdict.value, codes[i]] += int(counts[i])
            if verdict is Verdict.INVALID:
                has_value &= ~is_hit
    is_removed = had_value & ~has_value
    return is_removed if is_removed.any() else None


def report_flags(asked: Collection[str], log: ChangeLog) -> None:
    """Put the tallies of all files in the history. `asked` are the columns in ``flags``."""
    harmless = []
    for heading, counts in log.flag_counts.items():
        valid, invalid, unknown = (
            sorted(code for outcome, code in counts if outcome == verdict.value)
            for verdict in Verdict
        )
        if invalid:
            n_removed = sum(counts[Verdict.INVALID.value, code] for code in invalid)
            fact = (
                f'"{heading}": {n_removed} values flagged {_listed(invalid)} were set to missing.'
            )
            keeps_none = key(heading) in map(key, asked) and not valid
            log.add(fact, "That is all of them: check flags=." if keeps_none else None)
        elif not unknown:
            harmless.append(heading)
        if unknown:
            # One code on every value tells none of them from another.
            is_telling = len(valid + invalid + unknown) > 1
            log.add(
                f'"{heading}" has flags of unknown meaning, {_listed(unknown)}; their values were '
                "kept.",
                _advice(heading, valid or unknown[:1]) if is_telling else None,
            )
    if harmless:
        log.add(f"No value is flagged as invalid in {listing(harmless, most=3)}.")


def _advice(heading: str, example: list[str]) -> str:
    return (
        f'Name the flags to keep, as in flags={{"{heading}": [{listing(example, len(example))}]}}, '
        "or keep all with flags=None."
    )


def _listed(codes: list[str]) -> str:
    return listing(codes, _MOST_CODES_LISTED)
