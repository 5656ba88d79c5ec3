"""The Cholesky factor of H itself, dense or sparse."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from .._host.threads import interruptible
from ..operators._maps.base import Map
from ..operators._maps.dense import READ, GramMap
from . import dense, sparse
from .base import Inverse, Solver
from .forecast import Forecast


def weighted_gram(B: Any, weights: np.ndarray) -> Any:
    """B^H diag(weights) B, sparse or dense as B is."""
    if sp.issparse(B):
        return B.conj().T @ (sp.diags_array(weights) @ B)
    scaled = B * np.sqrt(weights)[:, None]
    return scaled.conj().T @ scaled


class DenseCholesky(Solver):
    name, factorization = "cholesky", "dense"

    def __init__(self, A: Map, C: Map, kappa: float, forecast: Forecast) -> None:
        self._gram = A.dense_gram()
        explicit = READ * self._gram.size < A.cost
        super().__init__(GramMap(A, self._gram) if explicit else A, C, kappa)
        self.exact = C.matrix is not None
        self.apply_cost, self.build_cost = forecast.apply_cost, forecast.cost
        self.build_cost += 0 if C.has_diagonal_gram else C.dense_gram_cost + 3e5

    def inverse(self, stiffness: np.ndarray) -> Inverse:
        C, weights = self.C, self.kappa * stiffness
        if C.has_diagonal_gram:
            H = self._gram.copy()
            np.fill_diagonal(H, H.diagonal() + C.weighted_squares(weights))
        else:
            H = np.asarray(self._gram + weighted_gram(C.matrix, weights))
        return dense.factor(H)


class SparseCholesky(Solver):
    name, exact = "cholesky", True

    def __init__(self, A: Map, C: Map, kappa: float, forecast: Forecast) -> None:
        super().__init__(A, C, kappa)
        assert forecast.order is not None
        self._order, self.factorization = forecast.order, sparse.backend()
        self.apply_cost, self.build_cost = forecast.apply_cost, forecast.cost
        self._gram = interruptible(lambda: A.matrix.conj().T @ A.matrix, forecast.cost)

    def inverse(self, stiffness: np.ndarray) -> Inverse:
        def build() -> Inverse:
            relaxation = weighted_gram(self.C.matrix, self.kappa * stiffness)
            return sparse.factor(self._gram + relaxation, self._order)

        return interruptible(build, self.build_cost)
