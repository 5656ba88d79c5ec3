"""Operators derived from other operators, and an operator's entries as a matrix.

Stacks, products and subsets of columns are formed as matrices if their parts are stored, so that
they can still be factored. Otherwise they call the products of their parts.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from .._runtime import costs, lapack
from .base import Operator, StoredOperator, Structure
from .dense import DenseOperator
from .norms import Norms
from .sparse import SparseOperator

Product = Callable[[np.ndarray], np.ndarray]


def from_matrix(name: str, matrix: Any, threads: int, norms: Norms | None = None) -> StoredOperator:
    """Return the operator of a dense or sparse matrix, which error messages call `name`."""
    if sp.issparse(matrix):
        return SparseOperator(name, matrix, threads, norms=norms)
    return DenseOperator(name, matrix, threads, norms=norms)


class CompositeOperator(Operator):
    """An operator given by two functions, which are built from the products of `parts`."""

    def __init__(
        self, shape: tuple[int, int], forward: Product, adjoint: Product, parts: Sequence[Operator]
    ) -> None:
        self.shape = shape
        self._forward_product = forward
        self._adjoint_product = adjoint
        self.is_complex = any(part.is_complex for part in parts)
        self.cost = sum(part.cost for part in parts)
        self.precision = max(part.precision for part in parts)
        grids = (part.structure.grid for part in parts if part.shape[1] == shape[1])
        self.structure = Structure(
            real_linear=any(part.structure.real_linear for part in parts),
            grid=next(filter(None, grids), None),
        )

    def _forward(self, x: np.ndarray) -> np.ndarray:
        return self._forward_product(x)

    def _adjoint(self, y: np.ndarray) -> np.ndarray:
        return self._adjoint_product(y)


def stacked(name: str, parts: Sequence[Operator]) -> Operator:
    """Return the operator that has the rows of the parts, one below the other."""
    widths = sorted({part.shape[1] for part in parts})
    if len(widths) > 1:
        raise ValueError(f"the parts of {name} cannot be stacked: they have {widths} columns")
    stored = [part.stored for part in parts if part.stored]
    if len(stored) == len(parts):
        if any(part.is_sparse for part in stored):
            matrix = sp.vstack([sp.csr_array(part.matrix) for part in stored])
        else:
            matrix = np.vstack([part.matrix for part in stored])
        return from_matrix(name, matrix, stored[0].threads)
    ends = np.cumsum([part.shape[0] for part in parts], dtype=np.int64)

    def forward(x: np.ndarray) -> np.ndarray:
        return np.hstack([part.forward(x) for part in parts])

    def adjoint(y: np.ndarray) -> np.ndarray:
        pieces = map(np.ascontiguousarray, np.split(y, ends[:-1], axis=1))
        return np.sum([part.adjoint(piece) for part, piece in zip(parts, pieces, strict=True)], 0)

    return CompositeOperator((int(ends[-1]), widths[0]), forward, adjoint, parts)


def composed(A: Operator, N: Operator) -> Operator:
    """Return the product A N."""
    if A.structure.identity:
        return N
    if A.stored and N.stored:
        return from_matrix("A", lapack.product(A.stored.matrix, N.stored.matrix), A.stored.threads)
    if A.remote and N.stored and N.stored.is_sparse and not N.is_complex:
        by_columns = N.stored.matrix.tocsc()
        if (np.diff(by_columns.indptr) == 1).all():
            return A.remote.columns(by_columns.indices, by_columns.data)
    return CompositeOperator(
        (A.shape[0], N.shape[1]),
        lambda x: A.forward(N.forward(x)),
        lambda y: N.adjoint(A.adjoint(y)),
        (A, N),
    )


class _OverTheReals(Operator):
    def __init__(self, A: Operator) -> None:
        self._A = A
        self.shape = (2 * A.shape[0], A.shape[1])
        self.is_complex = False
        self.cost = A.cost
        self.precision = A.precision

    def _forward(self, x: np.ndarray) -> np.ndarray:
        return np.ascontiguousarray(self._A.forward(x.astype(complex))).view(float)

    def _adjoint(self, y: np.ndarray) -> np.ndarray:
        return self._A.adjoint(np.ascontiguousarray(y).view(complex)).real.copy()


def over_the_reals(A: Operator) -> Operator:
    """Return a complex A as a real operator on real x.

    Each row of A becomes two: its real part, and then its imaginary part.
    """
    return _OverTheReals(A)


def times_columns(matrix: Any, factors: np.ndarray) -> Any:
    """Return a dense or CSR matrix with each column times its factor. The indices are shared."""
    if not sp.issparse(matrix):
        return matrix * factors
    data = matrix.data * factors[matrix.indices]
    return sp.csr_array((data, matrix.indices, matrix.indptr), matrix.shape)


class _Diagonal(SparseOperator):
    """A real diagonal matrix. For many targets, one multiplication beats the sparse kernels."""

    def _gram(self, x: np.ndarray) -> np.ndarray:
        return x * self.norms.squared


def diagonal(entries: np.ndarray) -> SparseOperator:
    return _Diagonal("C", sp.diags_array(entries, format="csr"), 1)


def selection(size: int, chosen: np.ndarray) -> SparseOperator:
    """Return the chosen columns of the identity of this size."""
    ones = (np.ones(chosen.size), (chosen, np.arange(chosen.size)))
    return SparseOperator("the support", sp.csr_array(ones, shape=(size, chosen.size)), 1)


def stored_columns(A: StoredOperator, chosen: np.ndarray) -> StoredOperator:
    """Return the chosen columns of A, with their block of its Gram matrix if that is cached."""
    if A.is_sparse:
        return SparseOperator("A", A.matrix[:, chosen], A.threads)
    gram = A.dense_gram(chosen) if A.gram_cost == 0 else None
    return DenseOperator("A", A.matrix.take(chosen, axis=1), A.threads, gram)


# The stored copy of each matrix-free operator that has needed one, for as long as that one lives.
_COPIES: WeakKeyDictionary[Operator, Operator] = WeakKeyDictionary()


def with_stored_entries(A: Operator) -> Operator:
    """Return A with stored entries, which are taken from its products if it has none.

    Only the operator inside the wrappers for weights and centring is copied, and only once. So the
    same operator under other weights costs no further products.
    """

    def copy(B: Operator) -> Operator:
        if B.stored is None and B not in _COPIES:
            entries = np.ascontiguousarray(B.entries_from_products())
            is_full = np.count_nonzero(entries) > costs.DENSE_FROM_SHARE * entries.size
            _COPIES[B] = from_matrix("A", entries if is_full else sp.csr_array(entries), threads=1)
        return _COPIES.get(B, B)

    return A.with_columns(copy)


def _as_linear_operator(A: Operator) -> LinearOperator:
    def on_vector(product: Product) -> Product:
        return lambda v: product(np.array(v, np.result_type(v, float)).reshape(1, -1))[0]

    dtype = complex if A.is_complex else float
    return LinearOperator(A.shape, on_vector(A.forward), on_vector(A.adjoint), dtype=dtype)


def small_copy(A: Operator) -> np.ndarray | None:
    """Return the entries of an operator that is not stored, or None if they would cost too much."""
    m, d = A.shape
    few = m * d <= costs.DENSE_COPY_UP_TO_ENTRIES
    if not few or min(m, d) > costs.DENSE_COPY_UP_TO_PRODUCTS or A.structure.real_linear:
        return None
    return A.entries_from_products()


def explicit(A: Operator) -> Any:
    """Return A as a matrix if it is stored or small, and otherwise as a SciPy operator."""
    if A.stored:
        return A.stored.matrix
    copy = small_copy(A)
    return _as_linear_operator(A) if copy is None else copy


def declared_shape(operator: Any, name: str, size: int) -> tuple[int, ...] | None:
    """Return the attribute `name` of a PyLops operator, "dims" or "dimsd".

    The result is None unless that shape has several axes and `size` entries.
    """
    shape = getattr(operator, name, None)
    fits = isinstance(shape, tuple) and len(shape) > 1 and math.prod(shape) == size
    return tuple(map(int, shape or ())) if fits else None
