"""Safe use of the NetCDF library: one thread at a time, and no file left open.

The library is not thread-safe, and can crash when a file is open twice. So whoever reads a file
opens it, reads and closes it, all under the lock that xarray takes too.
"""

from __future__ import annotations

import mmap
import signal
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import netCDF4
import xarray as xr
from xarray.backends.netCDF4_ import NETCDF4_PYTHON_LOCK


@contextmanager
def library_lock() -> Iterator[None]:
    """Sole use of the library. It cannot be nested."""
    with _postponed_interrupt(), NETCDF4_PYTHON_LOCK:
        yield


@contextmanager
def _postponed_interrupt() -> Iterator[None]:
    """The lock has two parts, and a KeyboardInterrupt between them would leave one held."""
    is_main = threading.current_thread() is threading.main_thread()
    if not is_main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return
    interrupts = []
    signal.signal(signal.SIGINT, lambda *_: interrupts.append(True))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
        if interrupts:
            raise KeyboardInterrupt


@contextmanager
def reading(path: Path, with_text: bool = False) -> Iterator[netCDF4.Dataset]:
    """The open file, under the lock. Its string variables may be read only ``with_text``."""
    with library_lock(), ExitStack() as stack:
        file = stack.enter_context(netCDF4.Dataset(path))
        if with_text and any(variable.dtype is str for variable in file.variables.values()):
            with suppress(OSError):  # a file system that cannot map files
                file = stack.enter_context(_private_image(path))
        yield file


@contextmanager
def reading_image(content: bytes) -> Iterator[netCDF4.Dataset]:
    """The file that has this ``content``, under the lock."""
    with library_lock(), netCDF4.Dataset("image.nc", memory=content) as file:
        yield file


@contextmanager
def _private_image(path: Path) -> Iterator[netCDF4.Dataset]:
    """The file as one that HDF5 takes for another.

    Handles on one file share their string types. Reading strings through one that is then closed
    crashes the next, and the user may well have the file open too.
    """
    with (
        path.open("rb") as stream,
        mmap.mmap(stream.fileno(), 0, access=mmap.ACCESS_READ) as image,
        netCDF4.Dataset("image.nc", memory=image) as file,
    ):
        yield file


def store_of(handle: netCDF4.Dataset) -> xr.backends.NetCDF4DataStore:
    """xarray's view of a handle, which leaves the locking and the closing to the handle's owner."""
    return xr.backends.NetCDF4DataStore(xr.backends.DummyFileManager(handle), lock=False)
