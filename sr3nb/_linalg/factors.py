"""Dense Cholesky factors, by LAPACK.

Sparse Cholesky factors: by CHOLMOD where it is installed, and else by SuperLU.
"""

import functools
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import spilu, splu

from .._kernels import triangular, vectors
from .._kernels.jit import record
from .._runtime import costs, lapack
from .base import LEAST_PIVOT, SHIFTS, TooLarge, positive


@record
class Block(NamedTuple):
    """A Cholesky factor on some columns, and the diagonal `scale` on the others."""

    scale: np.ndarray
    columns: np.ndarray
    L: np.ndarray

    def apply(self, rhs: np.ndarray) -> np.ndarray:
        out = vectors.scale_columns(rhs, self.scale)
        if self.columns.size:
            triangular.solve_dense(self.L, self.columns, rhs, out)
        return out


def diagonal_inverse(diagonal: np.ndarray) -> Block:
    return Block(1 / positive(diagonal), np.empty(0, np.int64), np.empty((0, 0)))


def factor_cost(size: int) -> float:
    return 1.2 * costs.FLOP * size**3 + 3.0 * size**2 + 5e4


def cholesky(matrix: np.ndarray, diagonal: np.ndarray) -> np.ndarray:
    """The lower factor of `matrix` with this diagonal, shifted if need be. Overwrites it."""
    diagonal = positive(diagonal)
    for shift in SHIFTS:
        np.fill_diagonal(matrix, diagonal * (1 + shift))
        try:
            L = lapack.cholesky(matrix)
        except np.linalg.LinAlgError:
            continue
        if (L.diagonal().real ** 2 > LEAST_PIVOT * diagonal).all():
            return L
    raise np.linalg.LinAlgError("H has no Cholesky factor; use linear_solver='cg'")


def dense_factor(matrix: np.ndarray) -> Block:
    size = len(matrix)
    return Block(np.ones(size), np.arange(size), cholesky(matrix, matrix.diagonal().real.copy()))


# Without pivoting, SuperLU's L U of a positive definite matrix is L (D L^H).
_SYMMETRIC: dict[str, Any] = {"diag_pivot_thresh": 0.0, "options": {"SymmetricMode": True}}


@record
class SparseFactor(NamedTuple):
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
    """scikit-sparse's CHOLMOD module, if it is there with the interface of version 0.4."""
    try:
        from sksparse import cholmod as module
    except ImportError:
        return None
    return module if hasattr(module, "analyze") else None


def backend() -> str:
    return "cholmod" if cholmod() else "superlu"


def _columns(matrix: Any) -> Any:
    csc = sp.csc_matrix(matrix)
    if max(csc.nnz, csc.shape[0]) >= 2**31:
        raise TooLarge("its entries do not fit 32-bit indices")
    csc.indices, csc.indptr = csc.indices.astype(np.int32), csc.indptr.astype(np.int32)
    return csc


def fill_reducing_order(pattern: Any) -> np.ndarray:
    if cholmod():
        return cholmod().analyze(_columns(pattern.astype(float))).P().astype(np.int64)
    # Minimum degree takes quadratic time on nearly full rows, which belong last in any case.
    crowded = np.diff(pattern.indptr) > 10 * np.sqrt(pattern.shape[0])
    rest = np.flatnonzero(~crowded)
    if rest.size:
        # SciPy gives out SuperLU's ordering only with a factor, so ask for one that drops all.
        dominant = pattern[rest][:, rest].astype(float) + 1e12 * sp.eye_array(rest.size)
        options = {"drop_tol": 1e-3, "fill_factor": 1, "panel_size": 1, "relax": 1}
        try:
            lu = spilu(_columns(dominant), permc_spec="MMD_AT_PLUS_A", **options, **_SYMMETRIC)
        except (RuntimeError, SystemError):
            raise TooLarge("SuperLU cannot allocate its work space") from None
        rest = rest[np.argsort(lu.perm_c)]
    return np.concatenate([rest, np.flatnonzero(crowded)])


def _root_free(matrix: Any) -> tuple[Any, np.ndarray, np.ndarray] | None:
    """L, D and a further order, with matrix[order][:, order] = L D L^H; None if singular."""
    if cholmod():
        try:
            factored = cholmod().cholesky(matrix, ordering_method="natural")
            L, D = factored.L_D()
        except cholmod().CholmodNotPositiveDefiniteError:
            return None
        except (cholmod().CholmodOutOfMemoryError, cholmod().CholmodTooLargeError) as error:
            raise TooLarge(f"CHOLMOD reports: {error}") from None
        return L, D.diagonal().real, factored.P()
    try:
        lu = splu(matrix, permc_spec="NATURAL", **_SYMMETRIC)
    except (RuntimeError, SystemError) as error:
        if "singular" in str(error):
            return None
        # SuperLU counts the bytes of its work space in 32 bits: about 12 million unknowns.
        raise TooLarge("SuperLU cannot allocate its work space") from None
    if (lu.perm_r != lu.perm_c).any():
        return None
    return lu.L, lu.U.diagonal().real, np.argsort(lu.perm_c)


def sparse_factor(matrix: Any, order: np.ndarray) -> SparseFactor:
    """Factor a positive semidefinite matrix in this order, shifted if need be."""
    ordered = sp.csr_array(matrix)[order][:, order]
    given = ordered.diagonal()
    diagonal = positive(given.real)
    for shift in SHIFTS:
        parts = _root_free(_columns(ordered + sp.diags_array(diagonal * (1 + shift) - given)))
        if parts is not None and (parts[1] > LEAST_PIVOT * diagonal[parts[2]]).all():
            L = sp.tril(parts[0], -1, format="csc")
            indptr, indices = L.indptr.astype(np.uint64), L.indices.astype(np.uint32)
            return SparseFactor(indptr, indices, L.data, parts[1].copy(), order[parts[2]])
    raise np.linalg.LinAlgError("H has no Cholesky factor; use linear_solver='cg'")
