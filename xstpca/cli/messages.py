"""The library's messages as single lines that name flags in place of keyword arguments."""

from __future__ import annotations

import ast
import os
import re
import shlex
import sys

# Phrases of the library's messages that become a flag as a whole.
_SWITCHES = {
    "dayfirst=True": "--day-first",
    "dayfirst=False": "--month-first",
    "skip_bad=True": "--skip-bad",
    "overwrite=True": "--overwrite",
    "standardize=True": "--standardize",
    "local=False": "--no-local",
    "a date_format": "--date-format",
    "missing=[]": '--missing ""',
}
# Keyword arguments whose flag has the same name and takes their value.
_KEYWORDS = (
    "var|method|n_modes|mask|weights|covariates|pretransform|validation|period|smoothing|dims"
    "|quality|positions|columns|sheet|encoding|decimal|date_format|missing|below_detection"
    "|duplicates|bounds"
)
# Such a value: a dict (of dicts), a list, a string, a number, a constant, or nothing.
_LITERAL = r'\{(?:[^{}]|\{[^{}]*\})*\}|\[[^\]]*\]|"[^"]*"|[\d.]*\d|None|True|False|'
# An argument stands between spaces and punctuation. A folder such as "var=sst/" does not.
_ARGUMENT = re.compile(
    rf"(?<![^\s(])(?:{'|'.join(map(re.escape, _SWITCHES))}"
    rf"|(?P<keyword>{_KEYWORDS})=(?P<value>{_LITERAL}))(?=[.,;:)]*(?:\s|$))"
)


def printable(text: object) -> str:
    """Text from a user's file, with codes that a terminal would obey spelled out."""
    return "".join(c if c.isprintable() or c == "\n" else repr(c)[1:-1] for c in str(text))


def say(text: object) -> None:
    print(printable(text), flush=True)


def for_the_shell(message: object) -> str:
    """`Pass dims={"time": "day"}` becomes `Pass --dims time=day`."""
    if isinstance(message, OSError) and message.strerror and message.filename:
        message = f"{message.filename}: {message.strerror}."
    text = re.sub(r"\s*\n\s*", " ", str(message).strip()) or type(message).__name__
    return printable(_ARGUMENT.sub(_as_flag, text))


def _as_flag(match: re.Match[str]) -> str:
    if os.path.lexists(match[0]):  # a file's name that only looks like an argument
        return match[0]
    if match["keyword"] is None:
        return _SWITCHES[match[0]]
    flag = "--" + match["keyword"].replace("_", "-")
    value = match["value"]
    value = _as_pairs(value) if value.startswith("{") else value.strip("[]").replace('"', "")
    return f"{flag} {shlex.quote(value)}" if value else flag


def _as_pairs(text: str) -> str:
    """`{"qc": {"keep": [0, 1]}}` becomes `qc=keep:0,1`."""

    def spelled(value: object) -> str:
        if isinstance(value, dict):
            return ",".join(f"{key}:{spelled(entry)}" for key, entry in value.items())
        if isinstance(value, list):
            return ",".join(map(spelled, value))
        return "..." if value is ... else str(value)

    try:
        return ",".join(f"{key}={spelled(value)}" for key, value in ast.literal_eval(text).items())
    except (ValueError, SyntaxError, AttributeError):
        return text


def show_warning(message: Warning | str, *_: object, **__: object) -> None:
    print(f"xstpca: warning: {for_the_shell(message)}", file=sys.stderr)


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"
