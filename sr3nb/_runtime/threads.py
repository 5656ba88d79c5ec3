"""A thread pool for `nogil` kernels.

Numba's own threading layers abort after a fork (OpenMP) or under two Python threads (workqueue),
and `concurrent.futures` refuses work once the main thread has ended. Here threads are only ever
an aid: whatever no thread takes up, the caller does itself.
"""

import atexit
import ctypes
import functools
import os
import sys
import threading
import time

# gevent replaces `queue.SimpleQueue` by one that real threads cannot share.
from _queue import Empty, SimpleQueue
from collections.abc import Callable, Sequence
from contextlib import suppress
from threading import Lock  # bound now, in case gevent patches it after the pool has started
from typing import Any, TypeVar

T = TypeVar("T")
_Outcome = tuple[Any, BaseException | None]

_NATIVE = "sr3nb-native"
# Nanoseconds. Nobody notices that Ctrl-C waited for a call shorter than this.
NOTICEABLE = 1e8
# Seconds. On Windows a wait hears Ctrl-C only when it times out.
_POLL = 0.1
# Seconds. A refusal to start a thread may pass, but asking at every product would be slow.
_RETRY = 1.0


def _start(target: Callable[[], None], name: str) -> int | None:
    """Run `target` in a new system thread and return its id; None, unrun, if there can be none."""
    if sys.is_finalizing():  # the thread would never begin, and `start` would wait for it
        return None
    caller = threading.get_native_id()

    def run() -> None:
        # Under gevent or eventlet a "thread" is a coroutine in the caller's own thread.
        if threading.get_native_id() != caller:
            target()

    try:
        thread = threading.Thread(target=run, name=name, daemon=True)
        thread.start()
    except (RuntimeError, MemoryError):  # a limit on threads, or the interpreter is shutting down
        return None
    return None if thread.native_id == caller else thread.native_id


def _attempt(task: Callable[..., Any], *arguments: Any) -> _Outcome:
    try:
        return task(*arguments), None
    except BaseException as error:
        return None, error


def _unwrap(outcome: _Outcome) -> Any:
    if outcome[1] is None:
        return outcome[0]
    try:
        raise outcome[1]
    finally:
        del outcome  # or error and traceback form a cycle that keeps the task's arrays


class _Job:
    """One part of a task, done by whichever thread claims it first."""

    __slots__ = ("_outcome", "_running", "_work")

    def __init__(self, task: Callable[[Any], Any], part: Any) -> None:
        # Popping from a list is atomic, and leaves nothing behind in a job that is still queued.
        self._work = [(task, part)]
        self._outcome: list[_Outcome] = []
        self._running = Lock()

    def run_in_pool(self) -> None:
        with self._running, suppress(IndexError):
            self._outcome.append(_attempt(*self._work.pop()))

    def run_in_caller(self) -> None:
        try:
            task, part = self._work.pop()
        except IndexError:
            return
        self._outcome.append((task(part), None))

    def result(self) -> Any:
        with self._running:
            return _unwrap(self._outcome.pop())

    def abandon(self) -> None:
        self._work.clear()
        with self._running:
            self._outcome.clear()


def _core_finder() -> Callable[[], int] | None:
    with suppress(OSError, AttributeError):
        if sys.platform == "linux":
            return ctypes.PyDLL(None).sched_getcpu
    return None


class _Pool:
    """Daemon threads, started as they are needed, up to one for each core."""

    def __init__(self) -> None:
        self._queue: SimpleQueue[_Job] = SimpleQueue()
        self._ids: list[int] = []
        self._capacity = os.cpu_count() or 1
        self._demand = 0  # the jobs of all callers together
        self._next_start = 0.0
        self._core = _core_finder()
        self._steered: tuple[int, int] | None = None

    def _serve(self) -> None:
        while True:
            self._queue.get().run_in_pool()

    def _grow(self) -> None:
        while len(self._ids) < min(self._demand, self._capacity):
            if time.monotonic() < self._next_start:
                return
            if (thread := _start(self._serve, "sr3nb")) is None:
                self._next_start = time.monotonic() + _RETRY
                return
            self._ids.append(thread)

    def _steer(self) -> None:
        """On Linux, keep the pool's threads off the caller's core.

        In a virtual machine an idle core looks busy to the scheduler, which then queues a woken
        thread behind the one that woke it.
        """
        if self._core is None or (now := (self._core(), len(self._ids))) == self._steered:
            return
        if threading.get_native_id() in self._ids:  # a nested call would narrow the set again
            return
        self._steered = now
        with suppress(OSError):
            allowed = os.sched_getaffinity(0)
            for thread in self._ids:
                os.sched_setaffinity(thread, allowed - {now[0]} or allowed)

    def spread(self, task: Callable[[Any], T], parts: Sequence[Any]) -> list[T]:
        jobs = [_Job(task, part) for part in parts[1:]]
        self._demand += len(jobs)
        try:
            self._grow()
            if self._ids:
                self._steer()
                for job in jobs:
                    self._queue.put(job)
            first = task(parts[0])
            for job in jobs:
                job.run_in_caller()
            return [first] + [job.result() for job in jobs]
        except BaseException:
            # No part may go on writing into the caller's arrays, or be running at exit.
            for job in reversed(jobs):
                job.abandon()
            raise
        finally:
            self._demand -= len(jobs)


_pool = functools.cache(_Pool)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)


def spread(task: Callable[[Any], T], parts: Sequence[Any]) -> list[T]:
    """`task` of every part. This thread takes the first, and any that the pool has not begun."""
    if len(parts) < 2 or sys.is_finalizing():
        return [task(part) for part in parts]
    return _pool().spread(task, parts)


def interruptible(task: Callable[[], T], nanoseconds: float) -> T:
    """Run a native call that may be long so that Ctrl-C need not wait for its end."""
    if nanoseconds < NOTICEABLE:
        return task()
    work = [task]  # popped, so that a thread that is slow to end holds no arrays
    outcomes: SimpleQueue[_Outcome] = SimpleQueue()
    if _start(lambda: outcomes.put(_attempt(work.pop())), _NATIVE) is None:
        return task()
    done: list[_Outcome] = []
    while not done:
        with suppress(Empty):
            done.append(outcomes.get(timeout=_POLL))
    return _unwrap(done.pop())


@atexit.register
def _outlive_abandoned_calls() -> None:
    """BLAS crashes if it is unloaded under a running call. An exit by Ctrl-C unloads nothing."""
    if not isinstance(getattr(sys, "last_value", None), KeyboardInterrupt):
        for thread in threading.enumerate():
            if thread.name == _NATIVE and thread.is_alive():
                thread.join()
