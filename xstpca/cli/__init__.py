"""The command `xstpca`."""

from __future__ import annotations

import os
import signal
import sys
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from xstpca.cli.demo import demo
from xstpca.cli.fill import fill, fit
from xstpca.cli.info import info
from xstpca.cli.messages import for_the_shell, show_warning
from xstpca.cli.parser import build_parser

_COMMANDS = {"demo": demo, "info": info, "fit": fit, "fill": fill}
_MISTAKES = (ValueError, TypeError, OSError, MemoryError, ImportError)
_INTERRUPTED = 130


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command and return its exit status."""
    words = list(sys.argv[1:] if argv is None else argv)
    parser = build_parser()
    if not words:
        parser.print_help()
        return 2
    args = parser.parse_args(words)
    args.words = words
    try:
        with warnings.catch_warnings(), _terminate_as_interrupt():
            warnings.showwarning = show_warning
            _COMMANDS[args.command](args)
    except KeyboardInterrupt:
        resume = " Run the same command to resume." if getattr(args, "per_file", False) else ""
        print(f"xstpca: interrupted.{resume}", file=sys.stderr, flush=True)
        if argv is None:
            os._exit(_INTERRUPTED)  # a normal exit would wait for the tasks that are running
        return _INTERRUPTED
    except BrokenPipeError:
        return 1
    except _MISTAKES as error:
        if args.traceback:
            raise
        print(f"xstpca: error: {for_the_shell(error)}", file=sys.stderr)
        return 1
    return 0


@contextmanager
def _terminate_as_interrupt() -> Iterator[None]:
    """A batch system's time limit then clears away drafts, as Ctrl-C does."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    previous = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, previous)
