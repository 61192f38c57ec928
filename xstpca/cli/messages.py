"""The library's messages as single lines that name flags in place of keyword arguments."""

from __future__ import annotations

import re
import shlex
import sys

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
_KEYWORD = re.compile(
    r"\b(var|method|n_modes|mask|weights|covariates|pretransform|validation|period|smoothing|dims"
    r"|quality|positions|columns|sheet|encoding|decimal|date_format|missing|below_detection"
    r'|duplicates)=(\{[^}]*\}|\[[^\]]*\]|"[^"]*"|\w+(?:\.\d+)?|)'
)


def for_the_shell(message: object) -> str:
    """`Pass dims={"time": "day"}` becomes `Pass --dims time=day`."""
    if isinstance(message, OSError) and message.strerror and message.filename:
        message = f"{message.filename}: {message.strerror}."
    text = " ".join(str(message).split()) or type(message).__name__
    for keyword, flag in _SWITCHES.items():
        text = text.replace(keyword, flag)
    return _KEYWORD.sub(_as_flag, text)


def _as_flag(match: re.Match[str]) -> str:
    flag, value = "--" + match[1].replace("_", "-"), match[2]
    if value.startswith("{"):
        pairs = re.findall(r'"([^"]*)": "?([^",}]*)', value)
        value = ",".join(f"{key}={name}" for key, name in pairs)
    value = value.strip("[]").replace('"', "")
    return f"{flag} {shlex.quote(value)}" if value else flag


def show_warning(message: Warning | str, *_: object, **__: object) -> None:
    print(f"xstpca: warning: {for_the_shell(message)}", file=sys.stderr)


def count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"
