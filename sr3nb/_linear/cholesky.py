"""The Cholesky factor of H itself, dense or sparse."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from .. import _routes
from .._host import linalg
from .._host.threads import interruptible
from .._maps.base import Map
from .._maps.dense import GramMap
from . import dense, inverses, sparse
from .base import Inverse, Solver, entries_of
from .forecast import Forecast, pairs


def weighted_gram(B: Any, weights: np.ndarray) -> Any:
    """B^H diag(weights) B, sparse or dense as B is."""
    if sp.issparse(B):
        return B.conj().T @ (sp.diags_array(weights) @ B)
    scaled = B * np.sqrt(weights)[:, None]
    return linalg.product(scaled.conj().T, scaled)


def dense_forming_cost(A: Map, C: Map) -> float:
    return entries_of(A).B.gram_cost + (
        0 if C.structure.diagonal_gram else entries_of(C).B.gram_cost
    )


def sparse_forming_cost(A: Map) -> float:
    return 8 * pairs(entries_of(A).B.matrix)


class DenseCholesky(Solver):
    name, factorization, holds_gram = "cholesky", "dense", True

    def __init__(self, A: Map, C: Map, kappa: float, forecast: Forecast) -> None:
        self._gram = entries_of(A).dense_gram()
        explicit = _routes.READ * self._gram.size < A.cost
        super().__init__(GramMap(A, self._gram) if explicit else A, C, kappa, forecast)
        self.exact = self.exact_when_soft = C.stored is not None
        self.apply_cost, self.build_cost = forecast.apply_cost, forecast.cost
        self.build_cost += 0 if C.structure.diagonal_gram else entries_of(C).B.gram_cost + 3e5
        B = entries_of(A).B
        self.setup_cost = 5 * A.cost + (B.gram_cost or _routes.FLOP * A.shape[0] * self._gram.size)

    def inverse(self, stiffness: np.ndarray) -> Inverse:
        C, weights = self.C, self.kappa * stiffness
        if C.structure.diagonal_gram:
            H = self._gram.copy()
            np.fill_diagonal(H, H.diagonal() + C.weighted_squares(weights))
        else:
            H = np.asarray(self._gram + weighted_gram(entries_of(C).B.matrix, weights))
        return dense.factor(H)


class SparseCholesky(Solver):
    name, exact, exact_when_soft = "cholesky", True, True

    def __init__(self, A: Map, C: Map, kappa: float, forecast: Forecast) -> None:
        super().__init__(A, C, kappa, forecast)
        assert forecast.order is not None
        self._order, self.factorization = forecast.order, sparse.backend()
        self.apply_cost, self.build_cost = forecast.apply_cost, forecast.cost
        self.setup_cost = sparse_forming_cost(A)
        B, self._means = entries_of(A)
        self._gram = interruptible(lambda: B.matrix.conj().T @ B.matrix, forecast.cost)

    def inverse(self, stiffness: np.ndarray) -> Inverse:
        def build() -> Inverse:
            relaxation = weighted_gram(entries_of(self.C).B.matrix, self.kappa * stiffness)
            return sparse.factor(self._gram + relaxation, self._order)

        return inverses.centred(interruptible(build, self.build_cost), self._means)
