"""Read the columns of a table as numbers or as levels, with errors that name the column.

The rows are handled by the table's own library, through narwhals. Python loops run only over a
column's distinct values.
"""

import datetime
import numbers
from collections import Counter
from collections.abc import Iterable
from decimal import Decimal
from importlib import import_module
from importlib.util import find_spec
from typing import Any, NamedTuple

import narwhals as nw
import numpy as np

from .. import containers

Array = np.ndarray
_TIMES = datetime.date | datetime.time | datetime.timedelta | np.datetime64 | np.timedelta64


class Levels(NamedTuple):
    """A column's distinct `values`, with None for a missing one, and each row's index in them."""

    values: list[Any]
    codes: Array


def kinds_of(values: Iterable[Any]) -> set[str]:
    """Return which of "numbers", "dates" and "text" the values are. None has no kind."""
    return set(map(_kind_of_type, set(map(type, values)) - {type(None)}))


def main_kind(values: Iterable[Any]) -> str | None:
    """Return the values' kind, which for a mixture is "text"; or None if all are missing."""
    kinds = kinds_of(values)
    return "text" if len(kinds) > 1 else next(iter(kinds), None)


def in_order(values: set[Any]) -> list[Any]:
    """Return the values sorted within each kind, with None last."""
    present = values - {None}
    is_mixed = len(kinds_of(present)) > 1
    key = (lambda value: (_kind_of_type(type(value)), value)) if is_mixed else None
    return sorted(present, key=key) + [None] * (None in values)


def _as_level(value: Any) -> Any:
    """Return a decimal as a float, and an object that is no number or date as its text."""
    if isinstance(value, Decimal):
        return float(value)
    return str(value) if value is not None and _kind_of_type(type(value)) == "text" else value


def _kind_of_type(of: type) -> str:
    if issubclass(of, _TIMES):
        return "dates"
    return "numbers" if issubclass(of, numbers.Number | np.bool_) else "text"


def as_number(value: Any) -> float | None:
    """Return the number that a level reads as, NaN for a missing one, or else None."""
    try:
        return np.nan if value is None else float(value)
    except (TypeError, ValueError):
        return None


def is_table(value: Any) -> bool:
    """Tell whether `value` is a table in memory."""
    return nw.dependencies.is_into_dataframe(value)


def new_table(columns: dict[str, Array], library: str | None) -> Any:
    """Return these columns as a table of a library; by default of the first that is installed."""
    for name in [library] if library else ["pandas", "polars", "pyarrow"]:
        if find_spec(name):
            return nw.from_dict(columns, backend=import_module(name)).to_native()
    raise ImportError("a table needs pandas, polars or pyarrow; install one of them")


class Table:
    """A table in memory, whose columns are found by name.

    Attributes
    ----------
    names : list
        The columns' names, none of which is repeated.
    library : str
        The name of the module that the table comes from.
    """

    def __init__(self, native: Any, is_partition: bool = False) -> None:
        self._whose_rows = " of a partition" * is_partition
        self.names = containers.column_names(native)
        if repeated := [name for name, count in Counter(self.names).items() if count > 1]:
            raise ValueError(f"X has several columns named {repeated[0]!r}; rename or drop one")
        self._frame = nw.from_native(native, eager_only=True)
        self.library = nw.get_native_namespace(self._frame).__name__
        self._levels: dict[Any, Levels] = {}

    def __len__(self) -> int:
        return len(self._frame)

    def without(self, names: Iterable[Any]) -> Any:
        """Return the user's kind of table, less these columns."""
        return self._frame.drop(list(names)).to_native()

    def storage(self, name: Any) -> str:
        """Return a column's type: "numbers", "categories", "dates", "objects" or "other".

        Text counts as objects, and booleans as numbers.
        """
        column = self._frame.get_column(name)
        dtype = column.dtype
        numpy_kind = getattr(getattr(column.to_native(), "dtype", None), "kind", None)
        if dtype in (nw.Categorical, nw.Enum):
            return "categories"
        if dtype.is_numeric() or dtype == nw.Boolean or numpy_kind in ("b", "i", "u", "f"):
            return "numbers"
        if dtype.is_temporal():
            return "dates"
        is_opaque = dtype.is_nested() or dtype == nw.Binary or numpy_kind == "c"
        return "other" if is_opaque else "objects"

    def holds(self, name: Any) -> str | None:
        """Return what a column holds: "numbers", "categories", "dates", "text" or "other".

        It is None for a column of objects that are all missing.
        """
        storage = self.storage(name)
        return main_kind(self.levels(name).values) if storage == "objects" else storage

    def levels(self, name: Any) -> Levels:
        """Return a column's levels."""
        if name not in self._levels:
            try:
                values, codes = _factorized(self._frame.get_column(name))
            except (TypeError, NotImplementedError) as error:
                raise unusable(name, "other") from error
            if not set(map(type, values)) <= {str, int, float, type(None)}:
                values = [_as_level(value) for value in values]
            self._levels[name] = Levels(values, codes)
        return self._levels[name]

    def numbers(self, name: Any) -> Array:
        """Return a column as finite floats. Text must read as numbers."""
        column, storage = self._frame.get_column(name), self.storage(name)
        if storage in ("dates", "other"):
            raise unusable(name, storage)
        if storage != "numbers":
            values = self._parsed(name)
        elif column.implementation.is_pandas():
            values = containers.native(f"X (column {name!r})", column.to_native())
        else:
            values = np.asarray(
                (column.cast(nw.Float64) if column.null_count() else column).to_numpy(), float
            )
        if not (is_finite := np.isfinite(values)).all():
            row = int(is_finite.argmin())
            fault = "a missing number (NaN)" if np.isnan(values[row]) else "infinity"
            raise ValueError(
                f"X has {fault} in column {name!r}, first in row {row}{self._whose_rows}; "
                "fill it in or drop the row. If the column holds codes, list it in categorical"
            )
        return values

    def _parsed(self, name: Any) -> Array:
        levels = self.levels(name)
        if main_kind(levels.values) == "dates":
            raise unusable(name, "dates")
        parsed = [as_number(value) for value in levels.values]
        if None in parsed:
            raise changed(name, "numbers", f"text such as {levels.values[parsed.index(None)]!r}")
        return np.array(parsed, float)[levels.codes]


def _factorized(column: Any) -> tuple[list[Any], Array]:
    native = column.to_native()
    if column.implementation.is_pandas():  # Its own method is several times faster.
        codes, distinct = native.factorize()
        values = distinct.tolist()
        is_missing = codes < 0
        return values + [None] * bool(is_missing.any()), np.where(is_missing, len(values), codes)
    if column.implementation.is_pyarrow() and column.dtype == nw.Categorical:
        column = nw.from_native(native.cast(native.type.value_type), series_only=True)
    elif column.dtype in (nw.Categorical, nw.Enum):
        column = column.cast(nw.String)
    elif column.dtype == nw.Decimal:
        column = column.cast(nw.Float64)
    if column.dtype.is_float():
        column = column.fill_nan(None)
    missing = column.null_count()
    if missing == len(column):
        return [None] * bool(missing), np.zeros(missing, np.int64)
    values = column.drop_nulls().unique().to_list()
    count = len(values)
    codes = column.replace_strict(values, list(range(count)), return_dtype=nw.Int64)
    return values + [None] * bool(missing), codes.fill_null(count).to_numpy()


def unusable(name: Any, held: str) -> TypeError:
    """Return the error for a column of "dates", or of any other type that cannot be fitted."""
    if held == "dates":
        return TypeError(
            f"X has dates or times in column {name!r}; replace it by numbers, such as the days "
            "since a start or the month, list it in categorical, or drop it"
        )
    return TypeError(f"X has neither real numbers nor text in column {name!r}; convert or drop it")


def changed(name: Any, then: str, now: str) -> TypeError:
    """Return the error for a column whose type is not the one that `fit` saw."""
    return TypeError(
        f"X has {now} in column {name!r}, where fit saw {then}; convert it back to {then}"
    )
