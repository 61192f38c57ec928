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
_COMMAND_MODULES = {
    "demo": "demo",
    "info": "info",
    "fit": "fill",
    "fill": "fill",
    "predict": "predict",
    "average": "predict",
    "validate": "validate",
}
# Errors that a user can mend. They are reported in one line, without a traceback.
_USER_ERRORS = (ValueError, TypeError, OSError, MemoryError, ImportError)


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command and return its exit status."""
    command_line = list(sys.argv[1:] if argv is None else argv)
    parser = build_parser()
    if not command_line:
        parser.print_help()
        return 2
    args = parser.parse_args(command_line)
    args.command_line = command_line
    resume_hint = " Run the same command to resume." if getattr(args, "per_file", False) else ""
    interrupt_message = f"xstpca: interrupted.{resume_hint}"
    try:
        with ending_on_signals(interrupt_message):
            _run(args)
    except KeyboardInterrupt:
        print(interrupt_message, file=sys.stderr)
        return INTERRUPTED
    except BrokenPipeError:
        return 1
    except _USER_ERRORS as error:
        if args.traceback:
            raise
        print(f"xstpca: error: {for_the_shell(error)}", file=sys.stderr)
        return 1
    return 0


def _run(args: Namespace) -> None:
    module = import_module(f"xstpca.cli.{_COMMAND_MODULES[args.command]}")
    command = getattr(module, args.command)
    with warnings.catch_warnings(), default_progress(getattr(args, "progress", None)):
        warnings.showwarning = show_warning
        command(args)
