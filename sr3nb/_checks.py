"""Checks of single arguments, with errors that name the argument and the cause."""

import importlib
import numbers
import sys
import warnings
from collections.abc import Collection
from types import ModuleType
from typing import Any

import numba
import numpy as np


class ConvergenceWarning(UserWarning):
    """A solve ended before its residual met the tolerance."""

    __module__ = "sr3nb"


def warn(message: str) -> None:
    """Give a ConvergenceWarning at the first caller outside this package."""
    level, frame = 1, sys._getframe()
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("sr3nb."):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, ConvergenceWarning, stacklevel=level)


def options(given: Collection[str], known: Collection[str]) -> None:
    for name in given:
        if name not in known:
            raise TypeError(f"unknown option {name!r}; the options are {', '.join(known)}")


def number(name: str, value: Any, *, low: float = 0.0, strict: bool = False) -> float:
    """A finite real number that is at least `low`, or above it if `strict`."""
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a real number, got {type(value).__name__}")
    result = float(value)
    if not np.isfinite(result) or result < low or (strict and result == low):
        relation = "greater than" if strict else "at least"
        raise ValueError(f"{name} must be finite and {relation} {low:g}, got {result!r}")
    return result


def integer(name: str, value: Any, *, low: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer, got {value!r}")
    if int(value) < low:
        raise ValueError(f"{name} must be at least {low}, got {value}")
    return int(value)


def threads(value: Any) -> int:
    """By default the usable cores, or NUMBA_NUM_THREADS where it is set."""
    default = numba.config.NUMBA_NUM_THREADS  # type: ignore[attr-defined]
    return integer("n_threads", default if value is None else value)


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, got {value!r}")
    return bool(value)


def choice(name: str, value: Any, names: Collection[str]) -> str:
    if not isinstance(value, str) or value not in names:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, names))}; got {value!r}")
    return value


def shape(name: str, value: Any) -> tuple[int, ...]:
    """A tuple of positive lengths; one integer stands for one axis."""
    lengths = tuple(value) if np.iterable(value) else (value,)
    if not lengths:
        raise ValueError(f"{name} must have at least one axis")
    return tuple(integer(f"each length in {name}", length) for length in lengths)


def numeric(name: str, value: Any) -> np.ndarray:
    """`value` as a float64 or complex128 array, copied only if its type must change."""
    if np.ma.is_masked(value):
        raise ValueError(f"{name} has masked entries; fill them or drop their rows")
    if hasattr(value, "toarray"):
        value = value.toarray()
    try:
        result = np.asarray(value)
    except ValueError as error:
        raise ValueError(f"{name} is not a rectangular array: {error}") from None
    if result.dtype.kind in "biufc":
        return result.astype(complex if result.dtype.kind == "c" else float, copy=False)
    if result.dtype.kind == "O" and all(
        isinstance(entry, numbers.Number | np.bool_) for entry in result.flat
    ):
        result = result.astype(complex)
        return result if result.imag.any() else result.real.copy()
    held = "missing or non-numeric entries" if result.dtype.kind == "O" else result.dtype
    raise TypeError(f"{name} must hold numbers, got {type(value).__name__} with {held}")


def finite(name: str, values: np.ndarray) -> None:
    if not np.isfinite(values).all():
        raise ValueError(f"{name} contains {'NaN' if np.isnan(values).any() else 'inf'}")


def array(name: str, value: Any, *, real: bool = False) -> np.ndarray:
    """`numeric`, with finite entries."""
    result = numeric(name, value)
    if real and result.dtype.kind == "c":
        raise TypeError(f"{name} must be real, got complex entries")
    finite(name, result)
    return result


def squares(name: str, total: float, entries: np.ndarray) -> None:
    """Check entries through the sum of their squares, which costs nothing when all is well."""
    if not np.isfinite(total):
        finite(name, entries)
        raise ValueError(f"{name} is too large: its squares overflow float64; rescale it")
    if total < 1e-290 and entries.any():
        raise ValueError(f"{name} is too small: its squares underflow float64; rescale it")


def extra(module: str, name: str, user: str) -> ModuleType:
    """Import an optional dependency, or say which extra brings it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"{user} needs {module}, which comes with the extra '{name}': install sr3nb[{name}]"
        ) from error
