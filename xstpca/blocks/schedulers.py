"""Run a graph on threads or on the active cluster, with a progress bar."""

from __future__ import annotations

import sys
from contextlib import suppress
from typing import Any

import dask
from dask.callbacks import Callback
from dask.delayed import Delayed

from xstpca._machine import core_count
from xstpca._runtime import progress_bar

# How often the elapsed time is redrawn while a cluster works.
_REDRAW_SECONDS = 0.5


def active_client() -> Any:
    """The ``distributed.Client`` that dask would use now, if any."""
    distributed = sys.modules.get("distributed")
    scheduler = dask.base.get_scheduler() if distributed else None
    client = getattr(scheduler, "__self__", None)
    return client if distributed and isinstance(client, distributed.Client) else None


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
    with _Progress(label, progress):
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
