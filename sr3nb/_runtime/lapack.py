"""Dense linear algebra that Ctrl-C can interrupt.

Python handles a signal only between native calls. So each routine here prices its call from the
shapes, and a long one runs in another thread while the caller waits. That helps only if the call
releases the GIL, and these do not:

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
from .threads import NOTICEABLE, interruptible

Array = np.ndarray

# Nanoseconds for each unit of m n min(m, n), and for each multiplication of a product. They suit
# the dearest cases, an SVD and complex numbers, since a thread costs little beside a call so long.
_FACTORING = 30 * costs.FLOP
_MULTIPLYING = 4 * costs.FLOP
_GIL_HELD_UP_TO_OUTPUTS = 500  # NumPy's own threshold, in entries


def _cost(A: Array, sides: int = 0) -> float:
    """Nanoseconds to factor a matrix or a stack of them, and to solve for so many `sides`."""
    return A.size * (_FACTORING * min(A.shape[-2:]) + _MULTIPLYING * sides)


def _call(cost: float, routine: Callable[..., Any], *arguments: Any) -> Any:
    if cost < NOTICEABLE:
        return routine(*arguments)
    handling: Any = np.geterr()  # each thread has its own

    def task() -> Any:
        with np.errstate(**handling):
            return routine(*arguments)

    return interruptible(task, cost)


def product(A: Any, B: Any) -> Any:
    """``A @ B``, for a matrix B. A sparse A is priced by its stored entries."""
    cost = _MULTIPLYING * A.size * B.shape[-1]
    return A @ B if cost < NOTICEABLE else _call(cost, operator.matmul, A, B)


def cholesky(A: Array) -> Array:
    return _call(_cost(A), np.linalg.cholesky, A)


def inv(A: Array) -> Array:
    return _call(_cost(A), np.linalg.inv, A)


def hermitian_pinv(A: Array, rcond: float) -> Array:
    return _call(_cost(A), np.linalg.pinv, A, rcond, True)


def solve(A: Array, b: Array) -> Array:
    return _call(_cost(A, math.prod(b.shape[1:])), np.linalg.solve, A, b)


def lstsq(A: Array, b: Array, rcond: float) -> tuple[Array, int]:
    """The least-squares solution of least norm, and the rank of A."""
    x, _, rank, _ = _call(_cost(A, math.prod(b.shape[1:])), np.linalg.lstsq, A, b, rcond)
    return x, rank


def eigh(A: Array) -> tuple[Array, Array]:
    return _call(_cost(A), np.linalg.eigh, A)


def svd(A: Array, full_matrices: bool = False) -> tuple[Array, Array, Array]:
    return _call(_cost(A, max(A.shape) * full_matrices), np.linalg.svd, A, full_matrices)


def complete_q(A: Array) -> Array:
    """The square Q of A = Q R, for an A that is not far from square itself."""
    return _call(_cost(A, len(A)), np.linalg.qr, A, "complete")[0]


def triangle(A: Array) -> Array:
    """The R of A = Q R, with min(m, n) rows."""
    if (cost := _cost(A)) < NOTICEABLE or min(A.shape) > _GIL_HELD_UP_TO_OUTPUTS:
        return _call(cost, np.linalg.qr, A, "r")
    return _call(cost, lambda: scipy.linalg.qr(A, mode="raw", check_finite=False)[1])


def singular_values(A: Array) -> Array:
    if _cost(A) >= NOTICEABLE and min(A.shape) <= _GIL_HELD_UP_TO_OUTPUTS:
        A = triangle(A if A.shape[0] >= A.shape[1] else A.T)  # which has the same values
    return _call(_cost(A), np.linalg.svd, A, False, False)


def pivoted_cholesky(A: Array, tol: float) -> tuple[Array, Array]:
    """R and an order with ``A[order][:, order] = R^H R``, for a positive semidefinite A.

    R has a row for each pivot above `tol`. LAPACK's ``pstrf`` is called through ctypes, which
    releases the GIL.
    """
    is_complex = A.dtype.kind == "c"
    address = get_cython_function_address(
        "scipy.linalg.cython_lapack", "zpstrf" if is_complex else "dpstrf"
    )
    pstrf = ctypes.CFUNCTYPE(None, *9 * [ctypes.c_void_p])(address)
    R = np.array(A, complex if is_complex else float, order="F")
    n, order = np.array(len(A), np.intc), np.empty(len(A), np.intc)
    rank, status = np.zeros((2, 1), np.intc)
    arguments = (
        np.array(b"U"),
        n,
        R,
        n,
        order,
        rank,
        np.array(tol, float),
        np.empty(2 * len(A)),
        status,
    )
    # The closure keeps the arrays alive if the caller is interrupted.
    _call(_cost(A), lambda: pstrf(*(each.ctypes.data for each in arguments)))
    return np.triu(R[: rank[0]]), order - 1
