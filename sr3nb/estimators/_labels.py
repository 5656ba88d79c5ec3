"""Labels of groups, of any type."""

import datetime
from typing import Any

import numpy as np

from .. import _dask, _warnings


def _is_missing(label: Any) -> bool:
    try:
        return label is None or bool(label != label)
    except TypeError:  # pandas' NA
        return True


def _plain(label: Any) -> Any:
    """Times as Python's own, so that they equal each other whatever their resolution was."""
    if isinstance(label, np.datetime64 | np.timedelta64):
        coarse = label.astype(f"{label.dtype.kind}8[us]")
        return coarse.item() if coarse == label else label
    if type(label) is datetime.date:
        return datetime.datetime.combine(label, datetime.time())
    return label


def _listed(groups: Any) -> Any:
    if isinstance(groups, list | tuple):
        return groups
    if hasattr(type(groups), "to_pylist") and groups.null_count:
        return groups.to_pylist()  # NumPy would read a null of a pyarrow dictionary as some label
    given = _dask.gathered("groups", groups, expected=True)
    is_zoned = getattr(getattr(given, "dtype", None), "tz", None) is not None
    array = np.asarray(given, object if is_zoned else None)
    if array.ndim == 0 or array.shape[1:] not in ((), (1,)):
        raise ValueError(
            "groups must have one label for each row, or be a string that names a column; "
            f"got shape {array.shape}"
        )
    if np.ma.is_masked(given):
        raise ValueError("groups has masked labels; fill them or drop their rows")
    return list(array.ravel()) if array.dtype.kind in "mM" else array.ravel().tolist()


def _numbered(labels: Any) -> tuple[list[Any], np.ndarray]:
    places: dict[Any, int] = {}
    codes = np.array([places.setdefault(label, len(places)) for label in labels])
    return list(places), codes


def coded(groups: Any, rows: int) -> tuple[list[Any], np.ndarray]:
    """The distinct labels, and each row's place among them."""
    if len(groups := _listed(groups)) != rows:
        raise ValueError(f"groups has {len(groups)} labels, but X has {rows} rows")
    try:
        labels, codes = _numbered(groups)
    except TypeError as error:
        raise TypeError(f"groups must hold labels such as numbers or strings: {error}") from None
    if missing := [place for place, label in enumerate(labels) if _is_missing(label)]:
        where = _warnings.listed("row", np.flatnonzero(np.isin(codes, missing)))
        raise ValueError(f"groups has a missing label in {where}; fill them or drop those rows")
    labels, merged = _numbered(map(_plain, labels))
    return labels, merged[codes]
