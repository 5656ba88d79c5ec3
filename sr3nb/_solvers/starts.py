"""Starting points that help a nonconvex problem past its poor local minima.

The first start is a continuation: lam falls from lam_max in stages, so that the clearest entries
of w enter first. Further starts come from a nearly convex stand-in for R, a slower continuation,
the paper's Algorithm 1, and random perturbations.

These are heuristics, so they decide which minimum is found. Their effort is counted in steps and
starts, never in cost, so that the size of a problem does not change it.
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
from .task import Outcome, Task

_DEFAULT_STARTS = 5  # The first start, and the four deterministic ones of `_further_starts`.
# If the first two starts end within this share of the objective, no more are tried by default:
# further starts then seldom gain even 0.1%.
_AGREEMENT = 5e-2
_BETTER = 1e-9  # A start must lower the objective by this share to count as another minimum.
_ROUGH_TOL = 3e-3  # It suffices to tell whether a start is near the best, or ahead of it.
_ROUGH_STEPS = 300
_NULL_STEPS = 200  # For the rough null solution that begins a continuation.
_STAGE_TOL = 1e-3
_NEAR_LAM_MAX = 0.8  # Above this share of lam_max, only the exact null solution is a safe start.
_ALGORITHM_1_STEPS = 1000
_ALGORITHM_1_ACCURACY = 1e-3  # For its solves with H; warm starts keep the errors from adding up.
_ALGORITHM_1_BATCH = 10  # Steps between tests of whether Algorithm 1 can still beat the best start.


class _Schedule(NamedTuple):
    """How slowly a continuation lowers lam, and how well it solves for its first point."""

    stages_per_decade: int
    steps_per_stage: int
    first_tol: float


_QUICK = _Schedule(4, 6, 3e-2)
_SLOW = _Schedule(12, 50, 1e-4)


def _continue_to(minimizer: Minimizer, R: Penalty, lam: float, schedule: _Schedule) -> bool:
    """Lower lam in stages from lam_max. Return False if lam is too near lam_max to begin."""
    task, state, constraint = minimizer.task, minimizer.state, R.limit()
    minimizer.improve(constraint or null.ALL_ZERO, 1.0, schedule.first_tol, _NULL_STEPS)
    if constraint is None or lam == 0:
        return True
    lam_max = null.lam_to_zero(task, R, state.z)
    if lam > _NEAR_LAM_MAX * lam_max:
        return False
    # If lam is over five decades below lam_max, the stages widen so that their number is bounded.
    per_decade = schedule.stages_per_decade
    ratio = min(10 ** (-1 / per_decade), (lam / lam_max) ** (0.2 / per_decade))
    stage = lam_max * ratio
    while stage > lam:
        minimizer.improve(R, stage, _STAGE_TOL, schedule.steps_per_stage)
        # No stage is needed until the next entry enters.
        stage = ratio * min(stage, null.lam_to_zero(task, R, state.prox_residual))
    return True


def first_start(task: Task, monitor: Monitor, R: Penalty, lam: float, tol: float) -> Outcome:
    """Return the local minimum that a quick continuation leads to."""
    minimizer = new_minimizer(task, monitor)
    if not _continue_to(minimizer, R, lam, _QUICK):
        if empty := null.above_lam_max(task, R, lam, tol):
            return empty
        minimizer.iterate.move_to(null.solution(task, R)[0].x)
    return minimizer.minimize(R, lam, tol)


# A further start is given the best outcome so far, and returns a minimiser at a new point.
Start = Callable[[Task, Penalty, float, Outcome], Minimizer]


def _softened(tol: float, task: Task, R: Penalty, lam: float, best: Outcome) -> Minimizer:
    """Start from the solution for a nearly convex stand-in, under which many entries compete."""
    minimizer, kappa = new_minimizer(task), task.system.kappa
    stand_in = R.softened(lam / kappa, task.shaped(best.w))
    # Where the rows of C overlap, the stand-in would split one feature among its neighbours.
    if stand_in and task.system.C.structure.diagonal_gram:
        penalty, tau = stand_in
        minimizer.improve(penalty, tau * kappa, tol, _ROUGH_STEPS)
    elif R.limit():
        minimizer.improve(null.ALL_ZERO, 1.0, tol, _ROUGH_STEPS)
    return minimizer


def _slow_continuation(task: Task, R: Penalty, lam: float, best: Outcome) -> Minimizer:
    minimizer = new_minimizer(task)
    _continue_to(minimizer, R, lam, _SLOW)
    return minimizer


def _algorithm_1(task: Task, R: Penalty, lam: float, best: Outcome) -> Minimizer:
    """Take the paper's proximal gradient steps from w = 0, while they could overtake the best."""
    if not task.is_plain:
        return new_minimizer(task)
    monitor, w = Monitor(task.shape, 0), task.zeros(task.shape[0])
    method = ProximalGradient(
        task, monitor, R, lam, w, accelerated=False, accuracy=_ALGORITHM_1_ACCURACY
    )
    before = np.inf
    for steps in range(_ALGORITHM_1_BATCH, _ALGORITHM_1_STEPS, _ALGORITHM_1_BATCH):
        monitor.max_iter = steps
        method.advance(1e-4)
        # The last batch's decrease, kept up to the end, is the most that can be hoped for.
        most_to_gain = (
            (before - method.objective) * (_ALGORITHM_1_STEPS - steps) / _ALGORITHM_1_BATCH
        )
        has_converged = monitor.remaining > 0
        if has_converged or method.objective - most_to_gain > best.objective:
            break
        before = method.objective
    return new_minimizer(task, x=method.state.x)


def _perturbed(seed: int, task: Task, R: Penalty, lam: float, best: Outcome) -> Minimizer:
    """Start from the best x, with half its entries drawn anew at the size of a typical effect."""
    rng, system = np.random.default_rng(seed), task.system
    lengths = np.sqrt(system.A.norms.squared + system.kappa * system.C.norms.squared)
    typical = np.sqrt(np.mean(abs(best.x * lengths) ** 2)) / np.where(lengths > 0, lengths, np.inf)
    redrawn = rng.random(best.x.shape) < 0.5
    x = np.where(redrawn, typical * rng.standard_normal(best.x.shape), best.x)
    while not np.isfinite(task.loss.value_at(x)):  # Go back into the loss's domain.
        x = (x + best.x) / 2
    return new_minimizer(task, x=x)


def _further_starts() -> Iterator[Start]:
    yield partial(_softened, 3e-2)
    yield _slow_continuation
    yield _algorithm_1
    yield partial(_softened, 1e-3)
    yield from (partial(_perturbed, seed) for seed in itertools.count())


def try_further_starts(
    task: Task,
    R: Penalty,
    lam: float,
    tol: float,
    best: Outcome,
    polish: Callable[[Outcome], Outcome],
) -> Outcome:
    """Return the lowest of `best` and the minima that the other starts lead to.

    Each new best minimum is improved by `polish`, a local search over supports. By default the
    search ends if the second start reaches an objective within `_AGREEMENT` of the first. If
    it beats the first by more, continuation suits the problem badly, and the slow one is skipped.
    """
    count = (task.n_starts or _DEFAULT_STARTS) - 1
    first, polished = best, polish(best)
    for number, start in enumerate(itertools.islice(_further_starts(), count)):
        continuation_has_lost = best is not first
        if start is _slow_continuation and continuation_has_lost and task.n_starts is None:
            continue
        minimizer = start(task, R, lam, best)
        lead = (best.objective - minimizer.improve(R, lam, _ROUGH_TOL, _ROUGH_STEPS)) / best.scale
        # A rough point on another support may still gain about its tolerance squared. A rough
        # point under constraints is infeasible, so its objective says nothing.
        has_same_support = R.makes_zeros() and np.array_equal(minimizer.state.w != 0, best.w != 0)
        needed = _BETTER if has_same_support else -10 * _ROUGH_TOL**2
        if task.constraints is not None or lead > needed:
            other = minimizer.minimize(R, lam, tol)
            lead = (best.objective - other.objective) / best.scale
            if lead > _BETTER and other.residual <= tol:
                best = other
                polished = min(polished, polish(other), key=lambda outcome: outcome.objective)
        if task.n_starts is None and number == 0 and abs(lead) < _AGREEMENT:
            break
    return polished
