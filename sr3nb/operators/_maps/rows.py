"""A map with some rows set to zero."""

from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from .base import Map
from .dense import DenseMap, misfit_by_gram
from .sparse import SparseMap


class MaskedRows(Map):
    def __init__(self, A: Map, removed: np.ndarray) -> None:
        self._A, self._kept = A, ~removed
        self.shape, self.is_complex, self.cost = A.shape, A.is_complex, A.cost

    def _forward(self, x: np.ndarray) -> np.ndarray:
        return self._A.forward(x) * self._kept

    def _adjoint(self, y: np.ndarray) -> np.ndarray:
        return self._A.adjoint(y * self._kept)

    @cached_property
    def squares(self) -> np.ndarray:
        return self._A.weighted_squares(self._kept.astype(float))


class Downdated(MaskedRows):
    """For a tall dense A: its Gram matrix less that of the removed rows."""

    dense_gram_cost, offset = 0.0, None

    def __init__(self, A: Map, removed: np.ndarray) -> None:
        super().__init__(A, removed)
        self._known: tuple[Any, Any] = None, None
        rows = A.matrix[removed]
        self._gram_matrix = A.dense_gram() - rows.conj().T @ rows
        if (self.squares < 1e-3 * A.squares).any():  # the subtraction has lost digits
            rows = A.matrix[self._kept]
            self._gram_matrix = rows.conj().T @ rows

    @property
    def squares(self) -> np.ndarray:
        return self._gram_matrix.diagonal().real.copy()

    def _gram(self, x: np.ndarray) -> np.ndarray:
        return x @ self._gram_matrix.T

    def misfit(self, x: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, float]:
        if self._known[0] is not b:
            self._known = b, self.adjoint(b)
        return misfit_by_gram(self.gram(x), self._known[1], x, b)

    def dense_gram(self) -> np.ndarray:
        return self._gram_matrix

    @cached_property
    def matrix(self) -> Any:
        return self._A.matrix * self._kept[:, None]


def without_rows(A: Map, removed: np.ndarray) -> Map:
    if isinstance(A, SparseMap):
        return SparseMap("A", sp.diags_array(1.0 - removed) @ A.matrix, A.threads)
    if not isinstance(A, DenseMap):
        return MaskedRows(A, removed)
    if A.shape[0] > 3 * A.shape[1] and A.shape[1] <= 2000:
        return Downdated(A, removed)
    return DenseMap("A", A.matrix * ~removed[:, None])
