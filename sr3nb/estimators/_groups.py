"""Number the labels of groups or strata, which may be of any hashable type."""

import datetime
from collections.abc import Iterable
from typing import Any

import numpy as np

from .._inputs import dask_frames
from .._runtime import warnings


def _is_missing(label: Any) -> bool:
    try:
        return label is None or bool(label != label)
    except TypeError:  # pandas' NA has no truth value
        return True


def _canonical(label: Any) -> Any:
    """Return a date or time as Python's own type, so that equal ones match at any resolution.

    Any other label, and a time that is finer than a microsecond, is returned as it is.
    """
    if isinstance(label, np.datetime64 | np.timedelta64):
        in_microseconds = label.astype(f"{label.dtype.kind}8[us]")
        return in_microseconds.item() if in_microseconds == label else label
    if type(label) is datetime.date:
        return datetime.datetime.combine(label, datetime.time())
    return label


def _as_sequence(groups: Any, name: str) -> list[Any] | tuple[Any, ...]:
    """Return the label of each row, from a list, an array or a column of a table."""
    if isinstance(groups, list | tuple):
        return groups
    if hasattr(type(groups), "to_pylist") and groups.null_count:
        return groups.to_pylist()  # NumPy would read a null of a pyarrow dictionary as some label
    given = dask_frames.gathered(name, groups, quietly=True)
    has_time_zone = getattr(getattr(given, "dtype", None), "tz", None) is not None
    array = np.asarray(given, object if has_time_zone else None)
    if array.ndim == 0 or array.shape[1:] not in ((), (1,)):
        other = ", or be a string that names a column" * (name == "groups")
        raise ValueError(f"{name} must have one label for each row{other}; got shape {array.shape}")
    if np.ma.is_masked(given):
        raise ValueError(f"{name} has masked labels; fill them or drop their rows")
    if array.dtype.kind in "mM":  # `tolist` would turn times in nanoseconds into integers
        return list(array.ravel())
    return array.ravel().tolist()


def _factorize(labels: Iterable[Any]) -> tuple[list[Any], np.ndarray]:
    """Return the distinct labels in order of appearance, and the index of each label among them."""
    indices: dict[Any, int] = {}
    codes = np.array([indices.setdefault(label, len(indices)) for label in labels])
    return list(indices), codes


def encode_groups(groups: Any, n_rows: int, name: str = "groups") -> tuple[list[Any], np.ndarray]:
    """Return the distinct labels of the argument `name`, and each row's index among them."""
    groups = _as_sequence(groups, name)
    if len(groups) != n_rows:
        raise ValueError(f"{name} has {len(groups)} labels, but X has {n_rows} rows")
    try:
        labels, codes = _factorize(groups)
    except TypeError as error:
        raise TypeError(f"{name} must hold labels such as numbers or strings: {error}") from None
    if missing := [code for code, label in enumerate(labels) if _is_missing(label)]:
        where = warnings.listed("row", np.flatnonzero(np.isin(codes, missing)))
        raise ValueError(f"{name} has a missing label in {where}; fill them or drop those rows")
    labels, merged = _factorize(map(_canonical, labels))
    return labels, merged[codes]
