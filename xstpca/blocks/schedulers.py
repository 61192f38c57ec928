"""Run a graph on threads or on the active cluster, with a progress bar."""

from __future__ import annotations

import itertools
import sys
import uuid
from contextlib import suppress
from typing import Any

import dask
from dask.callbacks import Callback
from dask.delayed import Delayed

from xstpca._machine import core_count
from xstpca._runtime import progress_bar

# How often the elapsed time is redrawn while a cluster works.
_REDRAW_SECONDS = 0.5
_TURN_NAME = "estimate_tile"

_turns = itertools.count()


def active_client() -> Any:
    """The ``distributed.Client`` that dask would use now, if any."""
    distributed = sys.modules.get("distributed")
    scheduler = dask.base.get_scheduler() if distributed else None
    client = getattr(scheduler, "__self__", None)
    return client if distributed and isinstance(client, distributed.Client) else None


def next_turn() -> tuple[str, int]:
    """The key of a task that `run` starts on after those with an earlier turn."""
    return f"{_TURN_NAME}-{uuid.uuid4().hex}", next(_turns)


class _InTurn(Callback):
    """On threads, read what the tasks with a turn need in the order of those.

    dask takes overlapping tiles in an order that leaves many of them waiting for a neighbour.
    """

    def _start_state(self, tasks: Any, state: dict) -> None:
        turns = [
            k for k in state["waiting"] if isinstance(k, tuple) and k[0].startswith(_TURN_NAME)
        ]
        needed_in: dict[Any, int] = {}
        for number, turn in enumerate(sorted(turns, key=lambda key: key[1])):
            keys = [turn]
            while keys:
                key = keys.pop()
                if key not in needed_in:
                    needed_in[key] = number
                    keys += state["dependencies"].get(key, ())
        state["ready"].sort(key=lambda key: -needed_in.get(key, len(turns)))  # the last goes first


class _Progress(Callback):
    def __init__(self, label: str, progress: bool | None) -> None:
        super().__init__()
        self.label = label
        self.progress = progress

    def _start_state(self, tasks: Any, state: dict) -> None:
        total = len(state["ready"]) + len(state["waiting"])
        self.bar = progress_bar(self.progress, self.label, total)

    def _posttask(self, *_: Any) -> None:
        self.bar.update()

    def _finish(self, *_: Any) -> None:
        if hasattr(self, "bar"):
            self.bar.close()


def run(result: Delayed, label: str, progress: bool | None, in_this_process: bool = False) -> Any:
    """Compute with a progress bar: on the active scheduler, or else on local threads."""
    if not in_this_process and (client := active_client()) is not None:
        return _on_cluster(client, result, label, progress)
    is_serial = dask.config.get("scheduler", None) in ("synchronous", "sync", "single-threaded")
    scheduler = "threads" if in_this_process and not is_serial else None
    threads = dask.config.get("num_workers", None) or core_count()
    with _Progress(label, progress), _InTurn():
        return result.compute(scheduler=scheduler, num_workers=threads)


def _on_cluster(client: Any, result: Delayed, label: str, progress: bool | None) -> Any:
    from distributed import wait

    future = client.compute(result)
    try:
        # The scheduler knows the share that is done; this bar only shows that work goes on.
        with progress_bar(progress, f"{label} on the cluster") as bar:
            bar.bar_format = "{desc}: {elapsed}"
            while not future.done():
                with suppress(TimeoutError):
                    wait(future, timeout=_REDRAW_SECONDS)
                bar.update()
        return future.result()
    except KeyboardInterrupt:
        future.cancel()
        raise
