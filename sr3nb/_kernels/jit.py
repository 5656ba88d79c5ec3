"""The decorators that compile code, and that let one source run both compiled and in Python.

A `kernel` is a function of arrays and numbers, and is always compiled. Its vectors are C-ordered
arrays with one row for each target.

A solver's loop must also accept parts that Numba cannot compile, such as a user's operator or a
Dask array. So the loop is written once, in terms of its parts' methods::

    @record
    class Matrix(NamedTuple):
        entries: np.ndarray

        def forward(self, x):
            return dense.forward(self.entries, x)  # a kernel

    @shared
    def power(A, x, steps):
        for _ in range(steps):
            x = A.forward(x)
        return x

`shared` leaves ``power`` a Python function, so ``power(A, x, 9)`` takes any A with a ``forward``
method, and only the kernels inside it run compiled. `record` makes ``Matrix`` and its methods
known to Numba, so ``kernel(power)(Matrix(entries), x, 9)`` runs the same lines as one piece of
machine code. `compiled_loop.Loop` chooses between those two calls.

Records in compiled code (`record_types`) and our disk cache (`cache`) need private parts of Numba.
If one of those is missing, `HAS_INTERNALS` is false: loops then always run in Python, and kernels
use Numba's own cache. That costs time, and changes no answer beyond rounding.
"""

from collections.abc import Callable, Iterator
from operator import attrgetter
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba import extending

Function = TypeVar("Function", bound=Callable[..., Any])
Class = TypeVar("Class", bound=type)

# The undocumented attributes of a dispatcher (a function under `numba.njit`) that we rely on.
_DISPATCHER_INTERNALS = (
    "targetdescr.options.no_cfunc_wrapper",  # for `_compile`
    "targetctx.make_array",  # for the intrinsics in `lanes` and `prefetching`
    "targetctx.codegen",  # this and the rest are for `cache`
    "targetctx.insert_user_function",
    "targetctx.refresh",
    "_cache.load_overload",
    "_cache.save_overload",
    "add_overload",
    "fold_argument_types",
    "overloads",
)

try:
    # Under NUMBA_DISABLE_JIT there is no dispatcher, so this fails too.
    attrgetter(*_DISPATCHER_INTERNALS)(numba.njit(lambda: None))
    from . import cache, record_types
except (ImportError, AttributeError):
    HAS_INTERNALS = False
else:
    HAS_INTERNALS = True

_RECORD_CLASSES: set[type] = set()


def _compile(function: Callable[..., Any], fastmath: tuple[str, ...]) -> Any:
    options: dict[str, Any] = {
        "nogil": True,
        "error_model": "numpy",
        "fastmath": set(fastmath) or False,
    }
    if HAS_INTERNALS:
        # Nothing calls a kernel from C, and a wrapper for that would take time to compile.
        options["no_cfunc_wrapper"] = True
        dispatcher = numba.njit(**options)(function)
        cache.attach(dispatcher, repr(fastmath))
        return dispatcher
    try:
        return numba.njit(cache=True, **options)(function)
    except (RuntimeError, OSError):  # Numba found no folder that it can write to.
        return numba.njit(**options)(function)


def kernel(function: Function) -> Function:
    """Compile a function with IEEE arithmetic. It releases the GIL, and is cached on disk."""
    return _compile(function, fastmath=())


def summing_kernel(function: Function) -> Function:
    """Compile a kernel whose sums may be reordered, so that they vectorize. NaN propagates."""
    return _compile(function, fastmath=("reassoc", "contract", "nsz"))


def shared(function: Function) -> Function:
    """Leave a function as it is for Python's calls, and compile it into any compiled caller."""
    return cast(Function, extending.register_jitable(error_model="numpy")(function))


def inlined(function: Function) -> Function:
    """Make a `shared` function of numbers part of its caller's loop, so that the loop can use SIMD.

    Its operations keep their order even within a `summing_kernel`.
    """
    options = {"error_model": "numpy", "fastmath": {"contract"}, "forceinline": True}
    return cast(Function, extending.register_jitable(**options)(function))


def record(cls: Class) -> Class:
    """Let compiled code receive a NamedTuple of this class and call its public methods.

    Methods of the same name must have the same signature in every record. Records are built in
    Python only. They are immutable, so whatever a loop changes is kept in an array, or in a
    structured NumPy scalar.
    """
    if HAS_INTERNALS:
        cls = cast(Class, record_types.register(cls))
    _RECORD_CLASSES.add(cls)
    return cls


class _NotCompilable(Exception):
    pass


def _as_records(part: Any) -> Any:
    if type(part) in _RECORD_CLASSES:
        return type(part)(*map(_as_records, part))
    if isinstance(part, np.ndarray):
        if part.dtype.kind == "c":
            raise _NotCompilable
        return part
    if isinstance(part, int | float | tuple | np.void):
        return part
    if getattr(part, "record", None) is None:
        raise _NotCompilable
    return part.record


def compiled_form(part: Any) -> Any:
    """Return `part` with each ordinary object in it replaced by its ``record`` attribute.

    That attribute is how an object, such as an operator, offers a record with the same methods.
    Return None if an object offers none, or if an array is complex.
    """
    try:
        return _as_records(part)
    except _NotCompilable:
        return None


def is_ready(compiled: Callable[..., Any], *arguments: Any) -> bool:
    """Tell whether a kernel is known to need no compilation for these arguments.

    Asking may load the kernel from the disk cache.
    """
    if not extending.is_jitted(compiled):
        return True
    return HAS_INTERNALS and cache.is_ready(compiled, arguments)


def _python_unsigned_range(*bounds: Any) -> Iterator[np.uint64]:
    return map(np.uint64, range(*bounds))


# A `range` for a counter that is added to an unsigned index. Compiled, `range` keeps the type of
# its bounds. In Python it yields an int, and NumPy 1 makes a float of an int plus a uint64.
unsigned_range: Any = _python_unsigned_range if numba.config.DISABLE_JIT else range  # type: ignore[attr-defined]
