"""Accurate solves with H: conjugate gradients, preconditioned by a solver's inverse.

With an exact factor this is iterative refinement, and ends in a step or two. Several targets
are solved as one block-diagonal system.

H for one problem: its operators, its current solver, and accurate solves with it.
"""

import threading
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np

from .._kernels import vectors
from .._kernels.jit import record
from .._operators.base import Operator
from .._runtime import costs
from .base import Solver, TooLarge
from .choice import Chooser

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


T = TypeVar("T")


class System:
    """It holds no work space, so several threads may use it at once.

    Under "auto", `solver` can change at any time: to a factor when CG drags on, and back to CG if
    that factor proves too large. Read it once for each use.
    """

    def __init__(
        self, A: Operator, C: Operator, kappa: float, linear_solver: str, targets: int
    ) -> None:
        self.A, self.C, self.kappa = A, C, kappa
        self._chooser, self._asked = Chooser(A, C, kappa, targets), linear_solver
        self._may_factor, self._reviewing = linear_solver == "auto", threading.Lock()
        try:
            self.solver = self._chooser.first(linear_solver)
        except (TooLarge, MemoryError) as error:
            self._give_up_factor(error)
        self._spent, self._next_review = 0.0, 20 * self.step_cost

    def like(self, A: Operator, kappa: float | None = None, C: Operator | None = None) -> "System":
        """The system of another A, kappa or C."""
        return System(A, C or self.C, kappa or self.kappa, self._asked, self._chooser.targets)

    @property
    def is_automatic(self) -> bool:
        """Whether the user has left the way to solve with H open."""
        return self._asked == "auto"

    @property
    def step_cost(self) -> float:
        solver = self.solver
        return self._chooser.step_cost(solver.A.cost + solver.apply_cost)

    def _give_up_factor(self, error: Exception) -> None:
        if not self.is_automatic:
            raise ValueError(
                f"linear_solver={self._asked!r} cannot handle {self.A.shape[1]:,} unknowns: "
                f"{str(error) or 'the memory ran out'}; use linear_solver='auto'"
            ) from None
        self.solver, self._may_factor = self._chooser.iterative(), False

    def with_solver(self, use: Callable[[Solver], T]) -> T:
        """`use(solver)`; if that needs too large a factor, "auto" goes on by CG for good."""
        solver = self.solver
        try:
            return use(solver)
        except (TooLarge, MemoryError) as error:
            if not solver.direct:
                raise
            self._give_up_factor(error)
        return use(self.solver)

    def record_steps(self, steps: int, steps_of_this_solve: int) -> None:
        """Count steps of CG towards a factorisation that may take its place."""
        if not self._may_factor or self.solver.direct:
            return
        self._spent += steps * self.step_cost
        due = self._spent >= self._next_review and steps_of_this_solve >= costs.FACTOR_AFTER_STEPS
        if due and self._reviewing.acquire(blocking=False):  # one thread factors, the others go on
            try:
                self._next_review = 1.3 * self._spent
                self.solver = self._chooser.upgrade(self._spent, steps_of_this_solve) or self.solver
            except (TooLarge, MemoryError):
                self._may_factor = False
            finally:
                self._reviewing.release()

    def equations(self) -> Equations:
        diagonal = self.A.norms.squared + self.kappa * self.C.norms.squared
        return self.with_solver(
            lambda solver: Equations(
                solver.A, self.C, self.kappa, solver.inverse_of_h, diagonal, False
            )
        )

    def solve(
        self, rhs: np.ndarray, tol: float = TIGHT, start: np.ndarray | None = None
    ) -> tuple[np.ndarray, bool]:
        """H^-1 rhs, and whether the tolerance was met."""
        x, total = np.zeros_like(rhs) if start is None else start.copy(), 0
        # Under "auto", CG is restarted now and then so that a factor can take over.
        for limit in (400, 4000, MOST_STEPS) if self._may_factor else (MOST_STEPS,):
            steps, met = self.equations().solve(rhs, x, tol, limit)
            total += steps
            self.record_steps(steps, total)
            if met:
                break
        return x, met
