"""The null space of some rows E of C, which is where a refit looks for x.

`null_space_basis` takes the first of these methods that applies:

1. If each row zeroes an unknown or equates two, the basis is one of connected components.
2. If E is large and sparse, a sparse LU factor gives the projector onto the null space. Projecting
   random vectors then gives a basis, if that fits in memory.
3. If E is small, its SVD gives a basis.
4. Otherwise LSMR applies the projector.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import LinearOperator, aslinearoperator, norm, splu

from .._kernels import triangular
from .._operators.base import Operator
from .._operators.convert import OpaqueOperator
from .._operators.derived import explicit, from_matrix, selection
from .._runtime import costs, lapack, limits
from .._runtime.threads import interruptible
from . import fill, least_squares

Projector = Callable[[np.ndarray], np.ndarray]

_NAME = "the null space of C"
_RANK_TOL = 1e-15  # times the longer side and the largest singular value; a smaller one is rounding
_SPARSE_UP_TO_SHARE = 0.1  # of the entries; a fuller E has no sparse factor
_MEMORY_SHARE = 1 / 16  # for a Cholesky factor of E E^H; the LU factors used instead are larger
_PROJECTION_PASSES = 3  # of iterative refinement; each removes what rounding left of the last
_OVERSAMPLING = 8  # random vectors beyond the expected dimension, which show if it is greater

# A random vector's projection on each direction of the null space is about 1. So anything below
# these is the projector's own error.
_LEAST_SINGULAR_VALUE = 1e-3
_LEAST_PROJECTION = 1e-6

# The diagonal entries (a, e) of the augmented system in `_factored_projector`, for rows of unit
# norm. The first pair is used if the rows of E are known to be independent.
_DIAGONAL_IF_INDEPENDENT = (1e-9, 0.0)
_DIAGONAL_IF_DEPENDENT = (1e-6, 1e-14)


def _component_basis(rows: Any) -> Any:
    """Return the null space of rows that each zero an unknown or equate two, or None for others.

    The basis has one column for each connected set of equal unknowns in which none is zeroed.
    """
    d = rows.shape[1]
    counts = np.diff(rows.indptr)
    starts = rows.indptr[:-1]
    pair = starts[counts == 2]
    if counts.max(initial=0) > 2 or (rows.data[pair] != -rows.data[pair + 1]).any():
        return None
    links = sp.coo_array((np.ones(pair.size), (rows.indices[pair], rows.indices[pair + 1])), (d, d))
    count, labels = connected_components(links, directed=False)
    weights = 1 / np.sqrt(np.bincount(labels))[labels]
    basis = sp.csc_array((weights, (np.arange(d), labels)), shape=(d, count))
    zeroed = labels[rows.indices[starts[counts == 1]]]
    return basis[:, np.setdiff1d(np.arange(count), zeroed)]


def _svd_basis(rows: Any) -> np.ndarray:
    _, singular_values, right = lapack.svd(lapack.triangle(rows.toarray()), full_matrices=True)
    cutoff = _RANK_TOL * max(rows.shape) * singular_values.max(initial=0)
    rank = np.count_nonzero(singular_values > cutoff)
    return right[rank:].conj().T


class _SparseLU:
    """A copy of SuperLU's factors, since only the thread that made the originals can free them."""

    def __init__(self, matrix: Any) -> None:
        lu = splu(sp.csc_matrix(matrix))
        L, U = sp.tril(lu.L, -1, format="csc"), sp.triu(lu.U, 1, format="csc")
        self._L, self._U = (
            (M.indptr.astype(np.uint64), M.indices.astype(np.uint32), M.data) for M in (L, U)
        )
        self._pivots = lu.U.diagonal()
        self._rows = np.argsort(lu.perm_r)
        self._columns = lu.perm_c.copy()

    def solve(self, rhs: np.ndarray) -> np.ndarray:
        """Return the solution for a vector, or for each column of a matrix."""
        sides = np.ascontiguousarray(rhs[self._rows].T, self._pivots.dtype)
        for y in np.atleast_2d(sides):
            triangular.solve_lu(*self._L, *self._U, self._pivots, y)
        return sides.T[self._columns]


def _factored_projector(E: Any) -> Projector | None:
    """Return the projector onto the null space of E, or None if its factor would be dense.

    It solves the augmented system ``[[a I, E^H], [E, -e I]]`` by sparse LU. With a small a, that
    matrix is conditioned as E is, whereas E E^H would square the condition number, which the second
    differences of a long signal cannot afford. The shift e allows for dependent rows.
    """
    n, d = E.shape
    memory = _MEMORY_SHARE * limits.memory_share()
    if fill.study(sp.csr_array(E.T), memory).order is None and n > costs.STUDY_FILL_UP_TO_COLUMNS:
        return None
    # Rows that all end in different columns are in echelon form, and so are independent.
    independent = np.unique(E.indices[E.indptr[1:] - 1]).size == n
    a, e = _DIAGONAL_IF_INDEPENDENT if independent else _DIAGONAL_IF_DEPENDENT
    system = sp.block_array([[a * sp.eye_array(d), E.conj().T], [E, -e * sp.eye_array(n)]])
    try:
        factor = _SparseLU(system)
    except (RuntimeError, SystemError, MemoryError):
        return None

    def project(v: np.ndarray) -> np.ndarray:
        if v.dtype.kind == "c" and E.dtype.kind != "c":
            return project(v.real) + 1j * project(v.imag)
        for _ in range(_PROJECTION_PASSES):
            zeros = np.zeros((d, *v.shape[1:]), E.dtype)
            v = v - factor.solve(np.concatenate([zeros, E @ v]))[:d]
        return v

    return project


def _sampled_basis(project: Projector, d: int, least: int) -> np.ndarray | None:
    """Return an orthonormal basis of a projector's range, or None if it would be too large.

    This is the randomised range finder. The range has a dimension of at least `least`.
    """
    rng = np.random.default_rng(0)
    count = least + _OVERSAMPLING
    while d * count <= costs.NULL_BASIS_UP_TO_ENTRIES:
        basis, singular_values, _ = lapack.svd(project(rng.standard_normal((d, count))))
        rank = int(np.count_nonzero(singular_values > _LEAST_SINGULAR_VALUE))
        if rank + _OVERSAMPLING <= count:
            return basis[:, :rank]
        count *= 2
    return None


def _basis_operator(basis: Any) -> Operator | None:
    return from_matrix(_NAME, basis, 1) if basis.shape[1] else None


def _projector_operator(project: Projector, E: Any) -> Operator | None:
    d = E.shape[1]
    if np.linalg.norm(project(np.random.default_rng(0).standard_normal(d))) < _LEAST_PROJECTION:
        return None
    return OpaqueOperator(_NAME, LinearOperator((d, d), project, project, dtype=E.dtype))


def _null_space_by_lsmr(E: Any) -> Operator | None:
    return _projector_operator(lambda v: v - least_squares.solve(aslinearoperator(E), E @ v), E)


def _null_space_of_matrix(E: Any) -> Operator | None:
    """Return the null space of a CSR matrix that stores no zeros."""
    basis = _component_basis(E)
    if basis is not None:
        return _basis_operator(basis)
    E = E[np.flatnonzero(np.diff(E.indptr))]
    E = sp.csr_array(sp.diags_array(1 / norm(E, axis=1)) @ E).sorted_indices()
    n, d = E.shape
    if d > costs.SVD_NULL_SPACE_UP_TO_COLUMNS and E.nnz < _SPARSE_UP_TO_SHARE * n * d:
        worst_cost = costs.FLOP * (n + d) ** 3  # the fill-in is not known yet
        project = interruptible(lambda: _factored_projector(E), worst_cost)
        if project is not None:
            basis = _sampled_basis(project, d, max(d - n, 0))
            return _projector_operator(project, E) if basis is None else _basis_operator(basis)
    if max(n, d) * d <= costs.NULL_BASIS_UP_TO_ENTRIES:
        return _basis_operator(_svd_basis(E))
    return _null_space_by_lsmr(E)


def null_space_basis(C: Operator, zero: np.ndarray) -> Operator | None:
    """Return N whose range is {x: (C x)[zero] = 0}, or None if that space is {0}.

    N has orthonormal columns if it is stored. Otherwise it is the projector onto that space.
    """
    if C.structure.identity:
        return None if zero.all() else selection(C.shape[1], np.flatnonzero(~zero))
    pick_rows = sp.eye_array(len(zero), format="csr")[np.flatnonzero(zero)]
    entries = explicit(C)
    if isinstance(entries, LinearOperator):
        return _null_space_by_lsmr(aslinearoperator(pick_rows) @ entries)
    E = sp.csr_array(pick_rows @ entries)
    E.eliminate_zeros()
    return _null_space_of_matrix(E)
