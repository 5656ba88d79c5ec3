"""Least squares, of least norm where the fit is not unique.

Rank is judged with the columns scaled to unit length, so that none is lost beside a timestamp.
Where the units are so far apart that the least norm is itself lost to rounding, the norm is that
of the scaled unknowns.
"""

from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator, lsmr, norm

from .._runtime import costs, lapack
from .._runtime.warnings import warn

_TIGHT: dict[str, Any] = {"atol": 1e-14, "btol": 1e-14, "conlim": 0}
_OUT_OF_STEPS = 7  # LSMR's status
_EPS = np.finfo(float).eps


def _dense(A: np.ndarray, b: np.ndarray) -> np.ndarray:
    lengths = np.sqrt(np.einsum("ij,ij->j", A.conj(), A).real)
    scale = 1 / np.where(lengths > 0, lengths, np.inf)
    cut = 4 * _EPS * np.sqrt(max(A.shape))
    y, rank = lapack.lstsq(A * scale, b, cut)
    if rank < np.count_nonzero(lengths):
        least, seen = lapack.lstsq(A, b, cut)
        if seen == rank and np.linalg.norm(A @ (least - y * scale)) <= 1e-8 * np.linalg.norm(b):
            return least
    return y * scale


def _iterative(A: Any, b: np.ndarray, lengths: np.ndarray | None) -> np.ndarray:
    steps, A = 1000 + 10 * min(*A.shape, 2000), aslinearoperator(A)
    x, status = lsmr(A, b, maxiter=steps, **_TIGHT)[:2]
    if lengths is not None:
        # Scaled columns converge sooner but change the norm, so they only finish the fit.
        scale, misfit = 1 / np.where(lengths > 0, lengths, np.inf), b - A @ x
        left = np.linalg.norm(scale * A.rmatvec(misfit))
        if status == _OUT_OF_STEPS or left > 1e-9 * np.linalg.norm(misfit) + 1e-12 * np.linalg.norm(
            b
        ):
            scaled = A @ aslinearoperator(sp.diags_array(scale))
            correction, status = lsmr(scaled, misfit, maxiter=10 * steps, **_TIGHT)[:2]
            x = x + scale * correction
    if status == _OUT_OF_STEPS:
        warn("the least-squares refit did not converge; its columns are nearly dependent")
    return x


def solve(A: Any, b: np.ndarray, lengths: np.ndarray | None = None) -> np.ndarray:
    """For a matrix or operator A, and one right-hand side. `lengths` are the columns' norms."""
    m, d = A.shape
    if m == 0 or d == 0:
        return np.zeros(d, b.dtype)
    if sp.issparse(A):
        if m * d > costs.DENSE_COPY_UP_TO_ENTRIES:
            return _iterative(A, b, norm(A, axis=0) if lengths is None else lengths)
        A = A.toarray()
    return _dense(A, b) if isinstance(A, np.ndarray) else _iterative(A, b, lengths)
