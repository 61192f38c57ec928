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

from xstpca.io.atomic import remove_drafts

INTERRUPTED = 130
# Batch systems allow about 30 seconds before they kill.
_PATIENCE_SECONDS = 15

_stops: list[Callable[[], object]] = []


@contextmanager
def ending_on_signals(message: str) -> Iterator[None]:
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
    _stops.append(stop)
    try:
        yield
    finally:
        _stops.remove(stop)


def _stop_other_writers() -> None:
    """On a thread with a time limit, since the interrupted code may hold a lock that they need."""

    def stop_all() -> None:
        for stop in _stops[::-1]:
            with suppress(Exception):
                stop()

    thread = threading.Thread(target=stop_all, daemon=True)
    if _stops:
        thread.start()
        thread.join(_PATIENCE_SECONDS)
