"""The x for which some rows of C give zero: the space in which a refit looks."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import LinearOperator, aslinearoperator, norm, splu

from .._kernels import triangular
from .._operators.base import Operator
from .._operators.derived import OpaqueOperator, explicit, from_matrix, selection
from .._runtime import costs, lapack, limits
from .._runtime.threads import interruptible
from . import fill, least_squares

Projector = Callable[[np.ndarray], np.ndarray]
_SPARE = 8  # random directions beyond the expected dimension, which show whether there are more


def _tied_unknowns(rows: Any) -> Any:
    """The null basis of rows that each zero an unknown or equate two; None for other rows."""
    counts, starts, d = np.diff(rows.indptr), rows.indptr[:-1], rows.shape[1]
    pair = starts[counts == 2]
    if counts.max(initial=0) > 2 or (rows.data[pair] != -rows.data[pair + 1]).any():
        return None
    links = sp.coo_array((np.ones(pair.size), (rows.indices[pair], rows.indices[pair + 1])), (d, d))
    count, labels = connected_components(links, directed=False)
    weights = 1 / np.sqrt(np.bincount(labels))[labels]
    basis = sp.csc_array((weights, (np.arange(d), labels)), shape=(d, count))
    return basis[:, np.setdiff1d(np.arange(count), labels[rows.indices[starts[counts == 1]]])]


def _by_svd(rows: Any) -> np.ndarray:
    _, sizes, right = lapack.svd(lapack.triangle(rows.toarray()), full_matrices=True)
    rank = np.count_nonzero(sizes > 1e-15 * max(rows.shape) * sizes.max(initial=0))
    return right[rank:].conj().T


class _SparseLU:
    """SuperLU's factors, copied out: its own are freed only by the thread that made them."""

    def __init__(self, matrix: Any) -> None:
        lu = splu(sp.csc_matrix(matrix))
        L, U = sp.tril(lu.L, -1, format="csc"), sp.triu(lu.U, 1, format="csc")
        self._L, self._U = (
            (M.indptr.astype(np.uint64), M.indices.astype(np.uint32), M.data) for M in (L, U)
        )
        self._pivots = lu.U.diagonal()
        self._rows, self._columns = np.argsort(lu.perm_r), lu.perm_c.copy()

    def solve(self, rhs: np.ndarray) -> np.ndarray:
        """For a vector, or for each column of a matrix."""
        sides = np.ascontiguousarray(rhs[self._rows].T, self._pivots.dtype)
        for y in np.atleast_2d(sides):
            triangular.solve_lu(*self._L, *self._U, self._pivots, y)
        return sides.T[self._columns]


def _factored_projector(E: Any) -> Projector | None:
    """By a sparse factor of ``[[a I, E^H], [E, -e I]]``; None if it would be dense.

    With a small a, that matrix is conditioned as E is, where E E^H would square it: the second
    differences of a long signal need this. The shift e is for rows that may repeat each other.
    """
    (n, d), memory = E.shape, limits.memory_share() / 16
    if fill.study(sp.csr_array(E.T), memory).order is None and n > costs.STUDY_FILL_UP_TO_COLUMNS:
        return None
    independent = np.unique(E.indices[E.indptr[1:] - 1]).size == n  # each row ends elsewhere
    a, e = (1e-9, 0.0) if independent else (1e-6, 1e-14)
    system = sp.block_array([[a * sp.eye_array(d), E.conj().T], [E, -e * sp.eye_array(n)]])
    try:
        factor = _SparseLU(system)
    except (RuntimeError, SystemError, MemoryError):
        return None

    def project(v: np.ndarray) -> np.ndarray:
        if v.dtype.kind == "c" and E.dtype.kind != "c":
            return project(v.real) + 1j * project(v.imag)
        for _ in range(3):  # each pass takes off what rounding left of the last
            zeros = np.zeros((d, *v.shape[1:]), E.dtype)
            v = v - factor.solve(np.concatenate([zeros, E @ v]))[:d]
        return v

    return project


def _sampled_basis(project: Projector, d: int, least: int) -> np.ndarray | None:
    """Orthonormal columns for the range of a projector; None if they would be too many."""
    count, rng = least + _SPARE, np.random.default_rng(0)
    while d * count <= costs.NULL_BASIS_UP_TO_ENTRIES:
        basis, sizes, _ = lapack.svd(project(rng.standard_normal((d, count))))
        rank = int(np.count_nonzero(sizes > 1e-3))  # a projection of random vectors is near 1
        if rank + _SPARE <= count:
            return basis[:, :rank]
        count *= 2
    return None


def _as_operator(basis: Any) -> Operator | None:
    return from_matrix("the null space of C", basis, 1) if basis.shape[1] else None


def null_space_basis(C: Operator, zero: np.ndarray) -> Operator | None:
    """N with range {x: (C x)[zero] = 0}, or None if that is {0}.

    N has orthonormal columns if it is stored. Otherwise it is the projector onto that space.
    """
    d, project = C.shape[1], None
    if C.structure.identity:
        return None if zero.all() else selection(d, np.flatnonzero(~zero))
    chosen, entries = sp.eye_array(len(zero), format="csr")[np.flatnonzero(zero)], explicit(C)
    if isinstance(entries, LinearOperator):
        E = aslinearoperator(chosen) @ entries
    else:
        E = sp.csr_array(chosen @ entries)
        E.eliminate_zeros()
        if (basis := _tied_unknowns(E)) is not None:
            return _as_operator(basis)
        E = E[np.flatnonzero(np.diff(E.indptr))]
        E = sp.csr_array(sp.diags_array(1 / norm(E, axis=1)) @ E).sorted_indices()
        if d > costs.SVD_NULL_SPACE_UP_TO_COLUMNS and E.nnz < E.shape[0] * d / 10:
            at_worst = costs.FLOP * sum(E.shape) ** 3  # the fill is not known yet
            project = interruptible(lambda: _factored_projector(E), at_worst)
        if project is None and max(E.shape) * d <= costs.NULL_BASIS_UP_TO_ENTRIES:
            return _as_operator(_by_svd(E))
        if project and (basis := _sampled_basis(project, d, max(d - E.shape[0], 0))) is not None:
            return _as_operator(basis)

    def iterated(v: np.ndarray) -> np.ndarray:
        return v - least_squares.solve(aslinearoperator(E), E @ v)

    project = project or iterated
    if np.linalg.norm(project(np.random.default_rng(0).standard_normal(d))) < 1e-6:
        return None
    return OpaqueOperator(
        "the null space of C", LinearOperator((d, d), project, project, dtype=E.dtype)
    )
