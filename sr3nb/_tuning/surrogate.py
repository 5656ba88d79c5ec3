"""The weighted least-squares problem that stands for another loss near a fit."""

from typing import NamedTuple

import numpy as np

from .._host import linalg
from .._linear.selection import INDEPENDENT
from .._linear.system import System
from .._maps.by_columns import Columns
from .._maps.identity import IdentityMap
from .._maps.weighting import formed
from .._solve.task import Task
from .._terms.base import Data, LinearSystem
from .._terms.least_squares import LeastSquares
from .._terms.linked import Linked

Array = np.ndarray


class Moves(NamedTuple):
    """Changes of twice the loss: the fall by each addition, the rise by each removal, and the fall
    by each swap, with a row for each column that could leave."""

    gains: Array
    costs: Array
    swaps: Array


class Surrogate:
    """At the predictions u. Its Hessian is a curvature for each row times one matrix for the
    targets, which is exact for one target. The targets are mixed to make that matrix the identity.
    """

    def __init__(self, term: Linked, u: Array) -> None:
        self._term, self._u, terms = term, u, term.at(u).terms
        bends = terms.curvatures.sum(axis=0)
        self._bends = np.where(
            term.data.all_weights > 0, np.maximum(bends, 1e-10 * bends.max() + 1e-200), 0
        )
        self._root, self._slopes = np.ones((1, 1)), terms.slopes
        if len(u) > 1:
            shared = np.zeros((len(u), len(u)))
            if terms.coupling is not None:
                shared -= terms.coupling @ terms.coupling.T
            np.fill_diagonal(shared, terms.curvatures.sum(axis=1) + 1e-200)
            sizes, mixtures = linalg.eigh(shared / shared.trace())
            mixtures, roots = mixtures.T[sizes > 1e-9], np.sqrt(sizes[sizes > 1e-9, None])
            self._root, self._slopes = mixtures * roots, mixtures / roots @ terms.slopes

    def mixed(self, rows: Array) -> Array:
        """From a row for each of the loss's targets, to one for each of these."""
        return self._root @ rows

    def system(self) -> LinearSystem:
        data, bends, roots = self._term.data, self._bends, np.sqrt(self._bends)
        fitted = self._u if data.offset is None else self._u - data.offset
        fitted = self._root @ np.where(bends > 0, fitted, 0)
        if data.fit_intercept:
            fitted -= np.einsum("ki,i->k", fitted, bends)[:, None] / bends.sum()
        b = fitted * roots - self._slopes / np.where(bends > 0, roots, np.inf)
        return LinearSystem(formed(self._term.predictor[0], bends, data.fit_intercept), b)

    def task(self) -> Task:
        A, b = self.system()
        system = System(A, IdentityMap(A.shape[1]), 1.0, "cg", len(b))
        return Task(LeastSquares(Data(A, b, (len(b),))), system, b.dtype)

    def _scale(self, A: Columns) -> Array:
        squares = A.weighted_squares(self._bends[None])[0]
        return 1 / np.sqrt(np.where(squares > 0, squares, np.inf))

    def promise(self, A: Columns) -> Array:
        """A lower bound on each column's gain."""
        return (A.adjoint(self._slopes) ** 2).sum(axis=0) * self._scale(A) ** 2

    def moves(self, A: Columns, own: Array, coefficients: Array) -> Moves:
        """For the fit with these coefficients on its `own` columns of A."""
        scale = self._scale(A)
        rows = A.gram_rows(own, self._bends) * scale * scale[own, None]
        inverse = linalg.inv(rows[:, own] + 1e-12 * np.eye(own.size))
        through, diagonal = linalg.product(inverse, rows), inverse.diagonal()
        left = 1 - np.einsum("an,an->n", rows, through)
        pulls = -A.adjoint(self._slopes) * scale
        pulls -= pulls[:, own] @ through
        effects = self._root @ coefficients / np.where(scale[own] > 0, scale[own], np.inf)
        gains, costs = (pulls**2).sum(axis=0), (effects**2).sum(axis=0) / diagonal
        shares = through / diagonal[:, None]
        swaps = gains + shares * (2 * effects.T @ pulls + through * costs[:, None])
        room = left + through * shares
        swaps = swaps / np.where(room > 100 * INDEPENDENT, room, np.inf) - costs[:, None]
        gains /= np.where(left > 100 * INDEPENDENT, left, np.inf)
        swaps[:, own], gains[own] = -np.inf, -np.inf
        return Moves(gains, costs, swaps)
