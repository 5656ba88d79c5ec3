"""Conversion of pandas and pydata/sparse containers to NumPy arrays or SciPy matrices.

Neither library is imported: a caller who has one of their objects has imported it already.
"""

import itertools
import numbers
import sys
from typing import Any

import numpy as np
import scipy.sparse as sp


def is_instance(value: Any, module: str, *names: str) -> bool:
    """Tell whether `value` is of one of a module's classes, without importing the module."""
    loaded = sys.modules.get(module)
    return any(isinstance(value, getattr(loaded, name, ())) for name in names)


def is_frame(value: Any) -> bool:
    return is_instance(value, "pandas", "DataFrame")


def column_names(table: Any) -> list[Any]:
    """List the column names of any table. An array has none."""
    # In pyarrow, `columns` holds the data. We ask the type, since pandas has columns as attributes.
    is_arrow = hasattr(type(table), "column_names")
    return list(table.column_names if is_arrow else getattr(table, "columns", ()))


def require_one_order(arguments: dict[str, Any]) -> None:
    """Refuse pandas arguments whose indexes have the same labels in different orders.

    Rows are matched by position, and such indexes are the sign that only one argument was sorted.
    """
    indexes = {
        name: value.index
        for name, value in arguments.items()
        if is_instance(value, "pandas", "DataFrame", "Series")
    }
    for (name, index), (other, its_index) in itertools.pairwise(indexes.items()):
        differ = len(index) == len(its_index) and not index.equals(its_index)
        if differ and index.nlevels == its_index.nlevels and {*index} == {*its_index}:
            raise ValueError(
                f"{name} and {other} have the same index in different orders; pass "
                f"{other}.loc[{name}.index] to match their rows by label, or {other}.to_numpy() to "
                "match them by position"
            )


def from_objects(name: str, entries: np.ndarray) -> np.ndarray:
    """Return an array of Python objects as numbers, with NaN for None and for pandas' NA."""
    absent = getattr(sys.modules.get("pandas"), "NA", None)
    flat = [np.nan if entry is None or entry is absent else entry for entry in entries.flat]
    for entry in flat:
        if not isinstance(entry, numbers.Number | np.bool_):
            raise TypeError(f"{name} must hold numbers, but has the entry {entry!r}")
    values = np.array(flat, complex).reshape(entries.shape)
    return values if values.imag.any() else values.real.copy()


def _column(name: str, column: Any) -> np.ndarray:
    """Return a pandas column of any numeric type as an array, with NaN where it has no value."""
    if column.dtype.kind in "biufc":
        return column.to_numpy(complex if column.dtype.kind == "c" else float, na_value=np.nan)
    return from_objects(name, column.to_numpy(object))


def is_sparse_column(dtype: Any) -> bool:
    return is_instance(dtype, "pandas", "SparseDtype") and dtype.kind in "biufc"


def _nonzeros(name: str, column: Any) -> tuple[np.ndarray, np.ndarray]:
    """Return the rows and values of a column's nonzeros. A missing value is not a zero."""
    if is_sparse_column(column.dtype):
        fill = from_objects(name, np.array([column.dtype.fill_value], object))
        if not fill.any():
            return column.array.sp_index.indices, column.array.sp_values
    values = _column(name, column)
    rows = np.flatnonzero(values)
    return rows, values[rows]


def _frame(name: str, frame: Any) -> Any:
    """Return a pandas frame as an array, or as a CSC matrix if any column is sparse."""
    dtypes = list(frame.dtypes)
    if all(isinstance(dtype, np.dtype) and dtype.kind in "biuf" for dtype in dtypes):
        return frame.to_numpy(float)
    columns = ((f"{name} (column {label!r})", column) for label, column in frame.items())
    if not any(map(is_sparse_column, dtypes)):
        return np.column_stack([_column(*labelled) for labelled in columns])
    return _csc_from_columns([_nonzeros(*labelled) for labelled in columns], frame.shape)


def _csc_from_columns(columns: list[tuple[np.ndarray, np.ndarray]], shape: tuple[int, int]) -> Any:
    """Return the CSC matrix with these rows and values in each column."""
    rows, values = zip(*columns, strict=True)
    starts = np.cumsum([0, *map(len, rows)], dtype=np.int64)
    data = np.concatenate([np.empty(0), *values])
    return sp.csc_array((data, np.concatenate(rows), starts), shape=shape)


def _coo_from_pydata(array: Any) -> Any:
    entries = array.asformat("coo")
    return sp.coo_array((entries.data, tuple(entries.coords)), shape=array.shape)


def _fills_with_nan(name: str, dtype: Any) -> bool:
    if not is_sparse_column(dtype):
        return False
    return bool(np.isnan(from_objects(name, np.array([dtype.fill_value], object))).all())


def native(name: str, value: Any) -> Any:
    """Return a container as an array, or as a SciPy matrix if it is sparse.

    A value that comes from neither library is returned as it is.
    """
    if is_frame(value):
        return _frame(name, value)
    if is_instance(value, "pandas", "Series", "Index") or is_instance(
        value, "pandas.api.extensions", "ExtensionArray"
    ):
        return _column(name, value)
    if is_instance(value, "sparse", "SparseArray"):
        if value.ndim != 2 or value.fill_value != 0:
            return value.todense()
        return _coo_from_pydata(value)
    return value


def stored_entries(name: str, value: Any) -> Any:
    """Return sparse data with missing entries as a SciPy matrix of the entries that are present.

    This applies to a frame whose columns are all sparse with the fill value NaN, and to a
    pydata/sparse array with the fill value NaN or 0. Any other value is returned as it is. In
    particular, a zero in a frame is an observation however it is stored.
    """
    if is_instance(value, "sparse", "SparseArray") and value.ndim == 2:
        if value.fill_value == 0 or np.isnan(value.fill_value):
            return _coo_from_pydata(value)
    elif is_frame(value) and value.size and all(_fills_with_nan(name, t) for t in value.dtypes):
        arrays = (column.array for _, column in value.items())
        return _csc_from_columns([(a.sp_index.indices, a.sp_values) for a in arrays], value.shape)
    return value
