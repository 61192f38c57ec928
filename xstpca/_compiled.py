"""The one way in which loops are compiled. Import it late, since numba is slow to load."""

from collections.abc import Callable
from typing import Any

import numba


def compiled(**options: Any) -> Callable[[Callable], Any]:
    """``numba.njit`` without the GIL, cached on disk wherever numba finds a folder to write to."""

    def compile_lazily(function: Callable) -> Any:
        try:
            return numba.njit(cache=True, nogil=True, **options)(function)
        except RuntimeError:  # a read-only install and no home: each process compiles anew
            return numba.njit(nogil=True, **options)(function)

    return compile_lazily
