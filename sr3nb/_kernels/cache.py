"""The disk cache of compiled kernels, in place of Numba's.

Numba stamps an entry with the one file that defines the function, though its callees are compiled
into it. It also lets faults of the disk escape into the call, and cannot load an entry without
compiling on a miss. Here the stamp covers the whole package, whatever goes wrong counts as a miss,
and `is_ready` loads without compiling.

Numba has no public interface for any of this. If a private name that is used here is missing, the
import of this module fails, and `jit` falls back to Numba's own cache.
"""

import functools
import os
import pickle
import sys
import time
from contextlib import suppress
from pathlib import Path
from types import FunctionType
from typing import Any

import llvmlite
import numba
import numpy as np
from numba.core import serialize, sigutils
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult
from numba.core.compiler_lock import global_compiler_lock
from numba.misc.appdirs import user_cache_dir

from .._runtime.disk_cache import Store, source_digest
from .record_types import fingerprint

_PACKAGE = __name__.partition(".")[0]
# The digest is taken at import, since an upgrade may replace the files before the first call.
_SOURCES = source_digest(_PACKAGE)
_CONFIG: Any = numba.config  # Its attributes are made at run time, so mypy cannot see them.
# These convert a compiled function to and from data. Binding them now lets their absence show at
# import, and not as a cache that never hits.
_reduce, _rebuild = CompileResult._reduce, CompileResult._rebuild
_dumps, _normalize_signature = serialize.dumps, sigutils.normalize_signature

# Seconds for which a miss on the disk is believed. Another process may compile the kernel.
_RECHECK_AFTER = 5.0
# Both are keyed by a dispatcher and the fingerprint of its arguments.
_signatures: dict[tuple[Any, Any], tuple[Any, ...]] = {}
_missing_until: dict[tuple[Any, Any], float] = {}


@functools.cache
def _store() -> Store:
    """Return this build's store, in the first of Numba's usual folders that can be written."""
    roots = [Path(_CONFIG.CACHE_DIR).absolute()] if _CONFIG.CACHE_DIR else []
    roots.append(Path(__file__).absolute().parents[1] / "__pycache__")
    if os.path.isabs(personal := user_cache_dir("numba", False)):  # "~/..." if there is no home
        roots.append(Path(personal))
    python = sys.implementation.cache_tag, getattr(sys, "abiflags", "")
    versions = numba.__version__, llvmlite.__version__, np.__version__
    return Store(roots, repr((_SOURCES, python, versions)))


class KernelCache(NullCache):
    """The entries of one kernel. Its dispatcher calls `load_overload` and `save_overload`."""

    def __init__(self, function: FunctionType, options: str) -> None:
        line = function.__code__.co_firstlineno
        self._name = f"{function.__module__}.{function.__qualname__}:{line} {options}"

    @property
    def cache_path(self) -> str | None:
        folder = _store().folder
        return None if folder is None else str(folder)

    def _key(self, types: tuple[Any, ...], context: Any) -> str:
        names = [str(each) for each in types]
        if any(" at 0x" in name for name in names):  # a function as an argument
            raise ValueError("no other process could find this entry")
        settings = _CONFIG.BOUNDSCHECK, int(_CONFIG.OPT), sys.flags.optimize
        return repr((self._name, names, settings, context.codegen().magic_tuple()))

    def holds(self, types: tuple[Any, ...], context: Any) -> bool:
        """Tell whether an intact entry exists, without waiting for the compiler as loading does."""
        with suppress(Exception):
            key = self._key(types, context)
            return _store().read(key) is not None
        return False

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        target_context.refresh()
        with suppress(Exception):
            types = tuple(_normalize_signature(sig)[0])
            key = self._key(types, target_context)
            if (content := _store().read(key)) is not None:
                stored_types, payload = pickle.loads(content)
                if stored_types == types:  # two types may have one name
                    return _rebuild(target_context, *payload)
        return None

    def save_overload(self, sig: Any, cres: Any) -> None:
        with suppress(Exception):
            if cres.lifted or cres.library.has_dynamic_globals:  # these hold addresses
                return
            types = tuple(_normalize_signature(sig)[0])
            key = self._key(types, cres.target_context)
            # A module imported after the files changed is not the one that the stamp stands for.
            if _store().folder is not None and source_digest(_PACKAGE) == _SOURCES:
                _store().write(key, _dumps((types, _reduce(cres))))


def attach(dispatcher: Any, options: str) -> None:
    """Give a dispatcher a cache if the package's sources determine its code. Touch no file yet."""
    function = dispatcher.py_func
    ours = str(function.__module__).partition(".")[0] == _PACKAGE
    if _SOURCES is not None and ours and "<locals>" not in function.__qualname__:
        dispatcher._cache = KernelCache(function, options)


def _load(dispatcher: Any, types: tuple[Any, ...]) -> bool:
    """Load a signature from the disk into the dispatcher, and tell whether it was there."""
    cache, context = dispatcher._cache, dispatcher.targetctx
    if not isinstance(cache, KernelCache) or not cache.holds(types, context):
        return False
    with global_compiler_lock:
        if types not in dispatcher.overloads:
            if (result := cache.load_overload(types, context)) is None:
                return False
            context.insert_user_function(result.entry_point, result.fndesc, [result.library])
            dispatcher.add_overload(result)
    return True


def is_ready(dispatcher: Any, arguments: tuple[Any, ...]) -> bool:
    """Tell whether a kernel is compiled for these arguments, loading it if it is on the disk."""
    with suppress(Exception):  # The kernel may be unable to take such arguments at all.
        key = dispatcher, fingerprint(arguments)
        if key not in _signatures:
            given = [numba.typeof(argument) for argument in arguments]
            _, with_defaults = dispatcher.fold_argument_types(given, {})
            _signatures[key] = tuple(with_defaults)
        signature = _signatures[key]
        if signature in dispatcher.overloads:
            return True
        if time.monotonic() < _missing_until.get(key, 0.0):
            return False
        if _load(dispatcher, signature):
            return True
        _missing_until[key] = time.monotonic() + _RECHECK_AFTER
    return False
