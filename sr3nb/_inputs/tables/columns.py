"""Read the columns of a table as numbers or as levels, with errors that name the column.

The rows are handled by the table's own library, through narwhals. Python loops run only over a
column's distinct values.
"""

from collections import Counter
from collections.abc import Iterable, Sequence
from functools import partial
from importlib import import_module
from importlib.util import find_spec
from typing import Any

import narwhals as nw
import numpy as np

from .. import containers, labels
from ..labels import Levels
from . import text

Array = np.ndarray


def _is_record_batch(value: Any) -> bool:
    return containers.is_instance(value, "pyarrow", "RecordBatch")


def is_table(value: Any) -> bool:
    """Tell whether `value` is a table in memory."""
    return nw.dependencies.is_into_dataframe(value) or _is_record_batch(value)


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
        if _is_record_batch(native):
            native = import_module("pyarrow").table(native)
        self._frame = nw.from_native(native, eager_only=True)
        self._schema = dict(self._frame.schema)
        self.library = nw.get_native_namespace(self._frame).__name__
        self._levels: dict[Any, Levels] = {}

    def __len__(self) -> int:
        return len(self._frame)

    @property
    def has_sparse_columns(self) -> bool:
        native = self._frame.to_native()
        return containers.is_frame(native) and any(map(containers.is_sparse_column, native.dtypes))

    def without(self, names: Iterable[Any]) -> Any:
        """Return the user's kind of table, less these columns."""
        return self._frame.drop(list(names)).to_native()

    def storage(self, name: Any) -> str:
        """Return a column's type: "numbers", "dates", "durations", "factor", or else "objects"."""
        dtype = self._schema[name]
        if dtype.is_numeric() or dtype == nw.Boolean:
            return "numbers"
        if dtype.is_temporal():
            return "dates" if dtype in (nw.Date, nw.Datetime) else "durations"
        if dtype in (nw.Categorical, nw.Enum):
            return "factor"
        native = self._frame.get_column(name).to_native()
        numpy_kind = getattr(getattr(native, "dtype", None), "kind", "O")  # as of a sparse column
        if dtype.is_nested() or dtype == nw.Binary or numpy_kind == "c":
            raise _unusable(name)
        return "numbers" if numpy_kind in "biuf" else "objects"

    def declared_order(self, name: Any) -> list[Any]:
        """Return the categories of an ordered categorical column, and none for any other."""
        column = self._frame.get_column(name)
        if column.dtype == nw.Enum:
            return list(column.dtype.categories)
        arrow = _as_arrow(column)
        if arrow is None or not getattr(arrow.type, "ordered", False):
            return []
        return [value for chunk in arrow.chunks for value in chunk.dictionary.to_pylist()]

    def levels(self, name: Any) -> Levels:
        """Return a column's distinct values as they are spelled, with None for a missing one."""
        if name not in self._levels:
            try:
                values, codes = _factorized(self._frame.get_column(name))
            except (TypeError, NotImplementedError) as error:
                raise _unusable(name) from error
            if not set(map(type, values)) <= {str, int, type(None)}:
                values = [as_level(value) for value in values]
            self._levels[name] = Levels(values, codes)
        return self._levels[name]

    def empty_rows(self) -> Array:
        """Return the mask of the rows that have no value in any column."""
        is_empty = np.ones(len(self), bool)
        for name in self.names:
            if self.storage(name) == "numbers":
                is_empty &= np.isnan(self._stored_numbers([name])[:, 0])
            else:
                values, codes = self.levels(name)
                is_empty &= np.array([labels.tidied(each) is None for each in values], bool)[codes]
        return is_empty

    def numbers(self, kinds: dict[Any, str]) -> Array:
        """Return the matrix of some columns, given as their names with their kinds.

        Dates and durations are in days, and a missing value is NaN. The result may share the
        table's memory.
        """
        stored = [name for name in kinds if kinds[name] == self.storage(name) == "numbers"]
        matrix = self._stored_numbers(stored) if stored else np.empty((len(self), 0))
        if len(stored) < len(kinds):
            found = dict(zip(stored, matrix.T, strict=True))
            matrix = np.array(
                [found[n] if n in found else self._read(n, kinds[n]) for n in kinds]
            ).T
        self.refuse(np.isinf(matrix), list(kinds), "infinity")
        return matrix

    def refuse(self, is_faulty: Array, names: Sequence[Any], fault: str) -> None:
        """Raise a ValueError if the mask marks any entry of the columns with these names."""
        if is_faulty.any():
            row, column = divmod(int(is_faulty.argmax()), len(names))
            raise ValueError(
                f"X has {fault} in column {names[column]!r}, first in row {row}{self._whose_rows}; "
                "replace it, or drop the row"
            )

    def _stored_numbers(self, names: list[Any]) -> Array:
        places = {name: place for place, name in enumerate(self.names)}
        part = self._frame if names == self.names else self._frame[:, [places[n] for n in names]]
        if not part.implementation.is_pandas():
            return np.asarray(part.to_numpy(), float)
        matrix = containers.native("X", part.to_native())
        return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()

    def _read(self, name: Any, kind: str) -> Array:
        if kind == self.storage(name) and self._schema[name] != nw.Time:
            column = self._frame.get_column(name)
            if (times := column.to_numpy()).dtype.kind in "mM":
                return (times - np.zeros((), times.dtype)) / np.timedelta64(1, "D")
        values, codes = self.levels(name)
        read = text.as_number if kind == "numbers" else partial(text.as_days, kind=kind)
        found = [read(labels.tidied(value)) for value in values]
        if None in found:
            raise changed(name, kind, repr(values[found.index(None)]))
        return np.array(found, float)[codes]


def as_level(value: Any) -> Any:
    """Return text as it is, a number or a time tidied, and any other object as its text."""
    if isinstance(value, str):
        return str(value)
    value = labels.tidied(value)
    return value if value is None or labels.kind_of(type(value)) != "text" else str(value)


def _as_arrow(column: nw.Series[Any]) -> Any:
    """Return a column of pyarrow, or of pandas with Arrow's types, as a chunked array; or None."""
    native = column.to_native()
    if containers.is_instance(getattr(native, "dtype", None), "pandas", "ArrowDtype"):
        return native.array.__arrow_array__()
    return native if column.implementation.is_pyarrow() else None


def _decoded(arrow: Any) -> Any:
    """Return a chunked array without a dictionary or string views, which few functions take."""
    import pyarrow as pa

    if pa.types.is_dictionary(arrow.type):
        dictionaries = (_decoded(chunk.dictionary) for chunk in arrow.chunks)
        chunks = [each.take(c.indices) for each, c in zip(dictionaries, arrow.chunks, strict=True)]
        return pa.chunked_array(chunks or [pa.nulls(0)])
    return arrow.cast(pa.large_string()) if str(arrow.type) == "string_view" else arrow


def _factorized(column: nw.Series[Any]) -> Levels:
    if (arrow := _as_arrow(column)) is not None:
        column = nw.from_native(_decoded(arrow), series_only=True)
    elif column.implementation.is_pandas():  # Its own method is several times faster.
        codes, distinct = column.to_native().factorize()
        has_missing = bool((codes < 0).any())
        return Levels(distinct.tolist() + [None] * has_missing, codes % (len(distinct) + 1))
    elif column.dtype in (nw.Categorical, nw.Enum):
        column = column.cast(nw.String)

    is_present = ~column.is_null().to_numpy()
    present = column.drop_nulls()
    if len(present) and (column.dtype == nw.String or column.dtype.is_signed_integer()):
        values = present.unique().to_list()
        codes = present.replace_strict(values, range(len(values)), return_dtype=nw.Int64).to_numpy()
    else:  # Other types would lose digits on their way through Python's objects.
        values, codes = labels.factorized(present.to_numpy())
    if is_present.all():
        return Levels(values, codes)
    padded = np.full(len(column), len(values))
    padded[is_present] = codes
    return Levels([*values, None], padded)


def _unusable(name: Any) -> TypeError:
    return TypeError(f"X has neither real numbers nor text in column {name!r}; convert or drop it")


def changed(name: Any, then: str, now: str) -> TypeError:
    """Return the error for a column whose type is not the one that `fit` saw."""
    return TypeError(
        f"X has {now} in column {name!r}, where fit saw {then}; convert it back to {then}"
    )
