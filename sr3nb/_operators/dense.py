"""Dense matrices."""

import itertools
from functools import partial

import numpy as np

from .._inputs import checks
from .._kernels import dense
from .._runtime import costs, lapack
from .._runtime.lazy import lazy
from .._runtime.threads import spread
from .base import Operator, StoredOperator, Structure, diagonal_structure
from .compiled import DENSE, GRAM, CompiledMatrix, frozen
from .norms import Norms, spread_of


class DenseOperator(StoredOperator):
    """`gram` is A^H A, if the caller knows it."""

    is_sparse = False

    def __init__(
        self, name: str, entries: np.ndarray, threads: int = 1, gram: np.ndarray | None = None
    ) -> None:
        by_columns = entries.flags.f_contiguous and not entries.flags.c_contiguous
        self.matrix = entries if by_columns else frozen(entries)
        self.shape, self.threads = (entries.shape[0], entries.shape[1]), threads
        self.is_complex, self._known_gram = entries.dtype.kind == "c", gram
        self._fused = not by_columns and not self.is_complex  # the kernels read it once a product
        self.cost = costs.READ * entries.size * (1.3 if self._fused else 2 + 2 * self.is_complex)
        count = min(threads, 1 + entries.size // costs.DENSE_ENTRIES_PER_THREAD, len(entries))
        edges = [len(entries) * part // count for part in range(count + 1)]
        self._parts = [slice(*pair) for pair in itertools.pairwise(edges)]
        m = len(entries)
        sums, squares = self._survey(np.ones(m))
        self.norms = Norms(squares, sums.conj() / m**0.5, m, partial(spread_of, self.matrix, None))
        checks.squares(name, self.norms.total, entries)

    def _survey(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The columns' weighted sums, and their weighted sums of squares."""
        A = self.matrix
        if self._fused and A.size > costs.DENSE_KERNELS_FROM_ENTRIES:
            parts = spread(lambda rows: dense.survey(A[rows], weights[rows]), self._parts)
            return tuple(np.sum(parts, axis=0))
        parts = [A.real, A.imag] if self.is_complex else [A]
        squares = np.sum([np.einsum("i,ij,ij->j", weights, part, part) for part in parts], axis=0)
        return np.einsum("i,ij->j", weights, A), squares

    def gram_diagonal(self, weights: np.ndarray) -> np.ndarray:
        return self._survey(np.ascontiguousarray(weights))[1]

    def _forward(self, x: np.ndarray) -> np.ndarray:
        return lapack.product(x, self.matrix.T)

    def _adjoint(self, y: np.ndarray) -> np.ndarray:
        return lapack.product(y.conj(), self.matrix).conj()

    def _reads_once(self, x: np.ndarray) -> bool:
        large = self.matrix.size > costs.DENSE_KERNELS_FROM_ENTRIES
        return self._fused and large and len(x) == 1 and x.dtype.kind == "f"

    def gradient_and_rss(self, x: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, float]:
        if not self._reads_once(x):
            return super().gradient_and_rss(x, b)
        parts = spread(lambda rows: dense.misfit(self.matrix[rows], x[0], b[0, rows]), self._parts)
        return np.sum([part[0] for part in parts], axis=0)[None], sum(part[1] for part in parts)

    def _gram(self, x: np.ndarray) -> np.ndarray:
        if not self._reads_once(x):
            return super()._gram(x)
        return self.gradient_and_rss(x, np.zeros((1, self.shape[0])))[0]

    @lazy
    def structure(self) -> Structure:
        first_rows_then_all = (self.matrix[:8], self.matrix)
        if all(np.count_nonzero(part, axis=1).max() <= 1 for part in first_rows_then_all):
            return diagonal_structure(self.norms.squared)
        return Structure()

    @lazy
    def record(self) -> CompiledMatrix | None:
        return None if self.is_complex else CompiledMatrix(DENSE, *self.shape, frozen(self.matrix))

    @property
    def gram_cost(self) -> float:
        if self._known_gram is not None:
            return 0.0
        return costs.FLOP * self.matrix.size * self.shape[1] * (1 + 7 * self.is_complex)

    def dense_gram(self, columns: np.ndarray | None = None) -> np.ndarray:
        if self._known_gram is None:
            self._known_gram = lapack.product(self.matrix.conj().T, self.matrix)
        return self._known_gram if columns is None else self._known_gram[np.ix_(columns, columns)]


class GramOperator(Operator):
    """Another map, whose products with A^H A use that matrix."""

    def __init__(self, A: Operator, gram: np.ndarray) -> None:
        self._A, self._matrix, self.norms = A, gram, A.norms
        self.shape, self.is_complex, self.cost = A.shape, A.is_complex, costs.READ * gram.size

    def _forward(self, x: np.ndarray) -> np.ndarray:
        return self._A.forward(x)

    def _adjoint(self, y: np.ndarray) -> np.ndarray:
        return self._A.adjoint(y)

    def _gram(self, x: np.ndarray) -> np.ndarray:
        return lapack.product(x, self._matrix.T)

    @lazy
    def record(self) -> CompiledMatrix | None:
        """Good for `gram` alone."""
        return None if self.is_complex else CompiledMatrix(GRAM, *self.shape, frozen(self._matrix))
