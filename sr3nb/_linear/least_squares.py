"""Least squares, of least norm where the fit is not unique."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator, lsmr, norm

from .. import _checks
from ..operators._maps import base

_TIGHT: dict[str, Any] = {"atol": 1e-14, "btol": 1e-14, "conlim": 0}
_OUT_OF_STEPS = 7


def solve(A: Any, b: np.ndarray, lengths: np.ndarray | None = None) -> np.ndarray:
    """For a matrix or operator A, and one right-hand side. `lengths` are the columns' norms."""
    m, d = A.shape
    if m == 0 or d == 0:
        return np.zeros(d, b.dtype)
    if sp.issparse(A) and m * d <= base.SMALL:
        A = A.toarray()
    if isinstance(A, np.ndarray):
        return np.linalg.lstsq(A, b, rcond=None)[0]
    steps = 1000 + 10 * min(m, d, 2000)
    x, status = lsmr(A, b, maxiter=steps, **_TIGHT)[:2]
    if status == _OUT_OF_STEPS and (sp.issparse(A) or lengths is not None):
        # Scaled columns converge sooner but change the norm, so they only finish the fit.
        lengths = norm(A, axis=0) if lengths is None else lengths
        scale = 1 / np.where(lengths > 0, lengths, 1)
        scaled = aslinearoperator(A) @ aslinearoperator(sp.diags_array(scale))
        correction, status = lsmr(scaled, b - A @ x, maxiter=10 * steps, **_TIGHT)[:2]
        x = x + scale * correction
    if status == _OUT_OF_STEPS:
        _checks.warn("the least-squares refit did not converge; its columns are nearly dependent")
    return x
