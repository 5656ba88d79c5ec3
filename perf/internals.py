"""Every use that the benchmarks make of sr3nb's private members."""

import cProfile
import pstats
from collections import Counter
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np

import sr3nb
from sr3nb._operators.distributed import _RowBlock


def gram_product(problem: sr3nb.Problem, count: int = 1) -> Callable[[], Any]:
    """Return a call that multiplies `count` vectors by A^T A, as a step of a solve does."""
    A = problem._task.system.A
    return partial(A.gram, np.ones((count, A.shape[1])))


def passes(solve: Callable[[], Any], A: Any) -> int:
    """Count the passes that a solve makes over sparse A.

    A product with A^T A counts as two, and the Gram block of the heavy columns as the most that
    it may cost.
    """
    from sr3nb._operators.sparse import SparseOperator

    weights = {"_forward": 1, "_adjoint": 1, "_gram": 2, "_adopt": 1, "_gram_block": 12}
    total = 0

    def counting(method: Callable[..., Any], weight: int) -> Callable[..., Any]:
        def counted(self: SparseOperator, *arguments: Any) -> Any:
            nonlocal total
            if self.shape == A.shape:
                total += weight
            return method(self, *arguments)

        return counted

    with ExitStack() as stack:
        stack.enter_context(mock.patch.object(SparseOperator, "record", None))
        for name, weight in weights.items():
            counted = counting(getattr(SparseOperator, name), weight)
            stack.enter_context(mock.patch.object(SparseOperator, name, counted))
        solve()
    return total


def shares_of_a_solve(solve: Callable[[], Any]) -> dict[str, float]:
    """Split the time of a solve on one thread, for a wide sparse A, by how threads share the work.

    The "products" with A are cut into parts, and the arithmetic on "vectors" into strips. The
    "sums" prepare and add up the parts' own vectors. The rest is "serial".
    """
    profile = cProfile.Profile()
    profile.runcall(solve)
    seconds = dict.fromkeys(["products", "vectors", "sums", "serial"], 0.0)
    for (path, _, function), (_, _, own, _, callers) in pstats.Stats(profile).stats.items():
        module = Path(path).stem
        if (module, function) in (("prefetching", "pair"), ("sparse", "add")):
            seconds["sums"] += own
        elif module == "prefetching":
            seconds["products"] += own
        elif any(Path(caller[0]).stem == "strips" for caller in callers):
            seconds["vectors"] += own
        else:
            seconds["serial"] += own
    if not (seconds["products"] and seconds["vectors"]):
        raise LookupError("the profile lacks the prefetching or the vector kernels")
    return {name: part / sum(seconds.values()) for name, part in seconds.items()}


def pieces(A: Any, threads: int) -> tuple[int, int]:
    """Return the number of parts of a product with A^T A, and of strips of a vector like x."""
    from sr3nb._operators import sparse
    from sr3nb._runtime import costs

    strips = min(threads, max(A.shape[1] // costs.VECTOR_ENTRIES_PER_THREAD, 1))
    return sparse.part_count(threads, A.shape, A.nnz, 2 * A.shape[1]), strips


def with_threshold(name: str, value: float, call: Callable[[], Any]) -> Callable[[], Any]:
    """Return the call, to be made with one threshold of the cost model moved."""
    from sr3nb._runtime import costs

    return mock.patch.object(costs, name, value)(lambda: call())


def encoded(model: Any, table: Any) -> Any:
    """Return the matrix that a fitted estimator makes of a table."""
    return model._checked_features(table)


def rows_held(dask_worker: Any) -> int:
    """Return the most rows that a worker holds of any one matrix in blocks."""
    rows: Counter[str] = Counter()
    for key, value in [*dask_worker.data.items()]:
        if isinstance(value, _RowBlock):
            rows[key[0]] += value.operator.shape[0]
    return max(rows.values(), default=0)
