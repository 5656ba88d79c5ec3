"""The threads and the memory that one solve may use: the tightest of all limits.

Limits set from outside are read once. Those that the program itself can change are read each time.

The limits that Linux control groups, v1 or v2, put on this process.

What Slurm has granted. Many clusters state it in variables and do not enforce it by cgroups.

How much memory the machine has.
"""

import ctypes
import functools
import math
import os
import re
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath
from typing import Any

import numba
import numpy as np

if sys.platform != "win32":
    import resource


@functools.cache
def _granted_cores() -> int:
    # Rounded up, or a quota of 1.9 cores would go half unused.
    return math.ceil(min(os.cpu_count() or 1, cgroup_cpu_quota(), slurm_cpu_limit()))


@functools.cache
def _granted_memory() -> float:
    return min(physical_memory(), cgroup_memory_limit(), slurm_memory_limit())


def _numba_threads() -> int:
    try:
        numba.threading_layer()
    except ValueError:
        # Nobody has called `set_num_threads`, and `get_num_threads` would launch the layer.
        return numba.config.NUMBA_NUM_THREADS  # type: ignore[attr-defined]
    return numba.get_num_threads()


def _dask_worker() -> Any:
    """The worker whose task this thread is running, or None."""
    get_worker = getattr(sys.modules.get("distributed"), "get_worker", None)
    try:
        return get_worker() if get_worker else None
    except ValueError:
        return None


def default_threads() -> int:
    """The threads that a solve started from this thread should use."""
    if _dask_worker() is not None:
        # Dask starts a thread for each core. Cores beyond this worker's threads are no more free
        # than its own: they usually belong to other workers, which cannot be seen from here.
        return 1
    threads = min(_granted_cores(), _numba_threads())
    if hasattr(os, "sched_getaffinity"):
        threads = min(threads, len(os.sched_getaffinity(0)))
    return max(threads, 1)


def memory_limit() -> float:
    """The bytes that a solve may use, counting those in use already; infinite if unknown."""
    limit = _granted_memory()
    if sys.platform != "win32":
        address_space = resource.getrlimit(resource.RLIMIT_AS)[0]
        if address_space != resource.RLIM_INFINITY:
            limit = min(limit, address_space)
    if (worker := _dask_worker()) is not None:
        limit = min(limit, worker.memory_manager.memory_limit or math.inf)
    return float(limit)


def memory_share() -> float:
    """Return the bytes to plan with where more memory would only buy speed, as a factor does.

    Each thread of a Dask worker may be running a solve, so they divide the worker's limit.
    """
    worker = _dask_worker()
    return memory_limit() / (1 if worker is None else worker.state.nthreads)


def expect_temporaries(size: int) -> None:
    """Prepare the allocator for a loop that makes and frees arrays of this many bytes.

    glibc hands large arrays back to the system, to be faulted in again, until it has seen a larger
    block freed. This one is never touched, so it costs nothing.
    """
    if size > 2**19:
        np.empty(30 << 20, np.uint8)


PROCESS = Path("/proc/self")


def _read(file: Path) -> str:
    try:
        return os.fsdecode(file.read_bytes())
    except OSError:
        return ""


def _limit(text: str) -> float:
    """No limit is spelt "max" in v2 and -1 in v1, and a missing file sets none."""
    text = text.strip()
    return int(text) if text.isdecimal() and int(text) > 0 else math.inf


def _unescape(path: str) -> str:
    return re.sub(r"\\([0-7]{3})", lambda code: chr(int(code[1], 8)), path)


def _folders(controller: str, process: Path) -> Iterator[Path]:
    """The process's group and all of its ancestors that are visible from here."""
    # Lines read "id:controllers:group". The v2 hierarchy names no controller.
    groups = {
        name: PurePosixPath(group)
        for names, group in re.findall(r"^\d+:([^:\n]*):(.*)$", _read(process / "cgroup"), re.M)
        for name in names.split(",")
    }
    # Lines read "id parent device root mount-point ... - type source options".
    mounts = r"^\S+ \S+ \S+ (\S+) (\S+) .* - (cgroup2?) \S* (\S+)$"
    for root, point, kind, options in re.findall(mounts, _read(process / "mountinfo"), re.M):
        if kind == "cgroup" and controller not in options.split(","):
            continue
        group = groups.get(controller if kind == "cgroup" else "")
        if group is None:
            continue
        # A container mounts only its own branch, and may know its group by the host's name.
        root = _unescape(root)
        steps = group.relative_to(root).parts if group.is_relative_to(root) else ()
        if ".." not in steps:  # else the process has left the branch that is mounted
            for depth in range(len(steps) + 1):
                yield Path(_unescape(point), *steps[:depth])


def cgroup_cpu_quota(process: Path = PROCESS) -> float:
    """The cores' worth of time that the process may use; infinite if there is no quota."""
    cores = math.inf
    for folder in _folders("cpu", process):
        v2 = _read(folder / "cpu.max").partition(" ")[::2]
        v1 = _read(folder / "cpu.cfs_quota_us"), _read(folder / "cpu.cfs_period_us")
        for quota, period in v2, v1:
            if _limit(period) < math.inf:
                cores = min(cores, _limit(quota) / _limit(period))
    return cores


def cgroup_memory_limit(process: Path = PROCESS) -> float:
    """The bytes beyond which the process is killed or throttled; infinite if there is no limit."""
    texts = []
    for folder in _folders("memory", process):
        names = "memory.max", "memory.high", "memory.limit_in_bytes"
        texts += [_read(folder / name) for name in names]
        # v1 also tells of the ancestors that a container cannot see.
        texts += re.findall(r"hierarchical_memory_limit (\d+)", _read(folder / "memory.stat"))
    return min(map(_limit, texts), default=math.inf)


_MEBIBYTE = 2**20  # bytes; Slurm's unit of memory


def _number(name: str, default: float = math.inf) -> float:
    """The variable's leading number, as in "4(x2),3". Zero asks for all that the node has."""
    digits = re.match(r"\d+", os.environ.get(name, ""))
    return (int(digits[0]) if digits else 0) or default


def slurm_cpu_limit() -> float:
    """The cores of this task; infinite outside a job."""
    share = _number("SLURM_CPUS_ON_NODE") / _number("SLURM_STEP_TASKS_PER_NODE", 1)
    return _number("SLURM_CPUS_PER_TASK", share)


def slurm_memory_limit() -> float:
    """The bytes of this job on this node; infinite outside a job."""
    cores = _number("SLURM_CPUS_ON_NODE", _number("SLURM_CPUS_PER_TASK", 1))
    return _MEBIBYTE * _number("SLURM_MEM_PER_NODE", cores * _number("SLURM_MEM_PER_CPU"))


class _MemoryStatus(ctypes.Structure):
    """MEMORYSTATUSEX of the Windows API."""

    _fields_ = (
        ("length", ctypes.c_uint32),
        ("load", ctypes.c_uint32),
        ("physical", ctypes.c_uint64),
        ("others", ctypes.c_uint64 * 6),
    )


def _from_sysconf() -> int:
    # Each is -1 where it is not known.
    return max(os.sysconf("SC_PHYS_PAGES"), 0) * os.sysconf("SC_PAGE_SIZE")


def _from_macos() -> int:
    size = ctypes.c_uint64()
    length = ctypes.c_size_t(ctypes.sizeof(size))
    ask = ctypes.CDLL(None).sysctlbyname
    failed = ask(b"hw.memsize", ctypes.byref(size), ctypes.byref(length), None, ctypes.c_size_t(0))
    return 0 if failed else size.value


def _from_windows() -> int:
    status = _MemoryStatus(length=ctypes.sizeof(_MemoryStatus))
    kernel32 = ctypes.WinDLL("kernel32")  # type: ignore[attr-defined]
    return status.physical if kernel32.GlobalMemoryStatusEx(ctypes.byref(status)) else 0


def physical_memory() -> float:
    """Bytes; infinite if the system will not say."""
    native = {"darwin": [_from_macos], "win32": [_from_windows]}.get(sys.platform, [])
    for ask in [*native, _from_sysconf]:
        with suppress(AttributeError, OSError, ValueError):
            if (size := ask()) > 0:
                return float(size)
    return math.inf
