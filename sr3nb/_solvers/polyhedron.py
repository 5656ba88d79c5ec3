"""Linear constraints  lower <= E x <= upper  on the unknowns of all targets."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import norm

from .._inputs import checks
from .._linalg import least_squares
from .._runtime.lazy import lazy

_CONTRADICTION = "constraints contradict each other: no x satisfies them all"


class Polyhedron:
    """E has rows of unit length, and acts on the solver's x (one row a target) flattened."""

    def __init__(self, E: Any, lower: np.ndarray, upper: np.ndarray) -> None:
        E = sp.csr_array(E)
        lengths = norm(E, axis=1)
        void = lengths == 0
        if (lower > upper).any() or (lower[void] > 0).any() or (upper[void] < 0).any():
            raise ValueError(_CONTRADICTION)
        kept = np.flatnonzero(~void & (np.isfinite(lower) | np.isfinite(upper)))
        self.E = sp.csr_array(sp.diags_array(1 / lengths[kept]) @ E[kept]) if kept.size else E[:0]
        self.lower, self.upper = lower[kept] / lengths[kept], upper[kept] / lengths[kept]

    @lazy
    def transposed(self) -> Any:
        return sp.csr_array(self.E.T)

    def clip(self, level: np.ndarray) -> np.ndarray:
        return np.minimum(np.maximum(level, self.lower), self.upper)

    def holds(self, x: np.ndarray) -> bool:
        level = self.E @ x.ravel()
        return bool((abs(level - self.clip(level)) <= 1e-11 * abs(x).max()).all())

    def polish(self, x: np.ndarray, active: np.ndarray, free: np.ndarray | None) -> np.ndarray:
        """The least change of the `free` entries that makes active and broken rows exact."""
        x, active = x.copy(), active | (self.lower == self.upper)
        columns = np.arange(x.size) if free is None else np.flatnonzero(free)
        for _ in range(10):
            level = self.E @ x.ravel()
            active |= level != self.clip(level)
            bound = np.where(
                abs(level - self.lower) < abs(level - self.upper), self.lower, self.upper
            )
            rows = np.flatnonzero(active)
            x.ravel()[columns] += least_squares.solve(
                self.E[rows][:, columns], (bound - level)[rows]
            )
            if self.holds(x):
                break
        return x

    def cheapest_point(self, prices: np.ndarray) -> np.ndarray | None:
        """A feasible x with the least sum of ``prices * |x|``; a price of inf forbids an entry."""
        x, allowed = np.zeros(prices.size), np.flatnonzero(np.isfinite(prices))
        nearest = self.clip(np.zeros(len(self.lower)))
        if not nearest.any() or allowed.size == 0:
            return None if nearest.any() else x
        E, prices = self.E[:, allowed], prices[allowed]
        if (self.lower == self.upper).all() and not prices.any():
            x[allowed] = least_squares.solve(E, self.lower)
            return x if self.holds(x) else None
        from scipy.optimize import linprog

        unit = abs(nearest).max()  # the solver's tolerances are absolute
        split, bound = sp.hstack([E, -E]), np.concatenate([self.upper, -self.lower]) / unit
        rows = np.flatnonzero(np.isfinite(bound))
        both = sp.vstack([split, -split], format="csr")[rows]
        options = {"primal_feasibility_tolerance": 1e-10}
        found = linprog(np.tile(prices, 2), both, bound[rows], options=options)
        if found.x is None:
            return None
        x[allowed] = unit * (found.x[: allowed.size] - found.x[allowed.size :])
        return x

    def restricted(self, N: Any, scale: np.ndarray, targets: int) -> "Polyhedron":
        """The constraints on y, for x = N diag(scale) y in each target. N is orthonormal."""
        E = sp.csr_array(self.E @ sp.block_diag([sp.csr_array(N)] * targets))
        E.data[abs(E.data) < 1e-13 * (not sp.issparse(N))] = 0  # the rounding of a computed basis
        return Polyhedron(E @ sp.diags_array(np.tile(scale, targets)), self.lower, self.upper)

    def joined(self, other: "Polyhedron | None") -> "Polyhedron":
        if other is None:
            return self
        lower, upper = np.r_[self.lower, other.lower], np.r_[self.upper, other.upper]
        return Polyhedron(sp.vstack([self.E, other.E]), lower, upper)


def _parts(constraint: Any, d: int, k: int) -> tuple[Any, np.ndarray, np.ndarray]:
    if not (hasattr(constraint, "lb") and hasattr(constraint, "ub")) or hasattr(constraint, "fun"):
        raise TypeError(
            "constraints must be a scipy.optimize.LinearConstraint or Bounds, or a list of them; "
            f"got {type(constraint).__name__}"
        )
    lower, upper = (
        checks.numeric("constraints", b).ravel() for b in (constraint.lb, constraint.ub)
    )
    E = getattr(constraint, "A", None)
    if E is None:
        E = sp.eye_array(d * k if max(lower.size, upper.size) == d * k else d)
    E = sp.csr_array(E)
    E = sp.csr_array((checks.array("constraints", E.data, real=True), E.indices, E.indptr), E.shape)
    if np.isnan(lower).any() or np.isnan(upper).any():
        raise ValueError("constraints has a bound that is NaN")
    if (lower == np.inf).any() or (upper == -np.inf).any():
        raise ValueError(_CONTRADICTION)
    if E.shape[1] not in (d, d * k) or not {lower.size, upper.size} <= {1, E.shape[0]}:
        raise ValueError(
            f"constraints has a matrix of shape {E.shape} with {lower.size} bounds; it needs "
            f"a bound for each row, and {d} columns, or {d * k} to act on x.ravel()"
        )
    lower, upper = np.broadcast_to(lower, E.shape[0]), np.broadcast_to(upper, E.shape[0])
    if E.shape[1] == d:
        return sp.block_diag([E] * k), np.tile(lower, k), np.tile(upper, k)
    return E[:, np.arange(d * k).reshape(d, k).T.ravel()], lower, upper


def as_polyhedron(constraints: Any, d: int, k: int) -> Polyhedron | None:
    """The user's constraints, checked for form and for consistency."""
    listed = constraints if isinstance(constraints, list | tuple) else [constraints]
    if constraints is None or not listed:
        return None
    matrices, lowers, uppers = zip(*(_parts(each, d, k) for each in listed), strict=True)
    polyhedron = Polyhedron(sp.vstack(matrices), np.concatenate(lowers), np.concatenate(uppers))
    if polyhedron.cheapest_point(np.zeros(d * k)) is None:
        raise ValueError(_CONTRADICTION)
    return polyhedron if polyhedron.lower.size else None
