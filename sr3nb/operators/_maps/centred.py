"""A sparse matrix less a rank-one term, which centres its columns without making it dense."""

from functools import cached_property

import numpy as np

from .base import Map
from .sparse import SparseMap


class CentredMap(Map):
    """``(I - u u^T) B`` for a real sparse B and a unit vector u."""

    is_complex, offset = False, None

    def __init__(self, B: SparseMap, u: np.ndarray) -> None:
        self._B, self._u, self._v = B, u, B.adjoint(u[None])[0]
        self.shape, self.cost = B.shape, B.cost + 2 * B.shape[1]

    @staticmethod
    def _part(rows: np.ndarray, along: np.ndarray, onto: np.ndarray) -> np.ndarray:
        return np.einsum("ij,j->i", rows, along)[:, None] * onto

    def _forward(self, x: np.ndarray) -> np.ndarray:
        return self._B.forward(x) - self._part(x, self._v, self._u)

    def _adjoint(self, y: np.ndarray) -> np.ndarray:
        return self._B.adjoint(y) - self._part(y, self._u, self._v)

    def _gram(self, x: np.ndarray) -> np.ndarray:
        return self._B.gram(x) - self._part(x, self._v, self._v)

    @cached_property
    def squares(self) -> np.ndarray:
        return np.maximum(self._B.squares - self._v**2, 0)

    @property
    def dense_gram_cost(self) -> float:
        return self._B.dense_gram_cost

    def dense_gram(self) -> np.ndarray:
        return self._B.dense_gram() - np.outer(self._v, self._v)

    def heavy_block(self, light: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
        if (heavy := self._B.heavy_block(light)) is None:
            return None
        columns, block = heavy
        return columns, block - np.outer(self._v[columns], self._v[columns])

    def columns(self, chosen: np.ndarray) -> Map:
        return CentredMap(self._B.columns(chosen), self._u)
