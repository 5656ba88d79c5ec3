"""Dense Cholesky factors, by LAPACK."""

from typing import NamedTuple

import numpy as np

from .. import _routes
from .._host import linalg
from .._kernels import triangular, vectors
from .._kernels.jit import record
from .base import LEAST_PIVOT, SHIFTS, positive


@record
class Block(NamedTuple):
    """A Cholesky factor on some columns, and the diagonal `scale` on the others."""

    scale: np.ndarray
    columns: np.ndarray
    L: np.ndarray

    def apply(self, rhs: np.ndarray) -> np.ndarray:
        out = vectors.scale_columns(rhs, self.scale)
        if self.columns.size:
            triangular.solve_dense(self.L, self.columns, rhs, out)
        return out


def diagonal_inverse(diagonal: np.ndarray) -> Block:
    return Block(1 / positive(diagonal), np.empty(0, np.int64), np.empty((0, 0)))


def factor_cost(size: int) -> float:
    return 1.2 * _routes.FLOP * size**3 + 3.0 * size**2 + 5e4


def cholesky(matrix: np.ndarray, diagonal: np.ndarray) -> np.ndarray:
    """The lower factor of `matrix` with this diagonal, shifted if need be. Overwrites it."""
    diagonal = positive(diagonal)
    for shift in SHIFTS:
        np.fill_diagonal(matrix, diagonal * (1 + shift))
        try:
            L = linalg.cholesky(matrix)
        except np.linalg.LinAlgError:
            continue
        if (L.diagonal().real ** 2 > LEAST_PIVOT * diagonal).all():
            return L
    raise np.linalg.LinAlgError("H has no Cholesky factor; use linear_solver='cg'")


def factor(matrix: np.ndarray) -> Block:
    size = len(matrix)
    return Block(np.ones(size), np.arange(size), cholesky(matrix, matrix.diagonal().real.copy()))
