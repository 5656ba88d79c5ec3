"""Solutions along falling lams, each started from those before it."""

from collections.abc import Callable, Iterable, Iterator

import numpy as np

from ..regularizers.base import Regularizer, from_rows
from . import continuation
from .descent import Descent
from .monitor import Monitor
from .proximal import Proximal
from .task import Outcome, Task


def default_lams(task: Task, regularizer: Regularizer, count: int) -> np.ndarray:
    """From lam_max to where the threshold is a hundredth (m < d) or a thousandth as high."""
    null, top = continuation.null_solution(task, regularizer)
    if top == 0:
        return np.zeros(count)
    system = task.system
    depth = 1e-2 if system.A.shape[0] < system.A.shape[1] else 1e-3
    z = from_rows(system.C.forward(null.x), task.shape)
    return np.geomspace(top, system.kappa * regularizer._lam_to_zero(depth * z), count)


def follow(
    task: Task,
    regularizer: Regularizer,
    lams: Iterable[float],
    tol: float,
    new_monitor: Callable[[], Monitor],
    x0: np.ndarray | None,
) -> Iterator[tuple[Outcome, Monitor]]:
    descent: Descent | None = None
    trail: list[tuple[float, np.ndarray]] = []
    for lam in lams:
        monitor = new_monitor()
        if not trail and x0 is None:
            outcome = continuation.solve(task, monitor, regularizer, lam, tol)
        else:
            descent = descent or Descent(task, monitor, trail[0][1] if x0 is None else x0)
            descent.monitor = monitor
            if len(trail) == 2 and regularizer.convex and trail[0][0] > trail[1][0]:
                (older_lam, older), (newer_lam, newer) = trail  # x is nearly linear in lam
                reach = min((newer_lam - lam) / (older_lam - newer_lam), 2.0)
                descent.restart(newer + reach * (newer - older))
            outcome = continuation.settle(descent, regularizer, lam, tol)
        trail = [*trail[-1:], (lam, outcome.x)]
        yield outcome, monitor


def follow_proximal(
    task: Task,
    regularizer: Regularizer,
    lams: Iterable[float],
    tol: float,
    new_monitor: Callable[[], Monitor],
    w0: np.ndarray | None,
    accelerated: bool,
) -> Iterator[tuple[Outcome, Monitor]]:
    w = task.zeros(task.shape[0]) if w0 is None else w0
    for lam in lams:
        monitor = new_monitor()
        outcome = Proximal(task, monitor, regularizer, lam, w, accelerated).minimize(tol)
        w = outcome.w
        yield outcome, monitor
