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
        self.trail: list[tuple[float, np.ndarray]] = []

    def solve(
        self, lam: float, monitor: Monitor, task: Task, tol: float, start: Outcome | None
    ) -> Outcome:
        regularizer = self._regularizer
        if self._method != "auto":
            w = task.zeros(task.shape[0]) if start is None else start.w
            return Proximal(task, monitor, regularizer, lam, w, self._method == "fista").minimize(
                tol
            )
        if start is None:
            return continuation.solve(task, monitor, regularizer, lam, tol)
        x, trail = start.x, self.trail
        if (
            len(trail) == 2
            and regularizer.convex
            and trail[0][0] > trail[1][0]
            and x is trail[1][1]
        ):
            (older_lam, older), (newer_lam, _) = trail  # x is nearly linear in lam
            x = x + min((newer_lam - lam) / (older_lam - newer_lam), 2.0) * (x - older)
        if self._descent is None or self._descent.task is not task:
            self._descent = new_descent(task, monitor, x)
        elif not np.array_equal(x, self._descent.state.x):
            self._descent.restart(x)
        self._descent.monitor = monitor
        return continuation.settle(self._descent, regularizer, lam, tol)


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
        follower.trail = [*follower.trail[-1:], (lam, start.x)]
        yield start, monitor
