"""Warnings that point at the caller's line, and can be deferred or raised as another category."""

import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import numpy as np


class ConvergenceWarning(UserWarning):
    """A solve ended before its residual met the tolerance."""

    __module__ = "sr3nb"


# The standard filters are global, so they cannot redirect one thread's warnings alone.
_handler: ContextVar[Callable[[str, type[Warning]], None] | None] = ContextVar(
    "sr3nb warnings", default=None
)


def warn(message: str, category: type[Warning] = ConvergenceWarning) -> None:
    """Warn at the first caller outside this package."""
    if (handler := _handler.get()) is not None:
        return handler(message, category)
    stacklevel = 1
    frame = sys._getframe()  # noqa: SLF001
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(("sr3nb.", "contextlib")):
        stacklevel += 1
        frame = frame.f_back
    warnings.warn(message, category, stacklevel=stacklevel)


@contextmanager
def held_back() -> Iterator[list[tuple[str, type[Warning]]]]:
    """Collect this thread's warnings instead of giving them."""
    held: list[tuple[str, type[Warning]]] = []
    token = _handler.set(lambda message, category: held.append((message, category)))
    try:
        yield held
    finally:
        _handler.reset(token)


@contextmanager
def given_as(convergence: type[Warning]) -> Iterator[None]:
    """Give each distinct warning of a block once, at its end.

    A `ConvergenceWarning` is given in the class `convergence`, such as that of scikit-learn.
    """
    with held_back() as held:
        yield
    for message, category in dict.fromkeys(held):
        warn(message, convergence if category is ConvergenceWarning else category)


def listed(noun: str, numbers: np.ndarray) -> str:
    """Return a phrase such as "column 3" or "columns 1, 2, 5 and 9 more"."""
    shown = ", ".join(str(number) for number in numbers[:3])
    rest = f" and {len(numbers) - 3:,} more" if len(numbers) > 3 else ""
    plural = "s" if len(numbers) > 1 else ""
    return f"{noun}{plural} {shown}{rest}"
