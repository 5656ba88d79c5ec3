"""Running a vector kernel on several threads, each on a contiguous strip of the entries.

On long vectors these kernels take nearly half of a step.
"""

import functools
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar, cast

import numpy as np
from numba import extending

from .._runtime import costs
from .._runtime.threads import spread

Function = TypeVar("Function", bound=Callable[..., Any])
_threads = ContextVar("sr3nb vector threads", default=1)


@contextmanager
def on_threads(count: int) -> Iterator[None]:
    """Let the vector kernels that this thread calls use up to `count` threads."""
    token = _threads.set(count)
    try:
        yield
    finally:
        _threads.reset(token)


def _strip(argument: Any, start: int, stop: int) -> Any:
    """Return a view of some entries. It keeps its dimensions, so nothing is compiled anew."""
    if not isinstance(argument, np.ndarray):
        return argument
    return argument.reshape(-1)[start:stop].reshape(*[1] * (argument.ndim - 1), -1)


def _by_strips(kernel: Callable[..., Any], arguments: tuple[Any, ...], threads: int) -> Any:
    """Run a kernel on each strip and add up the results; or whole, if the sizes do not suit."""
    size, *other_sizes = {each.size for each in arguments if isinstance(each, np.ndarray)}
    count = min(threads, size // costs.VECTOR_ENTRIES_PER_THREAD)
    if count < 2 or other_sizes:
        return kernel(*arguments)

    def run(number: int) -> Any:
        start, stop = size * number // count, size * (number + 1) // count
        return kernel(*(_strip(each, start, stop) for each in arguments))

    found = spread(run, range(count))
    if isinstance(found[0], tuple):
        return tuple(map(sum, zip(*found, strict=True)))
    return None if found[0] is None else sum(found)


def in_strips(kernel: Function) -> Function:
    """Make a kernel use the threads that `on_threads` allows, when it is called from Python.

    The kernel must go entry by entry through its arrays, and return nothing, or one or more sums.
    """

    @functools.wraps(getattr(kernel, "py_func", kernel))
    def call(*arguments: Any) -> Any:
        threads = _threads.get()
        return kernel(*arguments) if threads == 1 else _by_strips(kernel, arguments, threads)

    # Compiled loops call the kernel itself. Numba must see the signature of `call`, not its own.
    del call.__wrapped__
    extending.overload(call)(lambda *arguments: lambda *arguments: kernel(*arguments))
    return cast(Function, call)
