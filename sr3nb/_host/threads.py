"""A thread pool for `nogil` kernels.

Numba's own threading layers abort after a fork (OpenMP) or under two Python threads (workqueue).
"""

import atexit
import ctypes
import functools
import os
import sys
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import suppress
from typing import Any, TypeVar

T = TypeVar("T")
_NATIVE = "sr3nb-native"


class _Pool:
    """On Linux it keeps its threads off the caller's core.

    In a virtual machine an idle core looks busy to the scheduler, which then queues a woken thread
    behind the one that woke it.
    """

    def __init__(self) -> None:
        self._ids: list[int] = []
        self._steered: tuple[int, int] | None = None
        linux = sys.platform == "linux"
        self._core = getattr(ctypes.PyDLL(None), "sched_getcpu", None) if linux else None
        self._executor = ThreadPoolExecutor(os.cpu_count(), "sr3nb", self._enrol)

    def _enrol(self) -> None:
        self._ids.append(threading.get_native_id())

    def submit(self, task: Callable[[Any], T], part: Any) -> Future[T]:
        if self._core is not None and (now := (self._core(), len(self._ids))) != self._steered:
            self._steered, allowed = now, os.sched_getaffinity(0)
            with suppress(OSError):
                for thread in self._ids:
                    os.sched_setaffinity(thread, allowed - {now[0]} or allowed)
        return self._executor.submit(task, part)


_pool = functools.cache(_Pool)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)


def spread(task: Callable[[Any], T], parts: Sequence[Any]) -> list[T]:
    """`task` of every part. This thread takes the first, and any that the pool has not begun."""
    futures = [_pool().submit(task, part) for part in parts[1:]]
    results = [task(parts[0])]
    for part, future in zip(parts[1:], futures, strict=True):
        results.append(task(part) if future.cancel() else future.result())
    return results


def interruptible(task: Callable[[], T], nanoseconds: float) -> T:
    """Run a native call that may be long so that Ctrl-C need not wait for its end."""
    if nanoseconds < 1e8:
        return task()
    outcome: Future[T] = Future()

    def run() -> None:
        try:
            outcome.set_result(task())
        except BaseException as error:
            outcome.set_exception(error)

    threading.Thread(target=run, daemon=True, name=_NATIVE).start()
    while not outcome.done():
        wait([outcome], timeout=0.1)
    return outcome.result()


@atexit.register
def _outlive_abandoned_calls() -> None:
    """BLAS crashes if it is unloaded under a running call. An exit by Ctrl-C unloads nothing."""
    if not isinstance(getattr(sys, "last_value", None), KeyboardInterrupt):
        for thread in threading.enumerate():
            if thread.name == _NATIVE:
                thread.join()
