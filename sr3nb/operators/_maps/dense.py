"""Dense matrices."""

import itertools
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import get_lapack_funcs

from ... import _checks
from ..._host.threads import interruptible, spread
from ..._kernels import dense, vectors
from .base import DENSE, GRAM, Map, Matrix, frozen

FLOP = 0.01  # nominal nanoseconds in a matrix product
READ = 0.12  # and for reading an entry


class DenseMap(Map):
    def __init__(self, name: str, entries: np.ndarray, threads: int = 1) -> None:
        by_columns = entries.flags.f_contiguous and not entries.flags.c_contiguous
        self._entries = entries if by_columns else frozen(entries)
        self.shape, self.threads = (entries.shape[0], entries.shape[1]), threads
        self.is_complex = entries.dtype.kind == "c"
        self._fused = not by_columns and not self.is_complex
        self.cost = READ * entries.size * (1.3 if self._fused else 2 + 2 * self.is_complex)
        edges = np.linspace(
            0, len(entries), 1 + min(threads, 1 + entries.size // 2_000_000), dtype=int
        )
        self._parts = [slice(*pair) for pair in itertools.pairwise(edges)]
        self._gram_matrix: np.ndarray | None = None
        _checks.squares(name, self.squared_norm, entries)

    def misfit(self, x: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, float]:
        if not self._fused or len(x) > 1 or x.dtype.kind == "c":
            return super().misfit(x, b)
        parts = spread(
            lambda rows: dense.misfit(self._entries[rows], x[0], b[0, rows]), self._parts
        )
        return np.sum([part[0] for part in parts], axis=0)[None], sum(part[1] for part in parts)

    def _gram(self, x: np.ndarray) -> np.ndarray:
        if not self._fused or len(x) > 1:
            return super()._gram(x)
        return self.misfit(x, np.zeros((1, self.shape[0])))[0]

    @cached_property
    def _survey(self) -> np.ndarray:
        return np.sum(spread(lambda rows: dense.survey(self._entries[rows]), self._parts), axis=0)

    def _means(self) -> np.ndarray:
        return self._survey[0] / self.shape[0] ** 0.5 if self._fused else super()._means()

    @property
    def is_incoherent(self) -> bool:
        """Judged from a few runs of neighbouring columns, on a sample of the rows."""
        m, d = self.shape
        if m < 4 * d or d < 64:
            return False
        columns = (np.linspace(0, d - 8, 4, dtype=int)[:, None] + np.arange(8)).ravel()
        sample = self._entries[:: 1 + m // 2000][:, columns]
        sample = sample / np.maximum(np.linalg.norm(sample, axis=0), 1e-300)
        overlap = abs(np.einsum("ij,ik->jk", sample.conj(), sample))[np.triu_indices(32, 1)] ** 2
        return bool(d * (overlap.mean() - 1 / len(sample)) < 0.2)

    def _forward(self, x: np.ndarray) -> np.ndarray:
        return x @ self._entries.T

    def _adjoint(self, y: np.ndarray) -> np.ndarray:
        return (y.conj() @ self._entries).conj()

    @cached_property
    def squares(self) -> np.ndarray:
        if self._fused:
            return self._survey[1]
        parts = [self._entries.real, self._entries.imag] if self.is_complex else [self._entries]
        return np.sum([np.einsum("ij,ij->j", part, part) for part in parts], axis=0)

    def weighted_squares(self, weights: np.ndarray) -> np.ndarray:
        return np.einsum("i,ij,ij->j", weights, self._entries.conj(), self._entries).real

    def columns(self, chosen: np.ndarray) -> "DenseMap":
        part = DenseMap("A", self._entries.take(chosen, axis=1), self.threads)
        if self._gram_matrix is not None:
            part._gram_matrix = self._gram_matrix[np.ix_(chosen, chosen)]
        return part

    @property
    def matrix(self) -> Any:
        return self._entries

    @cached_property
    def record(self) -> Matrix | None:
        return None if self.is_complex else Matrix(DENSE, *self.shape, frozen(self._entries))

    @cached_property
    def has_diagonal_gram(self) -> bool:
        parts = (self._entries[:8], self._entries)
        return all(np.count_nonzero(part, axis=1).max() <= 1 for part in parts)

    @property
    def dense_gram_cost(self) -> float:
        if self._gram_matrix is not None:
            return 0.0
        return FLOP * self._entries.size * self.shape[1] * (1 + 7 * self.is_complex)

    def dense_gram(self) -> np.ndarray:
        if self._gram_matrix is None:
            A = self._entries
            self._gram_matrix = interruptible(lambda: A.conj().T @ A, self.dense_gram_cost)
        return self._gram_matrix


class GramMap(Map):
    """Another map, whose products with A^H A use that matrix."""

    def __init__(self, A: Map, gram: np.ndarray) -> None:
        self._A, self._matrix = A, gram
        self.shape, self.is_complex, self.cost = A.shape, A.is_complex, READ * gram.size

    def _forward(self, x: np.ndarray) -> np.ndarray:
        return self._A.forward(x)

    def _adjoint(self, y: np.ndarray) -> np.ndarray:
        return self._A.adjoint(y)

    def _gram(self, x: np.ndarray) -> np.ndarray:
        return x @ self._matrix.T

    @property
    def squares(self) -> np.ndarray:
        return self._A.squares

    @cached_property
    def record(self) -> Matrix | None:
        """Good for `gram` alone."""
        return None if self.is_complex else Matrix(GRAM, *self.shape, frozen(self._matrix))


def misfit_by_gram(
    image: np.ndarray, correlation: np.ndarray, x: np.ndarray, b: np.ndarray
) -> tuple[np.ndarray, float]:
    """`Map.misfit` from A^H A x and A^H b. The squares are exact to about 1e-16 ||b||^2."""
    gradient = image - correlation
    return gradient, max(vectors.dot(b, b) + vectors.dot(x, gradient - correlation), 0.0)


def _pivoted_cholesky(gram: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """R and an order with gram[order][:, order] = R^H R, for a unit diagonal.

    NumPy goes first: SciPy has a BLAS of its own, whose threads would compete with NumPy's.
    """
    with suppress(np.linalg.LinAlgError):
        L = np.linalg.cholesky(gram)
        if L.diagonal().real.min() > 1e-4:
            return L.conj().T, np.arange(len(gram))
    factor, order, rank, _ = get_lapack_funcs("pstrf", [gram])(gram, tol=1e-14)
    return np.triu(factor[:rank]), order - 1


def equivalent_problem(
    gram: np.ndarray, correlation: np.ndarray, b: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """A and b with at most d + 1 rows and the same ||A x - b||, from A^H A and A^H b.

    Directions that the Gram matrix holds only to rounding are dropped.
    """
    lengths = np.sqrt(gram.diagonal().real)
    scale = 1 / np.where(lengths > 0, lengths, 1)
    R, order = _pivoted_cholesky(gram * scale * scale[:, None])
    rank = len(R)
    A = np.zeros((rank + 1, len(gram)), gram.dtype)
    A[:rank, order] = R * lengths[order]
    fitted = np.linalg.solve(R[:, :rank].conj().T, (correlation * scale)[:, order[:rank]].T).T
    rest = (abs(b) ** 2).sum(axis=1) - (abs(fitted) ** 2).sum(axis=1)
    return A, np.column_stack([fitted, np.sqrt(np.maximum(rest, 0))])
