"""Dask collections as input, read so that everything that belongs to a row stays together.

Dask does not promise the order of a frame's rows. After a merge or a shuffle it differs from one
computation to the next, so an X and a y that are computed apart no longer match. Hence the
arguments that have a value for each row are computed in one go with the matrix. A matrix that
stays in blocks is read again later, and a hash of each row then restores the first order.

Dask is imported only once a caller has passed one of its collections.
"""

import re
import uuid
from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._runtime.warnings import warn
from .containers import is_instance, native, require_one_order

# The names of the tasks with which Dask shuffles a frame's rows in no fixed order. "zpartd" opens
# the store (from the library partd) of a shuffle on disk. The others move rows between workers.
_SHUFFLE_TASK = re.compile("zpartd|shuffle-transfer|hash-join-transfer")
_PINNED = "sr3nb-rows-"  # The name of a `PinnedFrame`'s array begins with this.


@dataclass(frozen=True)
class PinnedFrame:
    """A Dask frame whose rows have been given a fixed order.

    The blocks of the Dask `array` are pandas frames, and `header` is such a frame with no rows.
    """

    array: Any
    header: Any

    @property
    def shape(self) -> tuple[int, ...]:
        return self.array.shape


def new_name(job: str) -> str:
    """Return a name for some tasks that no other graph has."""
    return f"sr3nb-{job}-{uuid.uuid4().hex}"


def is_frame(value: Any) -> bool:
    """Tell whether `value` is a Dask frame, series or index."""
    return is_instance(value, "dask.dataframe", "DataFrame", "Series", "Index")


def is_dask(value: Any) -> bool:
    """Tell whether `value` is a Dask array, frame or series."""
    is_array = is_instance(value, "dask.array", "Array")
    return is_array or is_frame(value) or isinstance(value, PinnedFrame)


def _warn_of_gathering(name: str) -> None:
    warn(
        f"{name} is a Dask collection, and is gathered into this process's memory; pass "
        f"{name}.compute() to say so",
        UserWarning,
    )


def gathered(name: str, value: Any, *, quietly: bool = False) -> Any:
    """Return `value` in memory, computing it if it is a Dask collection.

    That gives a warning, since the user may count on the data staying distributed. Pass `quietly`
    for an argument that is always held in memory, such as y or the weights, to give none.
    """
    if not is_dask(value):
        return value
    if not quietly:
        _warn_of_gathering(name)
    return value.compute()


def _row_hashes(rows: Any) -> np.ndarray:
    from pandas.util import hash_pandas_object

    return hash_pandas_object(rows, index=False).to_numpy()


def is_shuffled(value: Any) -> bool:
    """Tell whether `value` is a Dask collection whose rows may come in any order."""
    if not is_dask(value) or isinstance(value, PinnedFrame):
        return False
    if not is_frame(value) and value.name.startswith(_PINNED):
        return False
    tasks = {key[0] if isinstance(key, tuple) else key for key in value.__dask_graph__()}
    return any(_SHUFFLE_TASK.search(str(task)) for task in tasks)


def _changes_order(collection: Any) -> bool:
    """Tell whether two computations of a collection give different row sums."""
    import pandas as pd

    if collection.ndim == 2:
        options = {"numeric_only": True} if is_frame(collection) else {}
        collection = collection.sum(axis=1, **options)
    first, second = (_row_hashes(pd.Series(collection.compute())) for _ in range(2))
    return not np.array_equal(first, second)


def _has_rows(value: Any) -> bool:
    """Tell an array or a list from None, a scalar or a column's name."""
    return isinstance(value, list | tuple) or len(getattr(value, "shape", ())) > 0


def _check_that_rows_can_match(arguments: dict[str, Any]) -> None:
    """Refuse arguments with shuffled rows, unless all of them are shuffled Dask frames or series.

    If two computations happen to give the same order, warn instead of refusing.
    """
    by_row = {name: value for name, value in arguments.items() if _has_rows(value)}
    shuffled = [name for name, value in by_row.items() if is_shuffled(value)]
    # Only columns of a shuffled frame can be computed through that same shuffle.
    apart = [name for name, value in by_row.items() if name not in shuffled or not is_frame(value)]
    if len(by_row) < 2 or not shuffled or not apart:
        return
    other = next(name for name in (*apart, *by_row) if name != shuffled[0])
    message = (
        f"{shuffled[0]} comes from a merged or shuffled Dask frame, whose rows have no fixed "
        f"order, so they may not match those of {other}; pass both as columns of that frame, or "
        "call persist() on the frame before taking them from it"
    )
    if _changes_order(by_row[shuffled[0]]):
        raise ValueError(message)
    warn(message, UserWarning)


def _in_first_order(name: str, may_reorder: bool, hashes: np.ndarray, partition: Any) -> Any:
    """Return a partition with its rows in the order of the `hashes` that were taken before."""
    found = _row_hashes(partition)
    if np.array_equal(found, hashes):
        return partition
    before, now = np.argsort(hashes), np.argsort(found)
    if not (may_reorder and np.array_equal(found[now], hashes[before])):
        raise ValueError(
            f"{name} is a Dask frame whose partitions change from one computation to the next; "
            "call persist() on the frame before taking its columns"
        )
    return partition.iloc[now[np.argsort(before)]]


def _share_processing_tasks(frame: Any, others: Iterable[Any]) -> bool:
    """Tell whether the frame shares a task with the `others` that does more than read the data.

    A task that reads has no dependencies, and gives the same rows each time. A later one, such as a
    merge, may not. If that is shared, it must run once for all of the frames to keep their rows
    matched.
    """
    from dask.core import get_dependencies

    graph = frame.__dask_graph__()
    shared = {key for other in others for key in other.__dask_graph__() if key in graph}
    return any(get_dependencies(graph, key) for key in shared)


def _concatenated(*partitions: Any) -> Any:
    import pandas as pd

    first, *rest = partitions
    return first.append(rest) if isinstance(first, pd.Index) else pd.concat(partitions)


def _pinned(name: str, frame: Any, by_row: dict[str, Any]) -> tuple[PinnedFrame, dict[str, Any]]:
    """Fix the order of a frame's rows by hashing them.

    Return the `PinnedFrame`, and the values of the Dask frames `by_row`, computed in the same pass.
    """
    from dask.array import Array
    from dask.delayed import Delayed

    # Optimising lets a reader skip unused columns, but it gives each frame tasks of its own.
    share_tasks = _share_processing_tasks(frame, by_row.values())
    if not share_tasks:
        frame = frame.optimize()
        by_row = {key: each.optimize() for key, each in by_row.items()}
    source = dict(frame.__dask_graph__())
    partitions = frame.__dask_keys__()

    # One graph computes the hashes and the other arguments, so each shared task runs once.
    job = f"{_PINNED}{uuid.uuid4().hex}"
    graph = source.copy()
    hashing = {(f"{job}-hash", i): (_row_hashes, key) for i, key in enumerate(partitions)}
    for each in by_row.values():
        graph |= each.__dask_graph__()
    columns = [(_concatenated, *each.__dask_keys__()) for each in by_row.values()]
    hashes, values = Delayed(job, graph | hashing | {job: (list, [[*hashing], columns])}).compute()

    # A new order can be undone only if the other arguments are known to have had the first one.
    restore = partial(_in_first_order, name, share_tasks)
    trailing = (0,) * (frame.ndim - 1)
    blocks = {(job, i, *trailing): (restore, hashes[i], key) for i, key in enumerate(partitions)}
    header = frame._meta  # noqa: SLF001
    is_complex = any(dtype.kind == "c" for dtype in np.atleast_1d(header.dtypes))
    meta = np.empty((0,) * frame.ndim, complex if is_complex else float)
    chunks = (tuple(map(len, hashes)), *((length,) for length in header.shape[1:]))
    array = Array(source | blocks, job, chunks, meta=meta)
    return PinnedFrame(array, header), dict(zip(by_row, values, strict=True))


def as_array(name: str, matrix: Any) -> Any:
    """Return a Dask collection as a Dask array. The blocks of a frame remain frames."""
    if is_frame(matrix):
        matrix = _pinned(name, matrix, {})[0]
    return matrix.array if isinstance(matrix, PinnedFrame) else matrix


def stacked(array: Any) -> Any:
    """Compute a Dask array of dense or sparse blocks, as a NumPy array or a CSR matrix."""
    import dask

    (grid,) = dask.compute(array.to_delayed().tolist())
    blocks = [[native("X", block) for block in row] for row in grid]
    if any(sp.issparse(block) for row in blocks for block in row):
        return sp.block_array([[*map(sp.csr_array, row)] for row in blocks], format="csr")
    return np.block(blocks)


def read_together(arguments: dict[str, Any], *, in_blocks: bool = False) -> list[Any]:
    """Return the values of the named arguments, with their rows in one order.

    The first argument is the matrix, and the others have a value for each of its rows. Those are
    brought into memory. So is the matrix, with a warning, unless it is to stay `in_blocks`.
    """
    lazy = {name: value for name, value in arguments.items() if is_dask(value)}
    if not lazy:
        require_one_order(arguments)
        return list(arguments.values())
    import dask

    _check_that_rows_can_match(arguments)
    (name, matrix), *_ = arguments.items()
    read: dict[str, Any] = {}
    if name in lazy and not in_blocks:
        _warn_of_gathering(name)
    elif name in lazy:
        del lazy[name]
        if is_frame(matrix):
            frames = {key: lazy.pop(key) for key in list(lazy) if is_frame(lazy[key])}
            pinned, read = _pinned(name, matrix, frames)
            read[name] = pinned
    for are_frames in True, False:  # Dask warns if it must compute frames and arrays together.
        alike = {key: value for key, value in lazy.items() if is_frame(value) == are_frames}
        read.update(zip(alike, dask.compute(*alike.values()), strict=True))
    return list((arguments | read).values())
