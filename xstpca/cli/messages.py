"""The library's messages as single lines that name flags in place of keyword arguments."""

from __future__ import annotations

import re
import sys

from xstpca.cli.wording import with_flags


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
    return printable(with_flags(text))


def show_warning(message: Warning | str, *_: object, **__: object) -> None:
    print(f"xstpca: warning: {for_the_shell(message)}", file=sys.stderr)


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"
