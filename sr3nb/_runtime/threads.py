"""A thread pool for kernels that release the GIL, and a way to let Ctrl-C interrupt native calls.

We have our own pool because the usual ones fail where this library is used. Numba's threading
layers abort after a fork (OpenMP) or when two Python threads call at once (workqueue), and
`concurrent.futures` refuses work once the main thread has ended.

Here threads are only ever an aid: whatever no thread takes up, the caller does itself. So the work
gets done even where no thread can start, as under gevent or while the interpreter shuts down.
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

_NATIVE_THREAD_NAME = "sr3nb-native"
# The nominal nanoseconds from which a call is made interruptible. Nobody notices that Ctrl-C waited
# for a shorter one.
LONG_CALL_COST = 1e8
# On Windows a wait hears Ctrl-C only when it times out.
_POLL_SECONDS = 0.1
# A refusal to start a thread may pass, but asking at every product would be slow.
_RETRY_SECONDS = 1.0


def _start(target: Callable[[], None], name: str) -> int | None:
    """Run `target` in a new system thread, and return its id.

    If there can be no such thread, return None without running `target`.
    """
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
    """Run a task, and return its result and its error, for `_unwrap` in another thread."""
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
        """Wait for the thread that claimed the job, and return its result or raise its error."""
        with self._running:
            return _unwrap(self._outcome.pop())

    def abandon(self) -> None:
        """Keep the job from starting, or wait for its end if it has started."""
        self._work.clear()
        with self._running:
            self._outcome.clear()


def _core_finder() -> Callable[[], int] | None:
    """Return a function that gives the calling thread's core; None if the system has none."""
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
        self._affinity_set_for: tuple[int, int] | None = None  # the core and the pool's size

    def _serve(self) -> None:
        while True:
            self._queue.get().run_in_pool()

    def _grow(self) -> None:
        while len(self._ids) < min(self._demand, self._capacity):
            if time.monotonic() < self._next_start:
                return
            if (thread := _start(self._serve, "sr3nb")) is None:
                self._next_start = time.monotonic() + _RETRY_SECONDS
                return
            self._ids.append(thread)

    def _keep_off_callers_core(self) -> None:
        """On Linux, keep the pool's threads off the caller's core.

        In a virtual machine an idle core looks busy to the scheduler, which then queues a woken
        thread behind the one that woke it.
        """
        if self._core is None:
            return
        core = self._core()
        if (core, len(self._ids)) == self._affinity_set_for:
            return
        if threading.get_native_id() in self._ids:  # a nested call would narrow the set again
            return
        self._affinity_set_for = core, len(self._ids)
        with suppress(OSError):
            allowed = os.sched_getaffinity(0)
            for thread in self._ids:
                os.sched_setaffinity(thread, allowed - {core} or allowed)

    def spread(self, task: Callable[[Any], T], parts: Sequence[Any]) -> list[T]:
        jobs = [_Job(task, part) for part in parts[1:]]
        self._demand += len(jobs)
        try:
            self._grow()
            if self._ids:
                self._keep_off_callers_core()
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


# The pool is made at first use. A forked child inherits none of its threads, so it makes its own.
_pool = functools.cache(_Pool)
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)


def spread(task: Callable[[Any], T], parts: Sequence[Any]) -> list[T]:
    """Return ``[task(part) for part in parts]``, computed on several threads.

    The calling thread takes the first part, and any that the pool has not begun.
    """
    if len(parts) < 2 or sys.is_finalizing():
        return [task(part) for part in parts]
    return _pool().spread(task, parts)


def interruptible(task: Callable[[], T], nanoseconds: float) -> T:
    """Return ``task()``, a native call of about this length, so that Ctrl-C need not wait for it.

    Python handles signals only in the main thread, between native calls. So a long call runs in
    another thread, and must release the GIL. After Ctrl-C it runs on, and its result is dropped.
    """
    if nanoseconds < LONG_CALL_COST:
        return task()
    work = [task]  # popped, so that a thread that is slow to end holds no arrays
    outcomes: SimpleQueue[_Outcome] = SimpleQueue()
    if _start(lambda: outcomes.put(_attempt(work.pop())), _NATIVE_THREAD_NAME) is None:
        return task()
    done: list[_Outcome] = []
    while not done:
        with suppress(Empty):
            done.append(outcomes.get(timeout=_POLL_SECONDS))
    return _unwrap(done.pop())


@atexit.register
def _outlive_abandoned_calls() -> None:
    """Wait at exit for interrupted calls, since BLAS crashes if it is unloaded under one.

    An exit by Ctrl-C unloads nothing, and need not wait.
    """
    if not isinstance(getattr(sys, "last_value", None), KeyboardInterrupt):
        for thread in threading.enumerate():
            if thread.name == _NATIVE_THREAD_NAME and thread.is_alive():
                thread.join()
