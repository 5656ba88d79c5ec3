"""Solutions along falling lams, each started from those before it."""

from collections.abc import Callable, Iterable, Iterator
from functools import partial

import numpy as np

from ..regularizers.base import Regularizer
from . import continuation, null, trimming
from .descent import Descent
from .monitor import Monitor
from .multipliers import new_descent
from .proximal import Proximal
from .task import Outcome, Task


def default_lams(task: Task, regularizer: Regularizer, count: int) -> np.ndarray:
    """From lam_max to where the threshold is a hundredth (m < d) or a thousandth as high."""
    found, top = null.solution(task, regularizer)
    if top == 0:
        return np.zeros(count)
    depth = 1e-2 if task.system.A.shape[0] < task.system.A.shape[1] else 1e-3
    z = task.system.C.forward(found.x)
    return np.geomspace(top, null.lam_to_zero(task, regularizer, depth * z), count)


class _Follower:
    """One method along a path. It keeps the loop's state for as long as the task stays the same."""

    def __init__(self, regularizer: Regularizer, method: str) -> None:
        self._regularizer, self._method = regularizer, method
        self._descent: Descent | None = None
        self._trail: list[tuple[float, np.ndarray, np.ndarray]] = []  # lam, x and the gradient

    def _extrapolate(self, descent: Descent, lam: float) -> None:
        """x is nearly linear in lam."""
        (older_lam, older, older_gradient), (newer_lam, newer, newer_gradient) = self._trail
        if older_lam > newer_lam:
            reach = min((newer_lam - lam) / (older_lam - newer_lam), 2.0)
            if descent.task.is_plain:
                descent.shift(reach, newer - older, newer_gradient - older_gradient)
            else:
                descent.restart(newer + reach * (newer - older))

    def _warm(self, lam: float, monitor: Monitor, task: Task, start: Outcome) -> Descent:
        if self._descent is None or self._descent.task is not task:
            self._descent = new_descent(task, monitor, start.x)
        elif not np.array_equal(start.x, self._descent.state.x):
            self._descent.restart(start.x)
        elif len(self._trail) == 2 and self._trail[1][1] is start.x and self._regularizer.convex:
            self._extrapolate(self._descent, lam)
        self._descent.monitor = monitor
        return self._descent

    def solve(
        self, lam: float, monitor: Monitor, task: Task, tol: float, start: Outcome | None
    ) -> Outcome:
        R = self._regularizer
        if self._method != "auto":
            w = task.zeros(task.shape[0]) if start is None else start.w
            return Proximal(task, monitor, R, lam, w, self._method == "fista").minimize(tol)
        if start is None:
            outcome = continuation.solve(task, monitor, R, lam, tol)
        else:
            outcome = continuation.settle(self._warm(lam, monitor, task, start), R, lam, tol)
        self._trail = [*self._trail[-1:], (lam, outcome.x, outcome.fit.gradient.copy())]
        return outcome


def follow(
    task: Task,
    regularizer: Regularizer,
    lams: Iterable[float],
    method: str,
    tol: float,
    new_monitor: Callable[[], Monitor],
    start: Outcome | None,
) -> Iterator[tuple[Outcome, Monitor]]:
    follower = _Follower(regularizer, method)
    for lam in lams:
        monitor = new_monitor()
        start = trimming.solve(task, partial(follower.solve, lam, monitor), tol, start)
        yield start, monitor
