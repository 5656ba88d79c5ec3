"""What the starts and the paths drive: the loop in x, with or without constraints around it."""

from typing import Protocol

import numpy as np

from .._penalties.base import Penalty
from .descent import Descent, minimize_checked
from .monitor import Monitor
from .multipliers import MethodOfMultipliers
from .task import Outcome, Task


class Minimizer(Protocol):
    descent: Descent

    def improve(self, R: Penalty, lam: float, tol: float, steps: int) -> None:
        """Move towards the minimum, with no check of where that ends."""

    def minimize(self, R: Penalty, lam: float, tol: float) -> Outcome: ...


class _Unconstrained:
    def __init__(self, task: Task, monitor: Monitor, x: np.ndarray) -> None:
        self.descent = Descent(task, monitor, x)

    def improve(self, R: Penalty, lam: float, tol: float, steps: int) -> None:
        self.descent.begin(R, lam, tol)
        self.descent.advance(tol, steps)

    def minimize(self, R: Penalty, lam: float, tol: float) -> Outcome:
        self.descent.begin(R, lam, tol)
        return minimize_checked(self.descent, tol)


def new_minimizer(task: Task, monitor: Monitor, x: np.ndarray | None = None) -> Minimizer:
    x = task.zeros(task.system.A.shape[1]) if x is None else x
    if task.constraints is None:
        return _Unconstrained(task, monitor, x)
    return MethodOfMultipliers(task, task.constraints, monitor, x)
