"""Solutions along falling lams, each started from those before it."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import partial

import numpy as np

from .._penalties.base import Penalty
from . import null, starts, trimming
from .descent import Descent
from .exchange import Exchanges
from .fista import ProximalGradient
from .minimizers import Minimizer, new_minimizer
from .monitor import Monitor
from .task import Outcome, Task

METHODS = ("auto", "pg", "fista")


def default_lams(task: Task, R: Penalty, count: int) -> np.ndarray:
    """From lam_max to where the threshold is a hundredth (m < d) or a thousandth as high."""
    data = task.loss.data
    depth = 1e-2 if data.observations < data.A.shape[1] else 1e-3
    top, bottom = null.falling_lams(task, R, np.array([1, depth]))
    return np.geomspace(top, bottom, count) if top else np.zeros(count)


class _Follower:
    """The default method along a path. It keeps the loop's state while the task stays the same."""

    def __init__(self, task: Task, R: Penalty) -> None:
        self._R, self._exchanges = R, Exchanges(task, R)
        self._minimizer: Minimizer | None = None
        self._trail: list[tuple[float, Outcome]] = []

    def _extrapolate(self, descent: Descent, lam: float) -> None:
        """x is nearly linear in lam."""
        (older_lam, older), (newer_lam, newer) = self._trail
        if older_lam > newer_lam:
            reach = min((newer_lam - lam) / (older_lam - newer_lam), 2.0)
            if descent.task.is_plain:
                descent.shift(reach, newer.x - older.x, newer.gradient - older.gradient)
            else:
                descent.move_to(newer.x + reach * (newer.x - older.x))

    def _warm(self, lam: float, monitor: Monitor, task: Task, start: Outcome) -> Minimizer:
        if self._minimizer is None or self._minimizer.descent.task is not task:
            self._minimizer = new_minimizer(task, monitor, start.x)
        elif not np.array_equal(start.x, self._minimizer.descent.state.x):
            self._minimizer.descent.move_to(start.x)
        elif len(self._trail) == 2 and self._trail[1][1].x is start.x and self._R.convex:
            self._extrapolate(self._minimizer.descent, lam)
        self._minimizer.descent.monitor = monitor
        return self._minimizer

    def solve(
        self, lam: float, monitor: Monitor, task: Task, tol: float, start: Outcome | None
    ) -> Outcome:
        R, polish = self._R, partial(self._exchanges.improved, lam, tol)
        if start is None:
            outcome = starts.solve(task, monitor, R, lam, tol, polish)
        else:
            outcome = starts.finish(self._warm(lam, monitor, task, start), R, lam, tol)
            convex = starts.is_convex(task, R, lam) and task.loss.convex
            if task.n_starts and not convex and outcome.residual <= tol:
                outcome = starts.try_further_starts(task, R, lam, tol, outcome, polish)
            elif not monitor.interrupted:
                outcome = polish(outcome)
        self._trail = [*self._trail[-1:], (lam, outcome)]
        return outcome


def _by_the_paper(
    R: Penalty,
    accelerated: bool,
    lam: float,
    monitor: Monitor,
    task: Task,
    tol: float,
    start: Outcome | None,
) -> Outcome:
    w = task.zeros(task.shape[0]) if start is None else start.w
    return ProximalGradient(task, monitor, R, lam, w, accelerated).minimize(tol)


def follow(
    task: Task,
    R: Penalty,
    lams: Iterable[float],
    method: str,
    tol: float,
    new_monitor: Callable[[], Monitor],
    start: Outcome | None = None,
    known: Mapping[float, tuple[Outcome, int]] | None = None,
) -> Iterator[tuple[Outcome, Monitor]]:
    """`known` has the outcomes of some lams, and the steps that they took."""
    solve = (
        _Follower(task, R).solve
        if method == "auto"
        else partial(_by_the_paper, R, method == "fista")
    )
    for lam in lams:
        monitor, convex = new_monitor(), starts.is_convex(task, R, lam)
        if known and lam in known:
            start, monitor.n_iter = known[lam]
            yield start, monitor
            continue
        start = trimming.solve(task, partial(solve, lam, monitor), tol, start, convex=convex)
        yield start, monitor
