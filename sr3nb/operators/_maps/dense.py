"""Dense matrices, on BLAS."""

from functools import cached_property
from typing import Any

import numpy as np

from ... import _checks
from ...kernels.threads import interruptible
from .base import DENSE, GRAM, Map, Matrix, frozen

FLOP = 0.01  # nominal nanoseconds in a matrix product
READ = 0.12  # and for reading an entry


class DenseMap(Map):
    def __init__(self, name: str, entries: np.ndarray) -> None:
        self._entries = entries if entries.flags.f_contiguous else np.ascontiguousarray(entries)
        self.shape = (entries.shape[0], entries.shape[1])
        self.is_complex = entries.dtype.kind == "c"
        self.cost = 2 * READ * entries.size * (1 + self.is_complex)
        self._gram_matrix: np.ndarray | None = None
        _checks.squares(name, self.squared_norm, entries)

    def _forward(self, x: np.ndarray) -> np.ndarray:
        return x @ self._entries.T

    def _adjoint(self, y: np.ndarray) -> np.ndarray:
        return (y.conj() @ self._entries).conj()

    @cached_property
    def squares(self) -> np.ndarray:
        parts = [self._entries.real, self._entries.imag] if self.is_complex else [self._entries]
        return np.sum([np.einsum("ij,ij->j", part, part) for part in parts], axis=0)

    def weighted_squares(self, weights: np.ndarray) -> np.ndarray:
        return np.einsum("i,ij,ij->j", weights, self._entries.conj(), self._entries).real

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
