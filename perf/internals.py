"""Every use that the benchmarks make of sr3nb's private members."""

from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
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
    from sr3nb._maps.sparse import SparseMap

    weights, total = {"_forward": 1, "_adjoint": 1, "_gram": 2, "_adopt": 1, "_gram_block": 12}, [0]

    def counting(method: Callable[..., Any], weight: int) -> Callable[..., Any]:
        def counted(self: SparseMap, *arguments: Any) -> Any:
            total[0] += weight * (self.shape == A.shape)
            return method(self, *arguments)

        return counted

    with ExitStack() as stack:
        stack.enter_context(mock.patch.object(SparseMap, "record", None))
        for name, weight in weights.items():
            stack.enter_context(
                mock.patch.object(SparseMap, name, counting(getattr(SparseMap, name), weight))
            )
        solve()
    return total[0]
