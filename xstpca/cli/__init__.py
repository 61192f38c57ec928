"""The command `xstpca`."""

from __future__ import annotations

import sys
import warnings
from argparse import Namespace
from collections.abc import Sequence
from importlib import import_module

from xstpca._runtime import default_progress
from xstpca.cli.interrupts import INTERRUPTED, ending_on_signals
from xstpca.cli.messages import for_the_shell, show_warning
from xstpca.cli.parser import build_parser

# The module of each command. It is slow to import, so that waits until Ctrl-C is provided for.
_MODULES = {"demo": "demo", "info": "info", "fit": "fill", "fill": "fill"}
_MISTAKES = (ValueError, TypeError, OSError, MemoryError, ImportError)


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command and return its exit status."""
    words = list(sys.argv[1:] if argv is None else argv)
    parser = build_parser()
    if not words:
        parser.print_help()
        return 2
    args = parser.parse_args(words)
    args.words = words
    resume = " Run the same command to resume." if getattr(args, "per_file", False) else ""
    farewell = f"xstpca: interrupted.{resume}"
    try:
        with ending_on_signals(farewell):
            _run(args)
    except KeyboardInterrupt:
        print(farewell, file=sys.stderr)
        return INTERRUPTED
    except BrokenPipeError:
        return 1
    except _MISTAKES as error:
        if args.traceback:
            raise
        print(f"xstpca: error: {for_the_shell(error)}", file=sys.stderr)
        return 1
    return 0


def _run(args: Namespace) -> None:
    command = getattr(import_module(f"xstpca.cli.{_MODULES[args.command]}"), args.command)
    with warnings.catch_warnings(), default_progress(getattr(args, "progress", None)):
        warnings.showwarning = show_warning
        command(args)
