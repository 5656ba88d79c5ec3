"""The Cholesky factor of H itself, dense or sparse.

For m < d and diagonal C^H C: the Cholesky factor of an m x m matrix.

With S the inverse of the diagonal term, H^-1 = S - S A^H (I + A S A^H)^-1 A S.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from .._kernels import vectors
from .._kernels.jit import record
from .._operators.base import Operator
from .._operators.dense import GramOperator
from .._operators.sparse import SparseOperator
from .._runtime import costs, lapack
from .._runtime.threads import interruptible
from . import base, factors
from .base import Inverse, Solver, entries_of, positive
from .fill import FillEstimate, pairs


def weighted_gram(B: Any, weights: np.ndarray) -> Any:
    """B^H diag(weights) B, sparse or dense as B is."""
    if sp.issparse(B):
        return B.conj().T @ (sp.diags_array(weights) @ B)
    scaled = B * np.sqrt(weights)[:, None]
    return lapack.product(scaled.conj().T, scaled)


def dense_forming_cost(A: Operator, C: Operator) -> float:
    return entries_of(A).B.gram_cost + (
        0 if C.structure.diagonal_gram else entries_of(C).B.gram_cost
    )


def sparse_forming_cost(A: Operator) -> float:
    return 8 * pairs(entries_of(A).B.matrix)


class DenseCholesky(Solver):
    name, factorization, holds_gram = "cholesky", "dense", True

    def __init__(self, A: Operator, C: Operator, kappa: float, forecast: FillEstimate) -> None:
        self._gram = entries_of(A).dense_gram()
        explicit = costs.READ * self._gram.size < A.cost
        super().__init__(GramOperator(A, self._gram) if explicit else A, C, kappa, forecast)
        self.exact = self.exact_when_soft = C.stored is not None
        self.apply_cost, self.build_cost = forecast.apply_cost, forecast.cost
        self.build_cost += 0 if C.structure.diagonal_gram else entries_of(C).B.gram_cost + 3e5
        B = entries_of(A).B
        self.setup_cost = 5 * A.cost + (B.gram_cost or costs.FLOP * A.shape[0] * self._gram.size)

    def inverse(self, envelope_curvature: np.ndarray) -> Inverse:
        C, weights = self.C, self.kappa * envelope_curvature
        if C.structure.diagonal_gram:
            H = self._gram.copy()
            np.fill_diagonal(H, H.diagonal() + C.gram_diagonal(weights))
        else:
            H = np.asarray(self._gram + weighted_gram(entries_of(C).B.matrix, weights))
        return factors.dense_factor(H)


class SparseCholesky(Solver):
    name, exact, exact_when_soft = "cholesky", True, True

    def __init__(self, A: Operator, C: Operator, kappa: float, forecast: FillEstimate) -> None:
        super().__init__(A, C, kappa, forecast)
        assert forecast.order is not None
        self._order, self.factorization = forecast.order, factors.backend()
        self.apply_cost, self.build_cost = forecast.apply_cost, forecast.cost
        self.setup_cost = sparse_forming_cost(A)
        B, self._means = entries_of(A)
        self._gram = interruptible(lambda: B.matrix.conj().T @ B.matrix, forecast.cost)

    def inverse(self, envelope_curvature: np.ndarray) -> Inverse:
        def build() -> Inverse:
            relaxation = weighted_gram(entries_of(self.C).B.matrix, self.kappa * envelope_curvature)
            return factors.sparse_factor(self._gram + relaxation, self._order)

        return base.centred(interruptible(build, self.build_cost), self._means)


@record
class WoodburyInverse(NamedTuple):
    A: Any
    scale: np.ndarray
    inner: Any

    def apply(self, rhs: np.ndarray) -> np.ndarray:
        out = vectors.scale_columns(rhs, self.scale)
        correction = self.A.adjoint(self.inner.apply(self.A.forward(out)))
        vectors.add(out, -1.0, vectors.scale_columns(correction, self.scale))
        return out


def outer_gram_cost(A: Operator) -> float:
    """Nominal nanoseconds to form A S A^H."""
    B = entries_of(A).B
    if B.is_sparse:
        return 2 * float((np.bincount(B.matrix.indices).astype(float) ** 2).sum())
    return (costs.FLOP * A.shape[0] + 1.0) * B.matrix.size


class Woodbury(Solver):
    name, factorization = "cholesky", "woodbury"

    def __init__(self, A: Operator, C: Operator, kappa: float, forecast: FillEstimate) -> None:
        super().__init__(A, C, kappa, forecast)
        self._B, self._means = entries_of(A)
        self._order, self.exact = forecast.order, C.stored is not None
        self.apply_cost = forecast.apply_cost + A.cost
        self._forming = outer_gram_cost(A)
        self.build_cost = forecast.cost + self._forming
        self._base: tuple[np.ndarray, np.ndarray] | None = None
        self.setup_cost = self._forming + 5 * A.cost
        if (
            not self._B.is_sparse
        ):  # later factors update the first by the few columns that come free
            self.build_cost = forecast.cost + self._forming * A.shape[0] / A.shape[1]

    def _outer_gram(self, scale: np.ndarray) -> np.ndarray:
        A = self._B.matrix
        if self._B.is_sparse:
            return SparseOperator("A", sp.diags_array(np.sqrt(scale)) @ A.conj().T, 1).dense_gram()
        if self._base is None:
            self._base = scale, weighted_gram(A.conj().T, scale)
        known, gram = self._base
        if (scale < known).any():  # subtracting could lose digits
            return weighted_gram(A.conj().T, scale)
        changed = np.flatnonzero(scale != known)
        return gram + weighted_gram(A[:, changed].conj().T, (scale - known)[changed])

    def _inner(self, scale: np.ndarray) -> Inverse:
        if self._order is not None:
            outer = weighted_gram(self._B.matrix.conj().T, scale)
            return factors.sparse_factor(outer + sp.eye_array(self.A.shape[0]), self._order)
        inner = self._outer_gram(scale)
        np.fill_diagonal(inner, inner.diagonal() + 1)
        return factors.dense_factor(inner)

    def inverse(self, envelope_curvature: np.ndarray) -> Inverse:
        # The formula subtracts nearly equal terms where the diagonal is far below A^H A.
        diagonal = self.C.gram_diagonal(self.kappa * envelope_curvature)
        scale = 1 / positive(np.maximum(diagonal, 1e-7 * self._B.norms.squared))
        inner = interruptible(lambda: self._inner(scale), self.build_cost + self._forming)
        return base.centred(WoodburyInverse(self._B, scale, inner), self._means)
