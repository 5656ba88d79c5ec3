"""Linear constraints  lower <= E x <= upper  on the unknowns of all targets."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import norm

from .._inputs import checks
from .._linalg import least_squares
from .._runtime.lazy import lazy

_CONTRADICTION = "constraints contradict each other: no x satisfies them all"
_FEASIBILITY_RTOL = 1e-11  # of the largest |x|; a smaller violation is the rounding of a solve
_LINPROG_TOL = 1e-10  # the tightest tolerance on feasibility that HiGHS accepts
_BASIS_ROUNDING = 1e-13  # in the product of a unit row with a computed orthonormal basis
_POLISH_ROUNDS = 10  # Each adds the rows that the last one violated, and one usually suffices.


class Polyhedron:
    """The set ``lower <= E x <= upper``, where x is flattened from one row for each target.

    The rows of E are scaled to unit norm, and those that constrain nothing are dropped.
    """

    def __init__(self, E: Any, lower: np.ndarray, upper: np.ndarray) -> None:
        E = sp.csr_array(E)
        lengths = norm(E, axis=1)
        is_zero = lengths == 0
        if (lower > upper).any() or (lower[is_zero] > 0).any() or (upper[is_zero] < 0).any():
            raise ValueError(_CONTRADICTION)
        kept = np.flatnonzero(~is_zero & (np.isfinite(lower) | np.isfinite(upper)))
        self.E = sp.csr_array(sp.diags_array(1 / lengths[kept]) @ E[kept]) if kept.size else E[:0]
        self.lower, self.upper = lower[kept] / lengths[kept], upper[kept] / lengths[kept]

    @lazy
    def transposed(self) -> Any:
        return sp.csr_array(self.E.T)

    def clip(self, values: np.ndarray) -> np.ndarray:
        """Return values of E x, clipped to their bounds."""
        return np.minimum(np.maximum(values, self.lower), self.upper)

    def holds(self, x: np.ndarray) -> bool:
        """Tell whether x meets the constraints, to rounding."""
        values = self.E @ x.ravel()
        return bool((abs(values - self.clip(values)) <= _FEASIBILITY_RTOL * abs(x).max()).all())

    def polish(self, x: np.ndarray, active: np.ndarray, free: np.ndarray | None) -> np.ndarray:
        """Return x with its `active` and its violated constraints exactly at their bounds.

        The correction is the one of least norm in the `free` entries, or in all if that is None.
        """
        x = x.copy()
        active = active | (self.lower == self.upper)
        columns = np.arange(x.size) if free is None else np.flatnonzero(free)
        for _ in range(_POLISH_ROUNDS):
            values = self.E @ x.ravel()
            active |= values != self.clip(values)
            is_nearer_lower = abs(values - self.lower) < abs(values - self.upper)
            bound = np.where(is_nearer_lower, self.lower, self.upper)
            rows = np.flatnonzero(active)
            x.ravel()[columns] += least_squares.solve(
                self.E[rows][:, columns], (bound - values)[rows]
            )
            if self.holds(x):
                break
        return x

    def least_l1_point(self, weights: np.ndarray) -> np.ndarray | None:
        """Return the feasible x of least weighted 1-norm ``sum(weights * |x|)``, or None.

        A price of inf holds an entry at zero.
        """
        x = np.zeros(weights.size)
        allowed = np.flatnonzero(np.isfinite(weights))
        nearest = self.clip(np.zeros(len(self.lower)))
        if not nearest.any():  # x = 0 is feasible.
            return x
        if allowed.size == 0:
            return None
        E, weights = self.E[:, allowed], weights[allowed]
        if (self.lower == self.upper).all() and not weights.any():
            x[allowed] = least_squares.solve(E, self.lower)
            return x if self.holds(x) else None
        from scipy.optimize import linprog

        # This is a linear program in the positive and negative parts of x.
        unit = abs(nearest).max()  # The solver's tolerances are absolute.
        split = sp.hstack([E, -E])
        bound = np.concatenate([self.upper, -self.lower]) / unit
        rows = np.flatnonzero(np.isfinite(bound))
        both = sp.vstack([split, -split], format="csr")[rows]
        options = {"primal_feasibility_tolerance": _LINPROG_TOL}
        found = linprog(np.tile(weights, 2), both, bound[rows], options=options)
        if found.x is None:
            return None
        x[allowed] = unit * (found.x[: allowed.size] - found.x[allowed.size :])
        return x

    def is_feasible_on(self, free: np.ndarray) -> bool:
        """Tell whether some x that is zero off the mask `free` meets the constraints."""
        return self.least_l1_point(np.where(free, 0.0, np.inf).ravel()) is not None

    def restricted(self, N: Any, scale: np.ndarray, targets: int) -> "Polyhedron":
        """Return the constraints on y, for x = N diag(scale) y in each target and orthonormal N."""
        E = sp.csr_array(self.E @ sp.block_diag([sp.csr_array(N)] * targets))
        if not sp.issparse(N):
            E.data[abs(E.data) < _BASIS_ROUNDING] = 0
        return Polyhedron(E @ sp.diags_array(np.tile(scale, targets)), self.lower, self.upper)

    def joined(self, other: "Polyhedron | None") -> "Polyhedron":
        """Return the intersection with another polyhedron, where None is the whole space."""
        if other is None:
            return self
        lower, upper = np.r_[self.lower, other.lower], np.r_[self.upper, other.upper]
        return Polyhedron(sp.vstack([self.E, other.E]), lower, upper)


def _parse_constraint(constraint: Any, d: int, k: int) -> tuple[Any, np.ndarray, np.ndarray]:
    """Return E, lower and upper of one SciPy constraint, for d columns and k targets.

    A constraint on d entries holds for each target. One on d k entries acts on the user's
    ``x.ravel()``, so its columns are put in the solver's order.
    """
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
    """Return the user's constraints, checked for form and feasibility; None if there are none."""
    listed = constraints if isinstance(constraints, list | tuple) else [constraints]
    if constraints is None or not listed:
        return None
    matrices, lowers, uppers = zip(*(_parse_constraint(each, d, k) for each in listed), strict=True)
    polyhedron = Polyhedron(sp.vstack(matrices), np.concatenate(lowers), np.concatenate(uppers))
    if not polyhedron.is_feasible_on(np.ones(d * k, bool)):
        raise ValueError(_CONTRADICTION)
    return polyhedron if polyhedron.lower.size else None
