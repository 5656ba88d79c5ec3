"""How functions are compiled, and how one source runs both compiled and in Python.

A loop takes its parts (operators, regularizer, preconditioner) as objects and calls their
methods. Where every part is a `record`, the loop can be compiled whole, and cached. With any
other object among them, the same source runs in Python around the same kernels.

Vectors are C-contiguous arrays with one row for each target.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.extending import overload_method, register_jitable

Function = TypeVar("Function", bound=Callable[..., Any])
Class = TypeVar("Class", bound=type)

_RECORDS: set[type] = set()
_METHODS: set[str] = set()


def _compile(function: Function, **options: Any) -> Function:
    options.update(nogil=True, error_model="numpy", no_cfunc_wrapper=True)
    try:
        return cast(Function, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # no writable cache folder
        return cast(Function, numba.njit(**options)(function))


def kernel(function: Function) -> Function:
    """Compile with IEEE arithmetic."""
    return _compile(function, fastmath=False)


def summing_kernel(function: Function) -> Function:
    """Compile, letting sums be reordered so that they vectorise. NaN still propagates."""
    return _compile(function, fastmath={"reassoc", "contract", "nsz"})


def shared(function: Function) -> Function:
    """Leave a function in Python, and let compiled code call it too."""
    return cast(Function, register_jitable(error_model="numpy")(function))


def record(cls: Class) -> Class:
    """Let compiled code call the methods of a NamedTuple.

    Methods of the same name must have the same signature in every record.
    """
    _RECORDS.add(cls)
    for name, method in vars(cls).items():
        if callable(method) and not name.startswith("_") and name not in _METHODS:
            _METHODS.add(name)
            _register(name, method)
    return cls


def _register(name: str, model: Callable[..., Any]) -> None:
    @functools.wraps(model)
    def find(self: Any, *_: Any) -> Any:
        return getattr(self.instance_class, name) if self.instance_class in _RECORDS else None

    options: dict[str, Any] = {"jit_options": {"error_model": "numpy"}, "strict": False}
    overload_method(numba.types.BaseNamedTuple, name, **options)(find)


class _NotCompilable(Exception):
    pass


def _lower(part: Any) -> Any:
    if type(part) in _RECORDS:
        return type(part)(*map(_lower, part))
    if isinstance(part, np.ndarray):
        if part.dtype.kind == "c":
            raise _NotCompilable
        return part
    if isinstance(part, int | float | tuple):
        return part
    if getattr(part, "record", None) is None:
        raise _NotCompilable
    return part.record


def compiled_form(part: Any) -> Any:
    """`part` with its objects replaced by their `record`; None if one has none, or is complex."""
    try:
        return _lower(part)
    except _NotCompilable:
        return None
