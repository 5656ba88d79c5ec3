"""Cholesky factors of positive semidefinite matrices, as inverses that compiled loops can apply.

Dense factors come from LAPACK. Sparse ones come from CHOLMOD where it is installed, and otherwise
from SuperLU. A singular matrix is shifted: its diagonal is raised by ever larger shares of itself
until the factorisation succeeds.
"""

import functools
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import spilu, splu

from .._kernels import triangular, vectors
from .._kernels.jit import record
from .._runtime import costs, lapack, limits
from .base import FactorTooLarge, positive

_LEAST_PIVOT = 1e-14  # as a share of its diagonal entry; a smaller pivot is rounding
_SHIFTS = (0.0, 1e-12, 1e-9, 1e-6, 1e-3)  # shares of the diagonal, tried in turn
_NO_FACTOR = "H has no Cholesky factor; use linear_solver='cg'"

# Nominal nanoseconds for a dense factor of size n.
_CUBIC_COST = 1.2 * costs.FLOP  # per n^3
_ENTRY_COST = 3.0  # per n^2, for the copies
_OVERHEAD = 5e4

DIAGONAL_SOLVE_COST = 0.5  # nominal nanoseconds for each unknown

_NEARLY_FULL = 10  # times sqrt(n) entries, from which a row is left out of the ordering
_DOMINANT_DIAGONAL = 1e12  # so large that an incomplete factor drops every other entry


@record
class BlockInverse(NamedTuple):
    """The inverse ``(L L^H)^-1`` on some columns, and ``diag(scale)`` on the others."""

    scale: np.ndarray
    columns: np.ndarray
    L: np.ndarray

    def apply(self, rhs: np.ndarray) -> np.ndarray:
        out = vectors.scale_columns(rhs, self.scale)
        if self.columns.size:
            triangular.solve_dense(self.L, self.columns, rhs, out)
        return out


def diagonal_inverse(diagonal: np.ndarray) -> BlockInverse:
    return BlockInverse(1 / positive(diagonal), np.empty(0, np.int64), np.empty((0, 0)))


def factor_cost(size: int) -> float:
    """Return the nominal nanoseconds for a dense Cholesky factor of this size."""
    return _CUBIC_COST * size**3 + _ENTRY_COST * size**2 + _OVERHEAD


def cholesky(matrix: np.ndarray, diagonal: np.ndarray) -> np.ndarray:
    """Overwrite the diagonal of `matrix` with `diagonal`, and return its lower Cholesky factor.

    If the matrix is singular, the diagonal is raised by the first of `_SHIFTS` that gives a factor.
    """
    diagonal = positive(diagonal)
    limits.expect_temporaries(matrix.nbytes)
    for shift in _SHIFTS:
        np.fill_diagonal(matrix, diagonal * (1 + shift))
        try:
            L = lapack.cholesky(matrix)
        except np.linalg.LinAlgError:
            continue
        if (L.diagonal().real ** 2 > _LEAST_PIVOT * diagonal).all():
            return L
    raise np.linalg.LinAlgError(_NO_FACTOR)


def dense_factor(matrix: np.ndarray) -> BlockInverse:
    """Return the inverse of a dense matrix, whose diagonal may be overwritten."""
    size = len(matrix)
    return BlockInverse(
        np.ones(size), np.arange(size), cholesky(matrix, matrix.diagonal().real.copy())
    )


# Without pivoting, SuperLU's L U of a positive definite matrix is L (D L^H).
_SYMMETRIC: dict[str, Any] = {"diag_pivot_thresh": 0.0, "options": {"SymmetricMode": True}}


@record
class SparseFactor(NamedTuple):
    """The inverse of M, where ``M[order][:, order] = L diag(pivots) L^H``.

    L has a unit diagonal, and the first three fields hold the rest of it in CSC form.
    """

    indptr: np.ndarray
    indices: np.ndarray
    data: np.ndarray
    pivots: np.ndarray
    order: np.ndarray

    def apply(self, rhs: np.ndarray) -> np.ndarray:
        return triangular.solve_sparse(
            self.indptr, self.indices, self.data, self.pivots, self.order, rhs
        )


@functools.cache
def cholmod() -> Any:
    """Return scikit-sparse's CHOLMOD module, or None unless it has the interface of version 0.4."""
    try:
        from sksparse import cholmod as module
    except ImportError:
        return None
    return module if hasattr(module, "analyze") else None


def backend() -> str:
    return "cholmod" if cholmod() else "superlu"


def _to_csc32(matrix: Any) -> Any:
    """Return a CSC matrix with the 32-bit indices that both libraries take."""
    csc = sp.csc_matrix(matrix)
    if max(csc.nnz, csc.shape[0]) >= 2**31:
        raise FactorTooLarge("its entries do not fit 32-bit indices")
    csc.indices, csc.indptr = csc.indices.astype(np.int32), csc.indptr.astype(np.int32)
    return csc


def fill_reducing_order(pattern: Any) -> np.ndarray:
    """Return CHOLMOD's order for a symmetric CSR pattern, or SuperLU's minimum degree order."""
    if cholmod():
        return cholmod().analyze(_to_csc32(pattern.astype(float))).P().astype(np.int64)
    # Minimum degree takes quadratic time on nearly full rows, which belong last in any case.
    nearly_full = np.diff(pattern.indptr) > _NEARLY_FULL * np.sqrt(pattern.shape[0])
    rest = np.flatnonzero(~nearly_full)
    if rest.size:
        # SciPy returns SuperLU's ordering only with a factor. So ask for an incomplete factor that
        # drops every entry off the diagonal.
        dominant = pattern[rest][:, rest].astype(float) + _DOMINANT_DIAGONAL * sp.eye_array(
            rest.size
        )
        options = {"drop_tol": 1e-3, "fill_factor": 1, "panel_size": 1, "relax": 1}
        try:
            lu = spilu(_to_csc32(dominant), permc_spec="MMD_AT_PLUS_A", **options, **_SYMMETRIC)
        except (RuntimeError, SystemError):
            raise FactorTooLarge("SuperLU cannot allocate its work space") from None
        rest = rest[np.argsort(lu.perm_c)]
    return np.concatenate([rest, np.flatnonzero(nearly_full)])


def _ldl(matrix: Any) -> tuple[Any, np.ndarray, np.ndarray] | None:
    """Return L, D and p with ``matrix[p][:, p] = L diag(D) L^H``, or None if it is singular."""
    if cholmod():
        try:
            factored = cholmod().cholesky(matrix, ordering_method="natural")
            L, D = factored.L_D()
        except cholmod().CholmodNotPositiveDefiniteError:
            return None
        except (cholmod().CholmodOutOfMemoryError, cholmod().CholmodTooLargeError) as error:
            raise FactorTooLarge(f"CHOLMOD reports: {error}") from None
        return L, D.diagonal().real, factored.P()
    try:
        lu = splu(matrix, permc_spec="NATURAL", **_SYMMETRIC)
    except (RuntimeError, SystemError) as error:
        if "singular" in str(error):
            return None
        # SuperLU counts the bytes of its work space in 32 bits: about 12 million unknowns.
        raise FactorTooLarge("SuperLU cannot allocate its work space") from None
    if (lu.perm_r != lu.perm_c).any():
        return None
    return lu.L, lu.U.diagonal().real, np.argsort(lu.perm_c)


def sparse_factor(matrix: Any, order: np.ndarray) -> SparseFactor:
    """Return the inverse of a sparse matrix, by a factor in this order of its unknowns."""
    ordered = sp.csr_array(matrix)[order][:, order]
    given = ordered.diagonal()
    diagonal = positive(given.real)
    for shift in _SHIFTS:
        parts = _ldl(_to_csc32(ordered + sp.diags_array(diagonal * (1 + shift) - given)))
        if parts is None:
            continue
        L, pivots, reorder = parts
        if (pivots > _LEAST_PIVOT * diagonal[reorder]).all():
            L = sp.tril(L, -1, format="csc")
            indptr, indices = L.indptr.astype(np.uint64), L.indices.astype(np.uint32)
            return SparseFactor(indptr, indices, L.data, pivots.copy(), order[reorder])
    raise np.linalg.LinAlgError(_NO_FACTOR)
