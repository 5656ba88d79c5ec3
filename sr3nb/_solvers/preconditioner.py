"""The preconditioner of the L-BFGS loop: an approximate inverse of the objective's Hessian.

The matrix
----------
For each target, the Hessian of the function that `lbfgs` minimises is about

    A^H diag(curvature) A  +  kappa C^H diag(envelope_curvature) C.

`curvature` is the loss's second derivative in each row, which `LossHessian` follows.
`envelope_curvature` is one minus the prox's derivative: 1 where the prox holds an entry of w fixed,
as at a zero, and less where the entry is free. With both at 1 the matrix is the paper's
H = A^H A + kappa C^H C. The system's `Solver` inverts it: by a factorisation if it is `exact`, and
otherwise roughly. With an exact inverse, a step of the loop is a damped semismooth Newton step.

Damping
-------
For the 1-norm a free entry has an envelope curvature of 0, which would give huge steps while the
support is wrong. So the penalty gives a secant, 1 - w / z, and that is adjusted in two ways:

1. It is multiplied by `Preconditioner.damping`, which `Descent` lowers if the inverse makes the
   loop underestimate its residual. With an exact solver it is also multiplied by `_FLAT_DAMPING` if
   the true value is known to be 0.
2. With an exact solver it may at most halve with each step. This damps the first Newton steps,
   and keeps entries from cycling in and out of the support.

Refreshing
----------
A new inverse is due once the steps since the last have cost as much as making it does, so that
about half of the time at most goes to inverses (`until_due`). Reweighting the rows of A costs
more. A refresh does so only if their curvatures have drifted and the steps have paid for it.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from .._kernels import vectors
from .._linalg.base import Inverse, PerTarget, ScaledInverse, Solver
from .._linalg.jacobi import simple_inverse
from .._losses.base import LossState
from .._operators.base import Operator
from .._runtime import costs
from .task import Task

# A row has drifted if its curvature differs from the modelled one by more than this factor. Within
# it, the model worsens the condition number by at most its square.
_DRIFT_FACTOR = 2.0
_DRIFTED_SHARE = 0.1  # The share of the rows, or of their total curvature, that may drift.
_LEAST_ROW_SHARE = 1e-12  # Each row has this share of the mean curvature, to keep H nonsingular.
_LEAST_MEAN_CURVATURE = 1e-100  # The mean is a divisor, and underflows if the classes separate.

_REWEIGHTING_PAYBACK = 2  # Between reweightings, the steps must cost so many times as much as one.
_CALLS_PER_GLM_STEP = 5  # The calls through Python in one step with a GLM loss.

_MIN_STEPS_PER_REFRESH = 2
_COSTLY_FACTOR_PAYBACK = 3  # On large problems, steps must cost so many times a factorisation.
# A rough inverse gains little from a refresh, and each one disturbs the history. So the interval
# grows with the steps so far: it is half of them at first, and later this many plus an eighth.
_ROUGH_INTERVAL = 4
_ROUGH_EARLY_DIVISOR = 2
_ROUGH_LATE_DIVISOR = 8

_FLAT_DAMPING = 0.03  # The share of the secant that an exact solver keeps where the truth is 0.
_DECAY_PER_STEP = 0.5  # An envelope curvature keeps at least this share of itself in each step,
_LEAST_DECAY = 1e-3  # and at least this share from one refresh to the next.

# An unknown that may not move is given this multiple of its own curvature. That decouples it from
# the others, and leaves a factorisation half of its digits.
_FIXED_CURVATURE = 1e8


class TargetHessian(NamedTuple):
    """One target's Hessian of the loss, which is about ``factor * A^H A``."""

    A: Operator
    factor: float


def _has_drifted(current: np.ndarray, modelled: np.ndarray) -> bool:
    """Return whether too many rows, or too much curvature, have drifted from the model."""
    drifted = (current > _DRIFT_FACTOR * modelled) | (modelled > _DRIFT_FACTOR * current)
    if np.count_nonzero(drifted) > _DRIFTED_SHARE * np.count_nonzero(modelled):
        return True
    # The two have the same sum, so the right side is a share of that of current + modelled.
    return bool(((current + modelled) * drifted).sum() > _DRIFTED_SHARE * 2 * current.sum())


class LossHessian:
    """A model of the loss's Hessian, A^H diag(curvature) A, as one `TargetHessian` for each target.

    It starts from the loss's design, and reweights the rows of A as often as that pays. In
    between, only each target's factor follows the mean curvature.

    Attributes
    ----------
    age : int
        The steps since the rows were last reweighted.
    """

    def __init__(self, task: Task) -> None:
        self._task = task
        self.age = 0
        self._row_weights: np.ndarray | None = None  # None while they are the sample weights.
        self._operators: list[Operator] = [task.system.A] * task.targets
        self._rebuilt: tuple[Solver, list[Solver]] | None = None  # A solver, and its `solvers`.

    def _is_affordable(self) -> bool:
        """Return whether the steps since the last reweighting have paid for another."""
        system = self._task.system
        targets = self._task.targets
        step_cost = system.step_cost + targets * costs.LOSS_ENTRY * system.A.shape[0]
        spent = self.age * (step_cost + _CALLS_PER_GLM_STEP * costs.PYTHON_CALL)
        return spent >= _REWEIGHTING_PAYBACK * targets * system.solver.setup_cost

    def parts(self, fit: LossState, at_any_cost: bool = False) -> list[TargetHessian]:
        """Return each target's Hessian at `fit`, first reweighting the rows if that is due."""
        curvature = np.asarray(fit.curvature())
        if curvature.ndim == 0:
            return [TargetHessian(A, float(curvature)) for A in self._operators]
        weights = self._task.loss.data.all_weights
        totals = curvature.sum(axis=1, keepdims=True)
        means = np.maximum(totals / weights.sum(), _LEAST_MEAN_CURVATURE)
        # Divided by their mean, the curvatures have the same sum as the sample weights.
        current = np.maximum(curvature / means, _LEAST_ROW_SHARE * weights)
        modelled = self._row_weights
        if modelled is None:
            modelled = np.broadcast_to(weights, current.shape)
        if (at_any_cost or self._is_affordable()) and _has_drifted(current, modelled):
            self._row_weights = current
            self._rebuilt = None
            self.age = 0
            self._operators = [self._task.loss.hessian_root(row) for row in current]
        return [
            TargetHessian(A, float(mean))
            for A, mean in zip(self._operators, means[:, 0], strict=True)
        ]

    def solvers(self, solver: Solver) -> list[Solver]:
        """Return the system's solver, rebuilt for each target's reweighted A."""
        if self._row_weights is None:
            return [solver] * len(self._operators)
        if self._rebuilt is None or self._rebuilt[0] is not solver:
            self._rebuilt = solver, [solver.rebuilt(A) for A in self._operators]
        return self._rebuilt[1]


class Preconditioner:
    """Makes the inverses for one run of the L-BFGS loop, and says when a new one is due.

    Attributes
    ----------
    solver : Solver
        The solver that made the last inverse.
    damping : float
        The factor of the free entries' envelope curvature: 1 is safe, and 0 is Newton's method.
    is_flat : bool
        Whether the true envelope curvature of a free entry is known to be 0.
    """

    def __init__(self, task: Task) -> None:
        self._task = task
        self.solver = task.system.solver
        self.damping = 1.0
        self.is_flat = False
        self._loss_hessian = LossHessian(task)
        self._last_damped: np.ndarray | float = 1.0  # Every entry starts out held, as in H.
        self._age = 0  # The steps since the last refresh.

    # When to refresh.

    @property
    def is_newton(self) -> bool:
        """Whether inverses are exact, and so cheap that there is a new one every few steps."""
        return self.solver.exact and self._task.system.step_cost < costs.NEWTON_BELOW_COST

    @property
    def outdates_history(self) -> bool:
        """Whether the last refresh factored a Hessian other than the one that earlier steps saw."""
        return self.solver.exact and self._loss_hessian.age == 0

    def count(self, steps: int) -> None:
        """Record that the loop has taken so many more steps."""
        self._age += steps
        self._loss_hessian.age += steps

    def _refresh_cost(self) -> float:
        return self._task.targets * self.solver.build_cost

    def until_due(self, steps_so_far: int) -> int:
        """Return the steps left until a refresh is due; 0 or less means now."""
        step_cost = self._task.system.step_cost + costs.PYTHON_CALL
        payback_steps = self._refresh_cost() / step_cost
        interval = _MIN_STEPS_PER_REFRESH
        if not self.solver.exact:
            early = steps_so_far // _ROUGH_EARLY_DIVISOR
            late = _ROUGH_INTERVAL + steps_so_far // _ROUGH_LATE_DIVISOR
            interval = max(interval, min(early, late))
        elif not self.is_newton:
            payback_steps *= _COSTLY_FACTOR_PAYBACK
        return max(interval, int(payback_steps)) - self._age

    # Making an inverse.

    def refresh(self, envelope_curvature: np.ndarray | None, fit: LossState) -> Inverse:
        """Return a new inverse. With no `envelope_curvature`, every entry is held, as in H."""
        task = self._task
        self.solver = task.system.solver
        if envelope_curvature is None:
            damped = np.ones((task.targets, task.shape[0]))
        else:
            damped = self._damped(envelope_curvature)
        self._age = 0
        return self._inverse(damped, self._loss_hessian.parts(fit))

    def _damped(self, envelope_curvature: np.ndarray) -> np.ndarray:
        """Return the envelope curvature with the two adjustments of the module's docstring."""
        damping = self.damping
        if self.is_flat and self.solver.exact:
            damping *= _FLAT_DAMPING
        if damping < 1:
            envelope_curvature = np.where(envelope_curvature < 1, damping * envelope_curvature, 1.0)
        if self.solver.exact:
            decay = max(_DECAY_PER_STEP ** max(self._age, 1), _LEAST_DECAY)
            envelope_curvature = np.maximum(envelope_curvature, decay * self._last_damped)
            self._last_damped = envelope_curvature
        return envelope_curvature

    def _inverse(self, envelope_curvature: np.ndarray, parts: list[TargetHessian]) -> Inverse:
        """Return the inverse, by whichever solver the system can provide."""
        return self._task.system.with_solver(partial(self._by_solver, envelope_curvature, parts))

    def _by_solver(
        self, envelope_curvature: np.ndarray, parts: list[TargetHessian], solver: Solver
    ) -> Inverse:
        task = self._task
        self.solver = solver
        solvers = self._loss_hessian.solvers(solver)
        loss_as_in_h = task.free is None and solvers[0] is solver and parts[0].factor == 1
        if loss_as_in_h and envelope_curvature.min() == 1 == envelope_curvature.max():
            return solver.inverse_of_h
        inverses = []
        for target, (row, part) in enumerate(zip(envelope_curvature, parts, strict=True)):
            if part.factor != 1:
                row = row / part.factor
            if task.free is not None:
                fixed = _FIXED_CURVATURE * (1 + part.A.norms.squared / task.system.kappa)
                row = np.where(task.free[target], row, fixed)
            inverses.append(solvers[target].inverse(row))
        return self._joined(inverses, parts)

    def _by_diagonal(self, added: np.ndarray, parts: list[TargetHessian]) -> Inverse:
        """Return a rough inverse of the loss's Hessian plus the diagonal `added`.

        It uses only the norms and the means of the columns.
        """
        pairs = zip(added, parts, strict=True)
        return self._joined([simple_inverse(A, row / factor) for row, (A, factor) in pairs], parts)

    def _joined(self, inverses: list[Inverse], parts: list[TargetHessian]) -> Inverse:
        """Join the targets' inverses, each of which is for its Hessian over its part's factor.

        The result divides by those factors, and is 0 for the unknowns that may not move.
        """
        inverse = inverses[0] if len(inverses) == 1 else PerTarget(inverses)
        free = self._task.free
        if free is None and all(part.factor == 1 for part in parts):
            return inverse
        factors = np.array([[1 / part.factor] for part in parts])
        return ScaledInverse(inverse, factors if free is None else factors * free)

    # An independent estimate of the remaining decrease, for the stopping test.

    def coordinate_decrease(
        self, g: np.ndarray, envelope_curvature: np.ndarray, fit: LossState
    ) -> float:
        """Return g^H D^-1 g, where D is the Hessian's diagonal with the columns' means allowed for.

        This is the decrease that moving single unknowns promises. An inverse that overrates the
        curvature of a weak column hides that column's gradient, and this measure does not.
        """
        parts = self._loss_hessian.parts(fit, at_any_cost=True)
        inverse = self._by_diagonal(self._held_diagonal(envelope_curvature), parts)
        return abs(vectors.dot(g, inverse.apply(g)))

    def _held_diagonal(self, envelope_curvature: np.ndarray) -> np.ndarray:
        """Return the diagonal of the envelope's Hessian, counting only the entries that are held.

        An unknown that would then have no curvature at all, as its column of A is zero, counts
        the free entries too.
        """
        system = self._task.system
        zero_columns = system.A.norms.squared == 0
        rows = []
        for row in envelope_curvature:
            held = system.C.gram_diagonal((row == 1).astype(float))
            if zero_columns.any():
                held = np.where(zero_columns & (held == 0), system.C.gram_diagonal(row), held)
            rows.append(system.kappa * held)
        return np.array(rows)
