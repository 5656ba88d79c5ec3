"""A model of the loss's Hessian that follows the curvature of each row."""

from typing import NamedTuple

import numpy as np

from .. import _routes
from .._linear.base import Solver
from .._maps.base import Map
from .._terms.base import Fit
from .task import Task

_DRIFT = 2.0  # the factor by which a row's curvature may differ from its model
_DRIFTED_SHARE = 0.1  # of the rows, or of their curvature, that may differ by more
_LEAST_SHARE = 1e-12  # of the mean curvature; a row is credited with it so that H stays regular


class Part(NamedTuple):
    """One target's Hessian is about ``factor * A^H A``."""

    A: Map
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
        self._maps: list[Map] = [task.system.A] * task.targets
        self._solvers: tuple[Solver, list[Solver]] | None = None

    def _is_affordable(self) -> bool:
        """Whether the steps since the last reweighing have cost twice as much as another would."""
        system, targets = self._task.system, self._task.targets
        step = system.step_cost + targets * _routes.LOSS_ENTRY * system.A.shape[0]
        return self.age * (step + 5 * _routes.PYTHON_CALL) >= 2 * targets * system.solver.setup_cost

    def parts(self, fit: Fit, at_any_cost: bool = False) -> list[Part]:
        now = np.asarray(fit.curvature())
        if now.ndim == 0:
            return [Part(A, float(now)) for A in self._maps]
        weights = self._task.term.data.all_weights
        means = np.maximum(now.sum(axis=1, keepdims=True) / weights.sum(), 1e-100)
        now = np.maximum(now / means, _LEAST_SHARE * weights)  # its mean is now that of the weights
        model = np.broadcast_to(weights, now.shape) if self._rows is None else self._rows
        if (at_any_cost or self._is_affordable()) and _has_drifted(now, model):
            self._rows, self._solvers, self.age = now, None, 0
            self._maps = [self._task.term.curved(row) for row in now]
        return [Part(A, float(mean)) for A, mean in zip(self._maps, means[:, 0], strict=True)]

    def solvers(self, solver: Solver) -> list[Solver]:
        """The system's solver, rebuilt for each of the last `parts`."""
        if self._rows is None:
            return [solver] * len(self._maps)
        if self._solvers is None or self._solvers[0] is not solver:
            self._solvers = solver, [solver.rebuilt(A) for A in self._maps]
        return self._solvers[1]
