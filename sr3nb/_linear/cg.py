"""Accurate solves with H: conjugate gradients, preconditioned by a solver's inverse.

With an exact factor this is iterative refinement, and ends in a step or two. Several targets
are solved as one block-diagonal system.
"""

from typing import Any, NamedTuple

import numpy as np

from .._kernels import vectors
from .._kernels.jit import record

TIGHT = 1e-13
MOST_STEPS = 50_000


@record
class Equations(NamedTuple):
    """H x = rhs. `scale` is the diagonal of H; `direct` trusts the inverse as it is."""

    A: Any
    C: Any
    kappa: float
    inverse: Any
    scale: np.ndarray
    direct: bool

    def product(self, x: np.ndarray) -> np.ndarray:
        out = np.empty_like(x)
        vectors.combine(self.A.gram(x), self.kappa, self.C.gram(x), out)
        return out

    def solve(self, rhs: np.ndarray, x: np.ndarray, tol: float, limit: int) -> tuple[int, bool]:
        """Improve x in place. Return the steps taken, and whether the tolerance was met."""
        p = self.inverse.apply(rhs)
        if self.direct:
            vectors.assign(x, 1.0, p)
            return 1, True
        goal = tol * tol * vectors.dot(rhs, p)
        if goal == 0:
            vectors.assign(x, 1.0, p)
            return 0, True
        r = np.empty_like(x)
        vectors.combine(rhs, -1.0, self.product(x), r)
        p = self.inverse.apply(r)
        size = vectors.dot(r, p)
        for step in range(limit):
            if size <= goal:
                return step, True
            Hp = self.product(p)
            curvature = vectors.dot(p, Hp)
            if curvature <= 1e-15 * vectors.weighted_squares(p, self.scale):
                return step, True  # only rounding is left, along a null vector of H
            vectors.add(x, size / curvature, p)
            vectors.add(r, -size / curvature, Hp)
            h = self.inverse.apply(r)
            previous, size = size, vectors.dot(r, h)
            vectors.add(h, size / previous, p)
            p = h
        return limit, False
