"""Read and check the arguments of `fit` and `score` that have a value for each row."""

from contextlib import suppress
from typing import Any

import numpy as np
import scipy.sparse as sp
from sklearn.utils.validation import check_array

from .._inputs import checks, containers, dask_frames, labels
from .._inputs.tables import columns, partitions
from .._operators.sparse import to_csr
from .._selection.search.samples import Rows
from ..losses import Loss, StratifiedCox


def matrix(X: Any, estimator: Any, **options: Any) -> Any:
    """Return an X that is no table as finite floats, dense or CSR, by `check_array`."""
    if hasattr(type(X), "collect"):
        raise TypeError(f"X is a {type(X).__name__}; make a table of it first, as by collect()")
    checks.unmasked("X", X)
    with suppress(TypeError):  # scikit-learn reads numbers from strings too.
        X = containers.native("X", X)
    if sp.issparse(X) and X.ndim == 2:
        X = to_csr("X", X, check_all=True)
    try:
        return check_array(X, "csr", dtype=float, input_name="X", estimator=estimator, **options)
    except ValueError as error:
        if "could not convert string" not in str(error):
            raise
        raise ValueError(
            f"X is an array with text in it ({error}); pass a table, whose text becomes factors. "
            "In a pipeline, set_output(transform='pandas') makes each step return a table"
        ) from None


def numbers(y: np.ndarray) -> np.ndarray:
    """Return y as finite floats. Text must read as numbers."""
    if labels.are_text(y):
        try:
            y = y.astype(float)
        except ValueError as error:
            raise ValueError(f"y must hold numbers ({error}); labels need a classifier") from None
    if y.dtype.kind == "c":  # scikit-learn's checks ask for these first words.
        raise ValueError("Complex data not supported: y must be real")
    return checks.array("y", y)


def responses(loss: type[Loss], y: np.ndarray) -> np.ndarray:
    """Return y as the numbers that this loss fits."""
    given = y if loss.takes_labels or loss.is_survival else numbers(y)
    return checks.array("y", loss.responses("y", given), real=True)


def class_indices(classes: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Return each label's index among the classes. A new label gets `len(classes)`."""
    values, codes = labels.encoded("y", y, len(y))
    known = list(classes) if classes.dtype.kind in "mM" else classes.tolist()
    if labels.kinds_of(values).isdisjoint(labels.kinds_of(known)):
        raise ValueError(f"y has labels such as {values[0]!r}, where fit saw {known[0]!r}")
    return labels.Index(known).places(values)[codes]


def stratified(loss: Any, rows: Rows, strata: Any) -> tuple[Any, Rows, list[Any] | None]:
    """Return the loss and the rows with any strata joined to them, and the strata's labels."""
    if strata is None:
        return loss, rows, None
    if loss != "cox":
        raise ValueError("strata is supported only with loss='cox'")
    names, codes = labels.encoded("strata", strata, len(rows.y))
    return StratifiedCox(), rows._replace(y=np.column_stack([rows.y, codes])), names


def _are_empty(X: Any, rows: int) -> np.ndarray:
    """Return the mask of a table's rows that have no value. A matrix has none."""
    if isinstance(X, dask_frames.PinnedFrame) and X.shape[0] == rows:
        return partitions.empty_rows(X)
    if columns.is_table(X) and len(X) == rows:
        return columns.Table(X).empty_rows()
    return np.zeros(rows, bool)


def _with_empty_rows_unweighted(X: Any, by_row: dict[str, Any]) -> dict[str, Any]:
    """Return the arguments with y as an array in which no value is missing.

    y may be missing in a row that has no exposure, or that is empty in X too, as a spreadsheet's
    blank line is. Such a row stays in its place, so that X is not copied and a user's folds still
    index the rows. It gets a weight of zero, and another row's values so that later checks pass.
    """
    y = labels.as_array("y", by_row["y"])
    if y.ndim == 0 or y.size == 0 or y.dtype.names:
        return by_row | {"y": y}
    is_missing = labels.are_missing(y).reshape(len(y), -1)
    if not is_missing.any():
        return by_row | {"y": y}

    arrays = {
        name: labels.as_array(name, value) for name, value in by_row.items() if value is not None
    }
    arrays = {name: array for name, array in arrays.items() if array.shape[:1] == y.shape[:1]}
    is_empty = is_missing.all(axis=1) & _are_empty(X, len(y))
    for name, no_exposure in ("sample_weight", 0), ("offset", -np.inf):
        if name in arrays:
            has_none = checks.numeric(name, arrays[name]).reshape(len(y), -1) == no_exposure
            is_empty |= is_missing.any(axis=1) & has_none.all(axis=1)
    is_empty &= ~is_empty.all()  # One real row must remain.
    labels.refuse_missing("y", is_missing.any(axis=1) & ~is_empty, "value")

    stand_ins = np.where(is_empty, is_empty.argmin(), np.arange(len(y)))
    filled = by_row | {name: array[stand_ins] for name, array in arrays.items()}
    return filled | {
        "sample_weight": checks.row_weights(filled["sample_weight"], len(y)) * ~is_empty
    }


def read(X: Any, in_blocks: bool, **by_row: Any) -> list[Any]:
    """Return X and the arguments `by_row`, with their rows in one order.

    Those include y and sample_weight. They are brought into memory, and so is X unless it is to
    stay `in_blocks`.
    """
    X, *values = dask_frames.read_together({"X": X, **by_row}, in_blocks=in_blocks)
    return [X, *_with_empty_rows_unweighted(X, dict(zip(by_row, values, strict=True))).values()]
