"""The preconditioner of CG: the diagonal of H, with an exact block on a few heavy columns."""

import numpy as np

from ..operators._maps.base import Map
from ..operators._maps.dense import READ
from . import dense
from .base import Inverse, Solver


class Jacobi(Solver):
    name = "cg"

    def __init__(self, A: Map, C: Map, kappa: float) -> None:
        super().__init__(A, C, kappa)
        self._heavy = A.heavy_block(10 * kappa * C.squares)
        size = self._heavy[0].size if self._heavy else 0
        self.apply_cost = 0.5 * A.shape[1] + 2 * READ * size**2
        # A fresh diagonal saves few steps, so it gets a small share of the time.
        self.build_cost = 5 * (3.0 * sum(C.shape) + C.cost + dense.factor_cost(size))

    def inverse(self, stiffness: np.ndarray) -> Inverse:
        diagonal = self.A.squares + self.kappa * self.C.weighted_squares(stiffness)
        inverse = dense.diagonal_inverse(diagonal)
        if self._heavy is None:
            return inverse
        columns, block = self._heavy
        # Freed columns can make the block singular, though their neighbours still hold them.
        least = block.diagonal().real + 1e-2 * self.kappa * self.C.squares[columns]
        L = dense.cholesky(block.copy(), np.maximum(diagonal[columns], least))
        return inverse._replace(columns=columns, L=L)
