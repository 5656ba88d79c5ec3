"""A whole `L1` path at once, for a dense A of moderate width.

With H^-1 at hand, a step of the paper's Algorithm 3 for every lam together is one matrix product,
which BLAS does many times faster than as many products with a vector. Each lam restarts its own
momentum (O'Donoghue and Candes, 2015), and is accepted on the proof of its duality gap.
"""

import math

import numpy as np

from .._penalties.base import Penalty
from .._runtime import costs, lapack
from . import diagnosis
from .task import Outcome, Task

_MOST_STEPS = 400  # an ill-conditioned lam is left to the loop in x
_EXACT_EVERY = 12  # steps; the others update x in single precision, at twice the speed
_LEAST_TOL = 1e-6  # the gap is first order in the error, so rounding cannot prove a lesser one


def _applies(task: Task, R: Penalty, count: int, tol: float) -> bool:
    A, (m, d) = task.system.A.stored, task.system.A.shape
    plain = task.is_plain and task.system.C.structure.identity and task.system.is_automatic
    lasso = plain and R.plain_form() == (0, 1, 0) and task.targets == 1 and task.dtype.kind == "f"
    sized = costs.BATCH_FROM_COLUMNS <= d <= min(m, costs.BATCH_UP_TO_COLUMNS)
    many = count >= costs.BATCH_FROM_LAMS and tol >= _LEAST_TOL
    return lasso and sized and many and A is not None and not A.is_sparse


def _iterate(
    base: np.ndarray, gain: np.ndarray, thresholds: np.ndarray, tol: float, limit: int
) -> tuple[np.ndarray, np.ndarray]:
    """x for each threshold, where x(w) is ``base + w @ gain``; and the steps that each took."""
    xs, steps = np.tile(base, (thresholds.size, 1)), np.full(thresholds.size, limit)
    active, top, rough = np.arange(thresholds.size), thresholds[:, None], gain.astype(np.float32)
    x, w, v, momentum = xs.copy(), np.zeros_like(xs), np.zeros_like(xs), np.ones(active.size)
    for step in range(1, limit + 1):
        new = x - np.clip(x, -top, top)
        error, move = new - v, new - w
        done = abs(error).max(axis=1) <= tol**2 / 4 * top[:, 0]
        momentum[np.einsum("ij,ij->i", error, move) < 0] = 1
        before, momentum = momentum, (1 + np.sqrt(1 + 4 * momentum**2)) / 2
        move *= ((before - 1) / momentum)[:, None]
        w, v, change = new, move + new, move + error
        if done.any():
            xs[active[done]], steps[active[done]] = x[done], step
            active, top, momentum = (part[~done] for part in (active, top, momentum))
            x, w, v, change = (part[~done] for part in (x, w, v, change))
            if not active.size:
                break
        if step % _EXACT_EVERY:  # the changes shrink, and their rounding with them
            x += (change / top).astype(np.float32) @ rough * top
        else:
            x = v @ gain + base
    return xs, steps


def solutions(
    task: Task, R: Penalty, lams: list[float], tol: float, max_iter: int
) -> dict[float, tuple[Outcome, int]]:
    """The outcome and the steps for each lam that this way can solve; often there is none."""
    if not _applies(task, R, len(lams), tol) or task.loss.quadratic is None:
        return {}
    (A, b), kappa = task.loss.quadratic, task.system.kappa
    assert A.stored is not None
    gain = lapack.inv(A.stored.dense_gram() / kappa + np.eye(A.shape[1]))
    base = task.correlation[0] @ gain / kappa
    # Just below lam_max, only the null solution that defines it can tell whether w is empty.
    top = abs(base).max()
    wanted = [lam for lam in lams if lam > 0 and not 1e-9 < 1 - lam / (kappa * top or 1) < 1e-6]
    if not wanted or not top:
        return {}
    thresholds = np.array(wanted) / kappa
    thresholds[thresholds >= (1 - 1e-7) * top] = top
    xs, steps = _iterate(base, gain, thresholds, tol, min(max_iter, _MOST_STEPS))
    misfits = A.forward(xs) - b
    found, floor = {}, task.floor(tol)
    for lam, threshold, x, misfit, gradient, count in zip(
        wanted, thresholds, xs, misfits, A.adjoint(misfits), steps, strict=True
    ):
        lag, loss = np.clip(x, -threshold, threshold), float(misfit @ misfit) / 2
        objective = loss + lam * float(abs(x - lag).sum()) + kappa * float(lag @ lag) / 2
        numbers = loss, objective, objective, objective + floor, math.inf
        outcome = Outcome(x[None].copy(), (x - lag)[None], *numbers, gradient[None], task.loss)
        residual = math.sqrt((diagnosis.gap(task, R, lam, outcome) or 0.0) / outcome.scale)
        if residual <= tol:
            found[lam] = outcome._replace(residual=residual), int(count)
    return found
