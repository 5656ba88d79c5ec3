"""Maps made from other maps, and the explicit forms of a map."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from .. import _routes
from .._host import linalg
from .._lazy import lazy
from .base import Map, Stored, Structure
from .dense import DenseMap
from .norms import Norms, Probed
from .sparse import SparseMap

Product = Callable[[np.ndarray], np.ndarray]


def from_matrix(name: str, matrix: Any, threads: int) -> Stored:
    return (SparseMap if sp.issparse(matrix) else DenseMap)(name, matrix, threads)


class Composite(Map):
    """A map given by its two products, which are made of those of the `parts`."""

    def __init__(
        self, shape: tuple[int, int], forward: Product, adjoint: Product, parts: Sequence[Map]
    ) -> None:
        self.shape, self._products = shape, (forward, adjoint)
        self.is_complex = any(part.is_complex for part in parts)
        self.cost = sum(part.cost for part in parts)
        self.precision = max(part.precision for part in parts)
        grids = (part.structure.grid for part in parts if part.shape[1] == shape[1])
        self.structure = Structure(
            real_linear=any(part.structure.real_linear for part in parts),
            grid=next(filter(None, grids), None),
        )

    def _forward(self, x: np.ndarray) -> np.ndarray:
        return self._products[0](x)

    def _adjoint(self, y: np.ndarray) -> np.ndarray:
        return self._products[1](y)

    @lazy
    def norms(self) -> Norms:
        return Probed(self)


def stacked(name: str, parts: Sequence[Map]) -> Map:
    """The rows of the parts, one below the other."""
    if len(widths := sorted({part.shape[1] for part in parts})) > 1:
        raise ValueError(f"the parts of {name} cannot be stacked: they have {widths} columns")
    stored = [part.stored for part in parts if part.stored]
    if len(stored) == len(parts):
        matrices = [part.matrix for part in stored]
        if any(part.is_sparse for part in stored):
            return SparseMap(name, sp.vstack([*map(sp.csr_array, matrices)]), stored[0].threads)
        return DenseMap(name, np.vstack(matrices), stored[0].threads)
    ends = np.cumsum([part.shape[0] for part in parts], dtype=np.int64)

    def forward(x: np.ndarray) -> np.ndarray:
        return np.hstack([part.forward(x) for part in parts])

    def adjoint(y: np.ndarray) -> np.ndarray:
        pieces = map(np.ascontiguousarray, np.split(y, ends[:-1], axis=1))
        return np.sum([part.adjoint(piece) for part, piece in zip(parts, pieces, strict=True)], 0)

    return Composite((int(ends[-1]), widths[0]), forward, adjoint, parts)


def composed(A: Map, N: Map) -> Map:
    """The map A N."""
    if A.structure.identity:
        return N
    if A.stored and N.stored:
        return from_matrix("A", linalg.product(A.stored.matrix, N.stored.matrix), A.stored.threads)
    return Composite(
        (A.shape[0], N.shape[1]),
        lambda x: A.forward(N.forward(x)),
        lambda y: N.adjoint(A.adjoint(y)),
        (A, N),
    )


def over_the_reals(A: Map) -> Map:
    """A complex map for real x, with the two parts of each row as rows of their own."""
    real = Composite(
        (2 * A.shape[0], A.shape[1]),
        lambda x: np.ascontiguousarray(A.forward(x.astype(complex))).view(float),
        lambda y: A.adjoint(np.ascontiguousarray(y).view(complex)).real.copy(),
        (A,),
    )
    real.is_complex, real.structure = False, Structure()
    return real


def selection(size: int, chosen: np.ndarray) -> SparseMap:
    """These columns of the identity."""
    ones = (np.ones(chosen.size), (chosen, np.arange(chosen.size)))
    return SparseMap("the support", sp.csr_array(ones, shape=(size, chosen.size)), 1)


def stored_columns(A: Stored, chosen: np.ndarray) -> Stored:
    if A.is_sparse:
        return SparseMap("A", A.matrix[:, chosen], A.threads)
    gram = A.dense_gram(chosen) if A.gram_cost == 0 else None
    return DenseMap("A", A.matrix.take(chosen, axis=1), A.threads, gram)


def as_operator(A: Map) -> LinearOperator:
    def on_vector(product: Product) -> Product:
        return lambda v: product(np.array(v, np.result_type(v, float)).reshape(1, -1))[0]

    dtype = complex if A.is_complex else float
    return LinearOperator(A.shape, on_vector(A.forward), on_vector(A.adjoint), dtype=dtype)


def small_copy(A: Map) -> np.ndarray | None:
    """The entries of a map that is not stored, if they are few and take few products."""
    m, d = A.shape
    few = m * d <= _routes.DENSE_COPY_UP_TO_ENTRIES
    if not few or min(m, d) > _routes.DENSE_COPY_UP_TO_PRODUCTS or A.structure.real_linear:
        return None
    return A.forward(np.eye(d)).T if d <= m else A.adjoint(np.eye(m)).conj()


def explicit(A: Map) -> Any:
    """The map as a matrix if it is one or is small, and else as an operator."""
    if A.stored:
        return A.stored.matrix
    copy = small_copy(A)
    return as_operator(A) if copy is None else copy
