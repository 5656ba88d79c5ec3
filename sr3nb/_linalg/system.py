"""`System`: the matrix H of one problem, its current solver, and accurate solves with it.

A solve runs conjugate gradients (CG), preconditioned by the solver's inverse. With an exact factor
this is iterative refinement, and ends in a step or two. Several targets are solved as one
block-diagonal system.
"""

import threading
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np

from .._kernels import vectors
from .._kernels.jit import record
from .._operators.base import Operator
from .._runtime import costs
from .base import FactorTooLarge, Solver
from .choice import SolverChooser

TIGHTEST_TOL = 1e-13  # the smallest relative residual that CG can be relied on to reach
_MOST_STEPS = 50_000  # of CG, after which a solve reports failure
_RESTART_STEPS = (400, 4000)  # under "auto", CG restarts after these so that a factor can take over
_NULL_CURVATURE = 1e-15  # as a share of p^H diag(H) p; a smaller p^H H p is rounding

# A review of the choice of solver has a cost of its own. So the first comes after this many steps
# of CG, and each later one when CG's total cost has grown by this factor.
_FIRST_REVIEW_STEPS = 20
_REVIEW_GROWTH = 1.3


@record
class Equations(NamedTuple):
    """The equations H x = rhs, in a form that runs both in Python and in compiled loops.

    `inverse` is the preconditioner, and `scale` is the diagonal of H. With `direct`, the inverse is
    trusted to be exact, and `solve` applies it once without refinement.
    """

    A: Any
    C: Any
    kappa: float
    inverse: Any
    scale: np.ndarray
    direct: bool

    def product(self, x: np.ndarray) -> np.ndarray:
        """Return H x."""
        out = np.empty_like(x)
        vectors.combine(self.A.gram(x), self.kappa, self.C.gram(x), out)
        return out

    def solve(self, rhs: np.ndarray, x: np.ndarray, tol: float, limit: int) -> tuple[int, bool]:
        """Improve x in place by at most `limit` steps of preconditioned CG.

        Return the steps taken, and whether the residual fell to `tol` times `rhs`. Those two are
        compared in the preconditioner's norm, in which `rho` is the squared residual.
        """
        p = self.inverse.apply(rhs)
        if self.direct:
            vectors.assign(x, 1.0, p)
            return 1, True
        threshold = tol * tol * vectors.dot(rhs, p)
        if threshold == 0:
            vectors.assign(x, 1.0, p)
            return 0, True
        r = np.empty_like(x)
        vectors.combine(rhs, -1.0, self.product(x), r)
        p = self.inverse.apply(r)
        rho = vectors.dot(r, p)
        for step in range(limit):
            if rho <= threshold:
                return step, True
            Hp = self.product(p)
            curvature = vectors.dot(p, Hp)
            if curvature <= _NULL_CURVATURE * vectors.weighted_squares(p, self.scale):
                return step, True  # only rounding is left, along a null vector of H
            vectors.add(x, rho / curvature, p)
            vectors.add(r, -rho / curvature, Hp)
            h = self.inverse.apply(r)
            previous = rho
            rho = vectors.dot(r, h)
            vectors.add(h, rho / previous, p)
            p = h
        return limit, False


T = TypeVar("T")


class System:
    """The matrix H = A^H A + kappa C^H C, with the solver that is currently chosen for it.

    A system holds no work space, so several threads may use it at once. Under "auto", `solver` can
    change at any time: to a factor when CG is slow, and back to CG if that factor proves too large.
    So read `solver` once for each use.

    `may_copy` lets a matrix-free A be stored so that it can be factored. `one_solve` says that the
    system may serve only one solve, and is not passed on by `like`.

    Attributes
    ----------
    provisional : bool
        Whether CG was chosen only because the caller expects `one_solve`. For more solves, `like`
        gives a system that chooses again.
    """

    def __init__(
        self,
        A: Operator,
        C: Operator,
        kappa: float,
        linear_solver: str,
        targets: int,
        may_copy: bool = False,
        one_solve: bool = False,
    ) -> None:
        self.A = A
        self.C = C
        self.kappa = kappa
        self._linear_solver = linear_solver
        self._chooser = SolverChooser(A, C, kappa, targets, may_copy)
        self._may_factor = linear_solver == "auto"
        self._reviewing = threading.Lock()
        self.provisional = one_solve and self.is_automatic and self._chooser.suits_one_solve_by_cg()
        try:
            self.solver = self._chooser.first("cg" if self.provisional else linear_solver)
        except (FactorTooLarge, MemoryError) as error:
            self._give_up_factor(error)
        self._spent = 0.0  # nominal nanoseconds of CG
        self._next_review = _FIRST_REVIEW_STEPS * self.step_cost

    def like(
        self,
        A: Operator,
        kappa: float | None = None,
        C: Operator | None = None,
        targets: int | None = None,
    ) -> "System":
        """Return a system with the same options for another A, and perhaps other arguments."""
        options = self._linear_solver, targets or self._chooser.targets, self._chooser.may_copy
        return System(A, C or self.C, kappa or self.kappa, *options)

    @property
    def is_automatic(self) -> bool:
        """Whether the user has left the choice of solver open."""
        return self._linear_solver == "auto"

    @property
    def step_cost(self) -> float:
        """Nominal nanoseconds for one step with the current solver."""
        solver = self.solver
        return self._chooser.step_cost(solver.A.cost + solver.apply_cost)

    def _give_up_factor(self, error: Exception) -> None:
        """Switch to CG for good, or raise an error if the user named this solver."""
        if not self.is_automatic:
            raise ValueError(
                f"linear_solver={self._linear_solver!r} cannot handle {self.A.shape[1]:,} "
                f"unknowns: {str(error) or 'the memory ran out'}; use linear_solver='auto'"
            ) from None
        self.solver = self._chooser.iterative()
        self._may_factor = False

    def with_solver(self, use: Callable[[Solver], T]) -> T:
        """Return ``use(solver)``. If a factor proves too large, give it up and try again."""
        solver = self.solver
        try:
            return use(solver)
        except (FactorTooLarge, MemoryError) as error:
            if not solver.direct:
                raise
            self._give_up_factor(error)
        return use(self.solver)

    def record_steps(self, steps: int, steps_of_this_solve: int) -> None:
        """Add steps of CG to its total cost, and switch to a factorisation if one now pays."""
        if not self._may_factor or self.solver.direct:
            return
        self._spent += steps * self.step_cost
        due = self._spent >= self._next_review and steps_of_this_solve >= costs.FACTOR_AFTER_STEPS
        if due and self._reviewing.acquire(blocking=False):  # one thread factors, the others go on
            try:
                self._next_review = _REVIEW_GROWTH * self._spent
                self.solver = self._chooser.upgrade(self._spent, steps_of_this_solve) or self.solver
            except (FactorTooLarge, MemoryError):
                self._may_factor = False
            finally:
                self._reviewing.release()

    def equations(self) -> Equations:
        """Return the equations, preconditioned by the current solver."""
        diagonal = self.A.norms.squared + self.kappa * self.C.norms.squared
        return self.with_solver(
            lambda solver: Equations(
                solver.A, self.C, self.kappa, solver.inverse_of_h, diagonal, direct=False
            )
        )

    def solve(
        self, rhs: np.ndarray, tol: float = TIGHTEST_TOL, start: np.ndarray | None = None
    ) -> tuple[np.ndarray, bool]:
        """Return H^-1 rhs, and whether the tolerance was met."""
        x = np.zeros_like(rhs) if start is None else start.copy()
        total = 0
        restarts = _RESTART_STEPS if self._may_factor else ()
        for limit in (*restarts, _MOST_STEPS):
            steps, met = self.equations().solve(rhs, x, tol, limit)
            total += steps
            self.record_steps(steps, total)
            if met:
                break
        return x, met
