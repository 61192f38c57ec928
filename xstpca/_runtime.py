"""What a long computation needs from the process: memory, BLAS threads, a progress bar."""

import ctypes
import os
import sys
import threading
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

T = TypeVar("T")

_CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
_PACKAGE = str(Path(__file__).parent) + os.sep


def memory_limit() -> int:
    """Bytes this process may use: the least of RAM, its container's cap and its own limit."""
    limits = []
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for path in _CGROUP_LIMITS:
        with suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text()))
    with suppress(ImportError):
        import resource

        limits.append(resource.getrlimit(resource.RLIMIT_AS)[0])
    return min((limit for limit in limits if limit > 0), default=16 * 2**30)


def require_memory(size: float, what: str, remedy: str) -> None:
    """Refuse, before it starts, work that needs ``size`` bytes and cannot have them."""
    limit = memory_limit()
    if size > 0.8 * limit:
        raise MemoryError(
            f"{what} needs about {size / 1e9:,.1f} GB of memory, "
            f"and this process may use {limit / 1e9:,.1f} GB. {remedy}"
        )


class _Trimmer:
    """Hands freed memory back to the system, at most once a second.

    glibc keeps what each thread frees for that thread alone. Over a long run of large temporary
    arrays, that comes to more than the memory in use.
    """

    def __init__(self) -> None:
        self.last = time.monotonic()

    def __call__(self) -> None:
        if sys.platform == "linux" and time.monotonic() - self.last > 1:
            self.last = time.monotonic()
            with suppress(AttributeError, OSError):  # another C library
                ctypes.CDLL(None).malloc_trim(0)


release_memory = _Trimmer()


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


def in_parallel(
    function: Callable[[Any], T], items: Sequence[Any], worth_it: bool = True
) -> list[T]:
    """``function`` of each item, on threads. It pays where the work is in compiled loops."""
    workers = min(len(items), os.cpu_count() or 1, 4)
    if workers < 2 or not worth_it:
        return [function(item) for item in items]
    with ThreadPoolExecutor(workers) as pool:
        return list(pool.map(function, items))


def progress_bar(progress: bool | None, label: str, total: int | None = None) -> Any:
    """A tqdm bar. With ``progress=None`` it appears after two seconds, if someone is watching."""
    from tqdm import tqdm

    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    return tqdm(
        desc=label,
        total=total,
        leave=False,
        disable=not (watched if progress is None else progress),
        delay=2.0 if progress is None else 0.0,
    )


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the line of the user's code that called into the package."""
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
