"""The preconditioner of CG: the diagonal of H, with an exact block on a few heavy columns."""

import numpy as np

from .._kernels import vectors
from ..operators._maps.base import Map
from ..operators._maps.dense import READ
from . import dense
from .base import Inverse, Solver, positive


class DiagonalPlusMeans:
    """The inverse of a diagonal plus a rank-one term, for columns that are not centred."""

    def __init__(self, diagonal: np.ndarray, means: np.ndarray) -> None:
        self._root = 1 / np.sqrt(positive(diagonal))
        scaled = means * self._root
        squares = vectors.dot(scaled, scaled)
        self._axis, self._damping = scaled / np.sqrt(squares), 1 / (1 + squares)

    def apply(self, rhs: np.ndarray) -> np.ndarray:
        return vectors.damp_axis(rhs, self._root, self._axis, self._damping)


def simple_inverse(A: Map, relaxation: np.ndarray) -> Inverse:
    """Roughly (A^H A + diag(relaxation))^-1, from the columns' norms and means alone."""
    if A.offset is None:
        return dense.diagonal_inverse(A.squares + relaxation)
    return DiagonalPlusMeans(A.offset.squares + relaxation, A.offset.means)


def _wants_block(A: Map, relaxation: np.ndarray) -> bool:
    """Whether a few columns dwarf the rest, and matter more than the means, which a block drops."""
    giants = A.squares > 100 * np.maximum(relaxation, A.squares.mean())
    if not giants.any() or A.offset is None:
        return bool(giants.any())
    return not A.offset.is_dominant and A.offset.shares[~giants].sum() < 20


class Jacobi(Solver):
    name = "cg"

    def __init__(self, A: Map, C: Map, kappa: float) -> None:
        super().__init__(A, C, kappa)
        relaxation = kappa * C.squares
        heavy = A.heavy_block(5 * relaxation) if _wants_block(A, relaxation) else None
        columns, block = heavy or (np.empty(0, np.int64), np.empty((0, 0)))
        # The block is factored once, as for H: refreshing it costs more than it saves.
        diagonal = block.diagonal().real + relaxation[columns]
        self._columns, self._L = columns, dense.cholesky(block, diagonal) if heavy else block
        self.apply_cost = 0.5 * A.shape[1] + 2 * READ * block.size
        # A fresh diagonal saves few steps, so it gets a small share of the time.
        self.build_cost = 5 * (3.0 * sum(C.shape) + C.cost + 5e4)

    def inverse(self, stiffness: np.ndarray) -> Inverse:
        relaxation = self.kappa * self.C.weighted_squares(stiffness)
        if self._columns.size == 0:
            return simple_inverse(self.A, relaxation)
        return dense.Block(1 / positive(self.A.squares + relaxation), self._columns, self._L)
