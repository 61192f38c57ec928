"""Shared machines: limits of the process's own, and nowhere to write."""

import os
import subprocess
import sys
from functools import partial
from types import SimpleNamespace

import numba.core.caching
import pytest

from xstpca import _machine
from xstpca._compiled import compiled

JOB = "slurm/uid_7/job_42"


@pytest.fixture
def groups(tmp_path, monkeypatch):
    """Lays out a process's control groups under tmp_path."""

    def lay_out(membership, filesystem, files, root="/"):
        (tmp_path / "cgroup").write_text(membership)
        mounts = ["22 1 8:1 / / rw - ext4 /dev/sda rw", f"30 22 0:26 {root} {tmp_path}/fs rw"]
        (tmp_path / "mountinfo").write_text(f"{mounts[0]}\n{mounts[1]} shared:4 - {filesystem}\n")
        for name, text in files.items():
            (tmp_path / "fs" / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / "fs" / name).write_text(text)

    monkeypatch.setattr(_machine, "_PROC", tmp_path)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(12)), raising=False)
    return lay_out


def test_a_job_step_is_bound_by_its_job(groups):
    files = {
        f"{JOB}/step_0/memory.max": "max",
        f"{JOB}/step_0/cpu.max": "max 100000",
        f"{JOB}/memory.max": "500000000",
        f"{JOB}/cpu.max": "250000 100000",
        "slurm/uid_7/job_43/memory.max": "1000",
    }
    groups(f"0::/{JOB}/step_0\n", "cgroup2 cgroup2 rw", files)
    assert (_machine.memory_limit(), _machine.core_count()) == (500_000_000, 3)


def test_control_groups_of_version_1(groups):
    files = {
        f"{JOB}/memory.limit_in_bytes": "400000000",
        f"{JOB}/cpu.cfs_quota_us": "-1",
        f"{JOB}/cpu.cfs_period_us": "100000",
        "memory.limit_in_bytes": "9223372036854771712",
    }
    groups(f"4:cpu,memory:/{JOB}\n3:pids:/\n", "cgroup cgroup rw,cpu,memory", files)
    assert (_machine.memory_limit(), _machine.core_count()) == (400_000_000, 12)


def test_a_container_sees_its_own_group_as_the_root(groups):
    groups("0::/pods/a\n", "cgroup2 cgroup2 rw", {"memory.max": "300000000"}, root="/pods/a")
    assert _machine.memory_limit() == 300_000_000


def test_windows_has_neither_groups_nor_sysconf(tmp_path, monkeypatch):
    def installed(reference):
        reference._obj.value = 8 * 2**20

    kernel = SimpleNamespace(GetPhysicallyInstalledSystemMemory=installed)
    with monkeypatch.context() as patch:
        patch.setattr(_machine, "_PROC", tmp_path)
        patch.setattr(_machine.ctypes, "windll", SimpleNamespace(kernel32=kernel), raising=False)
        patch.delattr(os, "sched_getaffinity", raising=False)
        patch.setattr(os, "cpu_count", lambda: 6)
        patch.setattr(sys, "platform", "win32")
        limits = _machine.memory_limit(), _machine.core_count()
    assert limits == (8 * 2**30, 6)


def test_loops_compile_where_no_cache_can_be_written(monkeypatch):
    def read_only(_):
        raise PermissionError

    monkeypatch.setattr(numba.core.caching._CacheLocator, "ensure_cache_path", read_only)

    def twice(x):
        return 2 * x

    with pytest.raises(RuntimeError, match="cannot cache"):
        numba.njit(cache=True)(twice)
    assert compiled()(twice)(21) == 42


COMPILING = """
import numpy as np
from xstpca.fields.markov_kernels import dots
assert dots(np.ones(3), np.ones(3)) == (3, 3)
"""


@pytest.mark.skipif(os.name != "posix", reason="takes a lock on a file")
def test_of_processes_that_start_together_one_compiles_and_says_so(tmp_path):
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    start = partial(subprocess.Popen, env=environment, stderr=subprocess.PIPE, text=True)
    processes = [start([sys.executable, "-c", COMPILING]) for _ in range(2)]
    quiet, notice = sorted(process.communicate()[1] for process in processes)
    assert (quiet, notice.count("\n")) == ("", 1)
    assert "compiling" in notice
