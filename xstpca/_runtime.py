"""What a long computation needs from the process: threads, a progress bar, warnings."""

import ctypes
import os
import sys
import threading
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

from xstpca._machine import core_count

T = TypeVar("T")

_PACKAGE = str(Path(__file__).parent) + os.sep
# Refits share the memory bus, so more threads than this gain little.
_MAX_THREADS = 4
# A judgement: quicker work needs no progress bar.
_BAR_DELAY_SECONDS = 2.0
# Trimming walks the heap, so it is not done for every small task.
_TRIM_INTERVAL_SECONDS = 1


class _MemoryTrimmer:
    """Hands freed memory back to the system, at most once a second.

    glibc keeps what each thread frees for that thread alone. Over a long run of large temporary
    arrays, that comes to more than the memory in use.
    """

    def __init__(self) -> None:
        self.last_trim = time.monotonic()

    def __call__(self) -> None:
        if sys.platform == "linux" and time.monotonic() - self.last_trim > _TRIM_INTERVAL_SECONDS:
            self.last_trim = time.monotonic()
            with suppress(AttributeError, OSError):  # another C library
                ctypes.CDLL(None).malloc_trim(0)


release_memory = _MemoryTrimmer()


class _BlasUsers:
    """The thread count is shared by the process, so only the last user may restore it."""

    lock = threading.Lock()
    count = 0
    limiter: Any = None


@cache
def _controller() -> Any:
    import scipy.linalg  # noqa: F401  (brings a second BLAS, which must be loaded to be seen)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


@contextmanager
def single_blas_thread() -> Iterator[None]:
    """Hold BLAS to one thread: tasks already run in parallel, and the matrices are small."""
    with _BlasUsers.lock:
        if _BlasUsers.count == 0:
            _BlasUsers.limiter = _controller().limit(limits=1, user_api="blas")
        _BlasUsers.count += 1
    try:
        yield
    finally:
        with _BlasUsers.lock:
            _BlasUsers.count -= 1
            if _BlasUsers.count == 0:
                _BlasUsers.limiter.restore_original_limits()


@cache
def _thread_count() -> int:
    """Asked once, since that takes longer than many a small job."""
    return min(core_count(), _MAX_THREADS)


def in_parallel(
    function: Callable[[Any], T], items: Sequence[Any], worth_it: bool = True
) -> list[T]:
    """``function`` of each item, on threads. It pays where the work is in compiled loops."""
    workers = min(len(items), _thread_count()) if worth_it else 1
    if workers < 2:
        return [function(item) for item in items]
    with ThreadPoolExecutor(workers) as pool:
        return list(pool.map(function, items))


_DEFAULT_PROGRESS: ContextVar[bool | None] = ContextVar("progress", default=None)


@contextmanager
def default_progress(progress: bool | None) -> Iterator[None]:
    """Let ``progress`` stand wherever a bar is asked for with None."""
    token = _DEFAULT_PROGRESS.set(progress)
    try:
        yield
    finally:
        _DEFAULT_PROGRESS.reset(token)


def progress_bar(progress: bool | None, label: str, total: int | None = None) -> Any:
    """A tqdm bar. With ``progress=None`` it appears after two seconds, if someone is watching."""
    from tqdm import tqdm

    if progress is None:
        progress = _DEFAULT_PROGRESS.get()
    is_watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    is_shown = is_watched if progress is None else progress
    return tqdm(
        desc=label,
        total=total,
        leave=False,
        disable=not is_shown,
        delay=_BAR_DELAY_SECONDS if progress is None else 0.0,
    )


def notify(message: str) -> None:
    """Say on standard error why there is a wait, unless progress is not to be shown."""
    if sys.stderr is not None and _DEFAULT_PROGRESS.get() is not False:
        print(message, file=sys.stderr, flush=True)


_WARNINGS_GIVEN: ContextVar[set[str] | None] = ContextVar("warnings_given", default=None)


@contextmanager
def each_warning_once() -> Iterator[None]:
    """Drop the repeats of a warning, as when one call is made for many levels."""
    outer = _WARNINGS_GIVEN.get()
    token = _WARNINGS_GIVEN.set(set() if outer is None else outer)
    try:
        yield
    finally:
        _WARNINGS_GIVEN.reset(token)


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the line of the user's code that called into the package, also from a worker."""
    given = _WARNINGS_GIVEN.get()
    if given is not None:
        if message in given:
            return
        given.add(message)
    distributed = sys.modules.get("distributed")
    if distributed and _is_in_task(distributed):
        distributed.warn(message, category)
        return
    frame = sys._getframe()
    level = 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame = frame.f_back
        level += 1
    warnings.warn(message, category, stacklevel=level)


def _is_in_task(distributed: Any) -> bool:
    try:
        distributed.get_worker()
    except ValueError:
        return False
    return True
