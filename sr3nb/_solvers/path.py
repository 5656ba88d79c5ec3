"""Solutions along falling lams: three algorithms behind one interface, and the choice among them.

================ =====================================================================
`LBFGSPath`      Any problem. Each solve starts from those before it.
`HomotopyPath`   The `L1` path of least squares, exactly, if A has few rows or columns.
`ProxNewtonPath` Rough `L1` paths of the other losses, for the folds of a search.
================ =====================================================================

`choose` picks one for `Problem.path` and for the search alike.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple, Protocol

import numpy as np

from .._kernels import vectors
from .._penalties.base import Penalty
from .._runtime import costs
from . import duality, homotopy, null
from .driver import Driver
from .monitor import Monitor
from .prox_newton import GLMDesign, ProxNewton
from .task import Options, Outcome, Task

Array = np.ndarray

# The last threshold of a default path over its first: with fewer rows than columns, and otherwise.
_WIDE_DEPTH, _TALL_DEPTH = 1e-2, 1e-3
# The duality gap is of first order in the error, so rounding cannot prove a lesser tolerance.
_LEAST_PROVABLE_TOL = 1e-6
_TIE = 1e-6  # A zero of w is a tie if its dual variable is within this share of lam.
_MOST_NEWTON_STEPS = 2000  # Each passes over A many times.
_LONGEST_STRIDE = 3.0  # The factor by which lam may fall at once; Newton's steps need a near start.
_MOST_STRIDES = 8  # The most intermediate lams between two of the path; lam = 0 would never end.
_POLISHING_STEPS = 8  # Each gains about three digits of the objective.
_HUGE_LAM = 1e150  # It keeps w at zero, and its square is finite.


class Solution(NamedTuple):
    """A point of a path. x and w have one row for each target."""

    x: Array
    w: Array
    converged: bool


class PathSolver(Protocol):
    def follow(self, lams: Array) -> Iterator[Solution]:
        """Yield the solution at each of the falling lams. The caller may stop at any of them."""


class LBFGSPath:
    """Warm-started solves by the `Driver`, from `start` if it is given."""

    def __init__(
        self, task: Task, R: Penalty, options: Options, start: Outcome | None = None
    ) -> None:
        self._task, self._options = task, options
        self._driver = Driver(task, R, options.method)
        self.last = start

    def solve(self, lam: float) -> tuple[Outcome, Monitor]:
        """Solve at one more lam, from the `last` outcome."""
        task, options = self._task, self._options
        monitor = Monitor(task.shape, options.max_iter, options.callback)
        self.last = self._driver.solver(lam, monitor)(task, options.tol, self.last)
        return self.last, monitor

    def follow(self, lams: Array) -> Iterator[Solution]:
        for lam in lams.tolist():
            outcome, _ = self.solve(lam)
            yield Solution(outcome.x, outcome.w, outcome.residual <= self._options.tol)


class HomotopyPath:
    """The exact path. It ends early if rounding error spoils it, or after about `most` nonzeros.

    `priority` is as in `homotopy.follow`.
    """

    def __init__(
        self, oracle: homotopy.GramOracle, kappa: float, most: int, priority: Array
    ) -> None:
        self._oracle, self._kappa, self._most, self._priority = oracle, kappa, most, priority

    def follow(self, lams: Array) -> Iterator[Solution]:
        lams = lams[lams > 0]
        if not lams.size:
            return
        segment = homotopy.follow(self._oracle, self._kappa, lams, self._most, self._priority)
        if segment is None:
            return
        for x, entries in zip(segment.x(self._kappa), segment.w, strict=True):
            w = np.zeros(x.size)
            w[segment.columns] = entries
            yield Solution(x[None], w[None], True)


class ProxNewtonPath:
    """Proximal Newton steps, whose convergence is not verified afresh.

    The lams may come in any order. Each solve starts from the line through the nearest two
    solutions, since x is nearly linear in lam.

    Attributes
    ----------
    lam_max : float
        The least lam at which w is zero, to the tolerance.
    model : ndarray
        The latest x, with the intercept as in `prox_newton.GLMDesign`.
    """

    def __init__(self, design: GLMDesign, kappa: float, tol: float, max_iter: int) -> None:
        self._width, self._kappa, self._tol = design.width, kappa, tol
        self._steps = min(max_iter, _MOST_NEWTON_STEPS)
        self._newton = ProxNewton(design.loss, design.columns, design.null_model, design.floor)
        converged = self._newton.minimize(_HUGE_LAM, kappa, tol / 10, self._steps)
        self.model = self._newton.model
        self.lam_max = kappa * float(abs(self.model[:, : self._width]).max())
        self._solved = {self.lam_max: (self.model, converged)}

    def _add(self, lam: float) -> None:
        """Solve at a new lam, below lam_max."""
        above = sorted(each for each in self._solved if each > lam)
        below = [each for each in self._solved if each < lam]
        self._newton.model = nearest = self._solved[above[0]][0]
        if below or len(above) > 1:
            other = max(below) if below else above[1]
            t = max((lam - above[0]) / (other - above[0]), -1.0)
            self._newton.move_if_better(nearest + t * (self._solved[other][0] - nearest))
        converged = self._newton.minimize(lam, self._kappa, self._tol, self._steps)
        self._solved[lam] = self._newton.model, converged

    def solve(self, lam: float) -> Solution:
        known = min(lam, self.lam_max)
        for _ in range(_MOST_STRIDES):
            nearest = min(each for each in self._solved if each >= known)
            if nearest <= _LONGEST_STRIDE * known:
                break
            self._add(nearest / _LONGEST_STRIDE)
        if known not in self._solved:
            self._add(known)
        self.model, converged = self._solved[known]
        x, tau = self.model[:, : self._width], lam / self._kappa
        return Solution(x, x - np.minimum(np.maximum(x, -tau), tau), converged)

    def polished(self, lam: float) -> Solution:
        """Return the solution after a few more steps, which on a small problem make it exact."""
        self.solve(lam)
        self._newton.model = self.model
        converged = self._newton.minimize(lam, self._kappa, _LEAST_PROVABLE_TOL, self._steps)
        if converged:  # The last steps have no line search, so they need a near start.
            self._newton.polish(lam, self._kappa, _POLISHING_STEPS)
        self._solved[min(lam, self.lam_max)] = self._newton.model, converged
        return self.solve(lam)

    def follow(self, lams: Array) -> Iterator[Solution]:
        return map(self.solve, lams.tolist())


def choose(
    R: Penalty,
    *,
    is_standard: bool,
    has_gram_oracle: Callable[[], bool],
    allows_rough_newton: Callable[[], bool] = lambda: False,
) -> type[PathSolver]:
    """Return the fastest algorithm that can follow a path.

    Parameters
    ----------
    R : Penalty
    is_standard : bool
        Whether C = I, with no constraints or trimming, and the user has named no linear solver.
    has_gram_oracle : callable
        Tells whether the loss is least squares for one target, with a Gram matrix that is
        affordable. Finding out may form that matrix, so it is asked only if it would be used.
    allows_rough_newton : callable
        Tells whether the loss is convex, coordinate descent suits it, and unchecked solutions do.
    """
    if not (is_standard and R.is_l1):
        return LBFGSPath
    if has_gram_oracle():
        return HomotopyPath
    return ProxNewtonPath if allows_rough_newton() else LBFGSPath


# The paths of `Problem.path`.


def default_lams(task: Task, R: Penalty, count: int) -> Array:
    """Return lams that fall geometrically from lam_max to where R's threshold is far lower."""
    data = task.loss.data
    depth = _WIDE_DEPTH if data.observations < data.A.shape[1] else _TALL_DEPTH
    empty, lam_max = null.solution(task, R)
    last = null.lam_to_zero(task, R, depth * task.system.C.forward(empty.x))
    return np.geomspace(lam_max, last, count) if lam_max else np.zeros(count)


def _repays_a_homotopy(task: Task, count: int, tol: float) -> bool:
    A, (m, d) = task.system.A.stored, task.system.A.shape
    is_dense = A is not None and not A.is_sparse and task.dtype.kind == "f" and task.targets == 1
    is_sized = costs.HOMOTOPY_PATH_FROM_COLUMNS <= d <= min(m, costs.HOMOTOPY_PATH_UP_TO_COLUMNS)
    is_long = count >= costs.HOMOTOPY_PATH_FROM_LAMS
    return is_dense and is_sized and is_long and tol >= _LEAST_PROVABLE_TOL


def _exact_solutions(task: Task, R: Penalty, lams: Array, tol: float) -> Iterable[Solution]:
    """Return the solutions for as many of the first lams as a homotopy gives, if any."""
    system = task.system
    is_standard = task.is_plain and system.C.structure.identity and system.is_automatic
    chosen = choose(
        R, is_standard=is_standard, has_gram_oracle=lambda: _repays_a_homotopy(task, lams.size, tol)
    )
    if chosen is not HomotopyPath or system.A.stored is None:
        return ()
    oracle = homotopy.FewColumns(system.A.stored.dense_gram(), task.correlation[0])
    d = system.A.shape[1]
    return HomotopyPath(oracle, system.kappa, d, np.zeros(d)).follow(lams)


def _certified(
    task: Task, R: Penalty, lam: float, solution: Solution, tol: float
) -> Outcome | None:
    """Return the outcome at an exact solution, if its duality gap proves it and it is unique.

    Return None at a tie (see `_TIE`) or if w is nearly zero, so that L-BFGS solves that lam. L-BFGS
    splits a coefficient among duplicate columns, and at lam_max defers to the null solution.
    """
    x, w, kappa = solution.x, solution.w, task.system.kappa
    if kappa * abs(x[w == 0]).max(initial=0) > (1 - _TIE) * lam:
        return None
    if kappa * abs(w).max() < _TIE * lam:
        return None
    envelope = lam * R.value(task.shaped(w)) + kappa * vectors.dot(x - w, x - w) / 2
    outcome = Outcome.at(x.copy(), w, task.loss, task.start(x), envelope, task.floor(tol))
    gap = duality.gap(task, R, lam, outcome)
    residual = math.inf if gap is None else math.sqrt(gap / outcome.scale)
    return outcome._replace(residual=residual) if residual <= tol else None


def outcomes(
    task: Task, R: Penalty, lams: Array, options: Options, start: Outcome | None
) -> Iterator[tuple[Outcome, Monitor]]:
    """Yield a checked outcome at each of the falling lams, with the monitor of its steps.

    A point of the homotopy counts one step for each entry that has entered or left the support.
    """
    tol, solver = options.tol, LBFGSPath(task, R, options, start)
    is_free_to_choose = options.method == "auto" and options.callback is None and start is None
    exact = iter(_exact_solutions(task, R, lams, tol) if is_free_to_choose else ())
    for lam in lams.tolist():
        if (solution := next(exact, None)) and (outcome := _certified(task, R, lam, solution, tol)):
            monitor = Monitor(task.shape, options.max_iter)
            before = False if solver.last is None else solver.last.w != 0
            monitor.n_iter = int(np.count_nonzero(before != (outcome.w != 0)))
            if monitor.remaining >= 0:
                solver.last = outcome
                yield outcome, monitor
                continue
        yield solver.solve(lam)
