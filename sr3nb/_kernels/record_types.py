"""Numba's type for the classes that `jit.record` marks: namedtuples that have methods.

Numba can pass a namedtuple to compiled code, but knows none of its methods. Here records get a
type of their own, on which each method's name is registered. When Numba compiles
``part.forward(x)``, it finds ``forward`` on the class of that record and compiles it too.

The two imports from inside Numba have no public counterpart. Without them `jit` falls back.
"""

import functools
from collections.abc import Callable
from typing import Any

import numba
from numba import extending, types
from numba._dispatcher import compute_fingerprint
from numba.core.typing.templates import AttributeTemplate

# Numba's dispatch recognizes the types of arguments by a string of bytes, their fingerprint. In
# Numba 0.60, a fingerprint that outgrows 40 bytes has those replaced by stray memory, so different
# types can be confused. Up to 161 bytes the stray part also changes at each call, so dispatch is
# slow and leaks. This many bytes of padding in front avoid both faults.
_PADDING = 162
_BLANKS = (None,) * _PADDING  # Each None adds the same one byte to a fingerprint.
_NEEDS_PADDING = len(set(compute_fingerprint(_BLANKS)[1:-1])) > 1

_registered_methods: set[str] = set()


def fingerprint(arguments: tuple[Any, ...]) -> Any:
    """Return a key for the types of the arguments, a hundred times sooner than `numba.typeof`."""
    try:
        return compute_fingerprint(_BLANKS + arguments)[_PADDING:]
    except NotImplementedError:
        return numba.typeof(arguments)


class _RecordType(types.NamedTuple):
    """Numba's type for a record. The methods that are registered on it reach no other tuple."""

    def __init__(self, fields: list[Any], cls: type) -> None:
        super().__init__(fields, cls)
        self.name = self.name.lstrip()  # The padding would end up in every symbol and message.


extending.register_model(_RecordType)(extending.models.TupleModel)


@extending.infer_getattr
class _RecordFields(AttributeTemplate):
    """The lookup of fields. It precedes all methods, or one could hide another record's field."""

    key = _RecordType

    def generic_resolve(self, record_type: Any, name: str) -> Any:  # type: ignore[override]
        fields = record_type.fields
        return record_type[fields.index(name)] if name in fields else None


def _type_of_record(value: Any, context: Any) -> Any:
    fields = [extending.typeof_impl(field, context) for field in value]
    return None if None in fields else _RecordType(fields, type(value))


def _register_method(name: str, example: Callable[..., Any]) -> None:
    """Let compiled code call each record's own method `name`, with the `example`'s signature."""

    @functools.wraps(example)
    def implementation(record_type: Any, *_: Any) -> Any:
        return getattr(record_type.instance_class, name, None)

    options: dict[str, Any] = {"jit_options": {"error_model": "numpy"}, "strict": False}
    extending.overload_method(_RecordType, name, **options)(implementation)


def register(cls: type) -> type:
    """Return a subclass of a NamedTuple class, whose instances Numba types as records."""
    for name, method in vars(cls).items():
        if callable(method) and not name.startswith("_") and name not in _registered_methods:
            _registered_methods.add(name)
            _register_method(name, method)

    # Dispatch tells namedtuples apart by `__name__` and fields alone, so that name must be nobody
    # else's. Pickle goes by `__qualname__`, which stays.
    unique_name = f"{cls.__module__}.{cls.__qualname__}"
    if _NEEDS_PADDING:
        unique_name = unique_name.rjust(_PADDING)
    kept = {name: getattr(cls, name) for name in ("__module__", "__qualname__", "__doc__")}
    subclass = type(unique_name, (cls,), {"__slots__": (), **kept})
    extending.typeof_impl.register(subclass, _type_of_record)
    return subclass
