"""How functions are compiled, and how one source runs both compiled and in Python.

A loop takes its parts (operators, regularizer, preconditioner) as objects and calls their
methods. Where every part is a `record`, the loop can be compiled whole, and cached. With any
other object among them, the same source runs in Python around the same kernels.

Vectors are C-contiguous arrays with one row for each target.
"""

import functools
import inspect
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba import extending, types
from numba.core.dispatcher import Dispatcher
from numba.core.imputils import impl_ret_borrowed
from numba.core.typing.templates import AttributeTemplate, infer_getattr, make_callable_template

from . import cache

Function = TypeVar("Function", bound=Callable[..., Any])
Class = TypeVar("Class", bound=type)

# Seconds for which a miss on the disk is believed. Another process may compile the kernel.
_RECHECK = 5.0

# Bytes. In Numba 0.60 a fingerprint of types (see `_fingerprint`) that outgrows 40 bytes has those
# replaced by stray memory, so different types can be confused. Up to 161 bytes the stray part also
# changes at each call, so dispatch is slow and leaks. This much padding in front avoids both.
_PADDING = 162
_BLANKS = (None,) * _PADDING

_METHODS: set[str] = set()
_SIGNATURES: dict[tuple[Dispatcher, Any], tuple[Any, ...]] = {}
_MISSING_UNTIL: dict[tuple[Dispatcher, Any], float] = {}


def _compile(function: Function, fastmath: tuple[str, ...]) -> Function:
    options: dict[str, Any] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
    compiled = numba.njit(fastmath=set(fastmath) or False, **options)(function)
    if isinstance(compiled, Dispatcher):  # it is not under NUMBA_DISABLE_JIT
        cache.attach(compiled, repr(fastmath))
    return cast(Function, compiled)


def kernel(function: Function) -> Function:
    """Compile with IEEE arithmetic."""
    return _compile(function, fastmath=())


def summing_kernel(function: Function) -> Function:
    """Compile, letting sums be reordered so that they vectorise. NaN still propagates."""
    return _compile(function, fastmath=("reassoc", "contract", "nsz"))


def shared(function: Function) -> Function:
    """Leave a function in Python, and let compiled code call it too."""
    return cast(Function, extending.register_jitable(error_model="numpy")(function))


def _python_unsigned_range(*bounds: Any) -> Iterator[np.uint64]:
    return map(np.uint64, range(*bounds))


# For a counter that is added to an unsigned index. Compiled, `range` keeps its bounds' type. In
# Python it yields an int, and NumPy 1 makes a float of the sum of an int and a uint64.
unsigned_range: Any = _python_unsigned_range if numba.config.DISABLE_JIT else range  # type: ignore[attr-defined]


def is_ready(compiled_kernel: Callable[..., Any], *arguments: Any) -> bool:
    """Whether this call would need no compilation. It may load the kernel from the disk cache."""
    if not isinstance(compiled_kernel, Dispatcher):
        return True
    try:
        key = compiled_kernel, _fingerprint(arguments)
        if (signature := _SIGNATURES.get(key)) is None:
            given = [numba.typeof(argument) for argument in arguments]
            signature = tuple(compiled_kernel.fold_argument_types(given, {})[1])  # adds defaults
            _SIGNATURES[key] = signature
        if signature in compiled_kernel.overloads:
            return True
        if time.monotonic() < _MISSING_UNTIL.get(key, 0.0):
            return False
        if cache.load(compiled_kernel, signature):
            return True
        _MISSING_UNTIL[key] = time.monotonic() + _RECHECK
    except Exception:  # arguments that the kernel could never take
        pass
    return False


def _fingerprint(arguments: tuple[Any, ...]) -> Any:
    """What Numba's own dispatch knows arguments by. `typeof` is a hundred times slower."""
    try:
        return numba._dispatcher.compute_fingerprint(_BLANKS + arguments)[_PADDING:]
    except (NotImplementedError, AttributeError):
        return numba.typeof(arguments)


@functools.cache
def _fingerprints_need_padding() -> bool:
    with suppress(AttributeError):
        return len(set(numba._dispatcher.compute_fingerprint(_BLANKS)[1:-1])) > 1
    return False


def record(cls: Class) -> Class:
    """Let compiled code build a NamedTuple and call its methods.

    Methods of the same name must have the same signature in every record.
    """
    for name, method in vars(cls).items():
        if callable(method) and not name.startswith("_") and name not in _METHODS:
            _METHODS.add(name)
            _register(name, method)
    # Numba's dispatch tells namedtuples apart by `__name__` and fields alone, so that name must be
    # nobody else's. Pickle goes by `__qualname__`, which stays.
    kept = {name: getattr(cls, name) for name in ("__module__", "__qualname__", "__doc__")}
    unique = f"{cls.__module__}.{cls.__qualname__}"
    if _fingerprints_need_padding():
        unique = unique.rjust(_PADDING)
    made = _RecordMeta(unique, (cls,), {"__slots__": (), **kept})
    extending.typeof_impl.register(made, _type_record)
    return cast(Class, made)


class _RecordMeta(type):
    """The class of record classes, by which Numba can tell them from other namedtuples."""


class _RecordType(types.NamedTuple):
    """Numba's type for a record. Methods are registered on it, and so reach no other tuple."""

    def __init__(self, fields: list[Any], cls: type) -> None:
        super().__init__(fields, cls)
        self.name = self.name.lstrip()  # the padding would end up in every symbol and message


class _RecordClassType(types.NamedTupleClass):
    """Numba's type for the class of a record."""


extending.register_model(_RecordType)(extending.models.TupleModel)
extending.register_model(_RecordClassType)(extending.models.OpaqueModel)


@extending.typeof_impl.register(_RecordMeta)
def _type_class(cls: type, context: Any) -> Any:
    return _RecordClassType(cls)


def _type_record(value: Any, context: Any) -> Any:
    fields = [extending.typeof_impl(field, context) for field in value]
    return None if None in fields else _RecordType(fields, type(value))


@infer_getattr
class _Fields(AttributeTemplate):
    """Registered before any method, so that one record's method cannot hide another's field."""

    key = _RecordType

    def generic_resolve(self, record_type: Any, name: str) -> Any:  # type: ignore[override]
        fields = record_type.fields
        return record_type[fields.index(name)] if name in fields else None


@infer_getattr
class _Constructor(AttributeTemplate):
    key = _RecordClassType

    def resolve___call__(self, class_type: Any) -> Any:
        cls = class_type.instance_class
        signature = inspect.signature(cls)

        def typer(*fields: Any, **named: Any) -> Any:
            given = signature.bind(*fields, **named).args
            if len(given) < len(signature.parameters):
                raise numba.TypingError(f"compiled code must give every field of {cls.__name__}")
            return _RecordType([types.unliteral(field) for field in given], cls)

        typer.pysig = signature  # type: ignore[attr-defined]
        return types.Function(make_callable_template(self.key, typer))


@extending.lower_builtin(_RecordClassType, types.VarArg(types.Any))
def _construct(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    built = signature.return_type
    casts = zip(values, signature.args, built, strict=True)
    fields = [context.cast(builder, *each) for each in casts]
    return impl_ret_borrowed(context, builder, built, context.make_tuple(builder, built, fields))


def _register(name: str, model: Callable[..., Any]) -> None:
    @functools.wraps(model)
    def find(self: Any, *_: Any) -> Any:
        return getattr(self.instance_class, name, None)

    options: dict[str, Any] = {"jit_options": {"error_model": "numpy"}, "strict": False}
    extending.overload_method(_RecordType, name, **options)(find)


class _NotCompilable(Exception):
    pass


def _lower(part: Any) -> Any:
    if isinstance(type(part), _RecordMeta):
        return type(part)(*map(_lower, part))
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
    """`part` with its objects replaced by their `record`; None if one has none, or is complex."""
    try:
        return _lower(part)
    except _NotCompilable:
        return None
