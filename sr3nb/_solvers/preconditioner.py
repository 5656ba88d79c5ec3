"""A model of the loss's Hessian that follows the curvature of each row.

The preconditioner of the loop in x, which follows the support as it settles.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from .._kernels import vectors
from .._linalg.base import Inverse, PerTarget, Scaled, Solver
from .._linalg.jacobi import simple_inverse
from .._losses.base import LossState
from .._operators.base import Operator
from .._runtime import costs
from .task import Task

_DRIFT = 2.0  # the factor by which a row's curvature may differ from its model
_DRIFTED_SHARE = 0.1  # of the rows, or of their curvature, that may differ by more
_LEAST_SHARE = 1e-12  # of the mean curvature; a row is credited with it so that H stays regular


class Part(NamedTuple):
    """One target's Hessian is about ``factor * A^H A``."""

    A: Operator
    factor: float


def _has_drifted(now: np.ndarray, model: np.ndarray) -> bool:
    off = (now > _DRIFT * model) | (model > _DRIFT * now)
    if np.count_nonzero(off) > _DRIFTED_SHARE * np.count_nonzero(model):
        return True
    return bool(((now + model) * off).sum() > _DRIFTED_SHARE * 2 * now.sum())


class Curvature:
    """It starts from the term's design, and reweighs the rows of A as often as that pays.

    In between, one factor for each target follows the mean curvature.
    """

    def __init__(self, task: Task) -> None:
        self._task, self.age = task, 0
        self._rows: np.ndarray | None = None
        self._operators: list[Operator] = [task.system.A] * task.targets
        self._solvers: tuple[Solver, list[Solver]] | None = None

    def _is_affordable(self) -> bool:
        """Whether the steps since the last reweighing have cost twice as much as another would."""
        system, targets = self._task.system, self._task.targets
        step = system.step_cost + targets * costs.LOSS_ENTRY * system.A.shape[0]
        return self.age * (step + 5 * costs.PYTHON_CALL) >= 2 * targets * system.solver.setup_cost

    def parts(self, fit: LossState, at_any_cost: bool = False) -> list[Part]:
        now = np.asarray(fit.curvature())
        if now.ndim == 0:
            return [Part(A, float(now)) for A in self._operators]
        weights = self._task.loss.data.all_weights
        means = np.maximum(now.sum(axis=1, keepdims=True) / weights.sum(), 1e-100)
        now = np.maximum(now / means, _LEAST_SHARE * weights)  # its mean is now that of the weights
        model = np.broadcast_to(weights, now.shape) if self._rows is None else self._rows
        if (at_any_cost or self._is_affordable()) and _has_drifted(now, model):
            self._rows, self._solvers, self.age = now, None, 0
            self._operators = [self._task.loss.curved(row) for row in now]
        return [Part(A, float(mean)) for A, mean in zip(self._operators, means[:, 0], strict=True)]

    def solvers(self, solver: Solver) -> list[Solver]:
        """The system's solver, rebuilt for each of the last `parts`."""
        if self._rows is None:
            return [solver] * len(self._operators)
        if self._solvers is None or self._solvers[0] is not solver:
            self._solvers = solver, [solver.rebuilt(A) for A in self._operators]
        return self._solvers[1]


_RIGID = 1e8  # times its own curvature: the stiffness of an unknown that may not move


class Preconditioner:
    """Approximates the inverse of ``Hessian of the loss + kappa C^H diag(stiffness) C``.

    The stiffness is 1 where the prox holds an entry at zero, as in H, and less where it lets go.
    For the 1-norm the true value there is 0; the penalty's secant is a safer one. With a factor of
    that matrix, a step of the loop is a damped Newton step.

    Attributes
    ----------
    solver : Solver
        The one behind the last inverse.
    damping : float
        Multiplies the stiffness of the entries that are let go: 1 is safe, and 0 is Newton's.
    is_flat : bool
        Whether their true stiffness is known to be zero, so that a factor can start well below.
    """

    def __init__(self, task: Task) -> None:
        self._task, self.solver = task, task.system.solver
        self._curvature = Curvature(task)
        self._last: np.ndarray | None = None
        self._age, self.damping, self.is_flat = 0, 1.0, False

    @property
    def is_newton(self) -> bool:
        """Whether factors are exact and so cheap that there is a new one every few steps."""
        return self.solver.exact and self._task.system.step_cost < costs.NEWTON_BELOW_COST

    @property
    def outdates_history(self) -> bool:
        """Whether the last refresh factored a Hessian other than the one that earlier steps saw."""
        return self.solver.exact and self._curvature.age == 0

    def count(self, steps: int) -> None:
        self._age += steps
        self._curvature.age += steps

    def _refresh_cost(self) -> float:
        return self._task.targets * self.solver.build_cost

    def until_due(self, steps_so_far: int) -> int:
        """A refresh is due once the steps since the last have cost as much as it does."""
        step_cost = self._task.system.step_cost + costs.PYTHON_CALL
        worth = self._refresh_cost() / step_cost
        worth *= 3 if self.solver.exact and not self.is_newton else 1
        rare = 0 if self.solver.exact else min(steps_so_far // 2, 4 + steps_so_far // 8)
        return max(2, int(worth), rare) - self._age

    def _damped(self, envelope_curvature: np.ndarray) -> np.ndarray:
        damping = self.damping * (0.03 if self.is_flat and self.solver.exact else 1.0)
        if damping < 1:
            envelope_curvature = np.where(envelope_curvature < 1, damping * envelope_curvature, 1.0)
        if not self.solver.exact:
            return envelope_curvature
        # An entry that is let go softens gradually. This damps the first Newton steps, and
        # keeps entries from being let go and caught again in turns.
        decay = max(0.5 ** max(self._age, 1), 1e-3)
        self._last = np.maximum(
            envelope_curvature, decay * (1.0 if self._last is None else self._last)
        )
        return self._last

    def _joined(self, inverses: list[Inverse], parts: list[Part]) -> Inverse:
        """One inverse from those of the targets, each for a Hessian over its part's factor."""
        inverse, free = inverses[0] if len(inverses) == 1 else PerTarget(inverses), self._task.free
        if free is None and all(part.factor == 1 for part in parts):
            return inverse
        factors = np.array([[1 / part.factor] for part in parts])
        return Scaled(inverse, factors if free is None else factors * free)

    def _by_solver(
        self, envelope_curvature: np.ndarray, parts: list[Part], solver: Solver
    ) -> Inverse:
        self.solver, task, solvers = solver, self._task, self._curvature.solvers(solver)
        as_in_h = task.free is None and solvers[0] is solver and parts[0].factor == 1
        if as_in_h and envelope_curvature.min() == 1 == envelope_curvature.max():
            return solver.inverse_of_h
        inverses = []
        for target, (row, part) in enumerate(zip(envelope_curvature, parts, strict=True)):
            row = row if part.factor == 1 else row / part.factor
            if task.free is not None:
                rigid = _RIGID * (1 + part.A.norms.squared / task.system.kappa)
                row = np.where(task.free[target], row, rigid)
            inverses.append(solvers[target].inverse(row))
        return self._joined(inverses, parts)

    def _by_diagonal(self, added: np.ndarray, parts: list[Part]) -> Inverse:
        """For the loss's Hessian plus a diagonal, from the columns' norms and means alone."""
        pairs = zip(added, parts, strict=True)
        return self._joined([simple_inverse(A, row / factor) for row, (A, factor) in pairs], parts)

    def _inverse(self, envelope_curvature: np.ndarray, parts: list[Part]) -> Inverse:
        return self._task.system.with_solver(partial(self._by_solver, envelope_curvature, parts))

    def refresh(self, envelope_curvature: np.ndarray | None, fit: LossState) -> Inverse:
        """A new inverse; for no `envelope_curvature`, with every entry held, as in H."""
        task, self.solver = self._task, self._task.system.solver
        held = (
            np.ones((task.targets, task.shape[0]))
            if envelope_curvature is None
            else self._damped(envelope_curvature)
        )
        self._age = 0
        return self._inverse(held, self._curvature.parts(fit))

    def _held_diagonal(self, envelope_curvature: np.ndarray) -> np.ndarray:
        """The diagonal of the relaxation's Hessian, without the entries that are let go."""
        system, rows = self._task.system, []
        unseen = system.A.norms.squared == 0
        for row in envelope_curvature:
            held = system.C.gram_diagonal((row == 1).astype(float))
            if unseen.any():
                held = np.where(unseen & (held == 0), system.C.gram_diagonal(row), held)
            rows.append(system.kappa * held)
        return np.array(rows)

    def coordinate_decrease(
        self, g: np.ndarray, envelope_curvature: np.ndarray, fit: LossState
    ) -> float:
        """The decrease that single unknowns promise, allowing for the columns' means.

        An inverse that overrates a weak column hides that column's gradient; this does not.
        """
        parts = self._curvature.parts(fit, at_any_cost=True)
        return abs(
            vectors.dot(
                g, self._by_diagonal(self._held_diagonal(envelope_curvature), parts).apply(g)
            )
        )
