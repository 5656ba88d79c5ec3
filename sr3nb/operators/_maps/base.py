"""The interface of a linear map, and its form for the compiled loops."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from ..._kernels import dense, sparse, vectors
from ..._kernels.jit import record

IDENTITY, DENSE, GRAM, CSR = range(4)
SMALL = 2e6  # the entries up to which a dense copy does not matter


def frozen(array: np.ndarray) -> np.ndarray:
    """A read-only C-ordered view, so that writable and read-only input compile as one."""
    view = np.ascontiguousarray(array).view()
    view.flags.writeable = False
    return view


@record
class Matrix(NamedTuple):
    """A small real matrix. The kind is a field, not a type, so each loop compiles once."""

    kind: int
    n_rows: int
    n_columns: int
    entries: np.ndarray = frozen(np.empty((0, 0)))
    indptr: np.ndarray = frozen(np.empty(0, np.uint64))
    indices: np.ndarray = frozen(np.empty(0, np.uint32))
    data: np.ndarray = frozen(np.empty(0))

    def forward(self, x: np.ndarray) -> np.ndarray:
        if self.kind == IDENTITY:
            return x
        if self.kind == DENSE:
            return dense.forward(self.entries, x)
        out = np.empty((x.shape[0], self.n_rows))
        sparse.forward(self.indptr, self.indices, self.data, x, out, np.int64(0))
        return out

    def adjoint(self, y: np.ndarray) -> np.ndarray:
        if self.kind == IDENTITY:
            return y
        if self.kind == DENSE:
            return dense.adjoint(self.entries, y)
        return sparse.adjoint(self.indptr, self.indices, self.data, y, np.int64(0), self.n_columns)

    def gram(self, x: np.ndarray) -> np.ndarray:
        if self.kind == GRAM:
            return dense.forward(self.entries, x)
        return self.adjoint(self.forward(x))


class Offset(NamedTuple):
    """A^H A is `means` times its adjoint, plus a Gram matrix with the diagonal `squares`."""

    means: np.ndarray
    squares: np.ndarray

    @property
    def shares(self) -> np.ndarray:
        """The part of each column's squared norm that its mean accounts for."""
        own = abs(self.means) ** 2
        return own / np.maximum(own + self.squares, 1e-300)

    @property
    def is_dominant(self) -> bool:
        return bool(np.count_nonzero(self.shares > 0.9) > 1)

    def if_it_matters(self, m: int) -> "Offset | None":
        """After diagonal scaling, the means add an eigenvalue of about the sum of their shares.

        Chance alone gives them d / m.
        """
        large = self.shares.sum() > 5 + 3 * self.means.size / m
        return self if m > 2 and (large or self.is_dominant) else None


class Spectrum(NamedTuple):
    """The eigenvalues of A^H A on a grid, in the basis "fourier" or "cosine".

    A multiple of the identity has one value, in the basis "any".
    """

    basis: str
    values: np.ndarray


class Map(ABC):
    """A linear map that acts on each row of its argument.

    A product may return its argument, so callers do not write into the result.

    Attributes
    ----------
    cost : float
        Nominal nanoseconds for one product with A^H A. Choices compare costs, never clocks, so
        the same input takes the same route every time.
    """

    shape: tuple[int, int]
    is_complex: bool
    cost: float
    is_identity = is_sparse = False
    fused_tasks = 0  # how many, if this map takes their pairwise differences

    @abstractmethod
    def _forward(self, x: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def _adjoint(self, y: np.ndarray) -> np.ndarray: ...

    def _gram(self, x: np.ndarray) -> np.ndarray:
        return self._adjoint(self._forward(x))

    def _apply(self, product: Callable[[np.ndarray], np.ndarray], v: np.ndarray) -> np.ndarray:
        if self.is_complex:
            return product(v.astype(complex, copy=False))
        if v.dtype.kind != "c":
            return product(v)
        parts = product(np.concatenate([v.real, v.imag]))
        return parts[: len(v)] + 1j * parts[len(v) :]

    def forward(self, x: np.ndarray) -> np.ndarray:
        return self._apply(self._forward, x)

    def adjoint(self, y: np.ndarray) -> np.ndarray:
        return self._apply(self._adjoint, y)

    def gram(self, x: np.ndarray) -> np.ndarray:
        return self._apply(self._gram, x)

    def misfit(self, x: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, float]:
        """A^H (A x - b) and ||A x - b||^2."""
        residual = self.forward(x) - b if x.any() else -b
        return self.adjoint(residual), vectors.dot(residual, residual)

    def expect(self, b: np.ndarray) -> None:  # noqa: B027
        """Learn the targets, before any product."""

    def columns(self, chosen: np.ndarray) -> "Map | None":
        """The map of some columns, in increasing order, if it is cheaper than the whole."""
        return None

    def entries(self) -> Any:
        """This map as a matrix if it is one or is small, and else as an operator."""
        if self.matrix is not None:
            return self.matrix
        if self.shape[0] * self.shape[1] <= SMALL and self.shape[1] <= 2000:
            return self.forward(np.eye(self.shape[1])).T
        return self.as_operator()

    def least_squares_form(self, b: np.ndarray) -> tuple[Any, np.ndarray]:
        """A matrix or operator, and targets, that have the same ||A x - b||."""
        return self.entries(), b

    def as_operator(self) -> LinearOperator:
        def on_vector(product: Callable[[np.ndarray], np.ndarray]) -> Callable[..., np.ndarray]:
            return lambda v: product(np.array(v, np.result_type(v, float)).reshape(1, -1))[0]

        dtype = complex if self.is_complex else float
        return LinearOperator(
            self.shape, on_vector(self.forward), on_vector(self.adjoint), dtype=dtype
        )

    @property
    @abstractmethod
    def squares(self) -> np.ndarray:
        """The columns' squared norms, exact or estimated."""

    def weighted_squares(self, weights: np.ndarray) -> np.ndarray:
        """The diagonal of A^H diag(weights) A, exact or estimated."""
        return self.squares * weights.mean()

    def _means(self) -> np.ndarray:
        return self.adjoint(np.full((1, self.shape[0]), self.shape[0] ** -0.5))[0]

    @cached_property
    def offset(self) -> Offset | None:
        """The columns' means, if they matter to a preconditioner."""
        means = self._means()
        centred = np.maximum(self.squares - abs(means) ** 2, 1e-14 * self.squares)
        return Offset(means, centred).if_it_matters(self.shape[0])

    @property
    def squared_norm(self) -> float:
        """The squared Frobenius norm."""
        return float(self.squares.sum())

    @property
    def matrix(self) -> Any:
        """The entries as an array or in CSR form; None if they are not known."""
        return None

    @cached_property
    def record(self) -> Matrix | None:
        return None

    @property
    def has_diagonal_gram(self) -> bool:
        return False

    @property
    def spectrum(self) -> Spectrum | None:
        if self.has_diagonal_gram and np.ptp(self.squares) == 0:
            return Spectrum("any", np.array(self.squares[0]))
        return None

    @property
    def dense_gram_cost(self) -> float:
        return np.inf

    def dense_gram(self) -> np.ndarray:
        """A^H A, where its cost is finite. Callers do not write into it."""
        raise NotImplementedError

    @property
    def is_incoherent(self) -> bool:
        """Whether the columns are known to be nearly orthogonal."""
        return False

    def heavy_block(self, light: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
        """A few columns with squared norms above `light`, and their Gram matrix, if cheap."""
        return None


class IdentityMap(Map):
    is_identity = is_sparse = has_diagonal_gram = True
    is_complex, cost = False, 0.0

    def __init__(self, size: int) -> None:
        self.shape = (size, size)

    def _forward(self, x: np.ndarray) -> np.ndarray:
        return x

    _adjoint = forward = adjoint = gram = _forward  # type: ignore[assignment]

    @cached_property
    def squares(self) -> np.ndarray:
        return np.ones(self.shape[0])

    def weighted_squares(self, weights: np.ndarray) -> np.ndarray:
        return weights

    @cached_property
    def matrix(self) -> Any:
        return sp.eye_array(self.shape[0], format="csr")

    @cached_property
    def record(self) -> Matrix:
        return Matrix(IDENTITY, *self.shape)

    @property
    def dense_gram_cost(self) -> float:
        return float(self.shape[0]) ** 2

    def dense_gram(self) -> np.ndarray:
        return np.eye(self.shape[0])
