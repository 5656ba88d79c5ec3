"""The threads and the memory that one solve may use: the tightest of all limits.

The machine, Linux control groups (v1 or v2) and Slurm set limits from outside, and these are read
once. Limits that the program itself can change are read each time: Numba's threads, the CPU
affinity, the address space, and those of a Dask worker.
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

_PROCESS = Path("/proc/self")
_MEBIBYTE = 2**20  # bytes; Slurm's unit of memory
_LARGE_TEMPORARY = _MEBIBYTE // 2  # bytes; the page faults of smaller arrays cost little
_LARGE_BLOCK = 30 * _MEBIBYTE  # bytes; glibc learns only from blocks of up to 32 MiB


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
    """Return the Dask worker whose task this thread is running, or None."""
    get_worker = getattr(sys.modules.get("distributed"), "get_worker", None)
    try:
        return get_worker() if get_worker else None
    except ValueError:
        return None


def default_threads() -> int:
    """Return the threads that a solve started from this thread should use."""
    if _dask_worker() is not None:
        # Dask starts a thread for each core. Cores beyond this worker's threads are no more free
        # than its own: they usually belong to other workers, which cannot be seen from here.
        return 1
    threads = min(_granted_cores(), _numba_threads())
    if hasattr(os, "sched_getaffinity"):
        threads = min(threads, len(os.sched_getaffinity(0)))
    return max(threads, 1)


def memory_limit() -> float:
    """Return the bytes that a solve may use, counting those in use already; inf if unknown."""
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
    """Prepare the allocator for a loop that makes and frees arrays of `size` bytes.

    glibc hands large arrays back to the system, to be faulted in again, until it has seen a larger
    block freed. So we allocate and free such a block. It is never touched, and costs nothing.
    """
    if size > _LARGE_TEMPORARY:
        np.empty(_LARGE_BLOCK, np.uint8)


# Linux control groups.


def _read(file: Path) -> str:
    try:
        return os.fsdecode(file.read_bytes())
    except OSError:
        return ""


def _parse_limit(text: str) -> float:
    """Return the limit in a cgroup file; inf for "max" (v2), -1 (v1) or a missing file."""
    text = text.strip()
    return int(text) if text.isdecimal() and int(text) > 0 else math.inf


def _unescape(path: str) -> str:
    """Undo the octal escapes with which mountinfo writes spaces and other characters."""
    return re.sub(r"\\([0-7]{3})", lambda code: chr(int(code[1], 8)), path)


def _cgroup_folders(controller: str, process: Path) -> Iterator[Path]:
    """Yield the folders of the process's group and of its ancestors that are visible from here."""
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


def cgroup_cpu_quota(process: Path = _PROCESS) -> float:
    """Return the cores' worth of time that the process may use; inf if there is no quota."""
    cores = math.inf
    for folder in _cgroup_folders("cpu", process):
        v2 = _read(folder / "cpu.max").partition(" ")[::2]
        v1 = _read(folder / "cpu.cfs_quota_us"), _read(folder / "cpu.cfs_period_us")
        for quota, period in v2, v1:
            if _parse_limit(period) < math.inf:
                cores = min(cores, _parse_limit(quota) / _parse_limit(period))
    return cores


def cgroup_memory_limit(process: Path = _PROCESS) -> float:
    """Return the bytes beyond which the process is killed or throttled; inf if there is none."""
    texts = []
    for folder in _cgroup_folders("memory", process):
        names = "memory.max", "memory.high", "memory.limit_in_bytes"
        texts += [_read(folder / name) for name in names]
        # v1 also tells of the ancestors that a container cannot see.
        texts += re.findall(r"hierarchical_memory_limit (\d+)", _read(folder / "memory.stat"))
    return min(map(_parse_limit, texts), default=math.inf)


# Slurm. Many clusters state a grant in variables, and do not enforce it by control groups.


def _slurm_number(name: str, default: float = math.inf) -> float:
    """Return the leading number of a variable such as "4(x2),3", or else the default.

    Zero also gives the default, since it asks for all that the node has.
    """
    digits = re.match(r"\d+", os.environ.get(name, ""))
    return (int(digits[0]) if digits else 0) or default


def slurm_cpu_limit() -> float:
    """Return the cores of this Slurm task; inf outside a job."""
    share = _slurm_number("SLURM_CPUS_ON_NODE") / _slurm_number("SLURM_STEP_TASKS_PER_NODE", 1)
    return _slurm_number("SLURM_CPUS_PER_TASK", share)


def slurm_memory_limit() -> float:
    """Return the bytes of this Slurm job on this node; inf outside a job."""
    cores = _slurm_number("SLURM_CPUS_ON_NODE", _slurm_number("SLURM_CPUS_PER_TASK", 1))
    return _MEBIBYTE * _slurm_number(
        "SLURM_MEM_PER_NODE", cores * _slurm_number("SLURM_MEM_PER_CPU")
    )


# The machine's memory.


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
    """Return the bytes of the machine's memory; inf if the system will not say."""
    native = {"darwin": [_from_macos], "win32": [_from_windows]}.get(sys.platform, [])
    for ask in [*native, _from_sysconf]:
        with suppress(AttributeError, OSError, ValueError):
            if (size := ask()) > 0:
                return float(size)
    return math.inf
