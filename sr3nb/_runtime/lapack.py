"""Dense linear algebra that Ctrl-C can interrupt.

Python handles a signal only between native calls. So each routine here estimates its time from the
shapes, and one that exceeds `LONG_CALL_COST` runs in another thread while the caller waits. That
helps only if the call releases the GIL. These do not, so they are avoided:

- NumPy's routines when their output is small, however large their input: the triangle or the
  singular values of a tall matrix.
- SciPy's wrappers of ``gesdd`` and ``pstrf``.
"""

import ctypes
import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.linalg
from numba.extending import get_cython_function_address

from . import costs
from .threads import LONG_CALL_COST, interruptible

Array = np.ndarray

# Nanoseconds for each unit of m n min(m, n), and for each multiplication of a product. They suit
# the slowest cases, an SVD and complex numbers, since a thread costs little beside a call so long.
_FACTORING_COST = 30 * costs.FLOP
_MULTIPLYING_COST = 4 * costs.FLOP
# NumPy keeps the GIL if a routine's output has at most this many entries.
_GIL_HELD_UP_TO_OUTPUTS = 500


def _cost(A: Array, right_hand_sides: int = 0) -> float:
    """Return the nanoseconds to factor a matrix, or a stack of them, and to solve with it."""
    return A.size * (_FACTORING_COST * min(A.shape[-2:]) + _MULTIPLYING_COST * right_hand_sides)


def _call(cost: float, routine: Callable[..., Any], *arguments: Any) -> Any:
    """Call a routine, in another thread if it is long, under the caller's `np.errstate`."""
    if cost < LONG_CALL_COST:
        return routine(*arguments)
    handling: Any = np.geterr()  # each thread has its own

    def task() -> Any:
        with np.errstate(**handling):
            return routine(*arguments)

    return interruptible(task, cost)


def product(A: Any, B: Any) -> Any:
    """Return ``A @ B``, for a matrix B. The cost of a sparse A goes by its stored entries."""
    cost = _MULTIPLYING_COST * A.size * B.shape[-1]
    return A @ B if cost < LONG_CALL_COST else _call(cost, operator.matmul, A, B)


def cholesky(A: Array) -> Array:
    return _call(_cost(A), np.linalg.cholesky, A)


def inv(A: Array) -> Array:
    return _call(_cost(A), np.linalg.inv, A)


def hermitian_pinv(A: Array, rcond: float) -> Array:
    return _call(_cost(A), np.linalg.pinv, A, rcond, True)


def solve(A: Array, b: Array) -> Array:
    return _call(_cost(A, math.prod(b.shape[1:])), np.linalg.solve, A, b)


def lstsq(A: Array, b: Array, rcond: float) -> tuple[Array, int]:
    """Return the least-squares solution of least norm, and the rank of A."""
    x, _, rank, _ = _call(_cost(A, math.prod(b.shape[1:])), np.linalg.lstsq, A, b, rcond)
    return x, rank


def eigh(A: Array) -> tuple[Array, Array]:
    return _call(_cost(A), np.linalg.eigh, A)


def svd(A: Array, full_matrices: bool = False) -> tuple[Array, Array, Array]:
    # Forming the full square factor costs about as much as solving for each of its columns.
    columns = max(A.shape) if full_matrices else 0
    return _call(_cost(A, columns), np.linalg.svd, A, full_matrices)


def complete_q(A: Array) -> Array:
    """Return the square Q of A = Q R, for an A that is not far from square itself."""
    return _call(_cost(A, len(A)), np.linalg.qr, A, "complete")[0]


def triangle(A: Array) -> Array:
    """Return the R of A = Q R, with min(m, n) rows."""
    cost = _cost(A)
    if cost < LONG_CALL_COST or min(A.shape) > _GIL_HELD_UP_TO_OUTPUTS:
        return _call(cost, np.linalg.qr, A, "r")
    # NumPy would hold the GIL for so small an output, and SciPy does not.
    return _call(cost, lambda: scipy.linalg.qr(A, mode="raw", check_finite=False)[1])


def singular_values(A: Array) -> Array:
    if _cost(A) >= LONG_CALL_COST and min(A.shape) <= _GIL_HELD_UP_TO_OUTPUTS:
        A = triangle(A if A.shape[0] >= A.shape[1] else A.T)  # It has the same singular values.
    return _call(_cost(A), np.linalg.svd, A, False, False)


def pivoted_cholesky(A: Array, tol: float) -> tuple[Array, Array]:
    """Return R and an order with ``A[order][:, order] = R^H R``, for a positive semidefinite A.

    R has a row for each pivot above `tol`. LAPACK's ``pstrf`` is called through ctypes, which
    releases the GIL.
    """
    is_complex = A.dtype.kind == "c"
    address = get_cython_function_address(
        "scipy.linalg.cython_lapack", "zpstrf" if is_complex else "dpstrf"
    )
    pstrf = ctypes.CFUNCTYPE(None, *9 * [ctypes.c_void_p])(address)
    R = np.array(A, complex if is_complex else float, order="F")
    upper = np.array(b"U")
    n = np.array(len(A), np.intc)
    order = np.empty(len(A), np.intc)
    rank, status = np.zeros((2, 1), np.intc)
    workspace = np.empty(2 * len(A))
    arguments = upper, n, R, n, order, rank, np.array(tol, float), workspace, status
    # The closure keeps the arrays alive if the caller is interrupted.
    _call(_cost(A), lambda: pstrf(*(each.ctypes.data for each in arguments)))
    return np.triu(R[: rank[0]]), order - 1
