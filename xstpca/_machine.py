"""The memory and the cores that this process may use.

On a shared machine these are far less than the hardware has: a batch system such as SLURM, or a
container, puts the process in a control group and pins it to some of the cores.
"""

import ctypes
import math
import os
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath

_PROC = Path("/proc/self")
# Assumed where the system does not tell.
_ASSUMED_MEMORY = 16 * 2**30
# The rest is left for the interpreter, the libraries and temporary arrays.
_USABLE_SHARE = 0.8


def memory_limit() -> int:
    """Bytes this process may use: the least of RAM, its control group's cap and its ulimits."""
    limits = [_physical_memory(), *_group_memory_limits(), *_resource_limits()]
    return min((limit for limit in limits if limit > 0), default=_ASSUMED_MEMORY)


def require_memory(size: float, what: str, remedy: str) -> None:
    """Refuse, before it starts, work that needs ``size`` bytes and cannot have them."""
    limit = memory_limit()
    if size > _USABLE_SHARE * limit:
        raise MemoryError(
            f"{what} needs about {size / 1e9:,.1f} GB of memory, "
            f"and this process may use {limit / 1e9:,.1f} GB. {remedy}"
        )


def core_count() -> int:
    """Cores this process may use: those it is pinned to, within its control group's quota."""
    if hasattr(os, "sched_getaffinity"):
        cores = len(os.sched_getaffinity(0))
    else:
        cores = os.cpu_count() or 1
    return min([cores, *_group_core_quotas()])


def _physical_memory() -> int:
    """The RAM in bytes, or 0 if it is unknown."""
    if sys.platform == "win32":
        kibibytes = ctypes.c_ulonglong(0)
        ctypes.windll.kernel32.GetPhysicallyInstalledSystemMemory(ctypes.byref(kibibytes))
        return 1024 * kibibytes.value
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):
        return 0


def _resource_limits() -> list[int]:
    """``ulimit -v`` and ``ulimit -d``, which only Linux enforces on large arrays."""
    if sys.platform != "linux":
        return []
    import resource

    return [resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA)]


def _group_memory_limits() -> Iterator[int]:
    for folder in _control_groups("memory"):
        for name in ("memory.max", "memory.high", "memory.limit_in_bytes"):
            yield from _integers(folder / name)


def _group_core_quotas() -> Iterator[int]:
    for folder in _control_groups("cpu"):
        version_1 = _integers(folder / "cpu.cfs_quota_us") + _integers(folder / "cpu.cfs_period_us")
        match _integers(folder / "cpu.max") or version_1:
            case [quota, period] if quota > 0:
                yield math.ceil(quota / period)


def _integers(path: Path) -> list[int]:
    """The numbers in a control file; none if it is absent or says "max"."""
    with suppress(OSError, ValueError):
        return [int(word) for word in path.read_text().split()]
    return []


def _lines(path: Path) -> list[str]:
    with suppress(OSError):
        return os.fsdecode(path.read_bytes()).splitlines()
    return []


def _control_groups(controller: str) -> Iterator[Path]:
    """The folders of this process's control group and of all above it, whose limits bind too."""
    for line in _lines(_PROC / "cgroup"):
        _, controllers, group = line.split(":", 2)
        is_version_2 = not controllers
        if not is_version_2 and controller not in controllers.split(","):
            continue
        for root, mount_point in _mounts(None if is_version_2 else controller):
            # A container mounts only its own part of the tree.
            path = PurePosixPath(group)
            inner = path.relative_to(root) if path.is_relative_to(root) else PurePosixPath()
            yield from (mount_point / folder for folder in (inner, *inner.parents))


def _mounts(controller: str | None) -> Iterator[tuple[str, Path]]:
    """The root group and the mount point of a version 1 ``controller``, or of version 2."""
    for line in _lines(_PROC / "mountinfo"):
        # As in "30 22 0:26 / /sys/fs/cgroup/cpu rw shared:4 - cgroup cgroup rw,cpu".
        mount, _, filesystem = (text.split() for text in line.partition(" - "))
        kind = filesystem[0]
        options = filesystem[-1].split(",")
        if controller is None:
            is_wanted = kind == "cgroup2"
        else:
            is_wanted = kind == "cgroup" and controller in options
        if is_wanted:
            yield mount[3], Path(mount[4])
