"""Encode a Dask frame where it lies, and predict from it lazily.

One pass finds each partition's levels and means, and a tree of tasks merges them. The matrix is
then a Dask array. As in `_operators.distributed`, the graphs are written by hand, and hold all
that is needed to compute a lost block again.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .. import dask_frames
from ..dask_frames import PinnedFrame, new_name
from . import fitting
from .columns import Table
from .encoding import Encoding
from .fitting import Plan, Request

_FAN_IN = 8  # The encodings that one task merges.


def _mapped(
    function: Callable[..., Any],
    shared: Any,
    source: Any,
    chunks: Sequence[tuple[Any, ...]],
    meta: Any,
    own: Sequence[Any] | None = None,
) -> Any:
    """Return the Dask array of ``function(shared, block)`` for the blocks of rows of a `source`.

    `shared` is sent once, and not with each task. `own` has a last argument for each block.
    """
    from dask.array import Array
    from dask.core import flatten

    name = new_name("mapped")
    graph = dict(source.__dask_graph__()) | {f"{name}-shared": (_Constant(shared),)}
    for i, key in enumerate(flatten(source.__dask_keys__())):
        last = () if own is None else ((_Constant(own[i]),),)
        graph[(name, i, *[0] * (len(chunks) - 1))] = (function, f"{name}-shared", key, *last)
    return Array(graph, name, tuple(chunks), meta=meta)


class _Constant:
    """A task that returns a value, which Dask would search for keys if it were an argument."""

    def __init__(self, value: Any) -> None:
        self._value = value

    def __call__(self) -> Any:
        return self._value


def _encoding_of(plan: Plan, partition: Any, weights: np.ndarray) -> Encoding:
    return Encoding.of(Table(partition, is_partition=True), *plan, weights)[0]


def _merged_encoding(plan: Plan, frame: PinnedFrame, weights: np.ndarray) -> Encoding:
    from dask.delayed import Delayed

    chunks = frame.array.chunks[:1]
    own = np.split(weights, np.cumsum(chunks[0])[:-1])
    parts = _mapped(_encoding_of, plan, frame.array, chunks, np.empty(0, object), own)
    graph, keys = dict(parts.__dask_graph__()), parts.__dask_keys__()
    while len(keys) > 1:
        name, groups = new_name("levels"), range(0, len(keys), _FAN_IN)
        layer = {(name, i): (Encoding.merged, *keys[i : i + _FAN_IN]) for i in groups}
        graph, keys = graph | layer, list(layer)
    return Delayed(keys[0], graph).compute(optimize_graph=False)


def _matrix_of(shared: tuple[Encoding, bool], partition: Any) -> Any:
    encoding, centred = shared
    return encoding.matrix(Table(partition, is_partition=True), centred)


def encoded(
    frame: PinnedFrame, request: Request, weights: np.ndarray
) -> tuple[Encoding | None, Any]:
    """Do as `fitting.encoded` does, but return the matrix as a lazy Dask array."""
    header, rows = Table(frame.header), frame.array.chunks[0]
    if frame.array.dtype.kind == "c":
        return None, frame.array  # The estimator refuses it.
    plan = fitting.plan_for(header, request)
    if fitting.is_sparse_matrix(header, plan):
        return None, frame.array
    # Only the rows show what a column of objects holds. It is usually a factor, so that is assumed,
    # and a second pass is made if it proves wrong.
    kinds = {name: "factor" if kind == "objects" else kind for name, kind in plan.kinds.items()}
    found = _merged_encoding(assumed := plan._replace(kinds=kinds), frame, weights)
    plan = fitting.settled(plan, lambda name: found.factors[name].levels, request.centred)
    encoding = (found if plan == assumed else _merged_encoding(plan, frame, weights)).completed()
    fitting.warn_of_mistakes(encoding, sum(rows))
    shared, chunks = (encoding, request.centred), (rows, (encoding.width,))
    return encoding, _mapped(_matrix_of, shared, frame.array, chunks, np.empty((0, 0)))


def _empty_rows_of(_: None, partition: Any) -> np.ndarray:
    return Table(partition, is_partition=True).empty_rows()


def empty_rows(frame: PinnedFrame) -> np.ndarray:
    """Return the mask of the rows that have no value in any column."""
    rows = frame.array.chunks[:1]
    return _mapped(_empty_rows_of, None, frame.array, rows, np.empty(0, bool)).compute()


def _predicted(shared: tuple[Callable[..., Any], np.ndarray], rows: Any, offset: Any) -> Any:
    predict, empty = shared
    if isinstance(offset, str):  # It names a column that has been added for it.
        rows, offset = rows.drop(columns=offset), rows[offset]
    return predict(rows, offset) if rows.shape[0] else empty


def predictions(
    predict: Callable[[Any, Any], np.ndarray], X: Any, offset: Any, empty: np.ndarray
) -> Any:
    """Return the Dask array of ``predict(rows, their offset)`` for the blocks of a Dask X.

    `empty` is the prediction for no rows. `offset` is None, a number, an array with a row for each
    of X, or a series of the frame X. Only with an array is a frame read now, to count its rows.
    """
    if not dask_frames.is_frame(X):
        X = dask_frames.as_array("X", X)
        X = X if X.numblocks[1] == 1 else X.rechunk({1: -1})
        lengths = X.chunks[0]
    else:
        if dask_frames.is_frame(offset):
            X, offset = X.assign(**{(name := new_name("offset")): offset}), name
        X = X.optimize()
        lengths = (np.nan,) * X.npartitions
    own = [offset] * len(lengths)
    if np.ndim(offset):
        if np.isnan(lengths).any():
            counts = _mapped(_row_count, None, X, [(1,) * len(lengths)], np.empty(0, int))
            lengths = tuple(counts.compute().tolist())
        if len(offset) != sum(lengths):
            raise ValueError(f"offset has {len(offset)} rows, but X has {sum(lengths)}")
        own = np.split(np.asarray(offset), np.cumsum(lengths)[:-1])
    chunks = [lengths, *((length,) for length in empty.shape[1:])]
    return _mapped(_predicted, (predict, empty), X, chunks, empty, own)


def _row_count(_: None, rows: Any) -> np.ndarray:
    return np.array(rows.shape[:1])
