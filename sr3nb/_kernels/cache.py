"""The disk cache of compiled kernels, in place of Numba's.

Numba stamps an entry with the one file that defines the function, though its callees are compiled
into it, and lets faults of the disk escape into the call. Here the stamp covers the whole package,
and whatever goes wrong counts as a miss.
"""

import functools
import os
import pickle
import sys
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

_PACKAGE = __name__.partition(".")[0]
# Taken at import: by the time of the first call, an upgrade may have replaced the files.
_SOURCES = source_digest(_PACKAGE)
_CONFIG: Any = numba.config  # its attributes are made at run time


@functools.cache
def _store() -> Store:
    """In the places that Numba uses, in the same order."""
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
        """Whether there is a sound entry. Unlike loading, this never waits for the compiler."""
        with suppress(Exception):
            key = self._key(types, context)
            return _store().read(key) is not None
        return False

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        target_context.refresh()
        with suppress(Exception):
            types = tuple(sigutils.normalize_signature(sig)[0])
            key = self._key(types, target_context)
            if (content := _store().read(key)) is not None:
                stored_types, payload = pickle.loads(content)
                if stored_types == types:  # two types may have one name
                    return CompileResult._rebuild(target_context, *payload)
        return None

    def save_overload(self, sig: Any, cres: Any) -> None:
        with suppress(Exception):
            if cres.lifted or cres.library.has_dynamic_globals:  # these hold addresses
                return
            types = tuple(sigutils.normalize_signature(sig)[0])
            key = self._key(types, cres.target_context)
            # A module imported after the files changed is not the one that the stamp stands for.
            if _store().folder is not None and source_digest(_PACKAGE) == _SOURCES:
                _store().write(key, serialize.dumps((types, cres._reduce())))


def attach(dispatcher: Any, options: str) -> None:
    """Give a dispatcher a cache, if the package's sources determine its code. Touch no file."""
    function = dispatcher.py_func
    ours = str(function.__module__).partition(".")[0] == _PACKAGE
    if _SOURCES is not None and ours and "<locals>" not in function.__qualname__:
        dispatcher._cache = KernelCache(function, options)


def load(dispatcher: Any, types: tuple[Any, ...]) -> bool:
    """Bring a signature from the disk into the dispatcher, if it is there. Never compile."""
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
