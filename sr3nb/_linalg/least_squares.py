"""Least squares, with the solution of least norm where the fit is not unique.

Small problems go to LAPACK, and large ones and operators to LSMR. Rank is judged with the columns
scaled to unit norm, so that none is lost beside a column as large as a timestamp. Where the scales
are so far apart that the least norm is itself lost to rounding, the norm is that of the scaled
unknowns.
"""

from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator, lsmr, norm

from .._runtime import costs, lapack
from .._runtime.warnings import warn

_LSMR_OPTIONS: dict[str, Any] = {"atol": 1e-14, "btol": 1e-14, "conlim": 0}
_OUT_OF_STEPS = 7  # the status with which LSMR reports that it reached `maxiter`
_EPS = np.finfo(float).eps
# Centring and scaling magnify rounding, so columns that depend on each other can seem independent
# by up to this relative singular value. A fit uses such a direction only if that leaves at most the
# share below of the residual's norm, as it does for exact data on ill-conditioned columns.
_DOUBTFUL_SINGULAR_VALUE, _CONVINCING_SHARE = 1e-9, 0.1
_SAME_FIT = 1e-8  # the share of ||b|| by which two fits may differ and count as one

# A fit is finished once the gradient in the scaled unknowns is below the sum of these shares of
# the residual's norm and of ||b||. The second allows for an exact fit.
_GRADIENT_TOL = 1e-9
_EXACT_FIT_TOL = 1e-12


def _unit_scale(column_norms: np.ndarray) -> np.ndarray:
    """Return the factors that scale the columns to unit norm, with 0 for a zero column."""
    return 1 / np.where(column_norms > 0, column_norms, np.inf)


def _dense(A: np.ndarray, b: np.ndarray) -> np.ndarray:
    column_norms = np.sqrt(np.einsum("ij,ij->j", A.conj(), A).real)
    scale = _unit_scale(column_norms)
    cutoff, scaled = _DOUBTFUL_SINGULAR_VALUE, A * scale
    y, rank = lapack.lstsq(scaled, b, cutoff)
    if rank < np.count_nonzero(column_norms):
        rounding = 4 * _EPS * np.sqrt(max(A.shape))  # relative, in the singular values
        finer, finer_rank = lapack.lstsq(scaled, b, rounding)
        misfit, finer_misfit = (np.linalg.norm(scaled @ each - b) for each in (y, finer))
        if finer_rank == rank or finer_misfit < _CONVINCING_SHARE * misfit:
            y, rank, cutoff = finer, finer_rank, rounding
    x = y * scale
    if rank < np.count_nonzero(column_norms):
        least_norm, unscaled_rank = lapack.lstsq(A, b, cutoff)
        difference = np.linalg.norm(A @ (least_norm - x))
        if unscaled_rank == rank and difference <= _SAME_FIT * np.linalg.norm(b):
            return least_norm
    return x


def _iterative(A: Any, b: np.ndarray, column_norms: np.ndarray | None) -> np.ndarray:
    # Exact arithmetic would need min(m, d) steps. Rounding calls for several times as many, and
    # the cap bounds the time that a large problem can take.
    steps = 1000 + 10 * min(*A.shape, 2000)
    A = aslinearoperator(A)
    x, status = lsmr(A, b, maxiter=steps, **_LSMR_OPTIONS)[:2]
    if column_norms is not None:
        # Scaled columns converge sooner but change the norm, so they only finish the fit.
        scale = _unit_scale(column_norms)
        residual = b - A @ x
        gradient = np.linalg.norm(scale * A.rmatvec(residual))
        tol = _GRADIENT_TOL * np.linalg.norm(residual) + _EXACT_FIT_TOL * np.linalg.norm(b)
        if status == _OUT_OF_STEPS or gradient > tol:
            scaled = A @ aslinearoperator(sp.diags_array(scale))
            correction, status = lsmr(scaled, residual, maxiter=10 * steps, **_LSMR_OPTIONS)[:2]
            x = x + scale * correction
    if status == _OUT_OF_STEPS:
        warn("the least-squares refit did not converge; its columns are nearly dependent")
    return x


def solve(A: Any, b: np.ndarray, column_norms: np.ndarray | None = None) -> np.ndarray:
    """Return the x that minimises ||A x - b||, for a matrix or SciPy operator A and a vector b."""
    m, d = A.shape
    if m == 0 or d == 0:
        return np.zeros(d, b.dtype)
    if sp.issparse(A):
        if m * d > costs.DENSE_COPY_UP_TO_ENTRIES:
            return _iterative(A, b, norm(A, axis=0) if column_norms is None else column_norms)
        A = A.toarray()
    return _dense(A, b) if isinstance(A, np.ndarray) else _iterative(A, b, column_norms)
