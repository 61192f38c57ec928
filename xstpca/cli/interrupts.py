"""Stopping on Ctrl-C, or on a batch system's SIGTERM.

A KeyboardInterrupt can land anywhere: between two locks, or in a callback that swallows it. So the
command raises none. It clears up from within the signal handler and ends the process there.
"""

from __future__ import annotations

import os
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import NoReturn

from xstpca._scratch import remove_folders
from xstpca.io.atomic import remove_drafts

# The exit status by which shells report Ctrl-C: 128 plus the number of SIGINT.
INTERRUPTED = 130
# Batch systems allow about 30 seconds before they kill.
_STOP_TIMEOUT_SECONDS = 15

_stop_callbacks: list[Callable[[], object]] = []


@contextmanager
def ending_on_signals(message: str) -> Iterator[None]:
    """Within this, SIGINT and SIGTERM remove the drafts, print ``message`` and end the process."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    # A signal that the caller has us ignore, as for a job in the background, stays ignored.
    signals = [s for s in (signal.SIGINT, signal.SIGTERM) if signal.getsignal(s) != signal.SIG_IGN]

    def end(*_: object) -> NoReturn:
        for number in signals:
            signal.signal(number, signal.SIG_IGN)
        try:
            _stop_other_writers()
            remove_drafts()
            remove_folders()
            os.write(2, f"{message}\n".encode())
        finally:
            os._exit(INTERRUPTED)

    previous = {number: signal.signal(number, end) for number in signals}
    try:
        yield
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)


@contextmanager
def on_interrupt(stop: Callable[[], object]) -> Iterator[None]:
    """Have ``stop`` called first, so that no worker writes to a draft that is being removed."""
    _stop_callbacks.append(stop)
    try:
        yield
    finally:
        _stop_callbacks.remove(stop)


def _stop_other_writers() -> None:
    """On a thread with a time limit, since the interrupted code may hold a lock that they need."""

    def stop_all() -> None:
        for stop in _stop_callbacks[::-1]:
            with suppress(Exception):
                stop()

    thread = threading.Thread(target=stop_all, daemon=True)
    if _stop_callbacks:
        thread.start()
        thread.join(_STOP_TIMEOUT_SECONDS)
