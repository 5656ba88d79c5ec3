"""Decide what one solve needs, and start each solve of a path from those before it.

A convex problem needs only L-BFGS. A nonconvex one is solved from several `starts`, and `exchange`
runs a local search over its support. `trimming` wraps either if rows are to be set aside.
"""

from functools import partial

import numpy as np

from .._penalties.base import Penalty
from . import null, starts, trimming
from .exchange import Exchanges
from .fista import ProximalGradient
from .minimizers import Minimizer, new_minimizer
from .monitor import Monitor
from .task import Outcome, Task

METHODS = ("auto", "pg", "fista")

_RIDGE_TOL, _RIDGE_STEPS = 0.3, 15  # For the rough start with w = 0.
_BARELY_NONZERO = 1.01  # Within this factor of the lam that zeroes w, test against lam_max itself.
_LONGEST_EXTRAPOLATION = 2.0  # In multiples of the last step along a path.


def is_convex(R: Penalty, lam: float) -> bool:
    """Tell whether ``lam R`` is convex."""
    return R.convex or (lam == 0 and not R.is_constraint)


class Driver:
    """Solves one task with one regularizer, at one lam or at falling lams in turn."""

    def __init__(self, task: Task, R: Penalty, method: str = "auto") -> None:
        self._task, self._R, self._method = task, R, method
        self._exchanges = Exchanges(task, R)
        self._minimizer: Minimizer | None = None  # The minimiser of the last warm start.
        self._recent: list[tuple[float, Outcome]] = []  # The last two lams, with their outcomes.

    def solver(self, lam: float, monitor: Monitor) -> trimming.Solve:
        """Return the function ``(task, tol, start) -> Outcome`` that solves at this lam.

        It takes the task as an argument because trimming passes on one with fewer rows.
        """
        task, convex = self._task, is_convex(self._R, lam)
        solve: trimming.Solve
        if self._method != "auto":
            solve = partial(self._by_proximal_gradient, lam, monitor)
        elif convex and (task.loss.convex or task.n_starts is None):
            solve = partial(self._from_one_start, lam, monitor)
        else:
            solve = partial(self._from_several_starts, lam, monitor)
        return trimming.trimmed(solve, convex=convex) if task.trim else solve

    def _by_proximal_gradient(
        self, lam: float, monitor: Monitor, task: Task, tol: float, start: Outcome | None
    ) -> Outcome:
        w = task.zeros(task.shape[0]) if start is None else start.w
        accelerated = self._method == "fista"
        return ProximalGradient(task, monitor, self._R, lam, w, accelerated).minimize(tol)

    def _from_one_start(
        self, lam: float, monitor: Monitor, task: Task, tol: float, start: Outcome | None
    ) -> Outcome:
        """Minimise by L-BFGS, from `start` or from zero."""
        R = self._R
        if start is not None:
            minimizer = self._warm_minimizer(lam, monitor, task, start)
        elif empty := self._cached_null_solution(task, lam, tol):
            return self._remember(lam, empty)
        else:
            minimizer = _cold_minimizer(task, monitor)
        outcome = minimizer.minimize(R, lam, tol)
        has_lam_max = R.convex and R.limit() is not None
        if has_lam_max and outcome.residual <= tol:
            emptying_lam = null.lam_to_zero(task, R, minimizer.state.z)
            if lam < emptying_lam < _BARELY_NONZERO * lam:
                outcome = null.above_lam_max(task, R, lam, tol) or outcome
        return self._remember(lam, outcome)

    def _from_several_starts(
        self, lam: float, monitor: Monitor, task: Task, tol: float, start: Outcome | None
    ) -> Outcome:
        """Find a first local minimum, and then look for a lower one.

        If `start` is given, no other starting point is tried, unless `n_starts` asks for more.
        """
        R = self._R
        if start is not None or is_convex(R, lam):
            outcome = self._from_one_start(lam, monitor, task, tol, start)
        else:
            empty = self._cached_null_solution(task, lam, tol)
            outcome = empty or starts.first_start(task, monitor, R, lam, tol)
        if start is None and self._cached_null_solution(task, lam, tol) is outcome:
            return outcome  # `lam_max` promises w = 0, whatever other starts would find.
        if outcome.residual > tol or monitor.interrupted:
            return outcome
        polish = partial(self._exchanges.polish, lam, tol)
        if start is not None and task.n_starts is None:
            return polish(outcome)
        return starts.try_further_starts(task, R, lam, tol, outcome, polish)

    def _cached_null_solution(self, task: Task, lam: float, tol: float) -> Outcome | None:
        """Return the solution for a lam above lam_max, if it has been computed already."""
        if self._R.limit() and null.is_cached(task, self._R):
            return null.above_lam_max(task, self._R, lam, tol)
        return None

    def _remember(self, lam: float, outcome: Outcome) -> Outcome:
        self._recent = [*self._recent[-1:], (lam, outcome)]
        return outcome

    def _warm_minimizer(
        self, lam: float, monitor: Monitor, task: Task, start: Outcome
    ) -> Minimizer:
        """Return a minimiser near `start`. The last one is reused, with its history and factor."""
        minimizer = self._minimizer
        if minimizer is None or minimizer.task is not task:
            minimizer = self._minimizer = new_minimizer(task, monitor, start.x)
        elif not np.array_equal(start.x, minimizer.state.x):
            minimizer.iterate.move_to(start.x)
        elif self._R.convex and len(self._recent) == 2 and self._recent[1][1].x is start.x:
            self._extrapolate(minimizer, lam)
        minimizer.monitor = monitor
        return minimizer

    def _extrapolate(self, minimizer: Minimizer, lam: float) -> None:
        """Move along the line through the last two solutions, since x is nearly linear in lam."""
        (older_lam, older), (newer_lam, newer) = self._recent
        if older_lam <= newer_lam:
            return
        t = min((newer_lam - lam) / (older_lam - newer_lam), _LONGEST_EXTRAPOLATION)
        if minimizer.task.is_plain:
            minimizer.iterate.move_along(t, newer.x - older.x, newer.gradient - older.gradient)
        else:
            minimizer.iterate.move_to(newer.x + t * (newer.x - older.x))


def _cold_minimizer(task: Task, monitor: Monitor) -> Minimizer:
    """Return a minimiser at zero, or at a rough ridge fit where zero would be a slow start.

    An unknown that only C reaches, as in inpainting, has a gradient of at most lam. From zero it
    would creep to its place.
    """
    minimizer, system = new_minimizer(task, monitor), task.system
    if task.is_plain and not (system.solver.direct or system.C.structure.diagonal_gram):
        minimizer.improve(null.ALL_ZERO, 1.0, _RIDGE_TOL, _RIDGE_STEPS)
    return minimizer
