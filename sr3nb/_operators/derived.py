"""Maps made from other maps, and the explicit forms of a map.

Operators that offer nothing but their products.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from .._inputs import checks
from .._runtime import costs, lapack
from .._runtime.lazy import lazy
from .base import Operator, StoredOperator, Structure
from .dense import DenseOperator
from .norms import Norms, Probed
from .sparse import SparseOperator

Product = Callable[[np.ndarray], np.ndarray]


def from_matrix(name: str, matrix: Any, threads: int) -> StoredOperator:
    return (SparseOperator if sp.issparse(matrix) else DenseOperator)(name, matrix, threads)


class CompositeOperator(Operator):
    """A map given by its two products, which are made of those of the `parts`."""

    def __init__(
        self, shape: tuple[int, int], forward: Product, adjoint: Product, parts: Sequence[Operator]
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


def stacked(name: str, parts: Sequence[Operator]) -> Operator:
    """The rows of the parts, one below the other."""
    if len(widths := sorted({part.shape[1] for part in parts})) > 1:
        raise ValueError(f"the parts of {name} cannot be stacked: they have {widths} columns")
    stored = [part.stored for part in parts if part.stored]
    if len(stored) == len(parts):
        matrices = [part.matrix for part in stored]
        if any(part.is_sparse for part in stored):
            return SparseOperator(
                name, sp.vstack([*map(sp.csr_array, matrices)]), stored[0].threads
            )
        return DenseOperator(name, np.vstack(matrices), stored[0].threads)
    ends = np.cumsum([part.shape[0] for part in parts], dtype=np.int64)

    def forward(x: np.ndarray) -> np.ndarray:
        return np.hstack([part.forward(x) for part in parts])

    def adjoint(y: np.ndarray) -> np.ndarray:
        pieces = map(np.ascontiguousarray, np.split(y, ends[:-1], axis=1))
        return np.sum([part.adjoint(piece) for part, piece in zip(parts, pieces, strict=True)], 0)

    return CompositeOperator((int(ends[-1]), widths[0]), forward, adjoint, parts)


def composed(A: Operator, N: Operator) -> Operator:
    """The map A N."""
    if A.structure.identity:
        return N
    if A.stored and N.stored:
        return from_matrix("A", lapack.product(A.stored.matrix, N.stored.matrix), A.stored.threads)
    return CompositeOperator(
        (A.shape[0], N.shape[1]),
        lambda x: A.forward(N.forward(x)),
        lambda y: N.adjoint(A.adjoint(y)),
        (A, N),
    )


def over_the_reals(A: Operator) -> Operator:
    """A complex map for real x, with the two parts of each row as rows of their own."""
    real = CompositeOperator(
        (2 * A.shape[0], A.shape[1]),
        lambda x: np.ascontiguousarray(A.forward(x.astype(complex))).view(float),
        lambda y: A.adjoint(np.ascontiguousarray(y).view(complex)).real.copy(),
        (A,),
    )
    real.is_complex, real.structure = False, Structure()
    return real


def selection(size: int, chosen: np.ndarray) -> SparseOperator:
    """These columns of the identity."""
    ones = (np.ones(chosen.size), (chosen, np.arange(chosen.size)))
    return SparseOperator("the support", sp.csr_array(ones, shape=(size, chosen.size)), 1)


def stored_columns(A: StoredOperator, chosen: np.ndarray) -> StoredOperator:
    if A.is_sparse:
        return SparseOperator("A", A.matrix[:, chosen], A.threads)
    gram = A.dense_gram(chosen) if A.gram_cost == 0 else None
    return DenseOperator("A", A.matrix.take(chosen, axis=1), A.threads, gram)


def as_linear_operator(A: Operator) -> LinearOperator:
    def on_vector(product: Product) -> Product:
        return lambda v: product(np.array(v, np.result_type(v, float)).reshape(1, -1))[0]

    dtype = complex if A.is_complex else float
    return LinearOperator(A.shape, on_vector(A.forward), on_vector(A.adjoint), dtype=dtype)


def small_copy(A: Operator) -> np.ndarray | None:
    """The entries of a map that is not stored, if they are few and take few products."""
    m, d = A.shape
    few = m * d <= costs.DENSE_COPY_UP_TO_ENTRIES
    if not few or min(m, d) > costs.DENSE_COPY_UP_TO_PRODUCTS or A.structure.real_linear:
        return None
    return A.forward(np.eye(d)).T if d <= m else A.adjoint(np.eye(m)).conj()


def explicit(A: Operator) -> Any:
    """The map as a matrix if it is one or is small, and else as an operator."""
    if A.stored:
        return A.stored.matrix
    copy = small_copy(A)
    return as_linear_operator(A) if copy is None else copy


def declared_shape(operator: Any, name: str, size: int) -> tuple[int, ...] | None:
    """PyLops' `dims` or `dimsd`, if it has several axes and fits."""
    shape = getattr(operator, name, None)
    fits = isinstance(shape, tuple) and len(shape) > 1 and math.prod(shape) == size
    return tuple(map(int, shape or ())) if fits else None


class OpaqueOperator(Operator):
    """A SciPy or PyLops operator. It is only ever given single vectors of its own kind."""

    def __init__(self, name: str, operator: Any) -> None:
        self._name, self._operator = name, operator
        self.shape = (int(operator.shape[0]), int(operator.shape[1]))
        self.is_complex = np.dtype(getattr(operator, "dtype", None)).kind == "c"
        self.cost = costs.OPERATOR_ENTRY * sum(self.shape) + costs.PYTHON_CALL
        self.structure = Structure()
        self._examine()

    def _product(self, method: str, vector: np.ndarray, length: int) -> np.ndarray:
        name = f"the output of {self._name}.{method}"
        product = checks.array(name, getattr(self._operator, method)(vector.copy()))
        if product.size != length:
            raise ValueError(f"{name} has {product.size} entries instead of {length}")
        if product.dtype.kind == "c" and not self.is_complex:
            if abs(product.imag).max() > 1e-10 * abs(product.real).max():
                raise TypeError(f"{name} is complex, but the dtype of {self._name} is real")
            product = product.real
        return product.ravel()

    def _forward(self, x: np.ndarray) -> np.ndarray:
        given = x.real if self.structure.real_domain else x
        return np.array([self._product("matvec", row, self.shape[0]) for row in given], x.dtype)

    def _adjoint(self, y: np.ndarray) -> np.ndarray:
        return np.array([self._product("rmatvec", row, self.shape[1]) for row in y], y.dtype)

    def _examine(self) -> None:
        """Test the adjoint with one pair of products, which also show the operator's kind."""
        rng, name = np.random.default_rng(0), self._name
        unit = np.array([1, 1j]) if self.is_complex else np.ones(1)
        y, x = ((unit @ rng.standard_normal((unit.size, n)))[None] for n in self.shape)
        try:
            back = self._adjoint(y)
        except (NotImplementedError, AttributeError) as error:
            self._forward(x)  # a fault here would be the greater one
            raise TypeError(f"{name} has no adjoint: give it an rmatvec") from error
        real_domain = self.is_complex and bool(back.real.any()) and not back.imag.any()
        declared = self.is_complex and not getattr(self._operator, "clinear", True)
        grid = declared_shape(self._operator, "dims", self.shape[1])
        self.structure = Structure(
            real_linear=real_domain or declared, real_domain=real_domain, grid=grid
        )
        image = self._forward(x)
        left, right = np.vdot(y, image), np.vdot(back, x.real if real_domain else x)
        mismatch = abs((left - right).real if self.structure.real_linear else left - right)
        # Either side has about the size of these norms; the slack allows for single precision.
        size = np.linalg.norm(image) + np.linalg.norm(back)
        if mismatch > 1e-5 * size:
            raise ValueError(
                f"{name}.rmatvec is not the adjoint (conjugate transpose) of its matvec: "
                f"<y, {name} x> = {left:.6g}, but <{name}^H y, x> = {right:.6g}"
            )
        # The declared dtype says little, since NumPy promotes a float32 matrix times our vector.
        if mismatch > 1e-11 * size:
            self.precision = float(np.finfo(np.float32).eps)

    @lazy
    def norms(self) -> Norms:
        return Probed(self)
