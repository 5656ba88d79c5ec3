"""Encode a Dask frame where it lies, and predict from it lazily.

One pass finds each partition's levels, and a tree of tasks merges them. The matrix is then a Dask
array of CSR blocks. As in `_operators.distributed`, the graphs are written by hand, and hold all
that is needed to compute a lost block again.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .. import dask_frames
from ..dask_frames import PinnedFrame, new_name
from .columns import Table, main_kind, unusable
from .encoding import Encoding
from .fitting import Plan, plan_for, reads_as_numbers, warn_of_mistakes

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


def _encoding_of(plan: Plan, partition: Any) -> Encoding:
    return Encoding.of(Table(partition), plan.factors, plan.interactions)[0]


def _merged_encoding(plan: Plan, frame: PinnedFrame) -> Encoding:
    from dask.delayed import Delayed

    parts = _mapped(_encoding_of, plan, frame.array, frame.array.chunks[:1], np.empty(0, object))
    graph, keys = dict(parts.__dask_graph__()), parts.__dask_keys__()
    while len(keys) > 1:
        name, groups = new_name("levels"), range(0, len(keys), _FAN_IN)
        layer = {(name, i): (Encoding.merged, *keys[i : i + _FAN_IN]) for i in groups}
        graph, keys = graph | layer, list(layer)
    return Delayed(keys[0], graph).compute(optimize_graph=False)


def _settled(plan: Plan, frame: PinnedFrame) -> tuple[Plan, Encoding]:
    """Return the plan and its encoding. Only the rows show whether objects are text or numbers."""
    found = _merged_encoding(plan, frame)
    kinds = {name: main_kind(found.factors[name].levels) for name in plan.text}
    if dates := [name for name in kinds if kinds[name] == "dates"]:
        raise unusable(dates[0], "dates")
    if "numbers" not in kinds.values():
        return plan, found
    factors, text = ([n for n in names if kinds.get(n) != "numbers"] for names in plan[:2])
    return _settled(Plan(factors, text, plan.interactions), frame)


def _matrix_of(encoding: Encoding | None, partition: Any) -> Any:
    table = Table(partition, is_partition=True)
    if encoding is None:
        return np.column_stack([table.numbers(name) for name in table.names])
    return encoding.matrix(table)


def encoded(frame: PinnedFrame, categorical: Any, interactions: Any) -> tuple[Encoding | None, Any]:
    """Do as `fitting.encoded` does, but return the matrix as a lazy Dask array."""
    header, (rows, columns) = Table(frame.header), frame.array.chunks
    if frame.array.dtype.kind == "c":
        return None, frame.array  # The estimator refuses it.
    plan, encoding = plan_for(header, categorical, interactions), None
    if plan is not None:
        plan, found = _settled(plan, frame)
        if not reads_as_numbers(plan, {name: found.factors[name].levels for name in plan.text}):
            encoding, columns = found, (found.width,)
            warn_of_mistakes(plan, encoding, sum(rows))
    elif any(hasattr(dtype, "fill_value") for dtype in frame.header.dtypes):
        return None, frame.array  # Sparse columns stay sparse in `containers.native`.
    return encoding, _mapped(_matrix_of, encoding, frame.array, (rows, columns), np.empty((0, 0)))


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
