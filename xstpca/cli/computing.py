"""Where the command's work runs: threads, local worker processes, or a running cluster."""

from __future__ import annotations

import logging
import signal
import sys
from argparse import Namespace
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from multiprocessing import resource_tracker
from typing import Any

import dask
from dask.utils import parse_bytes

from xstpca._machine import core_count, memory_limit
from xstpca.cli.interrupts import on_interrupt

# What a worker takes with the libraries loaded, before any data.
_LEAST_WORKER_BYTES = 300e6
# A running scheduler answers at once, so a wrong address need not cost a long wait.
_CONNECT_TIMEOUT = "10s"
# A cluster samples itself many times a second, for a dashboard that the command does not show.
_WITHOUT_DASHBOARD = {
    "distributed.worker.profile.enabled": False,
    "distributed.admin.system-monitor.gil.enabled": False,
    "distributed.admin.tick.interval": "500ms",
}


@contextmanager
def computing(args: Namespace) -> Iterator[None]:
    """Make the scheduler that the flags ask for the active one."""
    if args.scheduler and (args.workers or args.memory_limit or args.threads):
        raise ValueError(
            "--scheduler uses a cluster as it is. Omit --workers, --threads and --memory-limit."
        )
    # Rechunking peer to peer would hold the whole result before the first write.
    with dask.config.set({"array.rechunk.method": "tasks"}), ExitStack() as stack:
        if args.scheduler or args.workers or args.memory_limit:
            stack.enter_context(_cluster(args))
        else:
            threads = args.threads or core_count()
            stack.enter_context(dask.config.set(scheduler="threads", num_workers=threads))
        yield


@contextmanager
def _cluster(args: Namespace) -> Iterator[None]:
    try:
        import distributed
    except ImportError:
        raise ImportError('Workers need distributed: pip install "xstpca[cluster]".') from None
    with ExitStack() as stack:
        if args.scheduler:
            client = stack.enter_context(_connect(distributed, args.scheduler))
        else:
            stack.enter_context(dask.config.set(_WITHOUT_DASHBOARD))
            cluster = stack.enter_context(_start_local_cluster(distributed, args))
            stack.enter_context(on_interrupt(cluster.close))
            client = stack.enter_context(distributed.Client(cluster))
        stack.enter_context(on_interrupt(client.close))
        try:
            yield
        except distributed.KilledWorker:
            raise MemoryError(
                "The workers keep dying, most likely for lack of memory. Give each of them more."
            ) from None


def _connect(distributed: Any, address: str) -> Any:
    try:
        client = distributed.Client(address, timeout=_CONNECT_TIMEOUT)
    except (OSError, ValueError):
        raise OSError(
            f"No dask scheduler answers at {address}. An address looks like tcp://host:8786."
        ) from None
    return client


def _start_local_cluster(distributed: Any, args: Namespace) -> Any:
    threads = args.threads or 1
    n_workers = args.workers or max(1, core_count() // threads)
    if args.memory_limit:
        bytes_per_worker = _parse_memory_limit(args.memory_limit)
    else:
        bytes_per_worker = memory_limit() // n_workers
    with _children_deaf_to_ctrl_c():
        return distributed.LocalCluster(
            n_workers=n_workers,
            threads_per_worker=threads,
            memory_limit=bytes_per_worker,
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            scheduler_kwargs={"dashboard": False},
            silence_logs=logging.CRITICAL,
        )


@contextmanager
def _children_deaf_to_ctrl_c() -> Iterator[None]:
    """A terminal signals the workers too. They inherit a blocked SIGINT, and wait to be stopped."""
    if sys.platform == "win32":
        yield
        return
    _start_resource_tracker()
    previous = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, previous)


def _start_resource_tracker() -> None:
    """Start multiprocessing's tracker now: starting it later would unblock SIGINT.

    Its warnings are turned off, so that it clears up after an interrupt in silence.
    """
    options = sys.warnoptions
    sys.warnoptions = [*options, "ignore:resource_tracker"]
    try:
        resource_tracker.ensure_running()
    finally:
        sys.warnoptions = options


def _parse_memory_limit(size: str) -> int:
    try:
        n_bytes = parse_bytes(size)
    except ValueError:
        n_bytes = 0
    if n_bytes < _LEAST_WORKER_BYTES:
        raise ValueError(
            f'--memory-limit takes a size of 300MB or more, such as 2GB, not "{size}".'
        )
    return n_bytes
