"""Dense matrices.

Products go through BLAS. There is one special route, the fused kernels: for a large, real,
C-ordered matrix they compute A^T (A x - b), or the columns' sums and norms, in one pass over
memory where NumPy takes two.
"""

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
from .norms import Norms, two_pass_centred_norms

# The cost of a product with A^H A, in reads of a real matrix of the same shape.
_FUSED_READS = 1.3
_REAL_READS = 2
_COMPLEX_READS = 4

_COMPLEX_GRAM_COST = 8  # times that of a real Gram matrix: 4 times the arithmetic, and no symmetry
_FIRST_ROWS = 8  # looked at before all the rest, since they rule out most matrices as diagonal


class DenseOperator(StoredOperator):
    """A dense matrix. The caller may pass `gram` = A^H A and `norms` if it knows them."""

    is_sparse = False

    def __init__(
        self,
        name: str,
        entries: np.ndarray,
        threads: int = 1,
        gram: np.ndarray | None = None,
        norms: Norms | None = None,
    ) -> None:
        fortran_order = entries.flags.f_contiguous and not entries.flags.c_contiguous
        self.matrix = entries if fortran_order else frozen(entries)
        self.shape = (entries.shape[0], entries.shape[1])
        self.is_complex = entries.dtype.kind == "c"
        self.threads = threads
        self._known_gram = gram

        fusable = not fortran_order and not self.is_complex
        self._is_fused = fusable and entries.size > costs.DENSE_KERNELS_FROM_ENTRIES
        reads = _FUSED_READS if fusable else _COMPLEX_READS if self.is_complex else _REAL_READS
        self.cost = costs.READ * entries.size * reads

        self.norms = norms or self._measure_norms()
        checks.sum_of_squares(name, self.norms.total, entries)

    def _measure_norms(self) -> Norms:
        m = self.shape[0]
        sums, squared = self._column_sums(np.ones(m))
        centred_norms = partial(two_pass_centred_norms, self.matrix, None)
        return Norms(squared, sums.conj() / m**0.5, m, centred_norms)

    def _column_sums(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the weighted sum and the weighted squared norm of each column."""
        if self._is_fused:
            return self._fused_column_sums(weights)
        A = self.matrix
        parts = [A.real, A.imag] if self.is_complex else [A]
        squared = np.sum([np.einsum("i,ij,ij->j", weights, part, part) for part in parts], axis=0)
        return np.einsum("i,ij->j", weights, A), squared

    def gram_diagonal(self, weights: np.ndarray) -> np.ndarray:
        return self._column_sums(np.ascontiguousarray(weights))[1]

    def _forward(self, x: np.ndarray) -> np.ndarray:
        return lapack.product(x, self.matrix.T)

    def _adjoint(self, y: np.ndarray) -> np.ndarray:
        return lapack.product(y.conj(), self.matrix).conj()

    def _gram(self, x: np.ndarray) -> np.ndarray:
        if self._fuses(x):
            return self._fused_gradient_and_rss(x, np.zeros((1, self.shape[0])))[0]
        return super()._gram(x)

    def gradient_and_rss(self, x: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, float]:
        if self._fuses(x):
            return self._fused_gradient_and_rss(x, b)
        return super().gradient_and_rss(x, b)

    @lazy
    def structure(self) -> Structure:
        """A^H A is diagonal if no row has more than one nonzero."""
        first_rows_then_all = (self.matrix[:_FIRST_ROWS], self.matrix)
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
        real_cost = costs.FLOP * self.matrix.size * self.shape[1]
        return _COMPLEX_GRAM_COST * real_cost if self.is_complex else real_cost

    def dense_gram(self, columns: np.ndarray | None = None) -> np.ndarray:
        if self._known_gram is None:
            self._known_gram = lapack.product(self.matrix.conj().T, self.matrix)
        return self._known_gram if columns is None else self._known_gram[np.ix_(columns, columns)]

    # Special route: fused kernels.

    def _fuses(self, x: np.ndarray) -> bool:
        """Return whether the fused kernel serves for x. It takes a single real target."""
        return self._is_fused and len(x) == 1 and x.dtype.kind == "f"

    @lazy
    def _row_slices(self) -> list[slice]:
        """The rows that each thread takes."""
        m = self.shape[0]
        count = min(self.threads, 1 + self.matrix.size // costs.DENSE_ENTRIES_PER_THREAD, m)
        edges = [m * part // count for part in range(count + 1)]
        return [slice(*pair) for pair in itertools.pairwise(edges)]

    def _fused_column_sums(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        A = self.matrix
        parts = spread(lambda rows: dense.survey(A[rows], weights[rows]), self._row_slices)
        return tuple(np.sum(parts, axis=0))

    def _fused_gradient_and_rss(self, x: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, float]:
        A = self.matrix
        parts = spread(
            lambda rows: dense.gradient_and_rss(A[rows], x[0], b[0, rows]), self._row_slices
        )
        gradients, rss = zip(*parts, strict=True)
        return np.sum(gradients, axis=0)[None], sum(rss)


class GramOperator(Operator):
    """An operator A that multiplies by A^H A with a stored `gram`, which is faster if A is tall."""

    def __init__(self, A: Operator, gram: np.ndarray) -> None:
        self._A = A
        self._matrix = gram
        self.shape = A.shape
        self.is_complex = A.is_complex
        self.cost = costs.READ * gram.size
        self.norms = A.norms

    def _forward(self, x: np.ndarray) -> np.ndarray:
        return self._A.forward(x)

    def _adjoint(self, y: np.ndarray) -> np.ndarray:
        return self._A.adjoint(y)

    def _gram(self, x: np.ndarray) -> np.ndarray:
        return lapack.product(x, self._matrix.T)

    @lazy
    def record(self) -> CompiledMatrix | None:
        """The compiled form, which supports only `gram`."""
        return None if self.is_complex else CompiledMatrix(GRAM, *self.shape, frozen(self._matrix))
