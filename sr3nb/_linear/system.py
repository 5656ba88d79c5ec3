"""H for one problem: its operators, its current solver, and accurate solves with it."""

import numpy as np

from ..operators._maps.base import Map
from .cg import MOST_STEPS, TIGHT, Equations
from .choice import Chooser


class System:
    """Holds no work space, so several threads may use it at once."""

    def __init__(self, A: Map, C: Map, kappa: float, linear_solver: str, targets: int) -> None:
        self.A, self.C, self.kappa = A, C, kappa
        self.options = linear_solver, targets
        self._chooser = Chooser(A, C, kappa, targets)
        self.solver = self._chooser.first(linear_solver)
        self._automatic = linear_solver == "auto"
        self._spent = 0.0
        self._next_review = 20 * self.step_cost

    @property
    def step_cost(self) -> float:
        return self._chooser.step_cost(self.solver.A.cost + self.solver.apply_cost)

    def charge(self, steps: int, steps_of_this_solve: int) -> None:
        """Count steps of CG towards a factorisation that may take its place."""
        if not self._automatic or self.solver.name != "cg":
            return
        self._spent += steps * self.step_cost
        if self._spent >= self._next_review and steps_of_this_solve >= 30:
            self._next_review = 1.3 * self._spent
            self.solver = self._chooser.upgrade(self._spent, steps_of_this_solve) or self.solver

    def equations(self) -> Equations:
        solver = self.solver
        diagonal = self.A.squares + self.kappa * self.C.squares
        return Equations(solver.A, self.C, self.kappa, solver.inverse_of_h, diagonal, False)

    def solve(
        self, rhs: np.ndarray, tol: float = TIGHT, start: np.ndarray | None = None
    ) -> tuple[np.ndarray, bool]:
        """H^-1 rhs, and whether the tolerance was met."""
        x, total = np.zeros_like(rhs) if start is None else start.copy(), 0
        # Under "auto", CG is restarted now and then so that a factor can take over.
        for limit in (400, 4000, MOST_STEPS) if self._automatic else (MOST_STEPS,):
            steps, met = self.equations().solve(rhs, x, tol, limit)
            total += steps
            self.charge(steps, total)
            if met:
                break
        return x, met
