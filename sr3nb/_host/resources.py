"""The threads and the memory that one solve may use: the tightest of all limits.

Limits set from outside are read once. Those that the program itself can change are read each time.
"""

import functools
import math
import os
import sys
from typing import Any

import numba
import numpy as np

from . import cgroups, slurm
from .memory import physical_memory

if sys.platform != "win32":
    import resource


@functools.cache
def _granted_cores() -> int:
    # Rounded up, or a quota of 1.9 cores would go half unused.
    return math.ceil(min(os.cpu_count() or 1, cgroups.cpu_quota(), slurm.cpu_limit()))


@functools.cache
def _granted_memory() -> float:
    return min(physical_memory(), cgroups.memory_limit(), slurm.memory_limit())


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
