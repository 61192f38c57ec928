"""The values that flags take, from their spelling on the command line."""

from __future__ import annotations

import argparse
import ast
import re
from typing import Any


class KeyValueAction(argparse.Action):
    """KEY=VALUE, repeated or joined by commas, as a dict. A repeated key gathers a list."""

    def __call__(self, parser: Any, args: Any, text: Any, flag: str | None = None) -> None:
        pairs = dict(getattr(args, self.dest, {}))
        # A comma starts a new pair only before KEY=; any other belongs to a value.
        for pair in re.split(r",(?=[^,=]+=)", text):
            key, equals, value = (word.strip() for word in pair.partition("="))
            if not (key and equals and value):
                parser.error(f"{flag} takes {self.metavar}, not {text!r}")
            if self.dest in ("columns", "at_columns"):
                pairs[key] = [*pairs.get(key, []), value]
            elif self.dest == "quality":
                pairs[key] = _with_conditions(pairs.get(key), value)
            else:
                pairs[key] = value if self.dest == "dims" else literal(value)
        setattr(args, self.dest, pairs)


def _with_conditions(earlier: Any, text: str) -> Any:
    """`4`, or conditions such as `max:1` and `keep:0,1`, which add to a flag's earlier ones."""
    if not re.match(r"\w+:", text):
        return literal(text)
    if not isinstance(earlier, int | float | dict | None):
        return earlier  # no rule, which reading the data will say
    conditions = {"min": earlier} if isinstance(earlier, int | float) else dict(earlier or {})
    for clause in re.split(r",(?=\w+:)", text):
        condition, _, listed = clause.partition(":")
        values = [literal(word.strip()) for word in listed.split(",")]
        takes_list = condition in ("keep", "clear") or len(values) > 1
        conditions[condition] = values if takes_list else values[0]
    return conditions


def literal(text: str) -> Any:
    """A number, a tuple, True, False or None where the text spells one; else the text."""
    try:
        return ast.literal_eval(text.title() if text in ("none", "true", "false") else text)
    except (ValueError, SyntaxError):
        return text


def bounds(text: str) -> Any:
    """LOW,HIGH, either of which may be empty or "none"; or "auto", or "none"."""
    if text in ("auto", "none"):
        return literal(text)
    ends = tuple(literal(end.strip() or "none") for end in text.split(","))
    if len(ends) != 2 or not all(isinstance(end, int | float | None) for end in ends):
        raise argparse.ArgumentTypeError(f"expected LOW,HIGH as in 0,1 or 0,none, not {text!r}")
    return ends


def positive(text: str) -> int:
    if not text.isdigit() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"expected a whole number from 1 up, not {text!r}")
    return int(text)


class FlagsAction(argparse.Action):
    """COLUMN=KEEP,KEEP, which may be repeated; or "auto", or "none". An empty KEEP is a blank."""

    def __call__(self, parser: Any, args: Any, text: Any, flag: str | None = None) -> None:
        earlier = getattr(args, self.dest, {})
        if text in ("auto", "none") and not earlier:
            setattr(args, self.dest, literal(text))
            return
        if not isinstance(earlier, dict) or not re.match(r"[^=]+=", text):
            parser.error(f"{flag} takes {self.metavar}, or none alone, not {text!r}")
        kept = dict(earlier)
        for pair in re.split(r",(?=[^,=]+=)", text):
            column, _, listed = (word.strip() for word in pair.partition("="))
            kept[column] = [*kept.get(column, []), *listed.split(",")]
        setattr(args, self.dest, kept)


def dimensions(text: str) -> list[str]:
    names = [name.strip() for name in text.split(",")]
    if not set(names) <= {"space", "time"}:
        raise argparse.ArgumentTypeError(f"expected space, time or space,time, not {text!r}")
    return names


def folds(text: str) -> int | str:
    return text if text == "loo" else positive(text)
