"""The pool works wherever the caller's own thread does."""

import functools
import gc
import os
import sys
import threading
import time
import weakref
from contextlib import suppress

import numpy as np
import pytest

from sr3nb._runtime import threads
from sr3nb._runtime.threads import interruptible, spread

from .processes import install, python

LONG = 1e9  # nanoseconds
linux = pytest.mark.skipif(sys.platform != "linux", reason="needs CPU affinity")


@pytest.fixture
def new_pool(monkeypatch):
    monkeypatch.setattr(threads, "_pool", functools.cache(threads._Pool))


@pytest.fixture
def no_collector():
    gc.disable()
    yield
    gc.enable()


def together(task, parts):
    """`spread`, with each part sure to be on a thread of its own."""
    barrier = threading.Barrier(len(parts), timeout=30)
    return spread(lambda part: (barrier.wait(), task(part))[1], parts)


def test_parts_run_at_once_and_return_in_order():
    assert together(abs, [-1, -2]) == [1, 2]
    assert spread(abs, range(-200, 0)) == list(range(200, 0, -1))


def test_nested_calls_finish():
    assert together(lambda n: sum(spread(abs, range(n))), [10, 20]) == [45, 190]


@pytest.mark.parametrize("parts", [[0, 1], [1, 0]])
def test_an_error_reaches_the_caller_once_no_part_is_running(parts):
    ended = []

    def task(part):
        time.sleep(0.05 / part)
        ended.append(part)

    with pytest.raises(ZeroDivisionError):
        together(task, parts)
    assert ended == [1]


def fail_on_zeros(x):
    if not x.any():
        raise ValueError
    return x


@pytest.mark.parametrize(
    "run",
    [
        lambda x: together(fail_on_zeros, [np.ones(1), x]),
        lambda x: together(fail_on_zeros, [x, np.ones(1)]),
        lambda x: spread(lambda _: fail_on_zeros(x), range(100)),
        lambda x: interruptible(lambda: fail_on_zeros(x), LONG),
    ],
    ids=["pool", "caller", "queued", "interruptible"],
)
@pytest.mark.parametrize("make", [np.ones, np.zeros], ids=["returns", "raises"])
def test_no_array_outlives_its_task(run, make, no_collector):
    x = make(3)
    alive = weakref.ref(x)
    with suppress(ValueError):
        run(x)
    del x
    assert alive() is None


def test_the_caller_does_the_work_while_no_thread_can_start(new_pool, monkeypatch):
    def refuse(_):
        raise RuntimeError("can't start new thread")

    monkeypatch.setattr(threads, "_RETRY_SECONDS", 0.0)
    with monkeypatch.context() as patch:
        patch.setattr(threading.Thread, "start", refuse)
        assert spread(abs, [-1, -2, -3]) == [1, 2, 3]
        assert interruptible(lambda: 4, LONG) == 4
    assert together(abs, [-1, -2]) == [1, 2]


@linux
def test_only_the_pools_threads_are_kept_off_a_core(new_pool):
    before = os.sched_getaffinity(0)
    ours, pools = together(lambda _: os.sched_getaffinity(0), [0, 1])
    assert ours == before and len(pools) == max(len(before) - 1, 1)


WORK = """
from sr3nb._runtime.threads import interruptible, spread
def work(): print(spread(abs, [-1, -2, -3]), interruptible(lambda: 4, 1e9), flush=True)
"""
DONE = "[1, 2, 3] 4"
LATE = {
    "after the main thread": """
import threading
threading.Thread(target=lambda: (threading.main_thread().join(), work())).start()
""",
    "at exit": "import atexit; atexit.register(work)",
    "in the last collection": """
import gc
class Last:
    def __del__(self): work()
gc.collect(); last = Last(); last.cycle = last; del last
""",
}


@pytest.mark.slow
@pytest.mark.parametrize("warm", [0, 1], ids=["cold", "warm"])
@pytest.mark.parametrize("when", LATE)
def test_work_is_done_while_the_interpreter_ends(tmp_path, when, warm):
    code = WORK + "work()\n" * warm + LATE[when]
    assert python(code, install(tmp_path).parent).splitlines() == [DONE] * (1 + warm)


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_forked_child_has_threads_of_its_own(tmp_path):
    code = """
import os, threading, warnings
warnings.simplefilter("ignore", DeprecationWarning)
spread(abs, [1, 2])
if os.fork():
    os.wait()
else:
    barrier = threading.Barrier(2, timeout=30)
    print(sorted(spread(lambda _: barrier.wait(), [1, 2])))
"""
    assert python(WORK + code, install(tmp_path).parent) == "[0, 1]"


@pytest.mark.slow
@linux
@pytest.mark.parametrize("patched", ["before the import", "before use", "after use"])
def test_under_gevent_the_caller_keeps_its_cores(tmp_path, patched):
    pytest.importorskip("gevent")
    steps = [WORK, "spread(abs, [1, 2])"]
    place = ["before the import", "before use", "after use"].index(patched)
    steps.insert(place, "from gevent import monkey; monkey.patch_all()")
    code = """
import gevent
for _ in range(3):
    gevent.spawn(work).get()
    gevent.sleep(0.01)
print(os.sched_getaffinity(0) == before)
"""
    code = "\n".join(["import os; before = os.sched_getaffinity(0)", *steps, code])
    assert python(code, install(tmp_path).parent).splitlines() == [DONE] * 3 + ["True"]
