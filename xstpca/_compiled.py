"""The one way in which loops are compiled. Import it late, since numba is slow to load."""

import gc
import math
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import numba
import numpy as np
from numba.core import event

from xstpca._runtime import notify

_NOTICE = "xstpca is compiling its loops. That takes some seconds, once after installing."
_CACHE_LINE_BYTES = 64

_this_thread = threading.local()


class _Announcer(event.Listener):
    """Speaks when the first of the package's loops is not found in the cache."""

    has_spoken = False

    def on_start(self, started: Any) -> None:
        module = started.data["dispatcher"].py_func.__module__ or ""
        if not self.has_spoken and module.startswith("xstpca."):
            self.has_spoken = True
            notify(_NOTICE)

    def on_end(self, _: Any) -> None:
        pass


event.register("numba:compile", _Announcer())


@contextmanager
def _sole_compiler(lock_file: Path) -> Iterator[None]:
    """Of the processes that share a cache, one compiles a loop, and the others then find it there.

    Loops that it calls take no lock of their own, so no two processes can wait for each other.
    """
    if sys.platform == "win32" or getattr(_this_thread, "is_compiling", False):
        yield
        return
    import fcntl

    with ExitStack() as stack:
        with suppress(OSError):  # a file system without locks: each process compiles for itself
            fcntl.flock(stack.enter_context(lock_file.open("a")), fcntl.LOCK_EX)
        _this_thread.is_compiling = True
        stack.callback(setattr, _this_thread, "is_compiling", False)
        yield


@contextmanager
def _without_garbage_collection() -> Iterator[None]:
    """The compiler makes so many objects that searching them takes a sixth of its time."""
    with ExitStack() as stack:
        if gc.isenabled():
            gc.disable()
            stack.callback(gc.enable)
        yield


def _compile_in_turn(dispatcher: Any) -> None:
    compile_now = dispatcher.compile
    function = dispatcher.py_func
    name = f"{function.__module__}.{function.__name__}.lock"
    lock_file = Path(dispatcher.stats.cache_path) / name

    def compile_in_turn(signature: Any) -> Any:
        with _sole_compiler(lock_file), _without_garbage_collection():
            return compile_now(signature)

    dispatcher.compile = compile_in_turn


def compiled(allocates: bool = True, **options: Any) -> Callable[[Callable], Any]:
    """``numba.njit`` without the GIL, cached on disk wherever numba finds a folder to write to.

    A loop that ``allocates`` no array needs no counts of references, and compiles sooner.
    """
    options |= {"nogil": True, "no_cfunc_wrapper": True, "_nrt": allocates}

    def compile_lazily(function: Callable) -> Any:
        try:
            dispatcher = numba.njit(cache=True, **options)(function)
        except RuntimeError:  # a read-only install and no home: each process compiles anew
            return numba.njit(**options)(function)
        if dispatcher is not function:  # as it is under NUMBA_DISABLE_JIT
            _compile_in_turn(dispatcher)
        return dispatcher

    return compile_lazily


def aligned_zeros(shape: tuple[int, ...], dtype: type) -> np.ndarray:
    """They start on a line of the cache, so that no vector of them straddles two."""
    n_bytes = math.prod(shape) * np.dtype(dtype).itemsize
    buffer = np.zeros(n_bytes + _CACHE_LINE_BYTES, np.uint8)
    start = -buffer.ctypes.data % _CACHE_LINE_BYTES
    return buffer[start : start + n_bytes].view(dtype).reshape(shape)


def inlined(**options: Any) -> Callable[[Callable], Any]:
    """For a part of other loops, which is cached with them. It can't be called from Python."""
    options |= {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "_nrt": False}
    decorator: Callable[[Callable], Any] = numba.njit(forceinline=True, **options)
    return decorator
