"""Every use that the benchmarks make of sr3nb's private members."""

import cProfile
import pstats
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np

import sr3nb


def gram_product(problem: sr3nb.Problem, count: int = 1) -> Callable[[], Any]:
    """A call that multiplies `count` vectors by A^T A, as a step of a solve does."""
    A = problem._task.system.A
    return partial(A.gram, np.ones((count, A.shape[1])))


def passes(solve: Callable[[], Any], A: Any) -> int:
    """Passes over sparse A. A^T A counts as two, and the heavy block as the most it may cost."""
    from sr3nb._operators.sparse import SparseOperator

    weights, total = {"_forward": 1, "_adjoint": 1, "_gram": 2, "_adopt": 1, "_gram_block": 12}, [0]

    def counting(method: Callable[..., Any], weight: int) -> Callable[..., Any]:
        def counted(self: SparseOperator, *arguments: Any) -> Any:
            total[0] += weight * (self.shape == A.shape)
            return method(self, *arguments)

        return counted

    with ExitStack() as stack:
        stack.enter_context(mock.patch.object(SparseOperator, "record", None))
        for name, weight in weights.items():
            stack.enter_context(
                mock.patch.object(
                    SparseOperator, name, counting(getattr(SparseOperator, name), weight)
                )
            )
        solve()
    return total[0]


def shares_of_a_solve(solve: Callable[[], Any]) -> dict[str, float]:
    """Of its time on one thread, for a sparse A of many columns, by what could spread that work."""
    profile, seconds = (
        cProfile.Profile(),
        dict.fromkeys(["products", "vectors", "sums", "serial"], 0.0),
    )
    profile.runcall(solve)
    for (file, _, name), (_, _, own, _, callers) in pstats.Stats(profile).stats.items():
        file, in_strips = Path(file).stem, any("strips" in caller[0] for caller in callers)
        if (file, name) in (("far", "pair"), ("parts", "add")):
            seconds["sums"] += own
        else:
            seconds["products" if file == "far" else "vectors" if in_strips else "serial"] += own
    return {name: part / sum(seconds.values()) for name, part in seconds.items()}


def pieces(A: Any, threads: int) -> tuple[int, int]:
    """Into how many a product with A^T A is cut, and the arithmetic on x."""
    from sr3nb._operators import sparse
    from sr3nb._runtime import costs

    strips = min(threads, max(A.shape[1] // costs.VECTOR_ENTRIES_PER_THREAD, 1))
    return sparse.part_count(threads, A.shape, A.nnz, 2 * A.shape[1]), strips
