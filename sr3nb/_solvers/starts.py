"""The default method: where the loop in x starts, and how it gets past poor local minima.

Effort is counted in steps and starts, never in cost, so it is the same at every size.
"""

import itertools
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from .._penalties.base import Penalty
from . import null
from .fista import ProximalGradient
from .minimizers import Minimizer, new_minimizer
from .monitor import Monitor
from .task import DEFAULT_MAX_ITER, Outcome, Task

_AGREEMENT = 5e-2  # of the objective; where two unlike starts end so close, more seldom gain 0.1%
_ROUGH_TOL = 3e-3  # enough to tell whether a start is that close, or ahead
_ROUGH_STEPS = 300
_ALGORITHM_1_STEPS = 1000


class _Pace(NamedTuple):
    """How carefully lam is walked down, and how well the first point is solved."""

    stages_per_decade: int
    steps_per_stage: int
    first_tol: float


_QUICK, _CAREFUL = _Pace(4, 6, 3e-2), _Pace(12, 50, 1e-4)


def finish(minimizer: Minimizer, R: Penalty, lam: float, tol: float) -> Outcome:
    """Minimise from where it stands. Next to lam_max, the exact null solution decides."""
    descent, outcome = minimizer.descent, minimizer.minimize(R, lam, tol)
    if outcome.residual <= tol and R.convex and R.limit():
        barely_nonzero = lam < null.lam_to_zero(descent.task, R, descent.state.z) < 1.01 * lam
        if barely_nonzero:
            return null.if_due(descent.task, R, lam, tol) or outcome
    return outcome


def _walk_down(minimizer: Minimizer, R: Penalty, lam: float, pace: _Pace) -> bool:
    """Lower lam from lam_max in stages, so that the clearest entries enter first.

    Return False, with the walk not begun, if lam is too near lam_max for a rough one.
    """
    descent, task, limit = minimizer.descent, minimizer.descent.task, R.limit()
    minimizer.improve(limit or null.ALL_ZERO, 1.0, pace.first_tol, 200)
    if limit is None or lam == 0:
        return True
    top = null.lam_to_zero(task, R, descent.state.z)
    if lam > 0.8 * top:
        return False
    per_decade = pace.stages_per_decade
    ratio = min(10 ** (-1 / per_decade), (lam / top) ** (0.2 / per_decade))
    stage = top * ratio
    while stage > lam:
        minimizer.improve(R, stage, 1e-3, pace.steps_per_stage)
        # No stage is needed until the next entry comes in.
        stage = ratio * min(stage, null.lam_to_zero(task, R, descent.state.prox_residual))
    return True


# Improves a converged outcome by moves that the loop in x cannot make.
Polish = Callable[[Outcome], Outcome]
# Further starts. Each gets the best outcome so far, and returns a minimizer that stands at it.
Start = Callable[[Task, Penalty, float, Outcome], Minimizer]


def _unwatched(task: Task, x: np.ndarray | None = None) -> Minimizer:
    return new_minimizer(task, Monitor(task.shape, DEFAULT_MAX_ITER), x)


def _softened(tol: float, task: Task, R: Penalty, lam: float, best: Outcome) -> Minimizer:
    """The solution for a nearly convex stand-in, under which many entries compete."""
    minimizer, kappa = _unwatched(task), task.system.kappa
    soft = R.softened(lam / kappa, task.shaped(best.w))
    # Where the rows of C overlap, that would split one feature among neighbours.
    if soft and task.system.C.structure.diagonal_gram:
        minimizer.improve(soft[0], soft[1] * kappa, tol, _ROUGH_STEPS)
    elif R.limit():
        minimizer.improve(null.ALL_ZERO, 1.0, tol, _ROUGH_STEPS)
    return minimizer


def _walked_with_care(task: Task, R: Penalty, lam: float, best: Outcome) -> Minimizer:
    minimizer = _unwatched(task)
    _walk_down(minimizer, R, lam, _CAREFUL)
    return minimizer


def _algorithm_1(task: Task, R: Penalty, lam: float, best: Outcome) -> Minimizer:
    """The paper's own start and steps, for as long as they could still overtake the best."""
    if not task.is_plain:
        return _unwatched(task)
    w = task.zeros(task.shape[0])
    proximal = ProximalGradient(
        task, Monitor(task.shape, 0), R, lam, w, accelerated=False, accuracy=1e-6
    )
    before = np.inf
    for done in range(10, _ALGORITHM_1_STEPS, 10):
        proximal.monitor.max_iter = done
        proximal.advance(1e-4)
        reach = (before - proximal.objective) * (_ALGORITHM_1_STEPS - done) / 10
        if proximal.monitor.remaining or proximal.objective - reach > best.objective:
            break
        before = proximal.objective
    return _unwatched(task, proximal.state.x)


def _perturbed(seed: int, task: Task, R: Penalty, lam: float, best: Outcome) -> Minimizer:
    """The best x, with half its entries drawn anew at the size of its typical effect."""
    rng, system = np.random.default_rng(seed), task.system
    lengths = np.sqrt(system.A.norms.squared + system.kappa * system.C.norms.squared)
    typical = np.sqrt(np.mean(abs(best.x * lengths) ** 2)) / np.where(lengths > 0, lengths, np.inf)
    drawn = np.where(
        rng.random(best.x.shape) < 0.5, typical * rng.standard_normal(best.x.shape), best.x
    )
    while not np.isfinite(task.loss.value_at(drawn)):  # back into the loss's domain
        drawn = (drawn + best.x) / 2
    return _unwatched(task, drawn)


def _further_starts() -> Iterator[Start]:
    yield from (partial(_softened, 3e-2), _walked_with_care, _algorithm_1, partial(_softened, 1e-3))
    yield from (partial(_perturbed, seed) for seed in itertools.count())


_DEFAULT_STARTS = 5  # the first, and all the further ones that are not random


def try_further_starts(
    task: Task, R: Penalty, lam: float, tol: float, best: Outcome, polish: Polish
) -> Outcome:
    """The lowest of `best` and what the other starts lead to, each polished as it takes the lead.

    By default the search ends if the second start, which is as unlike the first as can be, agrees.
    """
    count, polished = (task.n_starts or _DEFAULT_STARTS) - 1, polish(best)
    for number, start in enumerate(itertools.islice(_further_starts(), count)):
        minimizer = start(task, R, lam, best)
        minimizer.improve(R, lam, _ROUGH_TOL, _ROUGH_STEPS)
        lead = (best.objective - minimizer.descent.objective) / best.scale
        same = np.array_equal(minimizer.descent.state.w != 0, best.w != 0) and R.makes_zeros()
        if task.constraints is not None or lead > (1e-9 if same else -10 * _ROUGH_TOL**2):
            other = minimizer.minimize(R, lam, tol)
            lead = (best.objective - other.objective) / best.scale
            if lead > 1e-9 and other.residual <= tol:
                best = other
                polished = min(polished, polish(other), key=lambda outcome: outcome.objective)
        if task.n_starts is None and number == 0 and abs(lead) < _AGREEMENT:
            break
    return polished


def is_convex(task: Task, R: Penalty, lam: float) -> bool:
    """Whether the regularizer's term is."""
    return R.convex or (lam == 0 and not R.is_constraint)


def solve(
    task: Task, monitor: Monitor, R: Penalty, lam: float, tol: float, polish: Polish
) -> Outcome:
    """Solve with no start given."""
    if R.limit() and null.is_known(task, R) and (due := null.if_due(task, R, lam, tol)):
        return due
    minimizer, system = new_minimizer(task, monitor), task.system
    if is_convex(task, R, lam):
        if task.is_plain and not (system.solver.direct or system.C.structure.diagonal_gram):
            # From zero, unknowns that only C reaches would creep, their pull being bounded by lam.
            minimizer.improve(null.ALL_ZERO, 1.0, 0.3, 15)
        first = finish(minimizer, R, lam, tol)
        if task.loss.convex or task.n_starts is None:
            return first
    else:
        if not _walk_down(minimizer, R, lam, _QUICK):
            if due := null.if_due(task, R, lam, tol):
                return due
            minimizer.descent.move_to(null.solution(task, R)[0].x)
        first = minimizer.minimize(R, lam, tol)
    if first.residual > tol or monitor.interrupted:
        return first
    return try_further_starts(task, R, lam, tol, first, polish)
