"""Checks of single arguments, with errors that name the argument and the cause.

`name` is always the user's name for the argument.
"""

import importlib
import numbers
from collections.abc import Collection
from types import ModuleType
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._runtime import limits
from .._runtime.layout import Shape, broadcast
from .._runtime.warnings import listed
from . import containers, dask_frames

# A smaller sum of squares has rounding errors, 1e-16 of it, that are close to underflow.
_MIN_SUM_OF_SQUARES = 1e-290
_WIDEST_LOG_EXPOSURES = 100  # The exposures would differ by a factor of 1e43.


class Undefined(ValueError):
    """A refit has no meaning for this regularizer or this C."""


def options(given: Collection[str], known: Collection[str]) -> None:
    """Refuse any `given` keyword that is not `known`."""
    for name in given:
        if name not in known:
            raise TypeError(f"unknown option {name!r}; the options are {', '.join(known)}")


def number(name: str, value: Any, *, low: float = 0.0, strict: bool = False) -> float:
    """Return a finite real number that is at least `low`, or above it if `strict`."""
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a real number, got {type(value).__name__}")
    result = float(value)
    if not np.isfinite(result) or result < low or (strict and result == low):
        relation = "greater than" if strict else "at least"
        raise ValueError(f"{name} must be finite and {relation} {low:g}, got {result!r}")
    return result


def probability(name: str, value: Any) -> float:
    """Return a number strictly between 0 and 1."""
    if not (result := number(name, value, strict=True)) < 1:
        raise ValueError(f"{name} must lie between 0 and 1, got {value!r}")
    return result


def integer(name: str, value: Any, *, low: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer, got {value!r}")
    if int(value) < low:
        raise ValueError(f"{name} must be at least {low}, got {value}")
    return int(value)


def threads(value: Any) -> int:
    """Return the thread count for `n_threads`, where None means as many as the limits allow."""
    return limits.default_threads() if value is None else integer("n_threads", value)


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, got {value!r}")
    return bool(value)


def choice(name: str, value: Any, names: Collection[str]) -> str:
    if not isinstance(value, str) or value not in names:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, names))}; got {value!r}")
    return value


def shape(name: str, value: Any) -> tuple[int, ...]:
    """Return a tuple of positive lengths. One integer stands for one axis."""
    lengths = tuple(value) if np.iterable(value) else (value,)
    if not lengths:
        raise ValueError(f"{name} must have at least one axis")
    return tuple(integer(f"each length in {name}", length) for length in lengths)


def unmasked(name: str, value: Any) -> None:
    """Refuse masked entries, since a conversion to an array would uncover what lies under them."""
    for part in value if isinstance(value, list | tuple) else [value]:
        if isinstance(part, np.ma.MaskedArray) and np.count_nonzero(part.mask):
            raise ValueError(f"{name} has masked entries; fill them or drop their rows")


def numeric(name: str, value: Any) -> np.ndarray:
    """Return `value` as a float64 or complex128 array, copied only if its type must change.

    None and pandas' NA become NaN.
    """
    if type(value) is not np.ndarray:
        value = containers.native(name, dask_frames.gathered(name, value))
        unmasked(name, value)
        if hasattr(value, "toarray"):
            value = value.toarray()
    try:
        result = np.asarray(value)
    except ValueError as error:
        raise ValueError(f"{name} is not a rectangular array: {error}") from None
    if result.dtype.kind in "biufc":
        return result.astype(complex if result.dtype.kind == "c" else float, copy=False)
    if result.dtype.kind == "O" and value is not None:
        return containers.from_objects(name, result)
    raise TypeError(f"{name} must hold numbers, got {type(value).__name__} with {result.dtype}")


def matrix(name: str, value: Any) -> Any:
    """Return a sparse `value` as a SciPy matrix, and any other as `numeric` does."""
    value = containers.native(name, dask_frames.gathered(name, value))
    return value if sp.issparse(value) else numeric(name, value)


def by_row(name: str, value: Any) -> np.ndarray:
    """Return `numeric` of an argument with a number for each row.

    Such an argument is always held in memory, so a Dask collection is gathered with no warning.
    """
    return numeric(name, dask_frames.gathered(name, value, quietly=True))


def sample_weight(value: Any, rows: int) -> np.ndarray | None:
    """Return a new array with a weight for each row, or None if all weights are 1."""
    if value is None:
        return None
    weights = array("sample_weight", by_row("sample_weight", value), real=True)
    if weights.shape not in ((), (rows,)):
        raise ValueError(
            f"sample_weight has shape {weights.shape}; with {rows} rows it must be ({rows},)"
        )
    if weights.min() < 0:
        raise ValueError(f"sample_weight must not be negative, got {weights.min():g}")
    if not weights.any():
        raise ValueError("sample_weight is all zero: it needs at least one non-zero weight")
    return None if (weights == 1).all() else np.broadcast_to(weights, rows).copy()


def row_weights(value: Any, rows: int) -> np.ndarray:
    """Return `sample_weight`, with ones in place of None."""
    weights = sample_weight(value, rows)
    return np.ones(rows) if weights is None else weights


def offset(value: Any, shape: Shape, dtype: Any = float) -> np.ndarray:
    """Return the offset as a read-only array in the shape of the predictions."""
    given = array("offset", by_row("offset", value), real=np.dtype(dtype).kind != "c")
    return broadcast("offset", given, shape, of="the predictions")


def log_exposures(offset: np.ndarray, counts: np.ndarray) -> None:
    """Refuse an offset under a log link that no exposures can have given. A target is a row."""
    for own, has_counts in zip(offset, counts > 0, strict=True):
        if has_counts.any() and (span := np.ptp(own[has_counts])) > _WIDEST_LOG_EXPOSURES:
            raise ValueError(
                f"offset spans {span:.3g}, which is too large for its link; it is added on the log "
                "scale, so pass the logarithm of an exposure"
            )


def without_unexposed(name: str, counts: np.ndarray, weights: Any, offset: Any) -> tuple[Any, Any]:
    """Return the weights and the offset, with zeros in the rows that have no exposure.

    Under a log link those rows have the offset log(0). Their `counts`, called `name`, must be 0.
    """
    if offset is None or (given := by_row("offset", offset)).shape[:1] != counts.shape[:1]:
        return weights, offset
    is_unexposed = (given == -np.inf).reshape(len(given), -1).all(axis=1)
    if not is_unexposed.any():
        return weights, offset
    if (
        rows := np.flatnonzero(is_unexposed & (counts > 0).reshape(len(given), -1).any(axis=1))
    ).size:
        raise ValueError(
            f"offset is -inf in {listed('row', rows)}, which means no exposure, but {name} is "
            "above zero there; correct the exposure, or drop those rows"
        )
    return row_weights(weights, len(given)) * ~is_unexposed, np.where(is_unexposed, 0, given.T).T


def finite(name: str, values: np.ndarray) -> None:
    if not np.isfinite(values).all():
        raise ValueError(f"{name} contains {'NaN' if np.isnan(values).any() else 'inf'}")


def array(name: str, value: Any, *, real: bool = False) -> np.ndarray:
    """Return `numeric` of a value whose entries must be finite."""
    result = numeric(name, value)
    if real and result.dtype.kind == "c":
        raise TypeError(f"{name} must be real, got complex entries")
    finite(name, result)
    return result


def kernel(value: Any, grid: Shape) -> np.ndarray:
    """Return the weights of a convolution, checked against the shape of the image."""
    weights = array("kernel", value)
    if weights.ndim != len(grid) or weights.size == 0:
        raise ValueError(f"kernel has shape {weights.shape}; it needs {len(grid)} nonempty axes")
    if (np.array(weights.shape) > grid).any():
        raise ValueError(f"kernel of shape {weights.shape} is larger than the image, {grid}")
    return weights


def indices(name: str, value: Any, length: int) -> np.ndarray:
    """Return sorted, distinct indices below `length`, given as numbers or as a mask."""
    given = np.atleast_1d(value)
    if given.dtype == bool and given.shape == (length,):
        return np.flatnonzero(given)
    if given.ndim != 1 or (given.size and given.dtype.kind not in "iu"):
        raise TypeError(f"{name} must list column numbers, or be a mask of {length}; got {value!r}")
    if given.size and not -length <= given.min() <= given.max() < length:
        raise ValueError(f"{name} has a column out of range for {length} columns")
    return np.unique(given.astype(np.int64) % length)


def are_names(value: Any) -> bool:
    """Tell whether this is a string, or lists some strings and nothing else."""
    entries = np.atleast_1d(np.asarray(value, object)).tolist()
    return bool(entries) and all(isinstance(each, str) for each in entries)


def named_columns(name: str, value: Any, names: np.ndarray, terms: np.ndarray) -> np.ndarray:
    """Return the indices of the columns that the argument `name` lists by name, in its order.

    Each column has one of the `names`, and belongs to the term of that name in `terms`. A term's
    name stands for all of its columns, even if a column has that name too.
    """
    entries = np.atleast_1d(value).tolist()
    wanted = set(entries)
    of_terms: dict[str, list[int]] = {}
    for place, term in enumerate(terms):
        if term in wanted:
            of_terms.setdefault(term, []).append(place)
    places = {known: [place] for place, known in enumerate(names) if known in wanted} | of_terms
    if unknown := [each for each in entries if each not in places]:
        raise ValueError(f"{name} names {unknown[0]!r}, which is not a column")
    return np.concatenate([places[each] for each in entries])


def ordered_columns(name: str, value: Any, names: np.ndarray, terms: np.ndarray) -> np.ndarray:
    """Return distinct columns' indices in the order given, from numbers, names or a mask."""
    value = named_columns(name, value, names, terms) if are_names(value) else value
    distinct, entries = indices(name, value, len(names)), np.atleast_1d(value)
    if entries.dtype == bool:
        return distinct
    ordered = entries.astype(np.int64) % len(names)
    if distinct.size < ordered.size:
        raise ValueError(f"{name} lists a column twice: {names[np.bincount(ordered).argmax()]!r}")
    return ordered


def mask(name: str, value: Any) -> np.ndarray:
    """Return a boolean mask of the observed entries, of which there must be at least one."""
    unmasked(name, value)
    given = np.asarray(containers.native(name, dask_frames.gathered(name, value)))
    if given.dtype != bool and not (given.dtype.kind in "iuf" and np.isin(given, (0, 1)).all()):
        raise TypeError(f"{name} must be a boolean mask, got {given.dtype} with other values")
    if not given.any():
        raise ValueError(f"{name} has no True entry: nothing is observed")
    return given.astype(bool)


def sum_of_squares(name: str, total: float, entries: np.ndarray) -> None:
    """Refuse entries that are not finite, or whose squares overflow or underflow.

    `total` is their sum of squares. The entries themselves are read only if that is suspect.
    """
    if not np.isfinite(total):
        finite(name, entries)
        raise ValueError(f"{name} is too large: its squares overflow float64; rescale it")
    if total < _MIN_SUM_OF_SQUARES and entries.any():
        raise ValueError(f"{name} is too small: its squares underflow float64; rescale it")


def extra(module: str, name: str, user: str) -> ModuleType:
    """Import an optional module, or say that the feature `user` needs the extra `name`."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"{user} needs {module}, which comes with the extra '{name}': install sr3nb[{name}]"
        ) from error
